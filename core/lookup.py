"""The paper's look-up table: plans solved beforehand, and the pick of them for new conditions.

A look-up does not take the entry whose conditions were nearest. It scores the plans themselves
under the present conditions, which picks better. To keep that cheap, the plans are grouped by their
allocation, and only the few allocations that suit the present loads best are scored.
"""

from collections.abc import Iterable
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.conditions import Conditions
from m2msched.core.queueing.latency import Queues
from m2msched.core.schedule import Mix
from m2msched.core.solvers.orders import Rule

_SHORTLIST = 3
"""So many allocations are scored. Each costs O(M·R) for each order that its plans use."""


class Preset(NamedTuple):
    """A plan in which all MAs use one mix, as they do in an exact optimum."""

    subcarriers: tuple[int, ...] | None
    server: Mix
    aggregators: Mix

    @property
    def allocation(self) -> Ints | None:
        """The subcarriers as an array, or None with fixed links."""
        return None if self.subcarriers is None else np.array(self.subcarriers)

    def latency(self, conditions: Conditions) -> Floats:
        """The plan's end-to-end latencies, under conditions in which it is stable."""
        at_aggregators = conditions.queues(self.allocation).mixed(self.aggregators).sum(axis=0)
        return np.asarray(conditions.server.latency(self.server) + at_aggregators)


class _Mixes:
    """Many mixes of the same few rules, as a matrix of shares."""

    def __init__(self, mixes: list[Mix]) -> None:
        rules = {(entry.order, entry.preemptive) for mix in mixes for entry in mix}
        self._rules: list[Rule] = sorted(rules)
        columns = {rule: at for at, rule in enumerate(self._rules)}
        self._shares = np.zeros((len(mixes), len(columns)))
        for row, mix in enumerate(mixes):
            for order, share, preemptive in mix:
                self._shares[row, columns[order, preemptive]] += share

    def latency(self, queues: Queues) -> Floats:
        """For each mix, the summed latencies of these queues if all of them use it."""
        by_rule = [queues.total(order, preemptive) for order, preemptive in self._rules]
        return self._shares @ np.array(by_rule)


class _PresetGroup:
    """The presets that have one allocation."""

    def __init__(self, presets: list[Preset]) -> None:
        self._presets = presets
        self._server = _Mixes([preset.server for preset in presets])
        self._aggregators = _Mixes([preset.aggregators for preset in presets])

    def best(self, conditions: Conditions) -> tuple[float, Preset]:
        """The least lateness of any of these presets, and the preset that has it."""
        queues = conditions.queues(self._presets[0].allocation)
        latency = self._server.latency(conditions.server.queues) + self._aggregators.latency(queues)
        lateness = conditions.server.utility.lateness(latency)
        return float(lateness.min()), self._presets[int(lateness.argmin())]


class Presets:
    """A table of plans, arranged for quick look-ups."""

    def __init__(self, presets: Iterable[Preset]) -> None:
        groups: dict[tuple[int, ...] | None, list[Preset]] = {}
        for preset in presets:
            groups.setdefault(preset.subcarriers, []).append(preset)
        self._groups = [_PresetGroup(group) for group in groups.values()]
        # Fixed links count as one subcarrier each.
        self._allocations = np.array([counts or (1,) for counts in groups])

    def look_up(self, conditions: Conditions) -> Preset | None:
        """The best stable plan on the allocations that keep the MAs' queues shortest, if any."""
        stable = np.flatnonzero((self._allocations >= conditions.fewest).all(axis=1))
        if conditions.server_overloaded or not len(stable):
            return None
        headroom = self._allocations[stable] * conditions.links - conditions.offered
        queued = (conditions.offered / headroom).sum(axis=1)  # Σ ρ/(1 − ρ).
        shortlist = stable[np.argsort(queued)[:_SHORTLIST]]
        picks: list[tuple[float, Preset]] = [
            self._groups[j].best(conditions) for j in shortlist.tolist()
        ]
        _, best = min(picks, key=itemgetter(0))
        return best
