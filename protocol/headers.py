"""Reading a logged frame for a diagram, of any wire version and without its exchange's code."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import msgpack

from m2msched.protocol.codec import HEADER, MESSAGES, UNPACK_ERRORS, VERSION, BadFrame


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
