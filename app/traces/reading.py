"""Reading a trace of packets."""

import os
from typing import NamedTuple

import numpy as np

from m2msched.core.scenario import SERVER, Scenario
from m2msched.core.simulator.state import Arrivals
from m2msched.tables.table import Table, read_table
from m2msched.text import limits
from m2msched.text.notes import note
from m2msched.text.units import BYTES


class Trace(NamedTuple):
    """A user's packets, and the table that they came from."""

    arrivals: Arrivals
    table: Table


def read_trace(path: str | os.PathLike[str], scenario: Scenario) -> Trace:
    """Read `time` and `class`, and `aggregator` and `size` where they are given.

    With no `aggregator` the packets arrive at the server, and with no `size` they have their
    class's mean size.
    """
    table = read_table(path, ("time", "class"), ("aggregator", "size", "departure"))
    time = table.times("time")
    table.refuse(np.abs(time) > limits.LARGEST, "time", "is too large. Give seconds.")
    table.refuse(
        np.diff(time, prepend=time[0]) < 0,
        "time",
        "is before the row above, so time runs backwards. Sort the rows by time.",
    )
    kind = table.indices("class", scenario.classes.names)

    size = scenario.classes.size[kind]
    if "size" in table:
        given = table.numbers("size", BYTES, blank=0.0)
        table.refuse(given < 0, "size", "is negative. Give the packet's bytes.")
        table.refuse(given > limits.LARGEST, "size", "is too large. Give the packet's bytes.")
        size = np.where(table.blank("size"), size, given)

    entry = np.full(len(table), len(scenario.aggregators))
    if "aggregator" in table:
        entry = table.indices("aggregator", (*scenario.aggregators, SERVER))
    elif scenario.aggregators:
        note(f"{table.path}: no column 'aggregator', so the packets pass the server alone.")
    return Trace(Arrivals(time, kind, entry, size), table)
