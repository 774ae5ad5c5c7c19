"""A column of times, whatever its clock: seconds, an epoch, times of day, or dates."""

import re
import warnings
import zoneinfo
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, timedelta
from decimal import Context, Decimal, localcontext
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dateutil import parser

from m2msched.core.arrays import Floats
from m2msched.core.errors import InputError
from m2msched.tables.table import Cells, Table
from m2msched.text import limits
from m2msched.text.notes import note
from m2msched.text.problems import quoted
from m2msched.text.units import DURATION

UTC = ("Z", "UTC", "GMT")
_HOURS = {
    name: hours
    for names, hours in {
        "Z UTC GMT WET": 0,
        "WEST CET MEZ": 1,
        "CEST MESZ EET SAST": 2,
        "EEST MSK": 3,
        "HKT SGT AWST": 8,
        "JST KST": 9,
        "ACST": 9.5,
        "AEST": 10,
        "ACDT": 10.5,
        "AEDT": 11,
        "NZST": 12,
        "NZDT": 13,
        "EDT": -4,
        "EST": -5,
        "MDT": -6,
        "MST PDT": -7,
        "PST AKDT": -8,
        "AKST": -9,
    }.items()
    for name in names.split()
}
_SEASONS = ("CST", "CDT"), ("GMT", "BST"), ("GMT", "IST"), ("IST", "IDT"), ("AST", "ADT")
"""Winter and summer names, of which one alone could be any of several zones."""
_SUMMER = re.compile(r"daylight|summer|sommer|zomer|heure d.été|de verano|legale", re.IGNORECASE)
_WINTER = re.compile(r"standard|standaard|estándar|solare|normal|\W", re.IGNORECASE)


class Zones:
    """The zones of one column, whose `names` are looked through only if need be."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = names
        self.met: dict[str, None] = {}
        """The names asked for, in order."""

    def offset(self, name: str, local: int | None) -> int:
        """Seconds ahead of the column's other zones. `local` counts seconds from the day 0."""
        self.met[name] = None
        if local is None and name.upper() not in _HOURS:
            raise InputError(f"{quoted(name)} is no time zone. Remove it, or add the date.")
        if "/" in name and local is not None:
            with suppress(zoneinfo.ZoneInfoNotFoundError, ValueError, OSError, OverflowError):
                moment = datetime.min + timedelta(days=-1, seconds=local)
                return int(
                    (zoneinfo.ZoneInfo(name).utcoffset(moment) or timedelta()).total_seconds()
                )
        if name.upper() in _HOURS:
            return int(_HOURS[name.upper()] * 3600)
        if name not in self._relative:
            raise InputError(
                f"the time zone {quoted(name)} stands among others, and its offset is not known. "
                "Write offsets, as in 14:05:09+01:00, or export the times as UTC."
            )
        return self._relative[name]

    @cached_property
    def _relative(self) -> dict[str, int]:
        """Offsets that hold whichever zone it is: of the only name, or of its two seasons."""
        names = sorted(set(self._names) - {""}, key=lambda name: bool(_SUMMER.search(name)))
        if len(names) == 1:
            return {names[0]: 0}
        for winter, summer in _SEASONS:
            if set(names) == {winter, summer}:
                return {winter: 0, summer: 3600}
        places = {_WINTER.sub("", _SUMMER.sub("", name)).casefold() for name in names}
        if len(names) == 2 and len(places) == 1 and _SUMMER.search(names[1]):
            return {names[0]: 0, names[1]: 3600}
        return {}


_TIME = re.compile(
    r"T?(?<!\d)(\d{1,6}):([0-5]\d)(?::([0-5]\d|60)(?:[.,](\d+))?)?(?![\d.:])\s*(?:([ap])\.?m\b\.?)?"
    r"\s*((?:Z|UTC|GMT)(?![a-z]))?(?:([-+])(\d\d?):?(\d\d)?)?",
    re.IGNORECASE,
)
_ZONE = re.compile(r"\s*([(\[]?[^\W\d]\D*?)(\s\d{4})?")
_YEAR_LAST = re.compile(r"(?<!\d)(\d\d?)([-./]) ?(\d\d?)\2 ?(\d\d|\d{4})(?!\d)")
_MOMENT = re.compile(r"\d:\d|\d[-/]\d|\d\. ?\d\d?\. ?\d|\dT\d|[a-z]{3}.*\d", re.IGNORECASE)
_DEFAULTS = datetime(2000, 1, 1), datetime(2004, 3, 3)
_REMEDY = "Write seconds, or a date and time as in 2025-03-31 14:05:09."


def are_moments(cells: Iterable[str]) -> bool:
    """Whether a column is meant as dates or times of day, and not as numbers of seconds.

    Most cells decide, so that a bad one does not put the blame on the rest. The first breaks a tie.
    """
    votes = Counter(bool(_MOMENT.search(cell)) for cell in cells if re.search(r"\d", cell))
    return max(votes, key=votes.__getitem__, default=False)


def iso_seconds(cells: Cells) -> Floats | None:
    """The time since the first cell, all at once, if NumPy can read every cell exactly."""
    if np.strings.endswith(cells, "Z").all():
        cells = np.strings.rstrip(cells, "Z")
    lengths = np.strings.str_len(cells)
    if lengths.min() < len("2025-03-31 14:05") or lengths.max() > len("2025-03-31 14:05:09.123456"):
        return None
    try:
        with warnings.catch_warnings(action="error"):  # NumPy only warns of a time zone.
            moments = cells.astype("datetime64[us]")
    except (ValueError, Warning):
        return None
    return np.asarray((moments - moments[0]) / np.timedelta64(1, "s"))


def _zone(text: str, time: re.Match[str]) -> tuple[str, str]:
    """The name of the zone that follows a time, and what is then left: "CET 2024" has a year."""
    rest = text[time.end() :]
    if not (named := _ZONE.fullmatch(rest)):
        return time[6] or "", rest
    return f"{time[6] or ''} {named[1]}".strip("()[] "), named[2] or ""


class Timestamp(NamedTuple):
    """A date and time, or a time of day."""

    nanoseconds: int
    """Whole, as a float of all the seconds since the year 1 has no room for microseconds."""
    has_date: bool
    has_zone: bool


class TimestampReader:
    """Reads one column's cells. They settle together whether 03/04 is in March or in April."""

    def __init__(self, cells: Iterable[str]) -> None:
        self._cells = cells
        self._days: dict[str, int] = {}
        self.first: Timestamp | None = None
        self.zones = Zones(_zone(cell, time)[0] for cell in cells if (time := _TIME.search(cell)))

    def seconds(self, text: str) -> float:
        """The time since the first cell read."""
        moment = self._moment(text[:200])
        first = self.first = self.first or moment
        if (moment.has_date, moment.has_zone) != (first.has_date, first.has_zone):
            part = "a date" if moment.has_date != first.has_date else "a time zone"
            raise InputError(
                f"only one of {quoted(text)} and the first row has {part}. Write them all alike."
            )
        return (moment.nanoseconds - first.nanoseconds) / 10**9

    def _moment(self, text: str) -> Timestamp:
        if not (time := _TIME.search(text)):
            with suppress(ValueError):  # The compact form, 20250331T140509, or without its T.
                compact = re.sub(r"^(\d{8})(?=\d{6}$)", r"\1T", text)
                if _TIME.search(spelled := datetime.fromisoformat(compact).isoformat()):
                    return self._moment(spelled)
            return Timestamp(self._day(text, text) * 86400 * 10**9, True, False)
        hours, minutes, seconds, fraction, half, utc, sign, east, east_minutes = time.groups("")
        zone, rest = _zone(text, time)
        date = (text[: time.start()] + " " + rest).strip(" ,")
        if (date and int(hours) > 24) or (half and int(hours) > 12):
            raise InputError(f"{quoted(text)} has no such hour. {_REMEDY}")
        hour = int(hours) % 12 + 12 * (half in "pP") if half else int(hours)
        whole = hour * 3600 + int(minutes) * 60 + int(seconds or 0)
        if date:
            whole += self._day(date, text) * 86400
        if sign:
            whole -= int(f"{sign}1") * (int(east) * 3600 + int(east_minutes or 0) * 60)
        elif zone:
            whole -= self.zones.offset(zone, whole if date else None)
        nanoseconds = whole * 10**9 + int(fraction[:9].ljust(9, "0"))
        return Timestamp(nanoseconds, bool(date), bool(utc or sign or zone))

    def _day(self, date: str, text: str) -> int:
        if date not in self._days:
            self._days[date] = self._date(date[:100], text).toordinal()
        return self._days[date]

    def _date(self, date: str, text: str) -> datetime:
        parts = _YEAR_LAST.search(date)
        if parts and self._day_first is None:
            raise InputError(
                f"{quoted(text)} is ambiguous, as the order of day, month and year is not clear. "
                "Write dates as in 2025-03-31."
            )
        with suppress(ValueError, ArithmeticError):
            if parts:
                day, month = (parts[1], parts[3]) if self._day_first else (parts[3], parts[1])
                return datetime(int(parts[4]) + 2000 * (len(parts[4]) == 2), int(month), int(day))
            # dateutil fills in what is missing, so a whole date is one that needs no default.
            one, other = (parser.parse(date, default=day, ignoretz=True) for day in _DEFAULTS)
            if one == other and one.time() == datetime.min.time():
                return one
        raise InputError(f"{quoted(text)} is not a time. {_REMEDY}")

    @cached_property
    def _day_first(self) -> bool | None:
        """None where the column leaves it open and it matters."""
        dates = {found.groups() for cell in self._cells if (found := _YEAR_LAST.search(cell))}
        if len({year for *_, year in dates if len(year) == 2}) > 1:
            return None  # 25/03/30 and 25/03/31 may have the year first.
        if any(int(first) > 12 for first, *_ in dates):
            return True
        if any(int(second) > 12 for _, _, second, _ in dates):
            return False
        # Only differences are used, so one date may be read either way.
        if len(dates) == 1 or all(mark == "." for _, mark, *_ in dates):
            return True
        return None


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
        clock = TimestampReader(cells)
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
