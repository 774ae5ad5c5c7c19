"""Messages as frames, each the msgpack array [version, tag, sender, recipient, turn, *fields].

msgpack packs and unpacks every frame by itself, as on a real link. But a node may hear a million
frames in one turn, and making an object of each would take most of the run. So the codec works in
*columns*: a column holds one field of many frames, with a row for each frame. Frames of one
message, turn and shape are checked together, and become one `Batch`.

Reading is optimistic. It first takes a whole chunk of frames for one batch, which nearly always
holds. Only if that fails does it sort them by shape, and halve each group that fails until the bad
frames stand alone. No bytes make it raise: a bad frame is counted, with its reason, and left out.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import chain, repeat
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import msgpack
import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.protocol import messages
from m2msched.protocol.messages import POLL, SERVER_ADDRESS, BuiltIn, Message, WireType

if TYPE_CHECKING:
    from m2msched.protocol.exchanges.interface import Exchange

VERSION = 2
"""The version of the wire format, with which every frame starts."""
LONGEST_FRAME = 32 << 20
"""The most bytes in a frame. A longer one is refused without being unpacked."""
FIRST_USER_TAG = 64
"""The messages of a user's exchange get the tags from this one on."""
CHUNK = 4096
"""How many frames are handled at once: few enough for their objects to stay in the cache."""

MESSAGES: dict[int, type[Message]] = {
    message.tag: message
    for message in vars(messages).values()
    if isinstance(message, type) and issubclass(message, BuiltIn) and message.tag
}
"""Our own messages, by tag."""

UNPACK_ERRORS = ValueError, TypeError, OverflowError, msgpack.UnpackException
"""All that msgpack raises on damaged bytes."""

_HEADER_LENGTH = 5
_LARGEST_ADDRESS = 1 << 32
_LARGEST_COUNT = 1 << 48
"""Integers stay below this, so that they pass through a float64 unchanged."""
_ELEMENT_TYPES = {"floats": "float", "ints": "int"}
_UNPACKED_TYPES = {
    "float": float,
    "int": int,
    "bool": bool,
    "str": str,
    "bytes": bytes,
    "octets": bytes,
    "packed": bytes,
}
_PACKED_FLOAT = np.dtype(">f8")
"""It is big-endian, as msgpack's own floats are."""
_unpack = partial(msgpack.unpackb, use_list=False)

_Parts: TypeAlias = tuple[Any, ...]
"""An unpacked frame: its header, and then its fields."""

Reason: TypeAlias = Literal[
    "oversized", "malformed", "version", "values", "address", "unexpected", "stale"
]
"""Why a frame is refused. docs/reference/protocol.md explains each."""


class BadFrame(Exception):
    """A frame cannot be used. The sender is at fault, so a node counts it and carries on."""

    def __init__(self, reason: Reason) -> None:
        super().__init__(reason)
        self.reason = reason


class Batch(NamedTuple):
    """Well-formed frames of one message, turn and shape. Each array has a row for each frame."""

    message: type[Message]
    turn: int
    places: Ints
    """Where these frames stood among all that were read."""
    senders: Ints
    recipients: Ints
    columns: list[Any]
    """A column for each field: an array of numbers, or a sequence of anything else."""

    def row(self, at: int) -> Message:
        """Make a message of one frame, with Python's own numbers in place of NumPy's."""
        cells = [column[at] for column in self.columns]
        fields = [cell.item() if isinstance(cell, np.generic) else cell for cell in cells]
        return self.message(*fields)


class Codec:
    """Packs and unpacks our own messages, and those of one exchange.

    Args:
        own: The exchange's messages. Those that are not ours are numbered in this order.
        kind: What the meter counts them under, unless they name a kind themselves.
    """

    def __init__(self, own: Iterable[type[Message]] = (), kind: str = "") -> None:
        added = [message for message in dict.fromkeys(own) if message not in MESSAGES.values()]
        self.messages = MESSAGES | dict(enumerate(added, FIRST_USER_TAG))
        self.tags = {message: tag for tag, message in self.messages.items()}
        self.kinds = {tag: message.kind or kind for tag, message in self.messages.items()}

    @classmethod
    def of(cls, exchange: "Exchange") -> "Codec":
        """Make the codec for a run with this exchange. Every node arrives at the same tags."""
        return cls([*exchange.announcements, exchange.answer], exchange.name)

    def pack(
        self,
        message: type[Message],
        turn: int,
        senders: Ints,
        recipients: Ints,
        columns: Sequence[Any],
    ) -> tuple[list[bytes], int]:
        """Pack a frame for each row of the columns, and count the values in all of them."""
        pack = msgpack.Packer().pack
        tag = self.tags[message]
        frames: list[bytes] = []
        for start in range(0, len(senders), CHUNK):
            chunk = slice(start, start + CHUNK)
            parts: list[Iterable[Any]] = [
                repeat(VERSION),
                repeat(tag),
                senders[chunk].tolist(),
                recipients[chunk].tolist(),
                repeat(turn),
            ]
            for column, wire_type in zip(columns, message.fields.values(), strict=True):
                parts.append(_packable(column[chunk], wire_type))
            rows: Iterable[_Parts] = zip(*parts, strict=False)
            if message.ends_in_option and not np.any(columns[-1][chunk]):
                rows = zip(*parts[:-1], strict=False)
            elif message.ends_in_option:
                rows = (row if row[-1] else row[:-1] for row in rows)
            frames += map(pack, rows)
        return frames, _count_metered(message, columns)

    def read(self, frames: Sequence[bytes], refused: Counter[str]) -> list[Batch]:
        """Unpack and check frames. Each ends up in one batch, or is counted in `refused`."""
        batches = []
        for start in range(0, len(frames), CHUNK):
            chunk = frames[start : start + CHUNK]
            places = np.arange(start, start + len(chunk))
            try:
                batches.append(self._batch(_unpack_all(chunk), places))
            except BadFrame:
                batches += self._read_mixed(chunk, start, refused)
        return batches

    def _read_mixed(
        self, frames: Sequence[bytes], start: int, refused: Counter[str]
    ) -> list[Batch]:
        """Read a chunk that has frames of several shapes, or a bad one among them."""
        batches = []
        groups = _group_by_shape(frames, start, refused)
        while groups:
            group = groups.pop(0)
            places, rows = zip(*group, strict=True)
            try:
                batches.append(self._batch(rows, np.array(places)))
            except BadFrame as bad:
                if len(group) == 1:
                    refused[bad.reason] += 1
                else:
                    half = len(group) // 2
                    groups.append(group[:half])
                    groups.append(group[half:])
        return batches

    def _batch(self, rows: Sequence[_Parts], places: Ints) -> Batch:
        """Make one batch of unpacked frames. Raise `BadFrame` if they differ, or any is bad."""
        _, tags, senders, recipients, turns, *body = _checked_columns(rows)
        count = len(rows)
        turn = turns[0]
        message = self.messages.get(tags[0])
        if message is None:
            raise BadFrame("malformed")
        left_out = message.ends_in_option and len(body) == len(message.fields) - 1
        if len(body) + left_out != len(message.fields):
            raise BadFrame("malformed")
        if tags.count(tags[0]) != count or turns.count(turn) != count:
            raise BadFrame("malformed")
        if min(senders) < SERVER_ADDRESS or min(recipients) < POLL:
            raise BadFrame("address")
        if max(senders + recipients) > _LARGEST_ADDRESS:
            raise BadFrame("address")
        if not 0 <= turn < _LARGEST_COUNT:
            raise BadFrame("malformed")
        columns = [
            _checked_field(cells, wire_type, message.signed)
            for cells, wire_type in zip(body, message.fields.values(), strict=False)
        ]
        if left_out:
            *_, wire_type = message.fields.values()
            columns.append(np.zeros((count, 0) if wire_type == "floats" else count))
        return Batch(
            message,
            turn,
            places,
            senders=np.fromiter(senders, np.int64, count),
            recipients=np.fromiter(recipients, np.int64, count),
            columns=columns,
        )


def columns_of(message: Message) -> list[Any]:
    """Turn one message into columns of one row, as `Codec.pack` takes them."""
    cells = [getattr(message, name) for name in message.fields]
    return [[cell] if isinstance(cell, str | bytes) else np.asarray(cell)[None] for cell in cells]


def _count_metered(message: type[Message], columns: Sequence[Any]) -> int:
    """Count the values in some frames for the meter. An option counts only where it is sent."""
    if not message.ends_in_option:
        return sum(map(_count_values, columns[: message.counted]))
    *required, option = columns
    sent = np.size(option) if np.ndim(option) > 1 else np.count_nonzero(option)
    return sum(map(_count_values, required[: message.counted])) + int(sent)


def _count_values(column: Any) -> int:
    """Count a column's values for the meter. Each byte of a binary field is one value."""
    if isinstance(column, np.ndarray):
        return int(column.size)
    return sum(len(cell) if isinstance(cell, bytes) else 1 for cell in column)


def _packable(column: Any, wire_type: WireType) -> Iterable[Any]:
    """Convert a column to the plain Python values that msgpack packs."""
    if wire_type == "octets":
        return map(bytes, np.ascontiguousarray(column, np.uint8))
    if wire_type == "packed":
        rows = np.ascontiguousarray(column, _PACKED_FLOAT)
        return map(np.ndarray.tobytes, rows)
    if wire_type in ("float", "floats"):
        column = np.asarray(column, np.float64)
    cells: Iterable[Any] = column.tolist() if isinstance(column, np.ndarray) else column
    return cells


def _unpack_all(frames: Sequence[bytes]) -> list[Any]:
    """Unpack each frame, or raise `BadFrame` if any cannot be."""
    if max(map(len, frames)) > LONGEST_FRAME:
        raise BadFrame("oversized")
    try:
        return list(map(_unpack, frames))
    except UNPACK_ERRORS as error:
        raise BadFrame("malformed") from error


def _group_by_shape(
    frames: Sequence[bytes], start: int, refused: Counter[str]
) -> list[list[tuple[int, _Parts]]]:
    """Group frames by tag, turn and the lengths of their arrays. Each comes with its place."""
    groups: defaultdict[object, list[tuple[int, _Parts]]] = defaultdict(list)
    for place, frame in enumerate(frames, start):
        try:
            (parts,) = _unpack_all([frame])
            _checked_columns([parts])
        except BadFrame as bad:
            refused[bad.reason] += 1
            continue
        _, tag, _, _, turn, *fields = parts
        widths = tuple(len(field) if type(field) in (tuple, bytes) else None for field in fields)
        groups[tag, turn, widths].append((place, parts))
    return list(groups.values())


def _all_are(kind: type, cells: Iterable[Any]) -> bool:
    """Say whether all cells have just this type. Unlike `isinstance`, it takes no bool for int."""
    return set(map(type, cells)) <= {kind}


def _equally_long(cells: Iterable[Any]) -> bool:
    return len(set(map(len, cells))) <= 1


def _checked_columns(rows: Sequence[Any]) -> list[tuple[Any, ...]]:
    """Transpose unpacked frames, which must be equally long and have headers of this version."""
    if not _all_are(tuple, rows) or not _equally_long(rows):
        raise BadFrame("malformed")
    columns = list(zip(*rows, strict=True))
    if not columns or not _all_are(int, columns[0]):
        raise BadFrame("malformed")
    # The version is checked first, because another version's header may have another layout.
    if columns[0].count(VERSION) < len(rows):
        raise BadFrame("version")
    if len(columns) < _HEADER_LENGTH:
        raise BadFrame("malformed")
    if not _all_are(int, chain.from_iterable(columns[1:_HEADER_LENGTH])):
        raise BadFrame("malformed")
    return columns


def _checked_field(cells: Sequence[Any], wire_type: WireType, signed: bool) -> Any:
    """Check one field of many frames against its wire type, and return it as a column."""
    if isinstance(wire_type, tuple):
        if not all(cell in wire_type for cell in cells):
            raise BadFrame("values")
        return cells

    if wire_type in _ELEMENT_TYPES:
        if not _all_are(tuple, cells) or not _equally_long(cells):
            raise BadFrame("values")
        elements = list(chain.from_iterable(cells))
        flat = _checked_field(elements, _ELEMENT_TYPES[wire_type], signed)
        return flat.reshape(len(cells), len(cells[0]))

    if not _all_are(_UNPACKED_TYPES[wire_type], cells):
        raise BadFrame("values")
    if wire_type == "octets":
        return _rows_of_binary(cells, np.dtype(np.uint8))
    if wire_type == "packed":
        return _checked_numbers(
            _rows_of_binary(cells, _PACKED_FLOAT).astype(float), "float", signed
        )
    if wire_type not in ("float", "int"):
        return cells
    return _checked_numbers(np.fromiter(cells, np.float64, len(cells)), wire_type, signed)


def _rows_of_binary(cells: Sequence[bytes], dtype: np.dtype[Any]) -> Any:
    """Read binary fields as rows of numbers. They must be equally long, and end on a whole one."""
    width, left_over = divmod(len(cells[0]), dtype.itemsize)
    if left_over or not _equally_long(cells):
        raise BadFrame("values")
    return np.frombuffer(b"".join(cells), dtype).reshape(len(cells), width)


def _checked_numbers(numbers: Floats, wire_type: WireType, signed: bool) -> Any:
    """Check that numbers are finite and in range, and return them as floats or as integers."""
    limit = np.inf if wire_type == "float" else _LARGEST_COUNT
    if not (abs(numbers) < limit).all():  # A NaN fails this too.
        raise BadFrame("values")
    if not signed and (numbers < 0).any():
        raise BadFrame("values")
    return numbers if wire_type == "float" else numbers.astype(np.int64)


class Header(NamedTuple):
    """What `peek` can tell of a frame. Its `fields` are as unpacked, and are not checked."""

    tag: int
    kind: str
    sender: int
    recipient: int
    values: int
    fields: list[Any]
    turn: int


def peek(frame: bytes, user_kinds: Mapping[int, str]) -> Header:
    """Read a frame's header and count its values, as a diagram of a logged run needs.

    Unlike a `Codec`, this takes every wire version so far, and needs no exchange's code.

    Args:
        frame: The frame's bytes.
        user_kinds: The kind of each tag that belongs to a user's exchange.

    Raises:
        BadFrame: If the frame has no header that we know.
    """
    try:
        parts = msgpack.unpackb(frame)
        version, tag, sender, recipient, turn, *fields = parts
    except UNPACK_ERRORS as error:
        raise BadFrame("malformed") from error
    if not _all_are(int, parts[:_HEADER_LENGTH]):
        raise BadFrame("malformed")
    if tag not in MESSAGES and tag not in user_kinds:
        raise BadFrame("malformed")
    if not 1 <= version <= VERSION:
        raise BadFrame("version")

    if tag in MESSAGES:
        message = MESSAGES[tag]
        kind = str(message.kind)
        counted = fields[: message.counted]
        if message.ends_in_option:
            counted += fields[len(message.fields) - 1 :]
    else:
        kind = user_kinds[tag]
        counted = fields
    values = sum(len(field) if isinstance(field, list | bytes) else 1 for field in counted)
    if tag in MESSAGES and "packed" in MESSAGES[tag].fields.values():
        values //= _PACKED_FLOAT.itemsize  # No message of ours has another field beside such a one.
    return Header(tag, kind, sender, recipient, values, fields, turn)
