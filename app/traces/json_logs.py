"""A JSON log as a table: a row for each record, and a column for each nested key that is wanted.

The records may be one a line, or in an array, or in a list under some key of a single object. They
are decoded one at a time, and only the wanted keys are kept, as a LoRaWAN server's or tshark's
record has dozens. A nested key is spelled as in a.b.c.
"""

import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from m2msched.core.errors import InputError
from m2msched.tables.sheets import Sheet
from m2msched.text import limits

_SPACE = re.compile(r"(?:[\s\x1e\ufeff]++|(?://|#).*+)*+")
"""What may stand between records, with lines of comment."""
_START = re.compile(rf'{_SPACE.pattern}(?:\[\s*[{{\[\]]|\{{\s*["}}])')
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
"""Numbers stay as they are written, so that an epoch keeps all its digits."""
_MOST_KEYS = 100_000
_GATEWAY_LISTS = ("rxInfo", "rx_metadata", "hotspots", "gateways")
"""These list the gateways that heard one LoRaWAN packet, and are no lists of records."""


def is_json(text: str) -> bool:
    """Tell whether a text starts as an object does, or an array of them."""
    return bool(_START.match(text))


def log_sheet(text: str, path: Path, is_wanted: Callable[[str], bool]) -> tuple[Sheet, list[str]]:
    """Open a log as a sheet, and list all the keys that its records have, wanted or not."""
    positions: dict[str, int | None] = {}  # Each key's place in a row; None if it is not wanted.
    header: list[str] = []
    rows: list[tuple[str, ...]] = []
    for record in _records(text, path):
        # The number keeps a record with none of the wanted keys from passing for an empty row.
        row = [str(len(rows) + 1), *[""] * len(header)]
        for key, value in _leaves(record):
            if key not in positions and len(positions) < _MOST_KEYS:
                positions[key] = None
                if is_wanted(key) and len(header) < limits.TABLE_COLUMNS - 1:
                    header.append(key)
                    row.append("")
                    positions[key] = len(header)
            if position := positions.get(key):
                row[position] = value if value.isascii() else _encodable(value)
        rows.append(tuple(row))
        if len(rows) > limits.TABLE_ROWS or len(rows) * len(row) > limits.TABLE_CELLS:
            raise InputError(f"{path}: over the limit of {len(rows) - 1:,} such records. Split it.")
    if not rows:
        raise InputError(f"{path}: this JSON holds no records. Give one object for each packet.")
    header = ["record", *map(_encodable, header)]
    sheet = Sheet(header, header_row=0, rows=map(list, rows), item="record")
    return sheet, list(map(_encodable, positions))


def _encodable(text: str) -> str:
    """Replace any half of a surrogate pair, which JSON can spell and UTF-8 cannot."""
    return text.encode("utf-8", "replace").decode()


def _records(text: str, path: Path) -> Iterator[dict[str, Any]]:
    """Give the objects that stand for packets."""
    for at, value in _values(text, path):
        if not isinstance(value, dict):
            problem = 'this is not an object. Give each packet as in {"time": 0.5, "size": 100}.'
            raise InputError(f"{_place(text, at, path)}: {problem}")
        if isinstance(value.get("index"), dict) and len(value) == 1:
            continue  # tshark -T ek puts such a line before each packet.
        yield value


def _values(text: str, path: Path) -> Iterator[tuple[int, Any]]:
    """Give the values at the top, or in the arrays there, each with its position in the text."""

    def skip(at: int) -> int:
        space = _SPACE.match(text, at)
        assert space
        return space.end()

    at = first = skip(0)
    try:
        while at < len(text):
            if text[at] != "[":
                value, end = _DECODER.raw_decode(text, at)
                is_alone = at == first and skip(end) == len(text)
                for each in _unwrapped(value) if is_alone else [value]:
                    yield at, each
                at = skip(end)
                continue
            at = skip(at + 1)
            while not text.startswith("]", at):
                value, end = _DECODER.raw_decode(text, at)
                yield at, value
                at = skip(end)
                if text.startswith(",", at):
                    at = skip(at + 1)
                elif not text.startswith("]", at):
                    raise json.JSONDecodeError("Expecting ',' or ']'", text, at)
            at = skip(at + 1)
    except json.JSONDecodeError as error:
        is_cut = error.msg.startswith("Unterminated") or not text[error.pos :].strip()
        fault = "cut short" if is_cut else f"damaged ({error.msg.removesuffix(' at').lower()})"
        place = _place(text, min(error.pos, len(text.rstrip())), path)
        raise InputError(f"{place}: the JSON is {fault}. Mend or remove this record.") from None
    except RecursionError:
        raise InputError(f"{_place(text, at, path)}: nested too deeply. Flatten it.") from None


def _unwrapped(value: Any) -> list[Any]:
    """Give the records of a file's only value: its longest list of objects, or else itself."""
    members = value.items() if isinstance(value, dict) else ()
    lists = [
        member
        for key, member in members
        if key not in _GATEWAY_LISTS
        if isinstance(member, list) and member and isinstance(member[0], dict)
    ]
    return max(lists, key=len, default=[value])


def _place(text: str, at: int, path: Path) -> str:
    """Name a position in the text by its line and character."""
    line = text.count("\n", 0, at) + 1
    character = at - text.rfind("\n", 0, at)
    return f"{path}, line {line}, character {character}"


def _leaves(record: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Give each nested key with its value as text. Of an array, only the first item is read."""
    source = record.get("_source", record)
    layers = source.get("layers") if isinstance(source, dict) else None
    is_tshark = isinstance(layers, dict)
    pending: list[tuple[str, Any]] = [("", layers if is_tshark else record)]
    for prefix, members in pending:  # The list grows meanwhile, so outer keys come first.
        for key, value in members.items():
            while isinstance(value, list):
                value = value[0] if value else None
            if isinstance(value, str):
                if not is_tshark:
                    yield prefix + key, value
                elif "." in key:  # tshark's keys are whole names, as ip.src is.
                    yield key, value
                else:  # With -T ek, that one is ip_ip_src.
                    yield key.removeprefix(prefix.replace(".", "_")), value
            elif isinstance(value, dict):
                # An ICMP error quotes another packet's headers, whose ports are not its own.
                if not (is_tshark and prefix.startswith("icmp")):
                    pending.append((f"{prefix}{key}.", value))
            elif isinstance(value, bool):
                yield prefix + key, str(value).lower()
