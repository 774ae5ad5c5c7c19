"""A column of times, whatever its clock: seconds, an epoch, times of day, or dates."""

from contextlib import suppress
from decimal import Context, Decimal, localcontext
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.tables.columns import Table
from m2msched.tables.timestamps import Clock, are_moments, iso_seconds
from m2msched.tables.zones import UTC
from m2msched.text import limits
from m2msched.text.notes import note
from m2msched.text.problems import quoted
from m2msched.text.units import DURATION

EXACT = Context(prec=60)
"""For sums of times, whatever context the caller has set."""

_DAY = 86400
_EPOCH = 6.3e8, 4.2e9
"""Seconds since 1970, from 1990 to 2103."""
_EPOCH_UNITS = {"milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}


class Times(NamedTuple):
    """A column's times, in seconds."""

    seconds: Floats
    """On the column's own clock. Dates count from the first row."""
    elapsed: Floats
    """Since the earliest, with all the digits that the cells have."""
    origin: Decimal
    """The earliest of `seconds`, exactly."""
    is_universal: bool
    """Whether the clock is one that neither restarts nor changes with the season."""


def read_times(table: Table, column: str) -> Times:
    """Read a column of numbers, of times of day, or of dates."""
    table.refuse_blanks(column)
    sample = table.sample(column)
    # 20250331140509 is a date: as an epoch it would be in no unit's range.
    if are_moments(sample) or (sample and all(map(_is_compact_date, sample))):
        return _moments(table, column)
    return _numbers(table, column)


def _is_compact_date(cell: str) -> bool:
    return len(cell) == 14 and cell.isdigit() and cell.startswith(("19", "20"))


def _moments(table: Table, column: str) -> Times:
    cells, start = table.column(column), 0
    seconds, is_universal = iso_seconds(cells), cells[0].endswith("Z")
    if seconds is None:
        clock = Clock(cells)
        seconds = table.parsed(column, clock.seconds, np.ones(len(table), np.bool_))
        assert clock.first
        is_universal = clock.first.has_date and clock.first.has_zone
        if named := [quoted(name) for name in clock.zones.met if name.upper() not in UTC]:
            zones = "zone" if len(named) == 1 else "zones"
            note(f"{table.place(0, column)}: read in the time {zones} {', '.join(named[:6])}.")
        if not clock.first.has_date:
            start = clock.first.nanoseconds
            seconds = seconds + _DAY * _midnights(table, column, seconds)
    earliest = start + round(float(seconds.min()) * 1e9)
    own, elapsed = (seconds + start / 1e9).round(9), (seconds - seconds.min()).round(9)
    return Times(own, elapsed, EXACT.divide(earliest, 10**9), is_universal)


def _midnights(table: Table, column: str, seconds: Floats) -> Floats:
    """How many midnights precede each time of day: it falls by over half a day at each."""
    if np.ptp(seconds) > _DAY:  # Hours past 24: a stopwatch.
        return np.zeros(len(seconds))
    steps = np.diff(seconds, prepend=seconds[0])
    crossed = steps < -_DAY / 2
    if not crossed.any():
        return np.zeros(len(seconds))
    note(
        f"{table.place(int(crossed.argmax()), column)}: midnight is passed, so this is taken for "
        "the next day. If whole days are missing, give dates."
    )
    # A row that is slightly out of order may step back over midnight.
    return np.cumsum(crossed.astype(float) - (steps > _DAY - 60))


def _numbers(table: Table, column: str) -> Times:
    unit = table.columns[column].unit
    seconds = table.numbers(column, DURATION)
    table.refuse(np.abs(seconds) > limits.LARGEST, column, "is too large. Give seconds.")
    if not unit and table.column(column)[0][-1].isdigit():
        unit = _unit_by_size(table, column, seconds)
        seconds = seconds * DURATION.scale(unit)
    is_epoch = bool(_EPOCH[0] < seconds.min() and seconds.max() < _EPOCH[1])
    origin, elapsed = Decimal(repr(float(seconds.min()))), seconds - seconds.min()
    if origin or unit:
        with suppress(ArithmeticError), localcontext(EXACT):
            exact = _exactly(table.texts(column), int(seconds.argmin()), DURATION.scale(unit))
            # They differ where a mark groups thousands.
            if np.allclose(exact[1], elapsed, 0, 8 * np.spacing(np.abs(seconds).max())):
                origin, elapsed = exact
    return Times(seconds, elapsed, origin, is_epoch)


def _exactly(cells: list[str], near: int, scale: float) -> tuple[Decimal, Floats]:
    """The earliest time and each one's distance from it, with more digits than a float has.

    `near` is the row that is earliest as far as floats can tell.
    """
    unit, start = Decimal(repr(scale)), Decimal(cells[near].replace(",", "."))
    elapsed = np.fromiter(
        (float((Decimal(cell.replace(",", ".")) - start) * unit) for cell in cells), np.float64
    )
    if elapsed.min() < 0:
        return _exactly(cells, int(elapsed.argmin()), scale)
    return start * unit, elapsed


def _unit_by_size(table: Table, column: str, numbers: Floats) -> str:
    """The unit of bare numbers: seconds, unless they can only be an epoch in a finer one."""
    place, middle = table.place(0, column), float(np.median(numbers))
    for unit, per_second in _EPOCH_UNITS.items():
        if _EPOCH[0] < middle / per_second < _EPOCH[1]:
            strays = (numbers < _EPOCH[0] * per_second) | (numbers > _EPOCH[1] * per_second)
            table.refuse(strays, column, f"is not in {unit} since 1970, as the rest are. Mend it.")
            note(f"{place}: read as {unit} since 1970.")
            return unit
    if middle > _EPOCH[1]:
        note(f'{place}: read as seconds. If they are not, give the unit, as in "{column} (ms)".')
    # A spreadsheet counts days from 1900, so these are its dates from 2009 to 2050.
    if numbers.min() > 40_000 and numbers.max() < 55_000:
        note(
            f"{place}: read as seconds. If these are a spreadsheet's dates, "
            f'call the column "{column} (days)".'
        )
    return ""
