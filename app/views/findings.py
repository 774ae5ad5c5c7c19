"""The three answers that a view opens with: the score, the bottleneck, and the distance.

The score is the paper's system utility V, under a name that a planner need not look up. The
distance is how far V may be below the best, which the solvers prove as a bound in log V.
"""

import math

from m2msched.core.queueing.assumptions import formulas_hold
from m2msched.core.queueing.stability import is_stable
from m2msched.core.scenario import Scenario
from m2msched.results.headline import bottleneck
from m2msched.results.verdicts import WorstSites
from m2msched.solving.centralized import solve_on
from m2msched.text.formatting import percent
from m2msched.views.network import Uplinks
from m2msched.views.parts import NO_VALUE, Finding, ReportOnly, sentences

DISTANCE = "Distance from the best"

_NEGLIGIBLE_LOSS = 1e-6
_LARGE_LOSS = 0.05
_FINEST_ERROR = 1e-8
"""A smaller half-width would call for more decimals than a reader can use."""


def score(utility: float | None) -> str:
    """Write a utility, as in `0.9312`. What is not quite 1 never shows as 1."""
    if utility is None:
        return NO_VALUE
    if 0.99995 <= utility < 1:
        return ">0.9999"
    return f"{utility:.4f}" if utility >= 0.001 else f"{utility:.2g}"


def with_interval(value: float, half_width: float | None) -> str:
    """Write a measured value, as in `-1.2345 ± 0.0021`: both to the half-width's second digit."""
    if half_width is None:
        return f"{value:.5g}"
    if half_width < _FINEST_ERROR:
        return f"{value:.5g} ± {half_width:.2g}"
    decimals = max(1 - math.floor(math.log10(half_width)), 0)
    return f"{value:.{decimals}f} ± {half_width:.{decimals}f}"


def loss_in_percent(loss: float) -> str:
    """Say how far below another a score is whose log V is `loss` lower.

    The loss is a bound, so it is rounded up, to two digits.
    """
    share = -math.expm1(-max(loss, 0))
    if share < _NEGLIGIBLE_LOSS:
        return f"{100 * _NEGLIGIBLE_LOSS:g}%"
    second_digit = 10.0 ** (math.floor(math.log10(share)) - 1)
    rounded = math.ceil(share / second_digit) * second_digit
    return f"{100 * rounded:.2g}%" if rounded < 0.995 else percent(1)


def score_finding(utility: float, opening: str = "") -> Finding:
    """Give the score, and the scale on which to read it."""
    scale = "With no delay it would be 1. Near 0, some class is too late to be of use."
    return Finding("Score", score(utility), sentences(opening, scale))


def proven_distance(loss: float, rivals: str, remark: str = "") -> Finding:
    """State a proof that none of the `rivals`, such as "plan", could add over `loss` to log V."""
    if loss < _NEGLIGIBLE_LOSS:
        proof = f"Proven: no {rivals} would raise the score by one part in a million."
        return Finding(DISTANCE, "Optimal", sentences(proof, remark))
    below = loss_in_percent(loss)
    proof = f"Proven: the score is at most {below} below that of the best {rivals}."
    answer = f"Within {below}" if loss < _LARGE_LOSS else f"Up to {below} below"
    return Finding(DISTANCE, answer, sentences(proof, remark))


def plan_distance(log_utility: float, gap: float | None, bound: float | None) -> Finding:
    """State what a plan's `gap` proves of its schedules, and its `bound` of its subcarriers."""
    if gap is None:
        detail = "The delays at the server were measured by simulation, so nothing is proven."
        return Finding(DISTANCE, "Not proven", detail)
    if bound is None:
        return proven_distance(gap, "mix of priority orders")
    loss = max(bound - log_utility, gap)
    remark = ""
    if loss_in_percent(loss) != loss_in_percent(gap):
        remark = (
            f"On these subcarriers, the schedules are within {loss_in_percent(gap)} of the best."
        )
    return proven_distance(loss, "choice of subcarriers and priorities", remark)


def where_formulas_hold(distance: Finding, scenario: Scenario) -> Finding:
    """Withdraw a proven distance if the scenario is not as the formulas behind it assume."""
    if formulas_hold(scenario):
        return distance
    detail = f"This network is not as the formulas assume. For one that is: {distance.detail}"
    return Finding(DISTANCE, "Not known", detail)


def bottleneck_finding(
    worst_site: WorstSites | None, links: Uplinks, opening: str = ""
) -> Finding | ReportOnly[Finding]:
    """Say where the delay is.

    If the result does not tell, the best plan on its links may. Finding that plan takes a solve,
    which only the report waits for.
    """
    if found := bottleneck(worst_site or {}):
        return Finding("Bottleneck", found.node, sentences(opening, found.explanation))
    return ReportOnly(lambda: _bottleneck_of_best_plan(links, opening))


def _bottleneck_of_best_plan(links: Uplinks, opening: str) -> Finding:
    """Find the bottleneck by the formulas. In an overloaded network it is the busiest node."""
    plan = solve_on(links.scenario, links.subcarriers)
    if plan is not None and (found := bottleneck(plan.worst_site)):
        return Finding("Bottleneck", found.node, sentences(opening, found.explanation))
    node, load = links.busiest()
    if is_stable(load):
        detail = "The formulas cannot say where the delay of this network is. A simulation can."
        return Finding("Bottleneck", "Not known", detail)
    return Finding("Bottleneck", node, sentences(opening, links.headroom()))
