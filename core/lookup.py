"""The paper's look-up table: plans solved beforehand, and the pick of them for new conditions."""

from collections.abc import Iterable
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.conditions import Conditions
from m2msched.core.schedule import Mix
from m2msched.core.solvers.orders import Rule

_SHORTLIST = 3
"""The allocations whose plans are scored. Scoring one costs O(M·R) for each order in use."""


class Preset(NamedTuple):
    """A plan in which all MAs use one mix, as they do in an exact optimum."""

    subcarriers: tuple[int, ...] | None
    server: Mix
    aggregators: Mix

    @property
    def allocation(self) -> Ints | None:
        return None if self.subcarriers is None else np.array(self.subcarriers)

    def latency(self, conditions: Conditions) -> Floats:
        at_aggregators = conditions.queues(self.allocation).mixed(self.aggregators).sum(axis=0)
        return np.asarray(conditions.server.latency(self.server) + at_aggregators)


class _Mixes:
    """Many mixes of the same few rules, as a matrix of shares."""

    def __init__(self, mixes: list[Mix]) -> None:
        self.rules: list[Rule] = sorted({(e.order, e.preemptive) for mix in mixes for e in mix})
        columns = {rule: at for at, rule in enumerate(self.rules)}
        self.shares = np.zeros((len(mixes), len(columns)))
        for row, mix in enumerate(mixes):
            for order, share, preemptive in mix:
                self.shares[row, columns[order, preemptive]] += share


class _Shelf:
    """The presets that have one allocation."""

    def __init__(self, presets: list[Preset]) -> None:
        self._presets = presets
        self._server = _Mixes([preset.server for preset in presets])
        self._aggregators = _Mixes([preset.aggregators for preset in presets])

    def best(self, conditions: Conditions) -> tuple[float, Preset]:
        server, queues = conditions.server, conditions.queues(self._presets[0].allocation)
        latency = sum(
            mixes.shares @ np.array([nodes.total(*rule) for rule in mixes.rules])
            for mixes, nodes in ((self._server, server.queues), (self._aggregators, queues))
        )
        lateness = server.utility.lateness(np.asarray(latency))
        return float(lateness.min()), self._presets[int(lateness.argmin())]


class Presets:
    """A look-up scores the plans themselves, which picks better than the nearest entry would."""

    def __init__(self, presets: Iterable[Preset]) -> None:
        shelves: dict[tuple[int, ...] | None, list[Preset]] = {}
        for preset in presets:
            shelves.setdefault(preset.subcarriers, []).append(preset)
        self._shelves = [_Shelf(shelf) for shelf in shelves.values()]
        self._allocations = np.array([counts or (1,) for counts in shelves])

    def look_up(self, conditions: Conditions) -> Preset | None:
        """The best stable plan on the allocations that keep the MAs' queues shortest, if any."""
        stable = np.flatnonzero((self._allocations >= conditions.fewest).all(axis=1))
        if conditions.server_overloaded or not len(stable):
            return None
        headroom = self._allocations[stable] * conditions.links - conditions.offered
        queued = (conditions.offered / headroom).sum(axis=1)  # Σ ρ/(1 − ρ).
        shortlist = stable[np.argsort(queued)[:_SHORTLIST]]
        picks: list[tuple[float, Preset]] = [
            self._shelves[j].best(conditions) for j in shortlist.tolist()
        ]
        return min(picks, key=itemgetter(0))[1]
