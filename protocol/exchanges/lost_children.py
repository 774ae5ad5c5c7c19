"""How a lost child stays in a relay's sums, under the exchanges in which all MAs share a schedule.

A lost MA keeps its subcarriers and its schedule, so its latencies become constants. Its parent
works them out once, and from then on answers for it as a node would whose latencies no order
changes. The AS so goes on to the best that the others can do, and never learns that MA's figures.
"""

from abc import ABC, abstractmethod

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.schedule import Mix
from m2msched.protocol.exchanges.interface import RelaySide, RelayView


class ConstantStandIns(RelaySide, ABC):
    """A relay's side that answers for each lost child with the latencies that it keeps."""

    def __init__(self, view: RelayView, last: "ConstantStandIns | None") -> None:
        self._view = view
        self._constants: dict[int, Floats] = {} if last is None else last._constants

    @abstractmethod
    def _schedule(self) -> Mix:
        """Return the schedule in force at every MA that is not lost."""

    @abstractmethod
    def _last_latency(self, child: int) -> Floats:
        """Return the latencies below a child that is a relay, as far as its answers tell."""

    @abstractmethod
    def _as_answers(self, latency: Floats, survey: bool) -> Floats:
        """Write rows of constant latencies as answers to the last poll."""

    def freeze(self, children: Ints) -> None:
        newly_lost = [child for child in children.tolist() if child not in self._constants]
        if not newly_lost:
            return
        if self._view.children_are_relays:
            # A sum of hellos gives no latency, so a lost relay leaves only what it last said.
            latency = np.array([self._last_latency(child) for child in newly_lost])
        else:
            latency = self._view.queues_of(np.array(newly_lost)).mixed(self._schedule())
        self._constants.update(zip(newly_lost, latency, strict=True))

    def stand_ins(self, children: Ints, survey: bool) -> Floats:
        latency = np.array([self._constants[child] for child in children.tolist()])
        return self._as_answers(latency, survey)
