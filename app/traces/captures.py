"""The packets of a pcap or pcapng file.

dpkt's own readers drop the length on the wire, round times to a float, know one interface only and
pass over a file's cut end. So the records are walked here, and dpkt decodes the frames in them.
"""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from m2msched.core.errors import InputError
from m2msched.text import limits

_PCAP = {0xA1B2C3D4: (1000, 16), 0xA1B23C4D: (1, 16), 0xA1B2CD34: (1000, 24)}
"""For each magic number, the nanoseconds in a tick and the bytes in a record's header."""
_PCAP_STARTS = {
    struct.pack(f"{order}I", magic): (order, *layout)
    for magic, layout in _PCAP.items()
    for order in "<>"
}
_SECTION = b"\n\r\r\n"
_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_RESOLUTION, _OFFSET = 9, 14
_LONGEST = 1 << 27
"""No link has longer frames."""


class CapturedPacket(NamedTuple):
    """One record of a capture."""

    nanoseconds: int
    length: int
    """On the wire, which may be more than was captured."""
    link_type: int
    start: int
    end: int
    """The captured frame lies between these bytes of the file."""


class _Interface(NamedTuple):
    link_type: int
    ticks: int
    """In a second."""
    offset: int


class _DamageError(Exception):
    """The byte at which a file goes wrong, and how; or None, if it is cut short there."""


def is_capture(data: bytes) -> bool:
    """Whether a file starts as pcap or pcapng does. Text too may start with pcapng's line ends."""
    return data[:4] in _PCAP_STARTS or (data.startswith(_SECTION) and b"\0" in data[4:8])


def read_packets(data: bytes, path: Path) -> Iterator[CapturedPacket]:
    """A capture's packets, in the file's order."""
    count = 0
    try:
        for packet in _pcapng(data) if data.startswith(_SECTION) else _pcap(data):
            if (count := count + 1) > limits.TABLE_ROWS:
                raise InputError(
                    f"{path}: over the limit of {limits.TABLE_ROWS:,} packets. "
                    "Split it, as with editcap -c."
                )
            yield packet
    except _DamageError as error:
        at, fault = error.args
        keep = f", or keep the whole packets with: editcap -r FILE out.pcapng 1-{count}"
        state = f"damaged ({fault})" if fault else "cut short"
        raise InputError(
            f"{path}, packet {count + 1}, byte {at:,}: the capture is {state}. "
            f"Copy it again{keep if count else '.'}"
        ) from None
    if not count:
        raise InputError(f"{path}: this capture holds no packets. Record it again.")


def _check_lengths(at: int, captured: int, length: int) -> None:
    if max(captured, length) > _LONGEST or (captured and not length):
        raise _DamageError(at, f"{captured:,} bytes captured of a frame of {length:,}")


def _pcap(data: bytes) -> Iterator[CapturedPacket]:
    order, tick, header = _PCAP_STARTS[data[:4]]
    if len(data) < 24:
        raise _DamageError(0, None)
    version, link_type = struct.unpack_from(f"{order}H14xI", data, 4)
    if version != 2:
        raise _DamageError(4, f"there is no version {version} of pcap")
    record, at = struct.Struct(f"{order}4I").unpack_from, 24
    while at < len(data):
        if (start := at + header) > len(data):
            raise _DamageError(at, None)
        seconds, ticks, captured, length = record(data, at)
        _check_lengths(at, captured, length)
        if ticks * tick > 10**9:  # Some writers round up to a whole second.
            raise _DamageError(at, "its time has a fraction of more than a second")
        if not (seconds or ticks or length):
            raise _DamageError(at, "there are only zeros here")
        if (end := start + captured) > len(data):
            raise _DamageError(at, None)
        yield CapturedPacket(seconds * 10**9 + ticks * tick, length, link_type & 0xFFFF, start, end)
        at = end


def _blocks(data: bytes) -> Iterator[tuple[int, str, int, int]]:
    """Each block's type and byte order, its first byte, and the end of its body."""
    at, order = 0, "<"
    while at < len(data):
        if at + 12 > len(data):
            raise _DamageError(at, None)
        if data.startswith(_SECTION, at) and not (order := _ORDERS.get(data[at + 8 : at + 12], "")):
            raise _DamageError(at, "a section has no byte order")
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if size < 12 or size % 4 or size > 2 * _LONGEST:
            raise _DamageError(at, f"a block of {size:,} bytes")
        if (end := at + size) > len(data):
            raise _DamageError(at, None)
        if data[end - 4 : end] != data[at + 4 : at + 8]:
            raise _DamageError(at, "a block's two lengths differ")
        yield kind, order, at, end - 4
        at = end


def _pcapng(data: bytes) -> Iterator[CapturedPacket]:
    interfaces: list[_Interface] = []
    for kind, order, at, end in _blocks(data):
        if kind in (_PACKET, _OLD_PACKET):
            if (start := at + 28) > end:
                raise _DamageError(at, "a packet's block is too short")
            layout = f"{order}{'I' if kind == _PACKET else 'H2x'}4I"
            index, high, low, captured, length = struct.unpack_from(layout, data, at + 8)
            _check_lengths(at, captured, length)
            if start + captured > end:
                raise _DamageError(at, "a packet is longer than its block")
            if index >= len(interfaces):
                raise _DamageError(at, f"interface {index} was never described")
            link_type, ticks, offset = interfaces[index]
            nanoseconds = (high << 32 | low) * 10**9 // ticks + offset * 10**9
            if not 0 <= nanoseconds < 10**9 << 32:
                raise _DamageError(at, "its time is not between 1970 and 2106")
            yield CapturedPacket(nanoseconds, length, link_type, start, start + captured)
        elif kind == _INTERFACE:
            interfaces.append(_interface(data, order, at, end))
        elif kind == _SIMPLE_PACKET:
            raise _DamageError(at, "this packet was recorded without its time")
        elif data.startswith(_SECTION, at):
            interfaces = []


def _interface(data: bytes, order: str, block: int, end: int) -> _Interface:
    if (at := block + 16) > end:
        raise _DamageError(block, "an interface's block is too short")
    ticks, offset = 10**6, 0
    while at < end:
        code, size = struct.unpack_from(f"{order}HH", data, at)
        if at + 4 + size > end:
            raise _DamageError(at, "an option is longer than its block")
        if (code, size) == (_RESOLUTION, 1):
            is_binary, power = divmod(data[at + 4], 128)
            ticks = (2 if is_binary else 10) ** power
        elif (code, size) == (_OFFSET, 8):
            (offset,) = struct.unpack_from(f"{order}q", data, at + 4)
        at += 4 + size + -size % 4
    return _Interface(struct.unpack_from(f"{order}H", data, block + 8)[0], ticks, offset)
