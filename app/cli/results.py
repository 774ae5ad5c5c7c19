"""A result of `run` or `solve` on the terminal. Large ones are summarised; the JSON has it all."""

import math
from typing import TYPE_CHECKING

from m2msched.cli.terminal import print_table, say
from m2msched.cli.verdicts import print_verdict
from m2msched.text.formatting import (
    byte_count,
    counted,
    duration,
    order_in_words,
    percent,
    some_names,
)

if TYPE_CHECKING:
    from m2msched.results.plans import ListedSchedule
    from m2msched.results.result import Result, RunResult

_MOST_ROWS = 12


def print_result(result: "Result") -> None:
    scenario = result.scenario
    say(f"{scenario.name}: utility {result.utility:.6f} (log V {result.log_utility:.9g})", "bold")
    if result.gap is not None:
        say(f"Proven: better schedules could add at most {result.gap:.2g} to log V.")
    if result.bound is not None:
        say(f"Proven: no allocation of subcarriers has log V above {result.bound:.9g}.")
    say()
    print_verdict(result.worst_site, result.late, result.caveats)
    if result.plan.subcarriers is not None:
        _print_subcarriers(result)
    rows = [
        (name, duration(latency), "no traffic" if utility is None else f"{utility:.6f}")
        for (name, latency), utility in zip(
            result.latency.items(), result.class_utility.values(), strict=True
        )
    ]
    print_table("Classes", ("class", "mean latency", "utility"), rows)
    print_schedules(result.schedules)


def _print_subcarriers(result: "Result") -> None:
    scenario, counts = result.scenario, result.plan.subcarriers
    assert counts is not None
    loads = scenario.offered / scenario.link_rates(counts)
    title, shown = "Subcarriers", list(range(len(counts)))
    if len(counts) > _MOST_ROWS:
        title += f" ({counts.sum():,.0f} over {len(counts):,} sites; the most loaded links)"
        shown = (-loads).argsort()[:5].tolist()
    rows = [
        (scenario.aggregators[k], f"{counts[k]:,.6g}", f"{scenario.fewest[k]:,}", percent(loads[k]))
        for k in shown
    ]
    print_table(title, ("aggregator", "subcarriers", "fewest stable", "load"), rows)


def print_schedules(schedules: list["ListedSchedule"]) -> None:
    say("Schedules (highest priority first)", "bold")
    if len(schedules) > _MOST_ROWS:
        schedules = [schedules[0], _average(schedules[1:])]
    for schedule in schedules:
        say(f" {some_names(schedule['nodes'])}")
        for entry in schedule["mix"][:_MOST_ROWS]:
            when = (
                "always" if len(schedule["mix"]) == 1 else f"{percent(entry['share'])} of the time"
            )
            say(f"   {when}: {order_in_words(entry['order'], entry['preemptive'])}")
        if (more := len(schedule["mix"]) - _MOST_ROWS) > 0:
            say(f"   and {more:,} rarer orders")
    say()


def _average(schedules: list["ListedSchedule"]) -> "ListedSchedule":
    from m2msched.results.plans import average_mix  # Here, so that --help loads no NumPy.

    count = sum(len(schedule["nodes"]) for schedule in schedules)
    return {
        "nodes": [f"{count:,} aggregators, on average over their {len(schedules):,} schedules"],
        "mix": average_mix(schedules),
    }


def print_course(result: "RunResult") -> None:
    if result.grants:
        say(f"Grants, in order: {some_names(result.grants, _MOST_ROWS)}")
        say()
    rounds = [
        (str(n or "start"), f"{math.exp(value):.6f}", f"{value:.9g}")
        for n, value in enumerate(result.history)
    ]
    if len(rounds) > _MOST_ROWS:
        rounds[6:-5] = [("…", "", "")]
    verdict = "Converged in" if result.converged else "Not converged after"
    title = f"{verdict} {result.rounds} round{'s' * (result.rounds != 1)}"
    print_table(title, ("round", "utility", "log V"), rounds)

    columns = "frames", "values", "bytes", "deliveries"
    total = {column: sum(tally[column] for tally in result.messages.values()) for column in columns}
    tallies = [*result.messages.items(), ("all", total)]
    rows = [(kind, *(f"{tally[column]:,}" for column in columns)) for kind, tally in tallies]
    print_table("Messages", ("kind", *columns), rows)
    say(f"{byte_count(total['bytes'])} took {duration(result.emulated_time)} of emulated time.")
    if heard := result.server_heard:
        frames = counted(heard["frames"], "frame")
        say(f"The server heard {frames}, of {byte_count(heard['bytes'])} in all.")
    if result.options["backend"] == "ray":
        hosts = sorted({str(actor["host"]) for actor in result.placement})
        restarts = f", with {result.restarts} restarted" if result.restarts else ""
        say(f"Ran as {len(result.placement)} Ray actors on {some_names(hosts)}{restarts}.")
