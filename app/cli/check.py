"""`m2msched check`."""

import heapq
import math
from typing import TYPE_CHECKING

import typer

import m2msched
from m2msched.cli.options import Json, ScenarioArgument
from m2msched.cli.terminal import BAD_INPUT, complain, print_json, print_table, progress, say
from m2msched.text.formatting import byte_count, counted, duration

if TYPE_CHECKING:
    from m2msched.scenarios.check import Check

_MOST_ROWS = 20


def check(scenario: ScenarioArgument, as_json: Json = False) -> None:
    """List all of a scenario's problems, and show each node's load."""
    with progress():  # A large table takes seconds to read.
        found = m2msched.check(scenario)
    if as_json:
        print_json(found.to_dict())
    else:
        _show(found)
    for problem in found.faults:
        complain(problem)
    if not found.ok:
        raise typer.Exit(BAD_INPUT)


def _show(found: "Check") -> None:
    if found.classes is None or found.loads is None:
        return
    timing, on_time = found.timing or {}, found.on_time or {}
    print_table(
        "Classes",
        ["class", "timing", "packets/s", "size", "deadline", "on time"],
        (
            [
                *(name, timing[name], f"{own['arrivals']:.6g}", byte_count(own["size"])),
                duration(own["deadline"]),
                "on average" if (share := on_time[name]) is None else f"{100 * share:.10g}%",
            ]
            for name, own in found.classes.items()
        ),
        text_columns=2,
    )
    for name, packets in (found.storms or {}).items():
        say(f"The storm {name} adds {counted(packets, 'packet')}.")
    if found.storms or "aligned" in timing.values():
        say("The loads below are averages. Bursts need more, and m2msched size finds how much.\n")
    loads = {name: math.inf if load is None else load for name, load in found.loads.items()}
    server, *aggregators = loads
    title = "Loads" if found.fewest is None else "Loads, on the fewest stable subcarriers"
    if len(aggregators) > _MOST_ROWS:
        title += f": the {_MOST_ROWS} busiest of {len(aggregators):,} aggregators"
        aggregators = heapq.nlargest(_MOST_ROWS, aggregators, key=loads.__getitem__)
    header, rows = ["node", "load"], [[n, f"{loads[n]:.1%}"] for n in (server, *aggregators)]
    if found.fewest is not None:
        header.append("subcarriers")
        for row in rows:
            row.append(str(found.fewest.get(row[0], "")))
    print_table(title, header, rows)
    if found.ok:
        spare = "" if found.spare is None else f" Spare subcarriers: {found.spare:,}."
        say(f"{found.name} has no problems, and every queue can be stable.{spare}")
