"""How often no plan keeps every queue stable, who causes that, and what spectrum would mend it."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from m2msched.core.arrays import Flags, Ints
from m2msched.core.conditions import Conditions
from m2msched.core.queueing.stability import fewest_subcarriers
from m2msched.core.scenario import SERVER, Scenario
from m2msched.tracking.blocks import Blocks

_Z = 1.959964
_TARGETS = {"10%": 0.10, "1%": 0.01}
_DRAWS, _MOST_GAINS = 200_000, 20_000_000


@dataclass(frozen=True)
class Outage:
    probability: float
    interval: list[float]
    """At 95%."""
    causes: dict[str, int]
    """The blocks in outage for which each node is chiefly to blame."""
    subcarriers_needed: dict[str, int | None] | None
    """For the links to be in outage in 10% and in 1% of blocks; None with too few blocks to say."""


class OutageCount:
    """Takes the blocks one by one."""

    def __init__(self, blocks: Blocks) -> None:
        self._blocks, self._causes = blocks, Counter[str]()
        self._outages: list[bool] = []
        self._needs: list[int] = []

    def add(self, conditions: Conditions) -> None:
        self._outages.append(conditions.outage)
        self._needs.append(int(conditions.fewest.sum()))
        if conditions.outage:
            self._causes[_culprit(self._blocks.scenario, conditions)] += 1

    def summary(self) -> Outage:
        blocks, outages = self._blocks, np.array(self._outages)
        steady_traffic = blocks.measured is None and not blocks.drift
        # No function of the gains has an autocorrelation above c^(2·lag), which bounds their sum.
        memory = blocks.correlation**2
        worth = len(outages) * (1 - memory) / (1 + memory)
        if not steady_traffic:
            worth = min(worth, _estimated_worth(outages))
        interval = _wilson(outages.mean(), max(worth, 1.0))
        needed = None
        if blocks.scenario.spectrum is not None:
            # Where fading alone decides, far more draws than blocks are to be had in a moment.
            needs = _faded_needs(blocks) if steady_traffic else np.array(self._needs)
            needed = {name: _enough(needs, share) for name, share in _TARGETS.items()}
        return Outage(float(outages.mean()), interval, dict(self._causes.most_common()), needed)


def _culprit(scenario: Scenario, conditions: Conditions) -> str:
    """The server; or the most loaded fixed link; or the MA whose need has grown most."""
    if conditions.server_overloaded:
        return SERVER
    excess = conditions.offered / conditions.links
    if scenario.spectrum is not None:
        excess -= scenario.offered / scenario.links
    return scenario.aggregators[int(excess.argmax())]


def _wilson(share: float, count: float) -> list[float]:
    """Wilson's score interval, which stays sound near 0 and 1."""
    spread = _Z**2 / count
    half = math.sqrt(spread * (share * (1 - share) + spread / 4))
    return [float(np.clip((share + spread / 2 + h) / (1 + spread), 0, 1)) for h in (-half, half)]


def _estimated_worth(outages: Flags) -> float:
    """How many independent blocks these are worth: n over their integrated autocorrelation."""
    count, centred = len(outages), outages - outages.mean()
    if not centred.any():
        return math.sqrt(count)  # No change was seen, so nothing shows how slow changes are.
    covariance = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * count)) ** 2)[:count]
    first_negative = int(np.argmax(covariance < 0))
    return float(count / (2 * covariance[:first_negative].sum() / covariance[0] - 1))


def _faded_needs(blocks: Blocks) -> Ints:
    scenario, random = blocks.scenario, np.random.default_rng([blocks.seed, 1])
    assert scenario.spectrum is not None and scenario.gains is not None
    needs = []
    for _ in range(max(min(_DRAWS, _MOST_GAINS // len(scenario.gains)) // 100, 1)):
        gains = scenario.gains * random.exponential(size=(100, len(scenario.gains)))
        links = scenario.spectrum.subcarrier_rates(gains)
        needs.append(fewest_subcarriers(scenario.offered, links).sum(axis=1))
    return np.concatenate(needs)


def _enough(needs: Ints, share: float) -> int | None:
    if len(needs) * share < 1:
        return None
    return int(np.quantile(needs, 1 - share, method="inverted_cdf"))
