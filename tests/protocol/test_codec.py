import math
from contextlib import suppress
from dataclasses import fields
from typing import get_args

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from m2msched.protocol import messages as m
from m2msched.protocol.codec import LONGEST_FRAME, BadFrame, decode, encode, peek

reals, counts = st.floats(0, 1e300), st.integers(0, 2**40)
BY_TYPE = {
    m.Reals: st.lists(reals, max_size=6).map(tuple),
    m.Counts: st.lists(counts, max_size=6).map(tuple),
    float: reals,
    int: counts,
    bool: st.booleans(),
    bytes: st.binary(),
}
ENDS = {
    m.Route.UP: (3, m.SERVER_ADDRESS),
    m.Route.DOWN: (m.SERVER_ADDRESS, 3),
    m.Route.ANNOUNCED: (m.SERVER_ADDRESS, m.EVERYONE),
    m.Route.SHARED: (3, m.EVERYONE),
    m.Route.LINK: (3, 4),
}


def field_values(field):
    return BY_TYPE[field.type] if field.type in BY_TYPE else st.sampled_from(get_args(field.type))


envelopes = st.one_of(st.builds(kind, *map(field_values, fields(kind))) for kind in m.MESSAGES).map(
    lambda message: m.Envelope(*ENDS[message.route], 7, message)
)
anything = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.just("io"),
    lambda inner: st.lists(inner, max_size=3) | inner.map(lambda value: {"key": value}),
    max_leaves=4,
)
fuzz = settings(max_examples=300, deadline=None, derandomize=True)


def assert_refused_or_well_formed(frame):
    with suppress(BadFrame):
        peek(frame)
    with suppress(BadFrame):
        envelope = decode(frame)
        assert decode(encode(*envelope)) == envelope  # NaN would differ from itself.


@fuzz
@given(envelopes)
def test_every_message_survives_the_wire(envelope):
    assert decode(encode(*envelope)) == envelope


@fuzz
@given(envelopes, st.data())
def test_a_frame_cut_anywhere_is_refused(envelope, data):
    frame = encode(*envelope)
    with pytest.raises(BadFrame):
        decode(frame[: data.draw(st.integers(0, len(frame) - 1))])


@fuzz
@given(st.binary(max_size=60))
def test_any_bytes_are_refused_or_well_formed(frame):
    assert_refused_or_well_formed(frame)


@fuzz
@given(envelopes, st.data(), anything, st.integers(0, 255))
def test_a_changed_byte_or_field_is_refused_or_well_formed(envelope, data, value, byte):
    frame = bytearray(encode(*envelope))
    parts = msgpack.unpackb(frame)
    parts[data.draw(st.integers(0, len(parts) - 1))] = value
    frame[data.draw(st.integers(0, len(frame) - 1))] = byte
    assert_refused_or_well_formed(msgpack.packb(parts))
    assert_refused_or_well_formed(bytes(frame))


def test_the_wire_form_is_the_documented_one():
    frame = encode(2, m.SERVER_ADDRESS, 4, m.Bid(0.5))
    assert frame == bytes.fromhex("96 01 04 02 ff 04 cb 3fe0000000000000")
    assert peek(frame) == (m.Bid, 2, m.SERVER_ADDRESS, 4, 1)
    assert len({kind.tag for kind in m.MESSAGES}) == len(m.MESSAGES)


@pytest.mark.parametrize(
    ("frame", "reason"),
    [
        (lambda: bytes(LONGEST_FRAME + 1), "oversized"),
        (lambda: b"\x91" * 5000 + b"\x00", "malformed"),
        (lambda: b"\xdd\xff\xff\xff\xff", "malformed"),
        (lambda: msgpack.packb([2, 4, 0, -1, 1, 0.5]), "version"),
        (lambda: msgpack.packb([1, 99, 0, -1, 1, 0.5]), "malformed"),
        (lambda: msgpack.packb([1, 4, 0, -1, 1, math.nan]), "values"),
        (lambda: msgpack.packb([1, 4, 0, -1, 1, -1.0]), "values"),
        (lambda: msgpack.packb([1, 10, 0, -2, 1, [math.inf]]), "values"),
        (lambda: msgpack.packb([1, 10, 0, -2, 1, [[[0.5]]]]), "values"),
        (lambda: encode(0, m.EVERYONE, 1, m.Grant(0, 1)), "address"),
    ],
)
def test_a_bad_frame_is_refused_with_its_reason(frame, reason):
    with pytest.raises(BadFrame, match=reason):
        decode(frame())
