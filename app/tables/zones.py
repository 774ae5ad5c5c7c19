"""The names of time zones. Only differences of time are used, so few need a known offset."""

import re
import zoneinfo
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, timedelta
from functools import cached_property

from m2msched.core.errors import InputError
from m2msched.text.problems import quoted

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
