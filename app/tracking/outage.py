"""How often no plan keeps every queue stable, who causes that, and what spectrum would mend it.

Successive blocks resemble each other, so n of them say less than n independent ones would. The
interval of the outage probability is therefore Wilson's for the number that they are worth.
"""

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
"""The normal quantile for an interval of 95%."""
_TARGETS = {"10%": 0.10, "1%": 0.01}
_DRAWS = 200_000
_MOST_GAINS = 20_000_000
"""It limits the draws of a large network, each of which has a gain for every MA."""
_DRAWS_AT_A_TIME = 100


@dataclass(frozen=True)
class Outage:
    """The blocks in which no plan at all keeps every queue stable."""

    probability: float
    interval: list[float]
    """The ends of the probability's 95% interval."""
    causes: dict[str, int]
    """The blocks in outage for which each node is chiefly to blame."""
    subcarriers_needed: dict[str, int | None] | None
    """For the links to be in outage in 10% and in 1% of blocks; None with too few blocks to say."""


class OutageCount:
    """Takes the blocks one by one, and sums them up as an `Outage`."""

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks
        self._causes = Counter[str]()
        self._outages: list[bool] = []
        self._needs: list[int] = []

    def add(self, conditions: Conditions) -> None:
        """Count the next block."""
        self._outages.append(conditions.outage)
        self._needs.append(int(conditions.fewest.sum()))
        if conditions.outage:
            self._causes[_culprit(self._blocks.scenario, conditions)] += 1

    def summary(self) -> Outage:
        """The outage over the blocks so far."""
        blocks = self._blocks
        outages = np.array(self._outages)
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
    """Who is to blame: the server, the most loaded fixed link, or the MA whose need grew most."""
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
    centre = share + spread / 2
    ends = np.array([centre - half, centre + half]) / (1 + spread)
    return [float(end) for end in ends.clip(0, 1)]


def _estimated_worth(outages: Flags) -> float:
    """How many independent blocks these are worth: n over their integrated autocorrelation."""
    count = len(outages)
    centred = outages - outages.mean()
    if not centred.any():
        return math.sqrt(count)  # No change was seen, so nothing shows how slow changes are.
    power = np.abs(np.fft.rfft(centred, 2 * count)) ** 2  # Padded, so that no lag wraps round.
    covariance = np.fft.irfft(power)[:count]
    # Past the first negative lag, the estimates are mostly noise.
    first_negative = int(np.argmax(covariance < 0))
    return float(count / (2 * covariance[:first_negative].sum() / covariance[0] - 1))


def _faded_needs(blocks: Blocks) -> Ints:
    """The subcarriers that the links need in all, in each of many independent Rayleigh draws."""
    scenario = blocks.scenario
    random = np.random.default_rng([blocks.seed, 1])
    assert scenario.spectrum is not None and scenario.gains is not None
    draws = min(_DRAWS, _MOST_GAINS // len(scenario.gains))
    needs = []
    for _ in range(max(draws // _DRAWS_AT_A_TIME, 1)):
        gains = scenario.gains * random.exponential(size=(_DRAWS_AT_A_TIME, len(scenario.gains)))
        links = scenario.spectrum.subcarrier_rates(gains)
        needs.append(fewest_subcarriers(scenario.offered, links).sum(axis=1))
    return np.concatenate(needs)


def _enough(needs: Ints, share: float) -> int | None:
    """The count that at most this share of the needs exceed, or None if they are too few."""
    if len(needs) * share < 1:
        return None
    return int(np.quantile(needs, 1 - share, method="inverted_cdf"))
