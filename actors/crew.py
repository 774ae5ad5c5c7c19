"""The nodes of one network on their hosts, and what brings a dead one back."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import deepcopy
from operator import methodcaller
from typing import Any

import numpy as np

from m2msched.actors.backend import Backend, Errand, News
from m2msched.actors.methods import Methods
from m2msched.core.arrays import Ints
from m2msched.core.errors import ClusterError
from m2msched.core.scenario import Scenario
from m2msched.protocol.aggregator import Aggregators
from m2msched.protocol.codec import Header
from m2msched.protocol.messages import EVERYONE
from m2msched.protocol.node import Node, Turn
from m2msched.protocol.server import Server, Site

SERVER_HOST = 0
_ATTEMPTS = 4


def _itself(node: Node[Any]) -> Node[Any]:
    return node


class Crew:
    """Host 0 has the AS, and the others an even run of MAs each.

    A host gets what it has missed along with its next question, in one call. All that news is
    kept, so that a host that dies is simply told everything again.
    """

    def __init__(self, backend: Backend, scenario: Scenario, methods: Methods, actors: int) -> None:
        self.restarts = 0
        self._backend = backend
        self._bounds = np.linspace(0, len(scenario.aggregators), actors + 1).astype(np.int64)
        server = Server(Site.of(scenario), methods.exchange, methods.update, methods.local)
        self._origins: list[Node[Any]] = [server]
        for _, rows in self.groups():
            own = scenario.arrivals[rows], scenario.links[rows]
            self._origins.append(Aggregators(scenario.classes, rows.start, *own))
        self._news: list[list[News]] = [[] for _ in self._origins]
        self._told: dict[int, int] = {}

    def groups(self) -> Iterator[tuple[int, slice]]:
        """Each host of MAs, with its MAs."""
        bounds = self._bounds.tolist()
        return enumerate(map(slice, bounds, bounds[1:]), start=1)

    def by_host(self, aggregators: Ints) -> dict[int, Ints]:
        """Split MAs, in rising order, among their hosts."""
        hosts, starts = np.unique(self._hosts_of(aggregators), return_index=True)
        return dict(zip(hosts.tolist(), np.split(aggregators, starts[1:]), strict=False))

    def deliver(self, turn: int, frames: Sequence[bytes], headers: Sequence[Header]) -> None:
        """The AS hears every frame, its own too. MAs hear broadcasts, and what is sent to them."""
        heard = methodcaller("hear", Turn(turn, frames))
        self.tell(SERVER_HOST, heard)
        if headers and headers[0].recipient == EVERYONE:
            for host in range(1, len(self._origins)):
                self.tell(host, heard)
        elif headers and headers[0].recipient >= 0:
            addressed = defaultdict(list)
            hosts = self._hosts_of(np.array([header.recipient for header in headers]))
            for host, frame in zip(hosts.tolist(), frames, strict=True):
                addressed[host].append(frame)
            for host, own in addressed.items():
                self.tell(host, methodcaller("hear", Turn(turn, own)))

    def tell(self, host: int, news: News) -> None:
        self._news[host].append(news)

    def ask(self, questions: Mapping[int, Callable[[Any], Any]]) -> dict[int, Any]:
        """The answers by host. One that could not be brought back is left out."""
        answers: dict[int, Any] = {}
        for attempt in range(_ATTEMPTS):
            errands = {h: self._errand(h, q) for h, q in questions.items() if h not in answers}
            if not errands:
                break
            self.restarts += len(errands) if attempt else 0
            answers |= self._backend.run(errands, attempt)
            self._told |= {host: len(self._news[host]) for host in errands if host in answers}
        if SERVER_HOST in questions and SERVER_HOST not in answers:
            raise ClusterError(
                f"The server's actor gave no answer in {_ATTEMPTS} attempts. Check the cluster, or "
                "raise --timeout. A run with --out DIR continues with --resume DIR."
            )
        return answers

    def ask_server(self, question: Callable[[Server], Any]) -> Any:
        return self.ask({SERVER_HOST: question})[SERVER_HOST]

    def compact(self, live: Ints) -> None:
        """Keep the nodes as they are now in place of all their news, which bounds a long run."""
        hosts = [SERVER_HOST, *self.by_host(live)]
        for host in set(range(len(self._news))).difference(hosts):
            self._news[host].clear()  # Its MAs are lost, so it will never be asked again.
        for host, node in self.ask(dict.fromkeys(hosts, _itself)).items():
            self._origins[host], self._news[host], self._told[host] = deepcopy(node), [], 0

    def _errand(self, host: int, question: Callable[[Any], Any]) -> Errand:
        # Until it answers, a host counts as knowing nothing.
        told = self._told.pop(host, None)
        node = self._origins[host] if told is None else None
        return Errand(node, self._news[host][told:], question)

    def _hosts_of(self, aggregators: Ints) -> Ints:
        return np.searchsorted(self._bounds, aggregators, side="right")
