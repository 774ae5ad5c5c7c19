"""The CSV files of `simulate` and `compare`."""

from collections.abc import Sequence
from dataclasses import astuple, fields
from pathlib import Path

from m2msched.core.arrays import Floats, Ints
from m2msched.results.verdicts import SITES_FILE
from m2msched.simulation.results import ClassLatency
from m2msched.simulation.trial import Trial
from m2msched.storage.files import write_csv

LATENCY_FILE = "latency.csv"


def write_latencies(folder: Path, trials: Sequence[Trial]) -> None:
    """Write a row for each policy and class."""
    header = ["policy", "class", *(column.name for column in fields(ClassLatency))]
    rows = (
        (trial.outcome.policy, name, *astuple(row))
        for trial in trials
        for name, row in trial.outcome.classes.items()
    )
    write_csv(folder / LATENCY_FILE, header, rows)


def write_sites_by_policy(
    folder: Path, trials: Sequence[Trial], subcarriers: Ints | Floats | None
) -> None:
    """Write a row for each policy and site."""
    header, _ = trials[0].sites.table(subcarriers)
    rows = (
        (trial.outcome.policy, *row)
        for trial in trials
        for row in trial.sites.table(subcarriers)[1]
    )
    write_csv(folder / SITES_FILE, ["policy", *header], rows)
