"""A report's figures and lists, for a reader who knows neither the paper nor the program."""

import math
from collections.abc import Sequence

from m2msched.reporting.layout import MOST_ROWS, Finding
from m2msched.text.formatting import listed, percent

_NEGLIGIBLE, _FAR = 1e-6, 0.05

DISTANCE = "Distance from the best"
_POLICIES = {
    "optimal": "the planned mix of priority orders",
    "fcfs": "first come, first served",
    "wrr": "weighted round robin",
    "drr": "deficit round robin",
    "wfs": "weighted fair queueing",
    "max-weight": "the longest queue first",
}


def score(utility: float | None) -> str:
    """`0.9312`. What is not quite 1 never shows as 1."""
    if utility is None:
        return "–"
    if 0.99995 <= utility < 1:
        return ">0.9999"
    return f"{utility:.4f}" if utility >= 0.001 else f"{utility:.2g}"


def first_few(notes: Sequence[str]) -> list[str]:
    """The distinct notes, or the first of them and how many more there are."""
    distinct, most = list(dict.fromkeys(notes)), MOST_ROWS // 2
    more = [f"There are {len(distinct) - most:,} more such notes in result.json."]
    return distinct if len(distinct) <= most + 1 else distinct[:most] + more


def policy_in_words(policy: str) -> str:
    if (first := policy.removeprefix("priority:")) != policy:
        return f"{first} first, the rest as they come"
    return _POLICIES.get(policy, policy)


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


def lost_warning(lost: Sequence[str]) -> str:
    return (
        f"Contact was lost with {listed(lost, MOST_ROWS)}. The others finished with what was last "
        "known, so the plan may be worse than it could be, and not every node has received it."
    )
