"""The three answers that a page opens with: the score, the bottleneck, and the distance."""

import math

from m2msched.core.scenario import Scenario
from m2msched.reporting.layout import Finding
from m2msched.reporting.sections.network import Links
from m2msched.results import headline
from m2msched.results.verdicts import WorstSites
from m2msched.solving.centralized import solve_on
from m2msched.text.formatting import percent

_NEGLIGIBLE, _FAR = 1e-6, 0.05

DISTANCE = "Distance from the best"


def score(utility: float | None) -> str:
    """`0.9312`. What is not quite 1 never shows as 1."""
    if utility is None:
        return "–"
    if 0.99995 <= utility < 1:
        return ">0.9999"
    return f"{utility:.4f}" if utility >= 0.001 else f"{utility:.2g}"


def shortfall(loss: float) -> str:
    """How far below another a score is, whose log V is `loss` lower. Bounds are rounded up."""
    if (share := -math.expm1(-max(loss, 0))) < _NEGLIGIBLE:
        return f"{100 * _NEGLIGIBLE:g}%"
    step = 10.0 ** (math.floor(math.log10(share)) - 1)
    rounded = math.ceil(share / step) * step
    return f"{100 * rounded:.2g}%" if rounded < 0.995 else percent(1)


def proven_distance(loss: float, rivals: str, more: str = "") -> Finding:
    """`loss` is a proven bound on what any of the `rivals` could add to log V."""
    if loss < _NEGLIGIBLE:
        detail = f"Proven: no {rivals} would raise the score by one part in a million."
        return Finding(DISTANCE, "Optimal", f"{detail} {more}".rstrip())
    detail = f"Proven: the score is at most {shortfall(loss)} below that of the best {rivals}."
    answer = f"Within {shortfall(loss)}" if loss < _FAR else f"Up to {shortfall(loss)} below"
    return Finding(DISTANCE, answer, f"{detail} {more}".rstrip())


def score_finding(utility: float, lead: str = "") -> Finding:
    meaning = "With no delay it would be 1. Near 0, some class is too late to be of use."
    return Finding("Score", score(utility), f"{lead} {meaning}".lstrip())


def distance(log_utility: float, gap: float | None, bound: float | None) -> Finding:
    """What a plan's gap and bound prove."""
    if gap is None:
        detail = "The delays at the server were measured by simulation, so nothing is proven."
        return Finding(DISTANCE, "Not proven", detail)
    if bound is None:
        return proven_distance(gap, "mix of priority orders")
    loss, more = max(bound - log_utility, gap), ""
    if shortfall(loss) != shortfall(gap):
        more = f"On these subcarriers, the schedules are within {shortfall(gap)} of the best."
    return proven_distance(loss, "choice of subcarriers and priorities", more)


def in_the_model(found: Finding, scenario: Scenario) -> Finding:
    """A proof holds for Poisson traffic and endless buffers, which the scenario may not have."""
    if scenario.poisson and scenario.lossless:
        return found
    return Finding(
        DISTANCE,
        "Not known",
        f"This network is not as the formulas assume. For one that is: {found.detail}",
    )


def bottleneck(worst_site: WorstSites | None, links: Links, opening: str = "") -> Finding:
    """Where the delay is. For a result that does not say, the best plan on its links does."""
    found = headline.bottleneck(worst_site or {})
    if found is None and (plan := solve_on(*links)):
        found = headline.bottleneck(plan.worst_site)
    if found is None and links.busiest()[1] < 1:
        detail = "The formulas cannot say where the delay of this network is. A simulation can."
        return Finding("Bottleneck", "Not known", detail)
    node, detail = found or (links.busiest()[0], links.headroom())
    return Finding("Bottleneck", node, f"{opening} {detail}".lstrip())
