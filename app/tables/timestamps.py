"""Dates and times of day, in their usual spellings."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dateutil import parser

from m2msched.core.arrays import Floats
from m2msched.core.errors import InputError
from m2msched.tables.cells import Cells
from m2msched.tables.zones import Zones
from m2msched.text.problems import quoted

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


class Moment(NamedTuple):
    """A date and time, or a time of day."""

    nanoseconds: int
    """Whole, as a float of all the seconds since the year 1 has no room for microseconds."""
    has_date: bool
    has_zone: bool


class Clock:
    """Reads one column's cells. They settle together whether 03/04 is in March or in April."""

    def __init__(self, cells: Iterable[str]) -> None:
        self._cells = cells
        self._days: dict[str, int] = {}
        self.first: Moment | None = None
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

    def _moment(self, text: str) -> Moment:
        if not (time := _TIME.search(text)):
            with suppress(ValueError):  # The compact form, 20250331T140509, or without its T.
                compact = re.sub(r"^(\d{8})(?=\d{6}$)", r"\1T", text)
                if _TIME.search(spelled := datetime.fromisoformat(compact).isoformat()):
                    return self._moment(spelled)
            return Moment(self._day(text, text) * 86400 * 10**9, True, False)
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
        return Moment(nanoseconds, bool(date), bool(utc or sign or zone))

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
