"""The packets of a pcap or pcapng file.

A pcap file is one header and then a record for each packet. A pcapng file is a series of blocks,
each with its type and with its length at both ends. A section block sets the byte order, interface
blocks give each link's type and the resolution of its clock, and packet blocks refer to those.

dpkt's own readers drop the length on the wire, round times to a float, know one interface only and
pass over a file's cut end. So the records are walked here.
"""

import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from m2msched.core.errors import InputError
from m2msched.tables.table import NoRows
from m2msched.text import limits
from m2msched.text.notes import note

_NANOSECONDS = 10**9

_PCAP = {0xA1B2C3D4: (1000, 16), 0xA1B23C4D: (1, 16), 0xA1B2CD34: (1000, 24)}
"""For each magic number, the nanoseconds in a tick and the bytes in a record's header."""
_PCAP_STARTS = {
    struct.pack(f"{order}I", magic): (order, tick, header)
    for magic, (tick, header) in _PCAP.items()
    for order in "<>"
}
"""The same for each way in which a file can start, with the byte order that this shows."""
_PCAP_HEADER_BYTES = 24

# The types of pcapng's blocks. That of a section reads the same in both byte orders.
_SECTION = b"\n\r\r\n"
_INTERFACE = 1
_OLD_PACKET = 2
_SIMPLE_PACKET = 3
_STATISTICS = 5
_PACKET = 6

# The codes of an interface's options.
_RESOLUTION = 9
_OFFSET = 14

# The codes of the options of its statistics.
_DROPS = (5, 7)
"""The packets that the interface dropped, and those that the system did."""

_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
"""A section's byte order, by how it writes its magic number."""
_EMPTY_BLOCK_BYTES = 12
_INTERFACE_HEADER_BYTES = 16
_STATISTICS_HEADER_BYTES = 20
_PACKET_HEADER_BYTES = 28

_LONGEST = 1 << 27
"""No link has longer frames."""


class CapturedPacket(NamedTuple):
    """One record of a capture."""

    nanoseconds: int
    length: int
    """The bytes on the wire, which may be more than were captured."""
    link_type: int
    interface: int
    start: int
    end: int
    """The captured frame lies between these bytes of the file."""


class _Interface(NamedTuple):
    """A link on which a pcapng file's packets were captured, and its clock."""

    link_type: int
    ticks: int
    """The clock's ticks in a second."""
    offset: int
    """The seconds to add to each packet's time."""


class _DamageError(Exception):
    """The byte at which a file goes wrong, and how; or None, if it is cut short there."""


def is_capture(data: bytes) -> bool:
    """Tell whether a file is pcap or pcapng. Text too may start with pcapng's line ends."""
    return data[:4] in _PCAP_STARTS or (data.startswith(_SECTION) and b"\0" in data[4:8])


class CaptureFile:
    """A capture that is whole and holds packets.

    Opening it walks all its records, which is quick, so that damage shows before any is decoded.
    """

    def __init__(self, data: bytes, path: Path) -> None:
        self.data = data
        self.path = path
        self.interfaces = 1
        self._drops: dict[tuple[int, int], int] = {}
        """The latest count of each section's interfaces."""

        count = 0
        first, last = math.inf, -math.inf
        for packet in self.packets():
            count += 1
            first = min(first, packet.nanoseconds)
            last = max(last, packet.nanoseconds)
        self.span = first, last
        """The times of its earliest and its latest packet."""
        self._note_drops(recorded=count)

    def packets(self) -> Iterator[CapturedPacket]:
        """Give the packets in the file's order, and refuse it where it is damaged or cut."""
        path = self.path
        count = 0
        try:
            for packet in self._pcapng() if self.data.startswith(_SECTION) else _pcap(self.data):
                count += 1
                if count > limits.TABLE_ROWS:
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
            raise NoRows(f"{path}: this capture holds no packets. Record it again.")

    def _note_drops(self, recorded: int) -> None:
        """Note the packets that the recorder says it lost."""
        if dropped := sum(self._drops.values()):
            note(
                f"{self.path}: the recorder dropped {dropped:,} of {dropped + recorded:,} "
                "packets, so the real traffic was heavier. Record again with a larger buffer (-B), "
                "or with only the start of each packet (-s 128)."
            )

    def _pcapng(self) -> Iterator[CapturedPacket]:
        """Give the packets of a pcapng file. Blocks of other types are passed over."""
        data = self.data
        interfaces: list[_Interface] = []
        section = 0
        for kind, order, at, end in _blocks(data):
            if kind in (_PACKET, _OLD_PACKET):
                yield _packet(data, kind, order, at, end, interfaces)
            elif kind == _INTERFACE:
                interfaces.append(_interface(data, order, at, end))
                self.interfaces = max(self.interfaces, len(interfaces))
            elif kind == _STATISTICS and at + _STATISTICS_HEADER_BYTES <= end:
                (index,) = struct.unpack_from(f"{order}I", data, at + 8)
                options = _options(data, order, at + _STATISTICS_HEADER_BYTES, end)
                counts = [value for code, value in options if code in _DROPS and len(value) == 8]
                # A count that is not known is written as -1.
                drops = (max(struct.unpack(f"{order}q", count)[0], 0) for count in counts)
                self._drops[section, index] = sum(drops)
            elif kind == _SIMPLE_PACKET:
                raise InputError(
                    f"{self.path}: this capture is whole, but has no times: it holds pcapng's "
                    "simple packet blocks. Record it again, as with dumpcap or tcpdump."
                )
            elif data.startswith(_SECTION, at):
                interfaces = []  # Each section numbers its own.
                section = at


def _check_lengths(at: int, captured: int, length: int) -> None:
    """Refuse a record whose lengths no real packet has."""
    if max(captured, length) > _LONGEST or (captured and not length):
        raise _DamageError(at, f"{captured:,} bytes captured of a frame of {length:,}")


def _pcap(data: bytes) -> Iterator[CapturedPacket]:
    """Give the packets of a pcap file."""
    order, tick, record_header_bytes = _PCAP_STARTS[data[:4]]
    if len(data) < _PCAP_HEADER_BYTES:
        raise _DamageError(0, None)
    version, link_type = struct.unpack_from(f"{order}H14xI", data, 4)
    if version != 2:
        raise _DamageError(4, f"there is no version {version} of pcap")
    link_type &= 0xFFFF  # The upper half tells of checksums.

    read_record = struct.Struct(f"{order}4I").unpack_from
    at = _PCAP_HEADER_BYTES
    while at < len(data):
        start = at + record_header_bytes
        if start > len(data):
            raise _DamageError(at, None)
        seconds, ticks, captured, length = read_record(data, at)
        _check_lengths(at, captured, length)
        if ticks * tick > _NANOSECONDS:  # Some writers round up to a whole second.
            raise _DamageError(at, "its time has a fraction of more than a second")
        if not (seconds or ticks or length):
            raise _DamageError(at, "there are only zeros here")
        end = start + captured
        if end > len(data):
            raise _DamageError(at, None)
        yield CapturedPacket(
            seconds * _NANOSECONDS + ticks * tick, length, link_type, 0, start, end
        )
        at = end


def _blocks(data: bytes) -> Iterator[tuple[int, str, int, int]]:
    """Walk a pcapng file. Give each block's type, byte order, first byte, and its body's end."""
    at = 0
    order = "<"
    while at < len(data):
        if at + _EMPTY_BLOCK_BYTES > len(data):
            raise _DamageError(at, None)
        if data.startswith(_SECTION, at):
            order = _ORDERS.get(data[at + 8 : at + 12], "")
            if not order:
                raise _DamageError(at, "a section has no byte order")
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if size < _EMPTY_BLOCK_BYTES or size % 4 or size > 2 * _LONGEST:
            raise _DamageError(at, f"a block of {size:,} bytes")
        end = at + size
        if end > len(data):
            raise _DamageError(at, None)
        if data[end - 4 : end] != data[at + 4 : at + 8]:
            raise _DamageError(at, "a block's two lengths differ")
        yield kind, order, at, end - 4
        at = end


def _packet(
    data: bytes, kind: int, order: str, at: int, end: int, interfaces: list[_Interface]
) -> CapturedPacket:
    """Read the packet block that starts `at` this byte."""
    start = at + _PACKET_HEADER_BYTES
    if start > end:
        raise _DamageError(at, "a packet's block is too short")
    layout = f"{order}{'I' if kind == _PACKET else 'H2x'}4I"
    index, high, low, captured, length = struct.unpack_from(layout, data, at + 8)
    _check_lengths(at, captured, length)
    if start + captured > end:
        raise _DamageError(at, "a packet is longer than its block")
    if index >= len(interfaces):
        raise _DamageError(at, f"interface {index} was never described")
    link_type, ticks, offset = interfaces[index]
    nanoseconds = (high << 32 | low) * _NANOSECONDS // ticks + offset * _NANOSECONDS
    if not 0 <= nanoseconds < 2**32 * _NANOSECONDS:
        raise _DamageError(at, "its time is not between 1970 and 2106")
    return CapturedPacket(nanoseconds, length, link_type, index, start, start + captured)


def _interface(data: bytes, order: str, block: int, end: int) -> _Interface:
    """Read the interface block that starts at the byte `block`, with the options of its clock."""
    at = block + _INTERFACE_HEADER_BYTES
    if at > end:
        raise _DamageError(block, "an interface's block is too short")
    (link_type,) = struct.unpack_from(f"{order}H", data, block + 8)
    ticks = 10**6
    offset = 0
    for code, value in _options(data, order, at, end):
        if code == _RESOLUTION and len(value) == 1:
            is_binary, power = divmod(value[0], 128)
            ticks = (2 if is_binary else 10) ** power
        elif code == _OFFSET and len(value) == 8:
            (offset,) = struct.unpack(f"{order}q", value)
    return _Interface(link_type, ticks, offset)


def _options(data: bytes, order: str, at: int, end: int) -> Iterator[tuple[int, bytes]]:
    """Give the code and the value of each option that lies between these bytes."""
    while at < end:
        code, size = struct.unpack_from(f"{order}HH", data, at)
        value = at + 4
        if value + size > end:
            raise _DamageError(at, "an option is longer than its block")
        yield code, data[value : value + size]
        padding = -size % 4
        at = value + size + padding
