"""Frames: the msgpack array [version, tag, sender, recipient, turn, *fields].

Every frame is packed and unpacked by itself, but frames of one shape are checked together, as
columns, which is several times faster than making an object of each.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import chain, repeat
from typing import Any, Literal, NamedTuple, TypeAlias

import msgpack
import numpy as np

from m2msched.core.arrays import Ints
from m2msched.protocol import messages
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.messages import POLL, BuiltIn, Message

VERSION = 2
LONGEST_FRAME = 32 << 20
FIRST_USER_TAG = 64
HEADER = 5
CHUNK = 4096
"""The frames that are handled at once: few enough for their objects to stay in the cache."""

MESSAGES: dict[int, type[Message]] = {
    message.tag: message
    for message in vars(messages).values()
    if isinstance(message, type) and issubclass(message, BuiltIn) and message.tag
}

_LARGEST_COUNT = 1 << 48
_ARRAYS = {"floats": "float", "ints": "int"}
_TYPES = {"float": float, "int": int, "bool": bool, "str": str, "bytes": bytes, "octets": bytes}
_unpack = partial(msgpack.unpackb, use_list=False)
UNPACK_ERRORS = ValueError, TypeError, OverflowError, msgpack.UnpackException

Reason: TypeAlias = Literal[
    "oversized", "malformed", "version", "values", "address", "unexpected", "stale"
]


class BadFrame(Exception):
    """The peer's fault: a frame that a node refuses and counts, and then carries on."""

    def __init__(self, reason: Reason) -> None:
        super().__init__(reason)
        self.reason = reason


class Batch(NamedTuple):
    """Well-formed frames of one message, turn and shape. Each array has a row a frame."""

    message: type[Message]
    turn: int
    places: Ints
    """Where they stood among the frames that were read."""
    senders: Ints
    recipients: Ints
    columns: list[Any]

    def row(self, at: int) -> Message:
        cells = (column[at] for column in self.columns)
        return self.message(*(c.item() if isinstance(c, np.generic) else c for c in cells))


class Codec:
    """Packs and unpacks our own messages, and those of one exchange."""

    def __init__(self, own: Iterable[type[Message]] = (), kind: str = "") -> None:
        added = [message for message in dict.fromkeys(own) if message not in MESSAGES.values()]
        self.messages = MESSAGES | dict(enumerate(added, FIRST_USER_TAG))
        self.tags = {message: tag for tag, message in self.messages.items()}
        self.kinds = {tag: message.kind or kind for tag, message in self.messages.items()}

    @classmethod
    def of(cls, exchange: Exchange) -> "Codec":
        return cls([*exchange.announcements, exchange.answer], exchange.name)

    def pack(
        self,
        message: type[Message],
        turn: int,
        senders: Ints,
        recipients: Ints,
        columns: Sequence[Any],
    ) -> tuple[list[bytes], int]:
        """A frame for each row of the columns, and the number of values in all of them."""
        pack, frames = msgpack.Packer().pack, list[bytes]()
        head = repeat(VERSION), repeat(self.tags[message])
        wire_types = list(message.fields.values())
        for start in range(0, len(senders), CHUNK):
            part = slice(start, start + CHUNK)
            ends = senders[part].tolist(), recipients[part].tolist(), repeat(turn)
            body = (_plain(c[part], t) for c, t in zip(columns, wire_types, strict=True))
            frames += map(pack, zip(*head, *ends, *body, strict=False))
        counted = columns[: message.counted]
        return frames, sum(map(_values, counted))

    def read(self, frames: Sequence[bytes], refused: Counter[str]) -> list[Batch]:
        """Whatever the bytes, each frame is in one batch or is counted in `refused`."""
        batches = []
        for start in range(0, len(frames), CHUNK):
            chunk = frames[start : start + CHUNK]
            try:
                batches.append(self._batch(_unpacked(chunk), np.arange(start, start + len(chunk))))
            except BadFrame:
                batches += self._sorted_out(chunk, start, refused)
        return batches

    def _sorted_out(
        self, frames: Sequence[bytes], start: int, refused: Counter[str]
    ) -> list[Batch]:
        """Frames of several shapes, or with a bad one among them."""
        shapes: defaultdict[object, dict[int, tuple[Any, ...]]] = defaultdict(dict)
        for place, frame in enumerate(frames, start):
            try:
                (parts,) = _unpacked([frame])
                _check_headers([parts])
            except BadFrame as bad:
                refused[bad.reason] += 1
                continue
            widths = (len(part) if type(part) in (tuple, bytes) else -1 for part in parts[HEADER:])
            shapes[parts[1], parts[4], *widths][place] = parts
        batches, groups = [], [list(shape.items()) for shape in shapes.values()]
        while groups:
            places, rows = zip(*(group := groups.pop(0)), strict=True)
            try:
                batches.append(self._batch(rows, np.array(places)))
            except BadFrame as bad:
                if half := len(group) // 2:
                    groups += group[:half], group[half:]
                else:
                    refused[bad.reason] += 1
        return batches

    def _batch(self, rows: Sequence[tuple[Any, ...]], places: Ints) -> Batch:
        _, tags, senders, recipients, turns, *body = _check_headers(rows)
        message = self.messages.get(tags[0])
        if message is None or len(body) != len(message.fields):
            raise BadFrame("malformed")
        if not tags.count(tags[0]) == turns.count(turns[0]) == len(rows):
            raise BadFrame("malformed")
        if min(senders) < -1 or min(recipients) < POLL or max(senders + recipients) > 1 << 32:
            raise BadFrame("address")
        if not 0 <= turns[0] < _LARGEST_COUNT:
            raise BadFrame("malformed")
        pairs = zip(body, message.fields.values(), strict=True)
        columns = [_column(cells, wire_type, message.signed) for cells, wire_type in pairs]
        ends = (np.fromiter(end, np.int64, len(rows)) for end in (senders, recipients))
        return Batch(message, turns[0], places, next(ends), next(ends), columns)


def columns_of(message: Message) -> list[Any]:
    """A message as columns of one row."""
    cells = [getattr(message, name) for name in message.fields]
    return [[cell] if isinstance(cell, str | bytes) else np.asarray(cell)[None] for cell in cells]


def _values(column: Any) -> int:
    if isinstance(column, np.ndarray):
        return int(column.size)
    return sum(len(cell) if isinstance(cell, bytes) else 1 for cell in column)


def _plain(column: Any, wire_type: str | tuple[str, ...]) -> Iterable[Any]:
    if wire_type == "octets":
        return map(bytes, np.ascontiguousarray(column, np.uint8))
    if wire_type in ("float", "floats"):
        column = np.asarray(column, np.float64)
    plain: Iterable[Any] = column.tolist() if isinstance(column, np.ndarray) else column
    return plain


def _unpacked(frames: Sequence[bytes]) -> list[Any]:
    if max(map(len, frames)) > LONGEST_FRAME:
        raise BadFrame("oversized")
    try:
        return list(map(_unpack, frames))
    except UNPACK_ERRORS as error:
        raise BadFrame("malformed") from error


def _all_are(kind: type, cells: Iterable[Any]) -> bool:
    return set(map(type, cells)) <= {kind}


def _check_headers(rows: Sequence[Any]) -> list[tuple[Any, ...]]:
    """The columns of rows that are equally long, and that start with a header of this version."""
    if not _all_are(tuple, rows) or len(set(map(len, rows))) > 1:
        raise BadFrame("malformed")
    columns = list(zip(*rows, strict=True))
    if not columns or not _all_are(int, columns[0]):
        raise BadFrame("malformed")
    if columns[0].count(VERSION) < len(rows):
        raise BadFrame("version")
    if len(columns) < HEADER or not _all_are(int, chain.from_iterable(columns[1:HEADER])):
        raise BadFrame("malformed")
    return columns


def _column(cells: Sequence[Any], wire_type: str | tuple[str, ...], signed: bool) -> Any:
    if isinstance(wire_type, tuple):
        if not all(map(wire_type.__contains__, cells)):
            raise BadFrame("values")
        return cells
    if wire_type in _ARRAYS:
        if not _all_are(tuple, cells) or len(set(map(len, cells))) > 1:
            raise BadFrame("values")
        flat = _column(list(chain.from_iterable(cells)), _ARRAYS[wire_type], signed)
        return flat.reshape(len(cells), len(cells[0]))
    if not _all_are(_TYPES[wire_type], cells):
        raise BadFrame("values")
    if wire_type == "octets":
        if len(set(map(len, cells))) > 1:
            raise BadFrame("values")
        return np.frombuffer(b"".join(cells), np.uint8).reshape(len(cells), len(cells[0]))
    if wire_type not in ("float", "int"):
        return cells
    numbers = np.fromiter(cells, np.float64, len(cells))
    limit = np.inf if wire_type == "float" else _LARGEST_COUNT
    if not (abs(numbers) < limit).all() or (not signed and (numbers < 0).any()):
        raise BadFrame("values")
    return numbers if wire_type == "float" else numbers.astype(np.int64)


class Header(NamedTuple):
    tag: int
    kind: str
    sender: int
    recipient: int
    values: int
    fields: list[Any]


def peek(frame: bytes, user_kinds: Mapping[int, str]) -> Header:
    """Read a frame's header, and count its values without checking them."""
    try:
        version, tag, sender, recipient, _, *fields = parts = msgpack.unpackb(frame)
    except UNPACK_ERRORS as error:
        raise BadFrame("malformed") from error
    if set(map(type, parts[:HEADER])) != {int} or not (tag in MESSAGES or tag in user_kinds):
        raise BadFrame("malformed")
    if not 1 <= version <= VERSION:
        raise BadFrame("version")
    message = MESSAGES.get(tag)
    counted = fields if message is None else fields[: message.counted]
    values = sum(len(field) if isinstance(field, list | bytes) else 1 for field in counted)
    kind = user_kinds[tag] if message is None else str(message.kind)
    return Header(tag, kind, sender, recipient, values, fields)
