"""Which DSCP stands for which class.

Devices are given their marks once, while each gateway may have its own order and each new plan
another. So a mark follows from the classes' names alone, and never from their priority.
"""

import re
from collections.abc import Mapping, Sequence

from m2msched.core.errors import InputError
from m2msched.text.options import is_whole
from m2msched.text.problems import quoted, suggestion

_LARGEST = 63
_FOR_LOCAL_USE = range(3, _LARGEST + 1, 4)
"""The code points xxxx11, which RFC 2474 keeps for local use. No network gives them a meaning."""
_NAMED = {
    "DF": 0,
    "BE": 0,
    "LE": 1,
    "VA": 44,
    "EF": 46,
    **{f"CS{selector}": 8 * selector for selector in range(8)},
    **{f"AF{rank}{drop}": 8 * rank + 2 * drop for rank in range(1, 5) for drop in range(1, 4)},
}


def marks_for(
    bands: Sequence[Sequence[str]], given: Mapping[str, int | str]
) -> dict[str, int | None]:
    """Give each class its DSCP: the user's, or else that of its place among the sorted names.

    A class of the last band needs none, since all unmarked packets go there. So it has None if the
    code points for local use have run out.
    """
    band_of = {name: index for index, band in enumerate(bands) for name in band}
    marks: dict[str, int | None] = dict.fromkeys(band_of)
    marks |= zip(sorted(band_of), _FOR_LOCAL_USE, strict=False)
    for name, value in given.items():
        if name not in band_of:
            advice = suggestion(str(name), band_of)
            raise InputError(f"--dscp: the plan has no class {quoted(name)}. {advice}")
        marks[name] = _code_point(name, value)

    owners: dict[int, str] = {}
    for name, mark in marks.items():
        if mark is None and band_of[name] < len(bands) - 1:
            raise InputError(
                f"--dscp: only {len(_FOR_LOCAL_USE)} classes get a mark by default. "
                f"Give {quoted(name)} one."
            )
        if mark is not None and band_of[owners.setdefault(mark, name)] != band_of[name]:
            raise InputError(
                f"--dscp: {quoted(owners[mark])} and {quoted(name)} would both have {mark}, but "
                "differ in priority. Give each its own."
            )
    return marks


def _code_point(name: str, value: object) -> int:
    """Read a DSCP, which is a number or a standard name."""
    code = value
    if isinstance(value, str):
        text = value.strip().upper()
        code = int(text) if re.fullmatch("[0-9]{1,2}", text) else _NAMED.get(text)
    if not is_whole(code, 0, _LARGEST):
        raise InputError(
            f"--dscp: {quoted(value)}, for {quoted(name)}, is no DSCP. Give a number from 0 to "
            f"{_LARGEST}, or a name such as EF, AF41 or CS1."
        )
    return int(str(code))
