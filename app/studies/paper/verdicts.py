"""A claim, and how simulated figures decide one."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from m2msched.core.arrays import Floats
from m2msched.studies.paper.samples import half_width

_TIE = 1e-9
"""Two schedulers that treat a class alike differ by rounding alone."""


@dataclass(frozen=True)
class Claim:
    """Something that the paper's text says, as we read it, and what came out."""

    name: str
    claim: str
    found: str
    verdict: Literal["holds", "does not hold", "undecided"]


def settled(name: str, claim: str, found: str, holds: bool) -> Claim:
    """A claim that formulas or counts decide."""
    return Claim(name, claim, found, "holds" if holds else "does not hold")


def simulated(
    name: str,
    claim: str,
    measure: str,
    cases: Mapping[str, Floats],
    limit: float = 0.0,
    *,
    at_most: bool = False,
) -> Claim:
    """A claim that `measure` is at least `limit`, or `at_most` that, in each case's replications.

    It holds if each case's 95% interval says so. It does not if one says otherwise even when
    widened for the number of cases. Between the two, more packets are needed.
    """
    sign = -1 if at_most else 1
    margin = {case: sign * (float(own.mean()) - limit) + _TIE for case, own in cases.items()}
    refuting = [case for case, own in cases.items() if margin[case] < -half_width(own, len(cases))]
    doubtful = [case for case, own in cases.items() if not margin[case] >= half_width(own)]
    worst = min(refuting or doubtful or cases, key=margin.__getitem__)
    value, error = (x * (abs(x) > _TIE) for x in (cases[worst].mean(), half_width(cases[worst])))
    found = f"{measure}: {value + 0.0:.4g} ± {error:.2g} at worst ({worst})."
    if refuting:
        found += f" It fails in {len(refuting)} of {len(cases)} cases."
    verdict: Literal["holds", "undecided"] = "undecided" if doubtful else "holds"
    return Claim(name, claim, found, "does not hold" if refuting else verdict)
