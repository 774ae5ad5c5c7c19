"""All that is done to a file of an earlier release, so that the rest of the code need not know.

| written by | what it lacks                  | how that is made good                          |
|------------|--------------------------------|------------------------------------------------|
| 0.1.0      | `simulate`, `compare`: verdict | It is judged by each class's mean.             |
| 0.1.0      | `sweep`: verdict, `needs`      | An optimum is solved again; others, by means.  |
| to 0.2.0   | `track`: verdict               | Each block is judged by its means.             |
| 0.1.0      | checkpoint: turns, wire format | Its frames are sorted by turn and packed anew. |

A key that only needs a default is not listed: its dataclass has that. Nor are the verdicts of
`solve` and `run`, or a plan's `first_subcarrier`, which are computed from the stored plan.

The results' classes belong to the layers above this one, so they are known here only by their
keys. No file is ever rewritten.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import msgpack
import numpy as np

from m2msched.core import verdict as rule
from m2msched.core.arrays import Floats
from m2msched.core.queueing.assumptions import formulas_hold
from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Plan
from m2msched.core.verdict import Bounded, Concern, SiteLatency
from m2msched.protocol.codec import VERSION
from m2msched.protocol.messages import Setup
from m2msched.results.needs import needs_of
from m2msched.results.plans import best_schedules, judge_plan
from m2msched.results.stored import Stored
from m2msched.results.verdicts import Judgement, WorstSite, formula_caveats, in_words, worst_verdict

_Result = TypeVar("_Result", bound=Stored)

AVERAGE_SITE = "the average site"
NO_SITES = (
    "This result is from an earlier version, which kept no figures for single sites. An average "
    "can show that a deadline is missed, but not that every site meets it. Run it again for that."
)


def upgraded(result: _Result) -> _Result:
    """A result that was read from a file, with all that today's version would have given it."""
    upgrade = _UPGRADES.get(result.command)
    return result if upgrade is None else upgrade(result)


# Judging by means alone.


def _from_means(scenario: Scenario, mean: Floats, error: Floats, at_server: Floats) -> SiteLatency:
    """The figures of "the average site", from each class's mean over all sites.

    Some site is at least as slow as the mean, but nothing bounds the slowest from above. Each
    array has a column for each class, and NaN where nothing is known.
    """
    unknown = np.full(mean.shape, np.nan)
    high = unknown if len(scenario.aggregators) > 1 else mean + error
    return SiteLatency(
        traffic=np.where(np.isnan(mean), scenario.totals, 1.0),
        mean=Bounded(mean, mean - error, high),
        late=Bounded.unproven(unknown),
        at_server=at_server,
    )


def _as_one_site(scenario: Scenario) -> Scenario:
    """The scenario for a `Judgement` of the average site, which takes only names and classes."""
    if len(scenario.aggregators) > 1:
        return replace(scenario, aggregators=(AVERAGE_SITE,))
    return scenario


def _judge_means(scenario: Scenario, rows: Sequence[Sequence[float | None]]) -> Judgement:
    """Each class's row has its mean, that mean's half-width, and the part spent at the server."""
    mean, error, at_server = np.array(rows, float).T[:, np.newaxis]
    return Judgement(_as_one_site(scenario), _from_means(scenario, mean, error, at_server))


def _remarks(scenario: Scenario) -> list[str]:
    """What a reader is to be told of a verdict that rests on means."""
    return [NO_SITES] if len(scenario.aggregators) > 1 else []


# simulate and compare.


def _simulation(run: Any) -> Any:
    if run.worst_site is not None:
        return run
    return replace(_outcome(run, run), notes=[*_remarks(run.scenario), *run.notes])


def _comparison(run: Any) -> Any:
    if all(outcome.worst_site is not None for outcome in run.policies.values()):
        return run
    policies = {name: _outcome(run, outcome) for name, outcome in run.policies.items()}
    return replace(run, policies=policies, notes=[*_remarks(run.scenario), *run.notes])


def _outcome(run: Any, outcome: Any) -> Any:
    """One policy's outcome with a verdict."""
    is_replay = run.options.get("trace") is not None
    rows = []
    absent: dict[str, None] = {}
    for name in run.scenario.classes.names:
        row = outcome.classes[name]
        # A replay's means are exact, and a class that its trace lacks has no traffic.
        rows.append((row.mean, 0.0 if is_replay else row.ci95, row.at_server))
        if is_replay and not row.packets:
            absent[name] = None
    judgement = _judge_means(run.scenario, rows)
    return replace(
        outcome,
        verdict=judgement.verdict | absent,
        late=judgement.late,
        worst_site=judgement.worst_site | absent,
    )


# sweep.


def _sweep(sweep: Any) -> Any:
    points = [
        upgraded_point(point, sweep.scenario_at(point.value)) if _is_old(point) else point
        for point in sweep.points
    ]
    return replace(sweep, points=points)


def _is_old(point: Any) -> bool:
    return not point.needs if point.status == "infeasible" else point.worst_site is None


def upgraded_point(point: Any, scenario: Scenario) -> Any:
    """A `SweepPoint` from a result or a journal, made whole. `scenario` is that at its value."""
    if not _is_old(point):
        return point
    if point.status == "infeasible":
        return replace(point, needs=needs_of(scenario))

    notes = point.notes
    judgement = _judge_optimum(point, scenario)
    if judgement is None:
        by_formulas = point.policy is None and point.method != "simulated"
        rows = [point.classes[name] for name in scenario.classes.names]
        means = [(row["mean"], 0.0 if by_formulas else row["ci95"], None) for row in rows]
        judgement = _judge_means(scenario, means)
        notes = [*notes, *_remarks(scenario)]
    return replace(
        point,
        verdict=judgement.verdict,
        late=judgement.late,
        worst_site=judgement.worst_site,
        notes=notes,
    )


def _judge_optimum(point: Any, scenario: Scenario) -> Judgement | None:
    """The exact method's schedules follow from its subcarriers, so its sites can be judged."""
    if point.policy is not None or point.method != "exact":
        return None
    counts = None
    if point.subcarriers is not None:
        counts = np.array([point.subcarriers[name] for name in scenario.aggregators])
    if not scenario.is_stable(counts):
        return None
    return judge_plan(scenario, Plan(counts, best_schedules(scenario, counts)))


# track.


def _tracking(result: Any) -> Any:
    if result.verdict is not None:
        return result
    scenario = result.scenario
    classes = scenario.classes
    names = classes.names

    # Each block stands in a row, as a site would. An overloaded one has no means.
    means = [[(block.latency or {}).get(name) for name in names] for block in result.blocks]
    mean = np.array(means, float)
    error = np.full(mean.shape, 0.0 if formulas_hold(scenario) else np.nan)
    at_server = np.full(mean.shape, np.nan)
    figures = _from_means(scenario, mean, error, at_server)._replace(traffic=1.0 - np.isnan(mean))
    concern = Concern.of(classes, figures)

    worst_site: dict[str, WorstSite | None] = {}
    worst_block: dict[str, int | None] = {}
    for index, row in enumerate(concern.worst(axis=0).tolist()):
        name = names[index]
        if concern.verdict[row, index] == rule.IDLE:
            worst_site[name] = None
            worst_block[name] = None
        else:
            figures_there = np.column_stack([mean[row], error[row], at_server[row]])
            worst_site[name] = _judge_means(scenario, figures_there.tolist()).worst_site[name]
            worst_block[name] = row + 1

    has_traffic = (scenario.totals > 0) | concern.verdict.any(axis=0)
    when_overloaded = np.where(has_traffic, rule.MISSED, rule.IDLE).astype(np.int8)
    blocks = []
    for block, codes in zip(result.blocks, concern.verdict, strict=True):
        words = in_words(when_overloaded if block.latency is None else codes)
        blocks.append(replace(block, verdict=dict(zip(names, words, strict=True))))
    return replace(
        result,
        blocks=blocks,
        verdict={name: worst_verdict(block.verdict[name] for block in blocks) for name in names},
        worst_site=worst_site,
        worst_block=worst_block,
        caveats=[*_remarks(scenario), *formula_caveats(scenario)],
    )


_UPGRADES = {"simulate": _simulation, "compare": _comparison, "sweep": _sweep, "track": _tracking}


# The checkpoint.


def upgraded_step(step: Any, options: Mapping[str, Any]) -> list[tuple[int, bytes]]:
    """One item of a checkpoint's log of format 1, as today's frames, each with its turn.

    An item was the AS's frames, or [the MAs' frames, the silent MAs], or else a list of latencies,
    which is no longer needed. The frames were of wire version 1, whose `Setup` was shorter.
    """
    if isinstance(step[0], float):
        return []
    frames = step[0] if isinstance(step[0], list) else step
    today = []
    for frame in frames:
        _, tag, sender, recipient, turn, *fields = msgpack.unpackb(frame)
        if tag == Setup.tag:
            fields += [options["allocation"], False]
        today.append((turn, msgpack.packb([VERSION, tag, sender, recipient, turn, *fields])))
    return today
