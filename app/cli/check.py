"""`m2msched check`."""

import heapq
import math
from typing import TYPE_CHECKING

import typer

import m2msched
from m2msched.cli.options import (
    Json,
    ScenarioArgument,
)
from m2msched.cli.terminal import (
    BAD_INPUT,
    complain,
    print_json,
    print_table,
    progress,
    say,
)
from m2msched.text.formatting import byte_count, counted, duration
from m2msched.views.parts import ViewTable

if TYPE_CHECKING:
    from m2msched.scenarios.check import Check

_MOST_ROWS = 20


def check(scenario: ScenarioArgument, as_json: Json = False) -> None:
    """List all of a scenario's problems, and show each node's load."""
    with progress(kernels=False):  # A large table takes seconds to read.
        found = m2msched.check(scenario)
    if as_json:
        print_json(found.to_dict())
    else:
        _print(found)
    for problem in found.faults:
        complain(problem)
    if not found.ok:
        raise typer.Exit(BAD_INPUT)


def _print(found: "Check") -> None:
    """Print the classes and the loads, if enough of the scenario could be read to know them."""
    if found.classes is None or found.loads is None:
        return
    print_table(_classes_table(found))
    for name, packets in (found.storms or {}).items():
        say(f"The storm {name} adds {counted(packets, 'packet')}.")
    if found.storms or "aligned" in (found.timing or {}).values():
        say("The loads below are averages. Bursts need more, and m2msched size finds how much.\n")
    print_table(_loads_table(found))
    if found.ok:
        spare = "" if found.spare is None else f" Spare subcarriers: {found.spare:,}."
        say(f"{found.name} has no problems, and every queue can be stable.{spare}")


def _classes_table(found: "Check") -> ViewTable:
    """List each class as it was understood, so that a wrong unit stands out."""
    assert found.classes is not None and found.timing is not None and found.on_time is not None
    assert found.link_sizes is not None
    rows = []
    for name, facts in found.classes.items():
        on_time = found.on_time[name]
        size = byte_count(facts["size"])
        if headers := found.link_sizes[name] - facts["size"]:
            size += f" + {byte_count(headers)}"
        rows.append(
            [
                name,
                found.timing[name],
                f"{facts['arrivals']:.6g}",
                size,
                duration(facts["deadline"]),
                "on average" if on_time is None else f"{100 * on_time:.10g}%",
            ]
        )
    is_bare = all(found.link_sizes[name] == facts["size"] for name, facts in found.classes.items())
    sizes = "Size" if is_bare else "Size + headers"
    header = ["Class", "Timing", "Packets/s", sizes, "Deadline", "On time"]
    return ViewTable("Classes", header, rows, text_columns=2)


def _loads_table(found: "Check") -> ViewTable:
    """List the load of the AS, which comes first in `found.loads`, and those of the busiest MAs."""
    assert found.loads is not None
    loads = {name: math.inf if load is None else load for name, load in found.loads.items()}
    server, *aggregators = loads
    caption = "Loads" if found.fewest is None else "Loads, on the fewest stable subcarriers"
    if len(aggregators) > _MOST_ROWS:
        caption += f": the {_MOST_ROWS} busiest of {len(aggregators):,} aggregators"
        aggregators = heapq.nlargest(_MOST_ROWS, aggregators, key=loads.__getitem__)
    header = ["Node", "Load"]
    if found.fewest is not None:
        header.append("Subcarriers")
    rows = []
    for name in [server, *aggregators]:
        row = [name, f"{loads[name]:.1%}"]
        if found.fewest is not None:
            row.append(str(found.fewest.get(name, "")))
        rows.append(row)
    return ViewTable(caption, header, rows)
