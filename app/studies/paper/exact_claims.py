"""The claims that formulas and metered frames decide."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.simulator.policies import default_weights
from m2msched.core.verdict import deadlines
from m2msched.studies.paper.beyond import AGGREGATORS, ROUNDS, Beyond
from m2msched.studies.paper.experiments import CENTRALIZED, Evidence, Trial, run_of
from m2msched.studies.paper.verdicts import Claim, settled

_SAME = 1e-6
"""In log V."""


def _listed(values: Iterable[float], form: str = "g") -> str:
    return ", ".join(format(value, form) for value in values)


def _overhead_claims(evidence: Evidence) -> Iterator[Claim]:
    alpha, gamma = (
        {
            cost.classes: (cost.round_values or 0) / (cost.aggregators + 1)
            for cost in evidence.costs
            if cost.exchange == exchange
        }
        for exchange in ("alpha", "gamma")
    )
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
    result = run_of(evidence.metering[4])
    count, spare = len(result.scenario.aggregators), result.scenario.spare
    sent = [result.messages[kind]["values"] for kind in ("assignment", "grant", "bid")]
    yield settled(
        "stage-1-count",
        "Stage 1 takes M assignments, Ñ grants and M + Ñ − 1 bids.",
        f"Metered with M = {count} and Ñ = {spare}: {_listed(sent)}.",
        sent == [count, spare, count + spare - 1],
    )


def _schedule_claims(evidence: Evidence) -> Iterator[Claim]:
    solved = [trial.solved for trial in evidence.server.values()]
    classes = solved[0]["IO"].scenario.classes
    wrr, wfs = default_weights("wrr", classes), np.round(1e4 / deadlines(classes))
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
    best = evidence.exponential.solved[CENTRALIZED].log_utility
    start, first, *_ = (best - value for value in run_of(evidence.exponential).history)
    yield settled(
        "one-round",
        "On its four MAs, the distributed method reaches the centralized optimum in one round.",
        f"Short by {_figure(start)} in log V at the start, and by {_figure(first)} after round 1.",
        abs(first) <= _SAME,
    )


def _figure(value: float) -> str:
    """Without the digits that only rounding makes."""
    return f"{abs(round(value, 12)):.3g}"


def _held(trials: Iterable[Trial], name: str) -> Floats:
    return np.array([trial.solved[name].plan.subcarriers for trial in trials], float)


def _allocation_claims(evidence: Evidence) -> Iterator[Claim]:
    trials, example = evidence.metering.values(), run_of(evidence.metering[4])
    kilobits = np.round(example.scenario.links * 8 / 1000, 2)
    yield settled(
        "subcarrier-rates",
        "A subcarrier carries 75.66, 43.47, 54.13 and 63.47 kbit/s at its four MAs.",
        f"{_listed(kilobits, '.2f')}.",
        kilobits.tolist() == [75.66, 43.47, 54.13, 63.47],
    )
    central, agreed, real = (_held(trials, name) for name in evidence.metering[4].solved)
    values = np.array([[each.log_utility for each in trial.solved.values()] for trial in trials])
    same, loss = (central == agreed).all(axis=1), abs(values[:, 0] - values[:, 1]).max()
    yield settled(
        "same-subcarriers",
        "From 2% to 10% of enhanced meters, stage 1 finds the centralized allocation.",
        f"It does in {same.sum()} of {len(same)} cases.",
        bool(same.all()),
    )
    restless = [share for share, trial in evidence.metering.items() if not run_of(trial).converged]
    yield settled(
        "metering-lossless",
        "There the distributed method loses no utility (at most 1e-6 in log V).",
        f"It loses up to {_figure(loss)}."
        + (f" Its rounds never settle at {_listed(restless)}%." if restless else ""),
        bool(loss <= _SAME),
    )
    short, apart = -np.expm1(values[:, 1] - values[:, 2]), abs(agreed - real).max()
    yield settled(
        "near-the-bound",
        "It is fairly close to the real-valued bound (within 2% of V, and one subcarrier).",
        f"{short.min():.2%} to {short.max():.2%} below it, and within {apart:.2f} subcarriers.",
        bool(short.min() >= 0 and short.max() <= 0.02 and apart < 1),
    )
    yield settled(
        "ma-2-fewest",
        "MA 2 has the fewest subcarriers, and gets more as its enhanced meters grow.",
        f"It has {_listed(agreed[:, 1])}. No other has under {np.delete(agreed, 1, 1).min():g}.",
        bool((agreed.argmin(axis=1) == 1).all() and min(np.diff(agreed[:, 1])) >= 0)
        and bool(agreed[-1, 1] > agreed[0, 1]),
    )
    losers = [int(k) + 1 for old, new in pairwise(agreed) for k in np.flatnonzero(new < old)]
    yield settled(
        "who-gives-way",
        "MA 3 is the first to lose a subcarrier, then MA 1, and last MA 4.",
        f"In order: {_listed(losers)}.",
        losers == [3, 1, 4],
    )
    fewest, grants = example.scenario.fewest[1], example.grants
    wins = [turn for turn, name in enumerate(grants, 1) if name == "ma2"]
    yield settled(
        "ma-2-late",
        "At 4%, MA 2 stays at 2 subcarriers until it gets a third near the end.",
        f"It starts with {fewest}, and wins grant {_listed(wins)} of {len(grants)}.",
        fewest == 2 and len(wins) == 1 and wins[0] >= len(grants) - 1,
    )


def _general_claims(beyond: Beyond) -> Iterator[Claim]:
    def lossless(name: str, claim: str, what: str, where: str, losses: Floats) -> Claim:
        lost = int((losses > _SAME).sum())
        cases = f"{lost} of {len(losses)} random {where}"
        found = f"{what} on {cases}, by up to {losses.max():.2g} in log V."
        return settled(name, claim, found, not lost)

    servers, networks = "servers with constant sizes", f"networks of {AGGREGATORS} MAs"
    yield lossless(
        "io-in-general", "In general, IO loses nothing against SSO.", "It lost", servers, beyond.io
    )
    yield lossless(
        "orders-in-general",
        "In general, mixes of preemptive orders do all that any work-conserving scheduler can.",
        "Adding orders that do not preempt gained",
        servers,
        beyond.preemptive,
    )
    yield lossless(
        "rounds-in-general",
        "In general, simultaneous rounds converge quickly to the centralized optimum.",
        f"After {ROUNDS} rounds they fell short",
        networks,
        beyond.simultaneous,
    )
    yield lossless(
        "greedy-in-general",
        "In general, stage 1 finds the optimal allocation.",
        "It lost",
        networks,
        beyond.greedy,
    )


def exact_claims(evidence: Evidence) -> Iterator[Claim]:
    yield from _overhead_claims(evidence)
    yield from _schedule_claims(evidence)
    yield from _allocation_claims(evidence)
    yield from _general_claims(evidence.beyond)
