"""Frames: the msgpack array [version, tag, sender, recipient, turn, *fields]."""

import math
from collections.abc import Callable
from dataclasses import fields
from operator import call
from typing import Any, Literal, NamedTuple, TypeAlias, cast, get_args

import msgpack

from m2msched.protocol.messages import (
    EVERYONE,
    MESSAGES,
    SERVER_ADDRESS,
    Counts,
    Envelope,
    Message,
    Reals,
    Route,
)

VERSION = 1
LONGEST_FRAME = 32 << 20
_LARGEST_COUNT = 1 << 48
_HEADER = 5
_INT, _FLOAT = frozenset([int]), frozenset([float])
_pack: Callable[[object], bytes] = msgpack.Packer().pack  # `packb` would build one for each frame.

Reason: TypeAlias = Literal["oversized", "malformed", "version", "values", "address", "unexpected"]


class BadFrame(Exception):
    """The peer's fault: a frame that a node refuses and counts, and then carries on."""

    def __init__(self, reason: Reason) -> None:
        super().__init__(reason)
        self.reason = reason


class Header(NamedTuple):
    """What the meter and the links need to know of a frame."""

    message: type[Message]
    sender: int
    recipient: int
    turn: int
    values: int


def _are_reals(value: Any) -> bool:
    if type(value) is not tuple or not _FLOAT.issuperset(map(type, value)):
        return False
    return not value or (math.isfinite(sum(value)) and min(value) >= 0)


def _are_counts(value: Any) -> bool:
    if type(value) is not tuple or not _INT.issuperset(map(type, value)):
        return False
    return not value or (min(value) >= 0 and max(value) < _LARGEST_COUNT)


def _check_for(annotation: Any) -> Callable[[Any], bool]:
    checks: dict[Any, Callable[[Any], bool]] = {
        Reals: _are_reals,
        Counts: _are_counts,
        float: lambda value: type(value) is float and 0 <= value < math.inf,
        int: lambda value: type(value) is int and 0 <= value < _LARGEST_COUNT,
        bool: lambda value: type(value) is bool,
        bytes: lambda value: type(value) is bytes,
    }
    return checks.get(annotation, get_args(annotation).__contains__)


_BY_TAG = {message.tag: message for message in MESSAGES}
_FIELDS = {m: {f.name: _check_for(f.type) for f in fields(cast(Any, m))} for m in MESSAGES}


def _on_route(route: Route, sender: int, recipient: int) -> bool:
    if route is Route.UP:
        return sender >= 0 and recipient == SERVER_ADDRESS
    if route is Route.DOWN:
        return sender == SERVER_ADDRESS and recipient >= 0
    if route is Route.ANNOUNCED:
        return sender == SERVER_ADDRESS and recipient == EVERYONE
    return sender >= SERVER_ADDRESS and (route is Route.LINK or recipient == EVERYONE)


def encode(sender: int, recipient: int, turn: int, message: Message) -> bytes:
    body = [getattr(message, name) for name in _FIELDS[type(message)]]
    return _pack([VERSION, message.tag, sender, recipient, turn, *body])


def _unpack(frame: bytes) -> tuple[type[Message], tuple[Any, ...]]:
    if len(frame) > LONGEST_FRAME:
        raise BadFrame("oversized")
    try:
        parts = msgpack.unpackb(frame, use_list=False, max_map_len=0, max_ext_len=0)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise BadFrame("malformed") from error
    if type(parts) is not tuple or not parts or type(parts[0]) is not int:
        raise BadFrame("malformed")
    if parts[0] != VERSION:
        raise BadFrame("version")
    if len(parts) < _HEADER or not _INT.issuperset(map(type, parts[:_HEADER])):
        raise BadFrame("malformed")
    message = _BY_TAG.get(parts[1])
    if message is None or len(parts) != _HEADER + len(_FIELDS[message]):
        raise BadFrame("malformed")
    return message, parts


def peek(frame: bytes) -> Header:
    """Read a frame's header, and count its values without checking them."""
    message, parts = _unpack(frame)
    values = 0
    for part in parts[_HEADER : _HEADER + message.counted]:
        values += len(part) if type(part) is tuple else 1
    return Header(message, parts[2], parts[3], parts[4], values)


def decode(frame: bytes) -> Envelope:
    """Read a frame. Whatever the bytes, this returns a well-formed message or raises BadFrame."""
    message, parts = _unpack(frame)
    _, _, sender, recipient, turn, *body = parts
    if not _on_route(message.route, sender, recipient):
        raise BadFrame("address")
    if not all(map(call, _FIELDS[message].values(), body)):
        raise BadFrame("values")
    return Envelope(sender, recipient, turn, message(*body))
