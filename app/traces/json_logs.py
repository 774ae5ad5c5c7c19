"""A JSON log as a table: a row for each object, and a column for each nested key that is wanted."""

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


def is_json(text: str) -> bool:
    """Whether a text starts as an object does, or an array of them."""
    return bool(_START.match(text))


def log_sheet(text: str, path: Path, is_wanted: Callable[[str], bool]) -> tuple[Sheet, list[str]]:
    """The records, and all the keys that they have. A nested key is spelled as in a.b.c."""
    positions: dict[str, int | None] = {}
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
    return Sheet(header, 0, map(list, rows), item="record"), list(map(_encodable, positions))


def _encodable(text: str) -> str:
    """JSON can spell half of a surrogate pair, which UTF-8 cannot."""
    return text.encode("utf-8", "replace").decode()


def _records(text: str, path: Path) -> Iterator[dict[str, Any]]:
    for at, value in _values(text, path):
        if not isinstance(value, dict):
            problem = 'this is not an object. Give each packet as in {"time": 0.5, "size": 100}.'
            raise InputError(f"{_place(text, at, path)}: {problem}")
        if isinstance(value.get("index"), dict) and len(value) == 1:
            continue  # tshark -T ek puts such a line before each packet.
        yield value


def _values(text: str, path: Path) -> Iterator[tuple[int, Any]]:
    """The values at the top, or in the arrays there, one at a time and each with its position."""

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
                yield from ((at, each) for each in (_unwrapped(value) if is_alone else [value]))
                at = skip(end)
                continue
            at = skip(at + 1)
            while not text.startswith("]", at):
                value, end = _DECODER.raw_decode(text, at)
                yield at, value
                if text.startswith(",", at := skip(end)):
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
    """The records of a file's only value, which may wrap them, as in {"packets": [...]}."""
    members = value.items() if isinstance(value, dict) else ()
    lists = [
        member
        for key, member in members
        if isinstance(member, list) and member and isinstance(member[0], dict)
        # These list the gateways that heard one LoRaWAN packet.
        if key not in ("rxInfo", "rx_metadata", "hotspots", "gateways")
    ]
    return max(lists, key=len, default=[value])


def _place(text: str, at: int, path: Path) -> str:
    line, start = text.count("\n", 0, at) + 1, text.rfind("\n", 0, at)
    return f"{path}, line {line}, character {at - start}"


def _leaves(record: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Each nested key with its value as text. Of an array, only the first element is read."""
    source = record.get("_source", record)
    layers = source.get("layers") if isinstance(source, dict) else None
    is_tshark = isinstance(layers, dict)
    pending: list[tuple[str, Any]] = [("", layers if is_tshark else record)]
    for prefix, members in pending:
        for key, value in members.items():
            while isinstance(value, list):
                value = value[0] if value else None
            if isinstance(value, str):
                # tshark's keys are whole names, as ip.src is. With -T ek, that is ip_ip_src.
                name = key.removeprefix(prefix.replace(".", "_")) if is_tshark else prefix + key
                yield (key if "." in key and is_tshark else name), value
            elif isinstance(value, dict) and not (is_tshark and prefix.startswith("icmp")):
                pending.append((f"{prefix}{key}.", value))
            elif isinstance(value, bool):
                yield prefix + key, str(value).lower()
