"""One node's schedule as a queue for a gateway's own program. It loads neither Ray nor Numba."""

import os
import random
import threading
from collections import deque
from collections.abc import Mapping
from queue import Empty
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

from m2msched.core.errors import InputError
from m2msched.core.scenario import SERVER
from m2msched.results.plans import PLANNERS, read_mix
from m2msched.results.records import read_record
from m2msched.results.result import Result
from m2msched.storage.files import PathLike
from m2msched.text.problems import quoted, suggestion

Packet = TypeVar("Packet")


ScheduleSource: TypeAlias = Result | Mapping[str, Any] | PathLike


class _Entry(NamedTuple):
    order: tuple[str, ...]
    share: float
    preemptive: bool


def _node_mix(source: ScheduleSource, node: str) -> list[_Entry]:
    where = "the result"
    if isinstance(source, str | os.PathLike):
        where, source = os.fspath(source), read_record(source, PLANNERS)
    try:
        schedules = source["schedules"] if isinstance(source, Mapping) else source.schedules
        mixes = {name: schedule["mix"] for schedule in schedules for name in schedule["nodes"]}
        classes = mixes[SERVER][0]["order"]
        mix = read_mix(mixes[node], classes) if node in mixes else None
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{where}: its schedules are missing or damaged ({error}). "
            "Give a result of run or solve."
        ) from error
    if mix is None:
        raise InputError(f"{where}: no node is named {quoted(node)}. {suggestion(node, mixes)}")
    return [
        _Entry(tuple(classes[i] for i in each.order), each.share, each.preemptive) for each in mix
    ]


class Dispatcher(Generic[Packet]):
    """A queue that hands out packets as one node's schedule says.

    `source` is a result of `run` or `solve`: the object, its dict, its folder or its file. Any
    number of threads may `put` and `update`, while one sender calls `get` whenever it is free.

    Only the server's schedule can preempt, and then `preemptive` must be given: True if the sender
    watches `outranked` and calls `put_back`, False to use the same orders without preemption, at
    other latencies than the result's.
    """

    def __init__(
        self,
        source: ScheduleSource,
        node: str = SERVER,
        *,
        preemptive: bool | None = None,
        seed: int | None = None,
    ) -> None:
        self._node, self._preemptive = node, preemptive
        self._mix = self._load(source)
        self._queues: dict[str, deque[Packet]] = {name: deque() for name in self._mix[0].order}
        self._random = random.Random(seed)
        self._changed = threading.Condition()
        self._drawn: _Entry | None = None  # None between busy periods.
        self._sending: str | None = None

    def put(self, packet: Packet, class_name: str) -> None:
        """Add a packet, which may be any object."""
        if class_name not in self._queues:
            raise InputError(
                f"no class is named {quoted(class_name)}. "
                + suggestion(str(class_name), self._queues)
            )
        with self._changed:
            self._queues[class_name].append(packet)
            self._changed.notify()

    def get(self, timeout: float | None = None) -> Packet:
        """The next packet to send. Wait up to `timeout` seconds for one, then raise queue.Empty.

        A call says that the last packet is done. One that finds nothing ends the busy period.
        """
        with self._changed:
            self._sending = None
            if self._first_class() is None:
                self._drawn = None
                self._changed.wait_for(lambda: any(self._queues.values()), timeout)
            if (class_name := self._first_class()) is None:
                raise Empty
            self._sending = class_name
            return self._queues[class_name].popleft()

    @property
    def waiting(self) -> dict[str, int]:
        """How many packets of each class have not been handed out."""
        with self._changed:
            return {name: len(queue) for name, queue in self._queues.items()}

    @property
    def outranked(self) -> bool:
        """Whether the order in force preempts, and a packet waits that is ahead of the last."""
        with self._changed:
            if self._sending is None or self._drawn is None or not self._drawn.preemptive:
                return False
            ahead = self._drawn.order[: self._drawn.order.index(self._sending)]
            return any(self._queues[name] for name in ahead)

    def put_back(self, rest: Packet) -> None:
        """Return what is left of the last packet to the front of its class."""
        with self._changed:
            if self._sending is None:
                raise InputError("no packet is out. Call put_back at most once after each get.")
            self._queues[self._sending].appendleft(rest)
            self._sending = None
            self._changed.notify()

    def update(self, source: ScheduleSource) -> None:
        """Follow a new result from the next `get` on. Waiting packets stay."""
        mix = self._load(source)
        if set(mix[0].order) != set(self._queues):
            raise InputError(
                f"the new schedule has the classes {sorted(mix[0].order)}, and this dispatcher "
                f"{sorted(self._queues)}. Make a new dispatcher for other classes."
            )
        with self._changed:
            self._mix, self._drawn = mix, None

    def _load(self, source: ScheduleSource) -> list[_Entry]:
        mix = _node_mix(source, self._node)
        if self._preemptive is None and any(entry.preemptive for entry in mix):
            raise InputError(
                f"the schedule of {quoted(self._node)} preempts, which a sender has to take part "
                'in. Solve with preemption = "never", or pass preemptive=True or False.'
            )
        return mix if self._preemptive else [entry._replace(preemptive=False) for entry in mix]

    def _first_class(self) -> str | None:
        """The highest class with a packet. The first packet of a busy period draws the order."""
        if not any(self._queues.values()):
            return None
        if self._drawn is None:
            [self._drawn] = self._random.choices(self._mix, [entry.share for entry in self._mix])
        return next(name for name in self._drawn.order if self._queues[name])
