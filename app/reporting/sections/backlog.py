"""What waited in a simulation: peak backlogs, drops, and their course through a period or storm."""

import numpy as np

from m2msched.core.scenario import SERVER, Scenario
from m2msched.core.verdict import deadlines
from m2msched.figures.backlog import draw_backlog
from m2msched.reporting.layout import MOST_ROWS, Bar, Cell, Part, Section, Table
from m2msched.reporting.plots import picture
from m2msched.simulation.results import PeakBacklog, PolicyOutcome
from m2msched.text.formatting import byte_count, counted, listed


def backlog_section(scenario: Scenario, outcome: PolicyOutcome) -> Section:
    if outcome.peak_backlog is None:
        return Section("The backlog", [])
    opening = "A node's backlog is the data that waits there. Its peak is the buffer that these "
    opening += "packets needed, and a longer run may find a higher one."
    if not scenario.lossless:
        drops = [
            f"{row.dropped:,} of {name}" for name, row in outcome.classes.items() if row.dropped
        ]
        total = sum(row.dropped for row in outcome.classes.values())
        opening = "A node's backlog is the data that waits there, and its buffer limits that. "
        opening += f"Full buffers dropped {counted(total, 'packet')}"
        opening += f": {listed(drops)}." if drops else "."
    parts: list[Part] = [opening]
    if (series := outcome.series) is not None:
        limits = dict(
            zip(scenario.classes.names, deadlines(scenario.classes).tolist(), strict=True)
        )
        caption = f"Backlog, and delay over all sites, through an average {series['kind']}."
        parts.append(picture(lambda path: draw_backlog(path, series, limits), caption))
    return Section("The backlog", [*parts, _peaks(scenario, outcome.peak_backlog)])


def _peaks(scenario: Scenario, peaks: PeakBacklog) -> Table:
    """The server comes last in `peaks`, and first in the table."""
    sizes, count = np.array(peaks["bytes"]), len(scenario.aggregators)
    room = np.full(count, np.inf) if scenario.buffers is None else scenario.buffers
    room = np.append(room, np.inf if scenario.server_buffer is None else scenario.server_buffer)
    largest = np.argsort(-sizes[:count], kind="stable")
    shown = largest if count <= MOST_ROWS else largest[: MOST_ROWS - 2]

    def row(k: int) -> list[Cell]:
        name = SERVER if k == count else peaks["node"][k]
        peak = Bar(byte_count(sizes[k]), sizes[k] / (sizes.max() or 1))
        buffer = byte_count(room[k]) if np.isfinite(room[k]) else "no limit"
        return [name, *[buffer] * (not scenario.lossless), peak]

    header = "Node", *["Buffer"] * (not scenario.lossless), "Peak backlog"
    caption = f"The server, and the {len(shown)} fullest of {count:,} aggregators"
    return Table(
        "Peaks" if len(shown) == count else caption, header, list(map(row, [count, *shown]))
    )
