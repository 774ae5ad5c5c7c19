"""A column of times, whatever its clock: seconds, an epoch, times of day, or dates.

A trace needs only the time between its packets, and needs that exactly. This shapes all below:

- A float has too few digits for nanoseconds since 1970. So the earliest time is subtracted first,
  in integers or decimals, and only the differences become floats.
- What changes no difference need not be known. A time zone's offset matters only if the column has
  another zone too, and the order of day and month only if it has more than one date.
- What does change a difference, and is left open by the column, is refused.

`read_times` is the way in. Numbers go to `_read_numbers`. Dates and times of day go to NumPy if all
are plain ISO 8601, and else to a `TimestampReader`, which asks `Zones` for their offsets.
"""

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
from m2msched.core.choices import Dates
from m2msched.core.errors import InputError
from m2msched.tables.headers import is_date_pattern
from m2msched.tables.table import Cells, Table
from m2msched.text import limits
from m2msched.text.notes import note
from m2msched.text.problems import quoted
from m2msched.text.units import DURATION

EXACT = Context(prec=60)
"""For sums of times, whatever decimal context the caller has set."""

_MINUTE = 60
_HOUR = 3600
_DAY = 86400
_NANOSECONDS = 10**9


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


def read_times(table: Table, column: str, dates: Dates | None = None, option: str = "") -> Times:
    """Read a column of numbers, of times of day, or of dates. No cell may be empty.

    `dates` says how they are written, as a header such as "time (dd/mm/yyyy)" does. `option` is the
    flag by which the user can say so, if there is one, for messages.
    """
    table.refuse_blanks(column)
    sample = table.sample(column)
    if are_timestamps(sample) or (sample and all(map(_is_compact_date, sample))):
        unit = table.columns[column].unit.lower()
        day_first = {"day-first": True, "month-first": False}.get(dates or "")
        if day_first is None and is_date_pattern(unit) and unit[0] in "dm":
            day_first = unit[0] == "d"
        advice = f'Call the column "{column} (day first)" or "{column} (month first)"'
        if option:
            advice = f"Give {option} day-first or {option} month-first"
        return _read_timestamps(
            table, column, TimestampReader(table.column(column), day_first, advice)
        )
    return _read_numbers(table, column, dates, option)


_TIMESTAMP = re.compile(r"\d:\d|\d[-/]\d|\d\. ?\d\d?\. ?\d|\dT\d|[a-z]{3}.*\d", re.IGNORECASE)
"""Something that no number has: 14:05, 03-31, 31.03.2025, 31T14, or a month's name."""


def are_timestamps(cells: Iterable[str]) -> bool:
    """Tell whether a column is meant as dates or times of day, and not as numbers of seconds.

    Most cells decide, so that a bad one does not put the blame on the rest. The first breaks a tie.
    """
    votes = Counter(bool(_TIMESTAMP.search(cell)) for cell in cells if re.search(r"\d", cell))
    return max(votes, key=votes.__getitem__, default=False)


def _is_compact_date(cell: str) -> bool:
    """Tell whether a number is a date such as 20250331140509, which is no epoch in any unit."""
    return len(cell) == 14 and cell.isdigit() and cell.startswith(("19", "20"))


# Numbers

_EARLIEST_EPOCH = 6.3e8
_LATEST_EPOCH = 4.2e9
"""Seconds since 1970 are recognised from 1990 to 2103."""
_EPOCH_UNITS = {"milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}

_EARLIEST_SPREADSHEET_DAY = 40_000
_LATEST_SPREADSHEET_DAY = 55_000
"""A spreadsheet counts days from 1900, so these are its dates from 2009 to 2050."""
_SERIALS_TRIED = 1000
_SERIAL_ERROR = 2e-6
"""The seconds by which a float of so many days may be out."""


def _read_numbers(table: Table, column: str, dates: Dates | None, option: str) -> Times:
    """Read times that are numbers: in their own unit or the header's, or else by their size."""
    unit = table.columns[column].unit
    seconds = table.numbers(column, DURATION)
    table.refuse(np.abs(seconds) > limits.LARGEST, column, "is too large. Give seconds.")
    first_cell = table.column(column)[0]
    if not unit and first_cell[-1].isdigit():
        if dates == "serial" or (dates is None and _are_serials(table, column, seconds, option)):
            return _serial_times(table, column, days=seconds)
        unit = _unit_by_size(table, column, seconds)
        seconds = seconds * DURATION.scale(unit)

    origin = Decimal(repr(float(seconds.min())))
    elapsed = seconds - seconds.min()
    if origin or unit:
        # The subtraction or the scaling has cost digits, so both are done again with decimals.
        # That fails for a cell that is no bare number, and the floats then stand.
        with suppress(ArithmeticError), localcontext(EXACT):
            exact_origin, exact_elapsed = _exact_differences(
                table.texts(column), earliest=int(seconds.argmin()), scale=DURATION.scale(unit)
            )
            # They differ by more than rounding only where a mark groups thousands.
            rounding = 8 * np.spacing(np.abs(seconds).max())
            if np.allclose(exact_elapsed, elapsed, rtol=0, atol=rounding):
                origin = exact_origin
                elapsed = exact_elapsed

    is_epoch = bool(seconds.min() > _EARLIEST_EPOCH and seconds.max() < _LATEST_EPOCH)
    return Times(seconds=seconds, elapsed=elapsed, origin=origin, is_universal=is_epoch)


def _are_serials(table: Table, column: str, numbers: Floats, option: str) -> bool:
    """Tell whether bare numbers are a spreadsheet's dates, and note it wherever they may be.

    45747.58 is a day in 2025, and also a second of the early afternoon. They are days if the column
    is called a date, or if their many decimals come to whole seconds or milliseconds of a day.
    """
    if numbers.min() < _EARLIEST_SPREADSHEET_DAY or numbers.max() > _LATEST_SPREADSHEET_DAY:
        return False
    place = table.place(0, column)
    if "date" in column.lower() or _serial_tick(table, column, numbers):
        other = f"give {option} none" if option else f'call the column "{column} (s)"'
        note(f"{place}: read as a spreadsheet's dates, in days. If they are seconds, {other}.")
        return True
    other = f"give {option} serial" if option else f'call the column "{column} (days)"'
    note(f"{place}: read as seconds. If these are a spreadsheet's dates, {other}.")
    return False


def _serial_tick(table: Table, column: str, days: Floats) -> float | None:
    """Give the second or millisecond of which all these days are whole, unless by mere chance."""
    days, rows = np.unique(days[:_SERIALS_TRIED], return_index=True)
    cells = table.column(column)
    decimals = np.array([len(re.sub(r"^\d*\D?", "", cells[row])) for row in rows.tolist()])
    rounding = np.maximum(_DAY * 10.0 ** -decimals.clip(max=20), _SERIAL_ERROR)
    for tick in (1.0, 1e-3):
        ticks = days * _DAY / tick
        are_whole = (np.abs(ticks - ticks.round()) * tick <= rounding).all()
        chance = np.minimum(2 * rounding / tick, 1).prod()
        if are_whole and chance < 1e-3:
            return tick
    return None


def _serial_times(table: Table, column: str, days: Floats) -> Times:
    """Read a spreadsheet's dates, which count from the first row as other dates do."""
    seconds = (days - days[0]) * _DAY
    seconds = seconds.round(3 if _serial_tick(table, column, days) else 6)
    origin = Decimal(repr(float(seconds.min())))
    return Times(seconds, elapsed=seconds - seconds.min(), origin=origin, is_universal=False)


def _exact_differences(cells: list[str], earliest: int, scale: float) -> tuple[Decimal, Floats]:
    """Give the earliest time, and each one's distance from it, with all the cells' digits.

    `earliest` is the row that is so as far as floats can tell, and `scale` is the unit in seconds.
    """
    unit = Decimal(repr(scale))
    start = Decimal(cells[earliest].replace(",", "."))
    differences = (float((Decimal(cell.replace(",", ".")) - start) * unit) for cell in cells)
    elapsed = np.fromiter(differences, np.float64)
    if elapsed.min() < 0:
        return _exact_differences(cells, int(elapsed.argmin()), scale)
    return start * unit, elapsed


def _unit_by_size(table: Table, column: str, numbers: Floats) -> str:
    """Name the unit of bare numbers that can only be an epoch in a finer one than seconds.

    Any others are seconds, for which it gives "", with a note where that is in doubt.
    """
    place = table.place(0, column)
    median = float(np.median(numbers))
    for unit, per_second in _EPOCH_UNITS.items():
        if _EARLIEST_EPOCH < median / per_second < _LATEST_EPOCH:
            too_early = numbers < _EARLIEST_EPOCH * per_second
            too_late = numbers > _LATEST_EPOCH * per_second
            problem = f"is not in {unit} since 1970, as the rest are. Mend it."
            table.refuse(too_early | too_late, column, problem)
            note(f"{place}: read as {unit} since 1970.")
            return unit
    if median > _LATEST_EPOCH:
        note(f'{place}: read as seconds. If they are not, give the unit, as in "{column} (ms)".')
    return ""


# Dates and times of day

_TIME_OF_DAY = re.compile(
    r"""
    T?(?<!\d)(?P<hours>\d{1,6}):(?P<minutes>[0-5]\d)
    (?::(?P<seconds>[0-5]\d|60)(?:[.,](?P<fraction>\d+))?)?(?![\d.:])
    \s*(?:(?P<half>[ap])\.?m\b\.?)?
    \s*(?P<utc>(?:Z|UTC|GMT)(?![a-z]))?
    (?:(?P<sign>[-+])(?P<offset_hours>\d\d?):?(?P<offset_minutes>\d\d)?)?
    """,
    re.IGNORECASE | re.VERBOSE,
)
_ZONE_AND_YEAR = re.compile(r"\s*([(\[]?[^\W\d]\D*?)(\s\d{4})?")
"""What may follow a time of day: "CET", "(Europe/Paris)", or "CET 2024" as `date` prints it."""
_YEAR_LAST = re.compile(r"(?<!\d)(\d\d?)([-./]) ?(\d\d?)\2 ?(\d\d|\d{4})(?!\d)")
"""A date such as 03/04/2025. The groups are a number, the mark, another number and the year."""
_DEFAULT_DATES = datetime(2000, 1, 1), datetime(2004, 3, 3)
"""These differ in every part."""
_LONGEST_TIMESTAMP = 200
_LONGEST_DATE = 100
_REMEDY = "Write seconds, or a date and time as in 2025-03-31 14:05:09."


def _read_timestamps(table: Table, column: str, reader: "TimestampReader") -> Times:
    """Read dates, which count from the first row, or times of day, which count from midnight."""
    cells = table.column(column)
    first_nanoseconds = 0
    since_first = _iso_seconds(cells)
    if since_first is not None:
        is_universal = cells[0].endswith("Z")
    else:
        since_first = table.parsed(column, reader.seconds, rows=np.ones(len(table), np.bool_))
        assert reader.first
        is_universal = reader.first.has_date and reader.first.has_zone
        if named := [quoted(name) for name in reader.zones.met if name.upper() not in UTC]:
            noun = "zone" if len(named) == 1 else "zones"
            note(f"{table.place(0, column)}: read in the time {noun} {', '.join(named[:6])}.")
        if not reader.first.has_date:
            first_nanoseconds = reader.first.nanoseconds
            since_first = since_first + _DAY * _midnights(table, column, since_first)

    earliest_nanoseconds = first_nanoseconds + round(float(since_first.min()) * 1e9)
    return Times(
        seconds=(since_first + first_nanoseconds / 1e9).round(9),
        elapsed=(since_first - since_first.min()).round(9),
        origin=EXACT.divide(earliest_nanoseconds, _NANOSECONDS),
        is_universal=is_universal,
    )


def _iso_seconds(cells: Cells) -> Floats | None:
    """Give the time since the first cell, all at once, if NumPy can read every cell exactly."""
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


def _midnights(table: Table, column: str, seconds: Floats) -> Floats:
    """Count the midnights before each time of day. At each, the time falls by over half a day."""
    if np.ptp(seconds) > _DAY:  # Hours past 24: a stopwatch.
        return np.zeros(len(seconds))
    steps = np.diff(seconds, prepend=seconds[0])
    forwards = steps < -_DAY / 2
    if not forwards.any():
        return np.zeros(len(seconds))
    note(
        f"{table.place(int(forwards.argmax()), column)}: midnight is passed, so this is taken for "
        "the next day. If whole days are missing, give dates."
    )
    # A row that is slightly out of order may step back over midnight.
    backwards = steps > _DAY - _MINUTE
    return np.cumsum(forwards.astype(float) - backwards)


class Timestamp(NamedTuple):
    """A date and time, or a time of day."""

    nanoseconds: int
    """Whole, as a float of all the seconds since the year 1 has no room for microseconds."""
    has_date: bool
    has_zone: bool


class TimestampReader:
    """Reads one column's cells. They settle together whether 03/04 is in March or in April.

    A cell's time of day is found by a pattern, and what is left of it is its date and its zone.
    Dates are slow to parse but few, so each is parsed once.
    """

    def __init__(self, cells: Iterable[str], day_first: bool | None, advice: str) -> None:
        """`day_first` is the order that the user gave, if any, and `advice` says how to give it."""
        self._cells = cells
        self._given_order = day_first
        self._advice = advice
        self._days: dict[str, int] = {}
        self.first: Timestamp | None = None
        """That of the first cell read."""
        self.zones = Zones(
            _split_zone(cell, time)[0] for cell in cells if (time := _TIME_OF_DAY.search(cell))
        )

    def seconds(self, text: str) -> float:
        """Read a cell, and give the time since the first one read, whose form it must share."""
        stamp = self._timestamp(text[:_LONGEST_TIMESTAMP])
        if self.first is None:
            self.first = stamp
        first = self.first
        if stamp.has_date != first.has_date or stamp.has_zone != first.has_zone:
            part = "a date" if stamp.has_date != first.has_date else "a time zone"
            raise InputError(
                f"only one of {quoted(text)} and the first row has {part}. Write them all alike."
            )
        return (stamp.nanoseconds - first.nanoseconds) / _NANOSECONDS

    def _timestamp(self, text: str) -> Timestamp:
        """Read a cell by itself. Any zone's offset is taken off."""
        time = _TIME_OF_DAY.search(text)
        if time is None:
            return self._without_colons(text)
        zone, after = _split_zone(text, time)
        date = (text[: time.start()] + " " + after).strip(" ,")

        hour = int(time["hours"])
        half = time["half"]
        if (date and hour > 24) or (half and hour > 12):
            raise InputError(f"{quoted(text)} has no such hour. {_REMEDY}")
        if half:
            hour = hour % 12 + (12 if half in "pP" else 0)
        seconds = hour * _HOUR + int(time["minutes"]) * _MINUTE + int(time["seconds"] or 0)
        if date:
            seconds += self._day(date, text) * _DAY

        if sign := time["sign"]:
            offset = int(time["offset_hours"]) * _HOUR + int(time["offset_minutes"] or 0) * _MINUTE
            seconds -= offset if sign == "+" else -offset
        elif zone:
            seconds -= self.zones.offset(zone, seconds if date else None)

        fraction = (time["fraction"] or "")[:9].ljust(9, "0")
        return Timestamp(
            seconds * _NANOSECONDS + int(fraction), has_date=bool(date), has_zone=bool(sign or zone)
        )

    def _without_colons(self, text: str) -> Timestamp:
        """Read the compact 20250331T140509, with or without its T; or else a date alone."""
        with suppress(ValueError):
            compact = re.sub(r"^(\d{8})(?=\d{6}$)", r"\1T", text)
            spelled_out = datetime.fromisoformat(compact).isoformat()
            if _TIME_OF_DAY.search(spelled_out):
                return self._timestamp(spelled_out)
        return Timestamp(self._day(text, text) * _DAY * _NANOSECONDS, has_date=True, has_zone=False)

    def _day(self, date: str, text: str) -> int:
        """Give a date's number, from 1 January of the year 1. Errors show its cell, `text`."""
        if date not in self._days:
            self._days[date] = self._parse_date(date[:_LONGEST_DATE], text).toordinal()
        return self._days[date]

    def _parse_date(self, date: str, text: str) -> datetime:
        """Read a whole date, with nothing else in it."""
        year_last = _YEAR_LAST.search(date)
        if year_last and self._day_first is None:
            raise InputError(
                f"{quoted(text)} is ambiguous, as the order of day, month and year is not clear. "
                f"{self._advice}, or write dates as in 2025-03-31."
            )
        with suppress(ValueError, ArithmeticError):
            if year_last:
                first, _, second, year = year_last.groups()
                day, month = (first, second) if self._day_first else (second, first)
                century = 2000 if len(year) == 2 else 0
                return datetime(century + int(year), int(month), int(day))
            # dateutil fills in what is missing, so a whole date is one that needs no default.
            one, other = (parser.parse(date, default=day, ignoretz=True) for day in _DEFAULT_DATES)
            if one == other and one.time() == datetime.min.time():
                return one
        raise InputError(f"{quoted(text)} is not a time. {_REMEDY}")

    @cached_property
    def _day_first(self) -> bool | None:
        """Whether 03/04/2025 is in April. None where the column leaves it open and it matters."""
        if self._given_order is not None:
            return self._given_order
        dates = {found.groups() for cell in self._cells if (found := _YEAR_LAST.search(cell))}
        if not dates:
            return True
        firsts, marks, seconds, years = zip(*dates, strict=True)
        if len({year for year in years if len(year) == 2}) > 1:
            return None  # 25/03/30 and 25/03/31 may have the year first.
        if any(int(first) > 12 for first in firsts):
            return True
        if any(int(second) > 12 for second in seconds):
            return False
        # A single date may be read either way. Those who write 03.04.2025 put the day first.
        if len(dates) == 1 or all(mark == "." for mark in marks):
            return True
        return None


def _split_zone(text: str, time: re.Match[str]) -> tuple[str, str]:
    """Give the name of the zone that follows a time of day, or "", and what is left after it."""
    utc = time["utc"] or ""
    after = text[time.end() :]
    named = _ZONE_AND_YEAR.fullmatch(after)
    if named is None:
        return utc, after
    name, year = named.groups("")
    return f"{utc} {name}".strip("()[] "), year


# Time zones

UTC = ("Z", "UTC", "GMT")
_ZONE_HOURS = {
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
"""The hours ahead of UTC, for the abbreviations that mean only one zone."""
_SEASONS = ("CST", "CDT"), ("GMT", "BST"), ("GMT", "IST"), ("IST", "IDT"), ("AST", "ADT")
"""Winter and summer names, of which one alone could be any of several zones."""
_SUMMER = re.compile(r"daylight|summer|sommer|zomer|heure d.été|de verano|legale", re.IGNORECASE)
_WINTER = re.compile(r"standard|standaard|estándar|solare|normal|\W", re.IGNORECASE)
"""The words for the seasons in a zone's long name, such as Windows writes in several languages."""


class Zones:
    """The time zones of one column. Only their offsets from each other need be right."""

    def __init__(self, names: Iterable[str]) -> None:
        """`names` gives the zone of every cell. It is read only if some offset is not known."""
        self._names = names
        self.met: dict[str, None] = {}
        """The names asked for, in order."""

    def offset(self, name: str, local: int | None) -> int:
        """Give the seconds by which a zone is ahead of the column's others.

        `local` is the time on its clocks, in seconds since the day before 1 January of the year 1,
        or None if the cell has no date. A zone such as Europe/Paris needs it, for the season.
        """
        self.met[name] = None
        if name.upper() in _ZONE_HOURS:
            return int(_ZONE_HOURS[name.upper()] * _HOUR)
        if local is None:
            raise InputError(f"{quoted(name)} is no time zone. Remove it, or add the date.")
        if "/" in name:
            with suppress(zoneinfo.ZoneInfoNotFoundError, ValueError, OSError, OverflowError):
                moment = datetime.min + timedelta(days=-1, seconds=local)
                offset = zoneinfo.ZoneInfo(name).utcoffset(moment) or timedelta()
                return int(offset.total_seconds())
        if name not in self._relative:
            raise InputError(
                f"the time zone {quoted(name)} stands among others, and its offset is not known. "
                "Write offsets, as in 14:05:09+01:00, or export the times as UTC."
            )
        return self._relative[name]

    @cached_property
    def _relative(self) -> dict[str, int]:
        """Offsets that hold whichever zone it is: of the only name, or of its two seasons."""
        names = set(self._names) - {""}
        if len(names) == 1:
            return dict.fromkeys(names, 0)
        for winter, summer in _SEASONS:
            if names == {winter, summer}:
                return {winter: 0, summer: _HOUR}

        # Long names, as "W. Europe Standard Time", belong together if only the season differs.
        places = {_WINTER.sub("", _SUMMER.sub("", name)).casefold() for name in names}
        if len(names) == 2 and len(places) == 1:
            winter, summer = sorted(names, key=lambda name: bool(_SUMMER.search(name)))
            if _SUMMER.search(summer):
                return {winter: 0, summer: _HOUR}
        return {}
