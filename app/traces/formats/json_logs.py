"""A JSON log as a table: a row for each record, and a column for each nested key that is wanted.

The records may be one a line, or in an array, or in a list under some key of a single object. They
are decoded one at a time, and only the wanted keys are kept, as a LoRaWAN server's or tshark's
record has dozens. A nested key is spelled as in a.b.c.
"""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from m2msched.core.errors import InputError
from m2msched.tables.sheets import Sheet
from m2msched.tables.table import NoRows, Table, gather
from m2msched.text import limits
from m2msched.traces.account import AccountBook
from m2msched.traces.columns import PAYLOADS, USUAL, WantedColumns, spelled

EMPTY_PAYLOAD = '""'
"""The cell of a payload that has no bytes, as an empty cell means that the key is missing."""
DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
"""Numbers stay as they are written, so that an epoch keeps all its digits."""
_FIRST_WINS = json.JSONDecoder(
    parse_float=str,
    parse_int=str,
    parse_constant=str,
    strict=False,
    object_pairs_hook=lambda pairs: dict(pairs) | dict(reversed(pairs)),
)
"""tshark repeats a key for each header of a tunnel, and the outermost comes first."""

_SPACE = re.compile(r"(?:[\s\x1e\ufeff]++|(?://|#).*+)*+")
"""What may stand between records, with lines of comment."""
_START = re.compile(rf'{_SPACE.pattern}(?:\[\s*[{{\[\]]|\{{\s*["}}])')
_MOST_KEYS = 100_000
_GATEWAY_LISTS = ("rxInfo", "rx_metadata", "hotspots", "gateways", "gws", "rx_info")
"""These list the gateways that heard one LoRaWAN packet, and are no lists of records."""
_BATCH = "rxpk"
"""A LoRaWAN gateway lists the packets that it heard under this key."""
_TIMES = set(map(spelled, USUAL["time"]))
_PAYLOADS = set(map(spelled, PAYLOADS))
_SIZES = _PAYLOADS | set(map(spelled, USUAL["size"]))


def is_json(text: str) -> bool:
    """Tell whether a text starts as an object does, or an array of them."""
    return bool(_START.match(text))


def log_table(
    records: Iterable[dict[str, Any]], path: Path, wanted: WantedColumns, book: AccountBook
) -> tuple[Table, list[str]]:
    """Make a table of a log, and list all the keys that its records have, wanted or not."""
    positions: dict[str, int | None] = {}  # Each key's place in a row; None if it is not wanted.
    payloads = set()  # The places of the keys that hold a message.
    header: list[str] = []
    rows: list[tuple[str, ...]] = []
    number = 0
    for number, record in enumerate(records, start=1):
        packets = _packets_in(record)
        for packet in packets if book.corrects("batches") else packets[:1]:
            layers = _tshark_layers(packet)
            # Only a whole dissection has "frame". With -e, the user has chosen the fields.
            is_wanted = wanted.has_field if layers and "frame" in layers else wanted.has_key
            # The number keeps a record with none of the wanted keys from passing for an empty row.
            row = [str(number), *[""] * len(header)]
            for key, value in _leaves(packet) if layers is None else _tshark_leaves(layers):
                if key not in positions and len(positions) < _MOST_KEYS:
                    positions[key] = None
                    if is_wanted(key) and len(header) < limits.TABLE_COLUMNS - 10:
                        header.append(key)
                        row.append("")
                        positions[key] = len(header)
                        if spelled(key.rpartition(".")[2]) in _PAYLOADS:
                            payloads.add(len(header))
                if (position := positions.get(key)) and not row[position]:
                    if not value and position in payloads:
                        value = EMPTY_PAYLOAD
                    row[position] = value if value.isascii() else _encodable(value)
            rows.append(tuple(row))
            if len(rows) > limits.TABLE_ROWS or len(rows) * len(row) > limits.TABLE_CELLS:
                raise InputError(
                    f"{path}: over the limit of {len(rows) - 1:,} such records. Split it."
                )
    if not rows:
        raise NoRows(f"{path}: this JSON holds no records. Give one object for each packet.")
    book.records += number
    book.added += len(rows) - number

    header = ["record", *map(_encodable, header)]
    sheet = Sheet(header, header_row=0, rows=map(list, rows), item="record")
    table = gather(sheet, path, columns={}, ignored=())
    table = replace(table, row_numbers=table.cells[:, 0].astype(np.int64))
    return table, list(map(_encodable, positions))


def _packets_in(record: dict[str, Any]) -> list[dict[str, Any]]:
    """Give a record once for each packet that it lists, or else as it is.

    A list holds packets if its items have a time and a size of their own, and the record has no
    size beside it. A list of readings, or of the gateways that heard a packet, is one packet.
    """
    for key, items in record.items():
        if type(items) is dict and _BATCH in items:  # As in a message that came through MQTT.
            return [record | {key: packet} for packet in _packets_in(items)]
        if type(items) is not list or len(items) < 2 or key in _GATEWAY_LISTS:
            continue
        if all(isinstance(item, dict) for item in items):
            names = set(map(spelled, items[0]))
            has_size = not _SIZES.isdisjoint(spelled(other) for other in record if other != key)
            if key == _BATCH or (names & _TIMES and names & _SIZES and not has_size):
                return [record | {key: item} for item in items]
    return [record]


def _encodable(text: str) -> str:
    """Replace any half of a surrogate pair, which JSON can spell and UTF-8 cannot."""
    return text.encode("utf-8", "replace").decode()


def json_records(text: str, path: Path) -> Iterator[dict[str, Any]]:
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

    decoder = _FIRST_WINS if '"layers"' in text[:1000] else DECODER
    at = first = skip(0)
    try:
        while at < len(text):
            if text[at] != "[":
                value, end = decoder.raw_decode(text, at)
                is_alone = at == first and skip(end) == len(text)
                for each in _unwrapped(value) if is_alone else [value]:
                    yield at, each
                at = skip(end)
                continue
            at = skip(at + 1)
            while not text.startswith("]", at):
                value, end = decoder.raw_decode(text, at)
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
        if key not in (*_GATEWAY_LISTS, _BATCH)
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
    pending: list[tuple[str, Any]] = [("", record)]
    for prefix, members in pending:  # The list grows meanwhile, so outer keys come first.
        for key, value in members.items():
            while isinstance(value, list):
                value = value[0] if value else None
            if isinstance(value, str):
                yield prefix + key, value
            elif isinstance(value, dict):
                pending.append((f"{prefix}{key}.", value))
            elif isinstance(value, bool):
                yield prefix + key, str(value).lower()
            elif key in _PAYLOADS:  # A payload of null is an empty one.
                yield prefix + key, ""


def _tshark_layers(record: dict[str, Any]) -> dict[str, Any] | None:
    """Give the layers of a record that tshark wrote, and else None."""
    source = record.get("_source", record)
    layers = source.get("layers") if isinstance(source, dict) else None
    return layers if isinstance(layers, dict) else None


def _tshark_leaves(members: dict[str, Any], layer: str = "") -> Iterator[tuple[str, str]]:
    """Give tshark's fields, from the outermost header in. Its keys are whole, as ip.src is."""
    for key, value in members.items():
        while isinstance(value, list):
            value = value[0] if value else None
        if isinstance(value, dict):
            # An ICMP error quotes another packet's headers, whose ports are not its own.
            if not layer.startswith("icmp"):
                yield from _tshark_leaves(value, layer=key)
        elif isinstance(value, str | bool):
            # With -T ek, that name is ip_ip_src.
            name = key if "." in key else key.removeprefix(f"{layer.replace('.', '_')}_")
            yield name, value if isinstance(value, str) else str(value).lower()
