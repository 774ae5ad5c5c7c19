"""What the paper's text claims, as we read it, and a verdict on each claim.

There are two kinds. A claim that formulas or metered frames decide is `settled`: it holds or it
does not. A claim about packets is `simulated`. It is put as "this measure is at least (or at most)
that limit in each of these cases", and the replications' intervals decide it, or leave it
undecided. Where the paper says "near" or "far better", the claim's own text gives our figure.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Literal

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.simulator.policies import default_weights
from m2msched.core.verdict import deadlines
from m2msched.studies.paper.experiments import (
    CENTRALIZED,
    DISTRIBUTED,
    EXAMPLE_PERCENT,
    FAIR,
    PRIORITIES,
    PROPOSED,
    RANDOM_AGGREGATORS,
    RANDOM_ROUNDS,
    REAL_VALUED,
    RIVALS,
    Experiments,
    Measurement,
    RandomLosses,
    half_width,
)

_TIE = 1e-9
"""Two schedulers that treat a class alike differ by rounding alone."""
_SAME = 1e-6
"""Two solutions are equally good if their log V is this close."""
_NEAR = 0.01
"""A difference in log V of this much is about 1% of V."""

_Series = Mapping[float, Measurement]
"""An experiment's measurements, by the arrival rate that it varies."""
_Cases = dict[str, Floats]
"""A measure's value in each replication, by the name of the case."""
_FIRST, *_, _FOURTH = PRIORITIES
_EVERYONE = (PROPOSED, *RIVALS)


@dataclass(frozen=True)
class Claim:
    """Something that the paper's text says, as we read it, and what came out."""

    name: str
    claim: str
    found: str
    verdict: Literal["holds", "does not hold", "undecided"]


def claims_of(experiments: Experiments) -> list[Claim]:
    """Judge every claim: first those that packets decide, and then the others."""
    return [
        *_utility_claims(experiments.server),
        *_jitter_claims(experiments.server),
        *_joint_claims(experiments),
        *_overhead_claims(experiments),
        *_schedule_claims(experiments),
        *_allocation_claims(experiments),
        *_general_claims(experiments.random),
    ]


def settled(name: str, claim: str, found: str, holds: bool) -> Claim:
    """Record a claim that formulas or counts decide."""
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
    """Judge a claim that `measure` is at least `limit`, or `at_most` that, in every case.

    It holds if each case's 95% interval says so. It does not if one says otherwise even when
    widened for the number of cases. Between the two, more packets are needed.
    """
    sign = -1 if at_most else 1
    margins = {}
    refuting = []
    doubtful = []
    for case, samples in cases.items():
        margins[case] = sign * (float(samples.mean()) - limit) + _TIE
        if margins[case] < -half_width(samples, among=len(cases)):
            refuting.append(case)
        if not margins[case] >= half_width(samples):  # Written so that NaN is doubtful too.
            doubtful.append(case)

    worst = min(refuting or doubtful or cases, key=margins.__getitem__)
    value = _unless_tie(float(cases[worst].mean()))
    error = _unless_tie(half_width(cases[worst]))
    found = f"{measure}: {value:.4g} ± {error:.2g} at worst ({worst})."
    if refuting:
        found += f" It fails in {len(refuting)} of {len(cases)} cases."
        return Claim(name, claim, found, "does not hold")
    return Claim(name, claim, found, "undecided" if doubtful else "holds")


def _unless_tie(value: float) -> float:
    """Return a value, or zero if only rounding keeps it from that."""
    return 0.0 if abs(value) <= _TIE else value


# The claims that packets decide.


def _lead(point: Measurement, ahead: str, behind: str) -> Floats:
    """Return one scheduler's lead in log V over another, in each replication."""
    return point.simulated[ahead].log_utility - point.simulated[behind].log_utility


def _leads(series: _Series, symbol: str, pairs: Iterable[tuple[str, str]]) -> _Cases:
    """Return the `_lead` of each pair at each arrival rate, which a case's name calls `symbol`."""
    return {
        f"{ahead} over {behind} at {symbol} = {rate:g}": _lead(point, ahead, behind)
        for ahead, behind in pairs
        for rate, point in series.items()
    }


def _agreement(name: str, claim: str, errors: Mapping[str, Floats]) -> Claim:
    """Judge a claim that simulation and theory agree: no error in log V is over `_NEAR`."""
    sizes = {case: error * np.sign(error.mean()) for case, error in errors.items()}
    return simulated(name, claim, "Difference in log V", sizes, _NEAR, at_most=True)


def _utility_claims(server: _Series) -> Iterator[Claim]:
    """Judge what the paper says of the utility at the single server (its figure 7)."""
    falls = {}
    for name, (low, high) in product(_EVERYONE, pairwise(server)):
        before = server[low].simulated[name].log_utility
        after = server[high].simulated[name].log_utility
        falls[f"{name} from λ1 = {low:g} to {high:g}"] = before - after
    growths = {}
    for name, (low, high) in product(RIVALS, pairwise(server)):
        before = _lead(server[low], PROPOSED, name)
        after = _lead(server[high], PROPOSED, name)
        growths[f"over {name} from λ1 = {low:g} to {high:g}"] = after - before
    errors = {
        f"{method} at λ1 = {rate:g}": point.simulated[PROPOSED].log_utility - theory.log_utility
        for rate, point in server.items()
        for method, theory in point.solved.items()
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
        falls,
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
        growths,
    )
    yield simulated(
        "class-1-worst",
        "Priority to class 1 is the worst scheduler.",
        "Lead in log V",
        _leads(server, "λ1", ((name, _FIRST) for name in _EVERYONE if name != _FIRST)),
    )
    yield simulated(
        "class-4-second",
        "Priority to class 4 is second only to the proposed scheduler.",
        "Lead in log V",
        _leads(server, "λ1", ((_FOURTH, name) for name in RIVALS if name != _FOURTH)),
    )


def _ratio(point: Measurement, number: int, over: str, under: str) -> Floats:
    """Return the ratio of two schedulers' variances of a class, which is numbered from 1.

    The mean of the replications' own ratios would be biased. So these are the ratio of the means,
    plus each replication's first-order share of its error (the delta method).
    """
    top = point.simulated[over].variance[:, number - 1]
    bottom = point.simulated[under].variance[:, number - 1]
    ratio = top.mean() / bottom.mean()
    return np.asarray(ratio + (top - ratio * bottom) / bottom.mean())


def _ratios(series: _Series, triples: Iterable[tuple[int, str, str]]) -> _Cases:
    """Return the `_ratio` of each (class, over, under) at each λ1."""
    return {
        f"{over} over {under}, class {number}, λ1 = {rate:g}": _ratio(point, number, over, under)
        for number, over, under in triples
        for rate, point in series.items()
    }


def _between_extremes(server: _Series) -> _Cases:
    """Return ratios that are all over 1 if WRR and WFS lie between the priority-based extremes."""
    cases: _Cases = {}
    for number in range(1, len(PRIORITIES) + 1):
        for rate, point in server.items():
            means = {
                name: point.simulated[name].variance[:, number - 1].mean()
                for name in (PROPOSED, *PRIORITIES)
            }
            least, *_, most = sorted(means, key=means.__getitem__)
            for fair in ("WRR", "WFS"):
                cases |= _ratios({rate: point}, [(number, fair, least), (number, most, fair)])
    return cases


def _jitter_claims(server: _Series) -> Iterator[Claim]:
    """Judge what it says of the variance of latency there (figures 8 and 9)."""
    measure = "Ratio of variances"
    against_favoured = [
        (number, other, favouring)
        for number, favouring in enumerate(PRIORITIES, 1)
        for other in _EVERYONE
        if other != favouring
    ]
    yield simulated(
        "priority-least-jitter",
        "Priority to a class gives that class its least variance.",
        measure,
        _ratios(server, against_favoured),
        limit=1,
    )
    yield simulated(
        "class-4-jitter",
        "The proposed scheduler gives class 4 nearly its least variance (within 10%).",
        measure,
        _ratios(server, [(4, PROPOSED, name) for name in RIVALS]),
        limit=1.1,
        at_most=True,
    )
    yield simulated(
        "class-4-far-better",
        "That is far better than under WRR, WFS and max-weight (less than half).",
        measure,
        _ratios(server, [(4, name, PROPOSED) for name in FAIR]),
        limit=2,
    )
    yield simulated(
        "class-1-pays",
        "Class 1 pays for it, with more variance than under those three.",
        measure,
        _ratios(server, [(1, PROPOSED, name) for name in FAIR]),
        limit=1,
    )
    yield simulated(
        "fair-is-moderate",
        "WRR's and WFS's variances lie between the extremes of the priority-based schedulers.",
        measure,
        _between_extremes(server),
        limit=1,
    )


def _joint_claims(experiments: Experiments) -> Iterator[Claim]:
    """Judge what it says of packets that cross the four MAs and the AS (figure 11)."""
    joint = experiments.joint
    exponential = experiments.exponential
    error = exponential.simulated[DISTRIBUTED].log_utility - exponential.run.log_utility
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
        limit=_NEAR,
        at_most=True,
    )


# The claims that formulas and metered frames decide.


def _listed(values: Iterable[float], form: str = "g") -> str:
    """Write numbers in one format, with commas between them."""
    return ", ".join(format(value, form) for value in values)


def _values_a_node(experiments: Experiments, exchange: str) -> dict[int, float]:
    """Return the values that one node sent in a round, by the number of classes R."""
    return {
        cost.classes: (cost.round_values or 0) / (cost.aggregators + 1)
        for cost in experiments.costs
        if cost.exchange == exchange
    }


def _overhead_claims(experiments: Experiments) -> Iterator[Claim]:
    """Judge its counts of the values that stage 2 (figure 6) and stage 1 send."""
    alpha = _values_a_node(experiments, "alpha")
    gamma = _values_a_node(experiments, "gamma")
    yield settled(
        "alpha-count",
        "In case 1 each node sends (R − 1)(2^(R−1) − 1) − 2^(R−1) + R values a round.",
        f"Metered for R = 2 to 8: {_listed(alpha.values())}.",
        all(sent == (r - 1) * (2 ** (r - 1) - 1) - 2 ** (r - 1) + r for r, sent in alpha.items()),
    )
    yield settled(
        "gamma-count",
        "Case 2 sends as many up to R = 3, and about 52 times as many at R = 8.",
        f"Metered: {_listed(gamma.values())}. At R = 8, {gamma[8] / alpha[8]:.1f} times.",
        [r for r in alpha if alpha[r] == gamma[r]] == [2, 3] and round(gamma[8] / alpha[8]) == 52,
    )
    result = experiments.metering[EXAMPLE_PERCENT].run
    count = len(result.scenario.aggregators)
    spare = result.scenario.spare
    sent = [result.messages[kind]["values"] for kind in ("assignment", "grant", "bid")]
    yield settled(
        "stage-1-count",
        "Stage 1 takes M assignments, Ñ grants and M + Ñ − 1 bids.",
        f"Metered with M = {count} and Ñ = {spare}: {_listed(sent)}.",
        sent == [count, spare, count + spare - 1],
    )


def _schedule_claims(experiments: Experiments) -> Iterator[Claim]:
    """Judge its baselines' weights, and that IO and stage 2 find the optimum (figure 10)."""
    solved = [point.solved for point in experiments.server.values()]
    classes = solved[0]["IO"].scenario.classes
    wrr = default_weights("wrr", classes)
    wfs = np.round(1e4 / deadlines(classes))
    yield settled(
        "weights",
        "Its rule gives WRR the weights 52, 76, 112, 223, and WFS 745, 840, 936, 1489.",
        f"{_listed(wrr)}, and {_listed(wfs)}.",
        [*wrr, *wfs] == [52, 76, 112, 223, 745, 840, 936, 1489],
    )
    loss = max(abs(each["SSO"].log_utility - each["IO"].log_utility) for each in solved)
    yield settled(
        "io-equals-sso",
        "On its single server, IO finds SSO's optimum.",
        f"The largest difference in log V is {_figure(loss)}.",
        loss <= _SAME,
    )
    best = experiments.exponential.solved[CENTRALIZED].log_utility
    history = experiments.exponential.run.history
    start = best - history[0]
    first = best - history[1]
    yield settled(
        "one-round",
        "On its four MAs, the distributed method reaches the centralized optimum in one round.",
        f"Short by {_figure(start)} in log V at the start, and by {_figure(first)} after round 1.",
        abs(first) <= _SAME,
    )


def _figure(value: float) -> str:
    """Write the size of a difference, without the digits that only rounding makes."""
    return f"{abs(round(value, 12)):.3g}"


def _allocation_claims(experiments: Experiments) -> Iterator[Claim]:
    """Judge what it says of the subcarriers in smart metering (figures 12 to 14)."""
    points = experiments.metering.values()
    example = experiments.metering[EXAMPLE_PERCENT].run

    def subcarriers(method: str) -> Floats:
        """Return each MA's count (columns) at each per cent of enhanced meters (rows)."""
        return np.array([point.solved[method].plan.subcarriers for point in points], float)

    def log_utilities(method: str) -> Floats:
        return np.array([point.solved[method].log_utility for point in points])

    kilobits = np.round(example.scenario.links * 8 / 1000, 2)
    yield settled(
        "subcarrier-rates",
        "A subcarrier carries 75.66, 43.47, 54.13 and 63.47 kbit/s at its four MAs.",
        f"{_listed(kilobits, '.2f')}.",
        kilobits.tolist() == [75.66, 43.47, 54.13, 63.47],
    )
    agreed = subcarriers(DISTRIBUTED)
    same = (subcarriers(CENTRALIZED) == agreed).all(axis=1)
    yield settled(
        "same-subcarriers",
        "From 2% to 10% of enhanced meters, stage 1 finds the centralized allocation.",
        f"It does in {same.sum()} of {len(same)} cases.",
        bool(same.all()),
    )
    loss = abs(log_utilities(CENTRALIZED) - log_utilities(DISTRIBUTED)).max()
    found = f"It loses up to {_figure(loss)}."
    restless = [share for share, point in experiments.metering.items() if not point.run.converged]
    if restless:
        found += f" Its rounds never settle at {_listed(restless)}%."
    yield settled(
        "metering-lossless",
        "There the distributed method loses no utility (at most 1e-6 in log V).",
        found,
        bool(loss <= _SAME),
    )
    short = -np.expm1(log_utilities(DISTRIBUTED) - log_utilities(REAL_VALUED))
    apart = abs(agreed - subcarriers(REAL_VALUED)).max()
    yield settled(
        "near-the-bound",
        "It is fairly close to the real-valued bound (within 2% of V, and one subcarrier).",
        f"{short.min():.2%} to {short.max():.2%} below it, and within {apart:.2f} subcarriers.",
        bool(short.min() >= 0 and short.max() <= 0.02 and apart < 1),
    )
    second = agreed[:, 1]
    others = np.delete(agreed, 1, axis=1)
    always_fewest = (agreed.argmin(axis=1) == 1).all()
    grows = (np.diff(second) >= 0).all() and second[-1] > second[0]
    yield settled(
        "ma-2-fewest",
        "MA 2 has the fewest subcarriers, and gets more as its enhanced meters grow.",
        f"It has {_listed(second)}. No other has under {others.min():g}.",
        bool(always_fewest and grows),
    )
    losers = [int(row) + 1 for old, new in pairwise(agreed) for row in np.flatnonzero(new < old)]
    yield settled(
        "who-gives-way",
        "MA 3 is the first to lose a subcarrier, then MA 1, and last MA 4.",
        f"In order: {_listed(losers)}.",
        losers == [3, 1, 4],
    )
    fewest = example.scenario.fewest[1]
    grants = example.grants
    wins = [turn for turn, name in enumerate(grants, 1) if name == "ma2"]
    yield settled(
        "ma-2-late",
        "At 4%, MA 2 stays at 2 subcarriers until it gets a third near the end.",
        f"It starts with {fewest}, and wins grant {_listed(wins)} of {len(grants)}.",
        fewest == 2 and len(wins) == 1 and wins[0] >= len(grants) - 1,
    )


def _general_claims(random: RandomLosses) -> Iterator[Claim]:
    """Judge what it says of its methods in general. One network with a loss refutes that."""

    def lossless(name: str, claim: str, what: str, where: str, losses: Floats) -> Claim:
        lost = int((losses > _SAME).sum())
        cases = f"{lost} of {len(losses)} random {where}"
        found = f"{what} on {cases}, by up to {losses.max():.2g} in log V."
        return settled(name, claim, found, not lost)

    servers = "servers with constant sizes"
    networks = f"networks of {RANDOM_AGGREGATORS} MAs"
    yield lossless(
        "io-in-general", "In general, IO loses nothing against SSO.", "It lost", servers, random.io
    )
    yield lossless(
        "orders-in-general",
        "In general, mixes of preemptive orders do all that any work-conserving scheduler can.",
        "Adding orders that do not preempt gained",
        servers,
        random.preemptive,
    )
    yield lossless(
        "rounds-in-general",
        "In general, simultaneous rounds converge quickly to the centralized optimum.",
        f"After {RANDOM_ROUNDS} rounds they fell short",
        networks,
        random.simultaneous,
    )
    yield lossless(
        "greedy-in-general",
        "In general, stage 1 finds the optimal allocation.",
        "It lost",
        networks,
        random.greedy,
    )
