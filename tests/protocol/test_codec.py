import math
import struct
from collections import Counter
from contextlib import suppress

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.typing import NDArray

from m2msched.protocol import messages as m
from m2msched.protocol.codec import (
    CHUNK,
    LONGEST_FRAME,
    MESSAGES,
    BadFrame,
    Codec,
    columns_of,
    peek,
)

CODEC = Codec()
reals, counts = st.floats(0, 1e300), st.integers(0, 2**40)
BY_TYPE = {
    "floats": st.lists(reals, max_size=6).map(np.array),
    "packed": st.lists(reals, max_size=6).map(np.array),
    "ints": st.lists(counts, max_size=6).map(lambda cells: np.array(cells, np.int64)),
    "float": reals,
    "int": counts,
    "bool": st.booleans(),
    "str": st.text(max_size=6),
    "bytes": st.binary(),
}
messages = st.one_of(
    st.builds(
        kind, *(BY_TYPE[t] if t in BY_TYPE else st.sampled_from(t) for t in kind.fields.values())
    )
    for kind in MESSAGES.values()
)
anything = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.just("io"),
    lambda inner: st.lists(inner, max_size=3) | inner.map(lambda value: {"key": value}),
    max_leaves=4,
)
fuzz = settings(max_examples=300, deadline=None, derandomize=True)


def frame_of(message, sender=3, recipient=m.SERVER_ADDRESS, turn=7, codec=CODEC):
    ends = np.array([sender]), np.array([recipient])
    return codec.pack(type(message), turn, *ends, columns_of(message))[0][0]


def read(frames, codec=CODEC):
    refused = Counter()
    return codec.read(frames, refused), refused


def assert_refused_or_well_formed(frame):
    with suppress(BadFrame):
        peek(frame, {})
    good = frame_of(m.Bid(0.5))
    batches, refused = read([good, frame, good])
    places = sorted(place for batch in batches for place in batch.places)
    assert places == ([0, 2] if refused else [0, 1, 2]) and refused.total() <= 1
    for batch in batches:
        (again,), _ = read([frame_of(batch.row(-1))])
        assert frame_of(again.row(0)) == frame_of(batch.row(-1))


@fuzz
@given(messages)
def test_every_message_survives_the_wire(message):
    (batch,), refused = read([frame_of(message)])
    assert (batch.message, batch.turn, batch.senders[0], refused) == (type(message), 7, 3, {})
    for name in message.fields:
        assert np.array_equal(getattr(batch.row(0), name), getattr(message, name))


@fuzz
@given(messages, st.data())
def test_a_frame_cut_anywhere_is_refused(message, data):
    frame = frame_of(message)
    assert read([frame[: data.draw(st.integers(0, len(frame) - 1))]]) == ([], {"malformed": 1})


@fuzz
@given(st.binary(max_size=60))
def test_any_bytes_are_refused_or_well_formed(frame):
    assert_refused_or_well_formed(frame)


@fuzz
@given(messages, st.data(), anything, st.integers(0, 255))
def test_a_changed_byte_or_field_is_refused_or_well_formed(message, data, value, byte):
    frame = bytearray(frame_of(message))
    parts = msgpack.unpackb(frame)
    parts[data.draw(st.integers(0, len(parts) - 1))] = value
    frame[data.draw(st.integers(0, len(frame) - 1))] = byte
    assert_refused_or_well_formed(msgpack.packb(parts))
    assert_refused_or_well_formed(bytes(frame))


def test_the_wire_form_is_the_documented_one():
    frame = frame_of(m.Bid(0.5), sender=2, turn=4)
    assert frame == bytes.fromhex("96 02 04 02 ff 04 cb 3fe0000000000000")
    assert peek(frame, {}) == (m.Bid.tag, "bid", 2, m.SERVER_ADDRESS, 1, [0.5], 4)
    assert sorted(MESSAGES) == list(range(1, len(MESSAGES) + 1))


@pytest.mark.parametrize(
    ("frame", "reason"),
    [
        (lambda: bytes(LONGEST_FRAME + 1), "oversized"),
        (lambda: b"\x91" * 5000 + b"\x00", "malformed"),
        (lambda: b"\xdd\xff\xff\xff\xff", "malformed"),
        (lambda: msgpack.packb([1, 4, 0, -1, 1, 0.5]), "version"),
        (lambda: msgpack.packb([2, 99, 0, -1, 1, 0.5]), "malformed"),
        (lambda: msgpack.packb([2, 4, 0, -1, 1, math.nan]), "values"),
        (lambda: msgpack.packb([2, 4, 0, -1, 1, -1.0]), "values"),
        (lambda: msgpack.packb([2, 10, 0, -2, 1, [math.inf]]), "values"),
        (lambda: msgpack.packb([2, 10, 0, -2, 1, [[[0.5]]]]), "values"),
        (lambda: msgpack.packb([2, 4, -2, -1, 1, 0.5]), "address"),
    ],
)
def test_a_bad_frame_is_refused_with_its_reason(frame, reason):
    assert read([frame()]) == ([], {reason: 1})


@pytest.mark.parametrize("count", [CHUNK - 1, CHUNK, CHUNK + 1, 2 * CHUNK + 1])
@pytest.mark.parametrize("bad", [0, CHUNK - 2, -1])
def test_each_frame_of_a_batch_is_plain_msgpack_and_a_bad_one_is_refused_alone(count, bad):
    senders, latency = np.arange(count), np.random.default_rng(0).random((count, 3))
    frames, values = CODEC.pack(m.Quote, 9, senders, np.full(count, -1), [latency])
    assert values == 3 * count
    assert frames == [
        msgpack.packb([2, 13, k, -1, 9, row]) for k, row in enumerate(latency.tolist())
    ]

    frames[bad] = msgpack.packb([2, 13, 0, -1, 9, [0.5, math.nan, 0.5]])
    batches, refused = read(frames)
    assert refused == {"values": 1}
    places = np.concatenate([batch.places for batch in batches])
    assert sorted(places) == np.delete(senders, bad).tolist()
    assert (np.concatenate([batch.senders for batch in batches]) == places).all()
    assert (np.concatenate([batch.columns[0] for batch in batches]) == latency[places]).all()


def test_a_users_message_may_be_negative_or_in_bytes():
    class Own(m.Message):
        step: float
        levels: NDArray[np.uint8]

    codec = Codec([Own], "own")
    frame = frame_of(Own(-0.5, np.array([0, 255], np.uint8)), codec=codec)
    assert msgpack.unpackb(frame) == [2, 64, 3, -1, 7, -0.5, b"\x00\xff"]
    assert read([frame], codec)[0][0].row(0).levels.tolist() == [0, 255]
    assert read([frame]) == ([], {"malformed": 1})


def test_packed_floats_are_big_endian_doubles_and_are_checked_as_any_others():
    frame = frame_of(m.Sums(np.array([1.0, 0.1])))
    *header, body = msgpack.unpackb(frame)
    assert body == struct.pack(">2d", 1.0, 0.1) and peek(frame, {}).values == 2
    for bad in (body[:-1], struct.pack(">d", math.nan), struct.pack(">d", -1), [1.0, 0.1]):
        assert read([msgpack.packb([*header, bad])]) == ([], {"values": 1})
