"""The claims that packets decide."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise, product

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.studies.paper.experiments import (
    CENTRALIZED,
    DISTRIBUTED,
    FAIR,
    PRIORITIES,
    PROPOSED,
    RIVALS,
    Evidence,
    Trial,
)
from m2msched.studies.paper.verdicts import Claim, simulated

_Trials = Mapping[float, Trial]
_FIRST, *_, _FOURTH = PRIORITIES
_NEAR = 0.01


def _lead(trial: Trial, ahead: str, behind: str) -> Floats:
    return trial.simulated[ahead].log_utility - trial.simulated[behind].log_utility


def _leads(trials: _Trials, symbol: str, pairs: Iterable[tuple[str, str]]) -> dict[str, Floats]:
    return {
        f"{ahead} over {behind} at {symbol} = {rate:g}": _lead(trial, ahead, behind)
        for (ahead, behind), (rate, trial) in product(pairs, trials.items())
    }


def _agreement(name: str, claim: str, errors: Mapping[str, Floats]) -> Claim:
    sizes = {case: error * np.sign(error.mean()) for case, error in errors.items()}
    return simulated(name, claim, "Difference in log V", sizes, _NEAR, at_most=True)


def _utility_claims(server: _Trials) -> Iterator[Claim]:
    steps, everyone = list(pairwise(server)), [PROPOSED, *RIVALS]
    errors = {
        f"{method} at λ1 = {rate:g}": trial.simulated[PROPOSED].log_utility - theory.log_utility
        for rate, trial in server.items()
        for method, theory in trial.solved.items()
    }
    yield _agreement(
        "theory-matches",
        "At one server, theory matches simulation (within 1% of V).",
        errors,
    )
    yield simulated(
        "utility-falls",
        "Utility falls as λ1 rises, under every scheduler.",
        "Fall in log V",
        {
            f"{name} from λ1 = {low:g} to {high:g}": server[low].simulated[name].log_utility
            - server[high].simulated[name].log_utility
            for name, (low, high) in product(everyone, steps)
        },
    )
    yield simulated(
        "proposed-wins",
        "The proposed scheduler always beats WRR, WFS, max-weight and fixed priorities.",
        "Lead in log V",
        _leads(server, "λ1", product([PROPOSED], RIVALS)),
    )
    yield simulated(
        "lead-widens",
        "Its lead widens as λ1 rises.",
        "Growth of the lead in log V",
        {
            f"over {name} from λ1 = {low:g} to {high:g}": _lead(server[high], PROPOSED, name)
            - _lead(server[low], PROPOSED, name)
            for name, (low, high) in product(RIVALS, steps)
        },
    )
    yield simulated(
        "class-1-worst",
        "Priority to class 1 is the worst scheduler.",
        "Lead in log V",
        _leads(server, "λ1", ((name, _FIRST) for name in everyone if name != _FIRST)),
    )
    yield simulated(
        "class-4-second",
        "Priority to class 4 is second only to the proposed scheduler.",
        "Lead in log V",
        _leads(server, "λ1", ((_FOURTH, name) for name in RIVALS if name != _FOURTH)),
    )


def _ratio(trial: Trial, i: int, over: str, under: str) -> Floats:
    """Of two schedulers' variances of class i. Its mean is the ratio of their means."""
    top, bottom = (trial.simulated[name].variance[:, i - 1] for name in (over, under))
    ratio = top.mean() / bottom.mean()
    return np.asarray(ratio + (top - ratio * bottom) / bottom.mean())


def _jitter_claims(server: _Trials) -> Iterator[Claim]:
    def ratios(
        cases: Iterable[tuple[int, str, str]], trials: _Trials = server
    ) -> dict[str, Floats]:
        return {
            f"{over} over {under}, class {i}, λ1 = {rate:g}": _ratio(trial, i, over, under)
            for (i, over, under), (rate, trial) in product(cases, trials.items())
        }

    everyone, measure = [PROPOSED, *RIVALS], "Ratio of variances"
    favoured = list(enumerate(PRIORITIES, 1))
    yield simulated(
        "priority-least-jitter",
        "Priority to a class gives that class its least variance.",
        measure,
        ratios((i, name, own) for (i, own), name in product(favoured, everyone) if name != own),
        1,
    )
    yield simulated(
        "class-4-jitter",
        "The proposed scheduler gives class 4 nearly its least variance (within 10%).",
        measure,
        ratios((4, PROPOSED, name) for name in RIVALS),
        1.1,
        at_most=True,
    )
    yield simulated(
        "class-4-far-better",
        "That is far better than under WRR, WFS and max-weight (less than half).",
        measure,
        ratios((4, name, PROPOSED) for name in FAIR),
        2,
    )
    yield simulated(
        "class-1-pays",
        "Class 1 pays for it, with more variance than under those three.",
        measure,
        ratios((1, PROPOSED, name) for name in FAIR),
        1,
    )
    inside: dict[str, Floats] = {}
    for (i, _), (rate, trial), name in product(favoured, server.items(), ("WRR", "WFS")):
        means = {n: trial.simulated[n].variance[:, i - 1].mean() for n in (PROPOSED, *PRIORITIES)}
        least, *_, most = sorted(means, key=means.__getitem__)
        inside |= ratios([(i, name, least), (i, most, name)], {rate: trial})
    yield simulated(
        "fair-is-moderate",
        "WRR's and WFS's variances lie between the extremes of the priority-based schedulers.",
        measure,
        inside,
        1,
    )


def _joint_claims(evidence: Evidence) -> Iterator[Claim]:
    joint, (solved, packets) = evidence.joint, evidence.exponential
    error = packets[DISTRIBUTED].log_utility - solved[DISTRIBUTED].log_utility
    yield _agreement(
        "poisson-at-server",
        "With exponential sizes, the Poisson model holds at its AS (within 1% of V).",
        {"four-aggregators": error},
    )
    yield simulated(
        "centralized-wins",
        "With MAs and constant sizes, the centralized scheduler beats the usual ones.",
        "Lead in log V",
        _leads(joint, "λ11", product([CENTRALIZED], RIVALS)),
    )
    yield simulated(
        "distributed-near",
        "There the distributed scheduler is near the centralized one (within 1% of V).",
        "Lead in log V",
        _leads(joint, "λ11", [(CENTRALIZED, DISTRIBUTED)]),
        _NEAR,
        at_most=True,
    )


def simulated_claims(evidence: Evidence) -> Iterator[Claim]:
    yield from _utility_claims(evidence.server)
    yield from _jitter_claims(evidence.server)
    yield from _joint_claims(evidence)
