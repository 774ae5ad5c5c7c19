"""Where nodes run. A back end has numbered hosts, each holding one node object."""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from typing import Any, NamedTuple, Protocol, TypeAlias

from m2msched.actors.collector import collector_paused
from m2msched.protocol.node import Node

News: TypeAlias = Callable[[Any], None]
"""Something that has happened to a node, such as a turn that it has heard."""


class Errand(NamedTuple):
    """One call to a host: bring its node up to date, then ask it something."""

    node: Node[Any] | None
    """A node to take the place of the one that the host has, if any."""
    news: Sequence[News]
    question: Callable[[Any], Any]


class Host:
    """Holds a node. This is all that a Ray actor is."""

    @collector_paused()
    def run(self, errand: Errand) -> Any:
        if errand.node is not None:
            # The sender keeps its own, and arrays that come through Ray are read-only.
            self._node = deepcopy(errand.node)
        for item in errand.news:
            item(self._node)
        return errand.question(self._node)


class Backend(Protocol):
    def run(self, errands: Mapping[int, Errand], attempt: int) -> dict[int, Any]:
        """Run errands at once, by host. A host that gives no answer is gone, with its node."""

    def locations(self) -> dict[int, str]:
        """The machine on which each host last ran."""


class LocalBackend:
    """Every host in this process."""

    def __init__(self) -> None:
        self._hosts: dict[int, Host] = {}

    def run(self, errands: Mapping[int, Errand], attempt: int) -> dict[int, Any]:
        return {h: self._hosts.setdefault(h, Host()).run(errand) for h, errand in errands.items()}

    def locations(self) -> dict[int, str]:
        return dict.fromkeys(self._hosts, "local")
