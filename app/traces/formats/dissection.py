"""A capture as a table: each packet's time and length, and the fields in its frame's headers.

A frame is opened from the outside in: the sniffer's own header, the link's header with any tags,
then IP and its ports. Tunnels are not opened. A frame that cannot be decoded is still a packet,
with its time and length and with empty fields.

dpkt walks IPv6's chain of headers. The rest are read from the bytes, which is ten times as quick,
and also works on a header that the capture has cut.
"""

import heapq
import socket
import struct
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import repeat
from pathlib import Path
from typing import Literal

import dpkt
import numpy as np

from m2msched.core.arrays import Ints
from m2msched.tables.sheets import Sheet
from m2msched.tables.table import Table, gather
from m2msched.text.notes import note
from m2msched.traces.account import AccountBook
from m2msched.traces.formats import protocols
from m2msched.traces.formats.frames import (
    ETHERNET_HEADER,
    Frame,
    FrameFields,
    FrameSurvey,
    Vantage,
    are_side_by_side,
)
from m2msched.traces.formats.pcap import CaptureFile

# The link types, by their numbers in a capture.
_ETHERNET = 1
_COOKED = {113: (14, 2, 16), 276: (0, 8, 20)}
"""Linux's captures of "any": where the EtherType, the kind of device and the payload are."""
_IP_STARTS = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0}
"""Loopback and raw IP: where the IP header starts."""
_PPP = (9, 50)
_LORATAP = 270
_SNIFFERS: dict[int, tuple[slice, Literal["little", "big"]]] = {
    119: (slice(4, 8), "little"),  # Prism
    127: (slice(2, 4), "little"),  # Radiotap
    163: (slice(4, 8), "big"),  # AVS
    192: (slice(2, 4), "little"),  # PPI
    _LORATAP: (slice(2, 4), "big"),
    283: (slice(2, 4), "little"),  # IEEE 802.15.4 TAP
}
"""Radios whose sniffer puts its own header first: where its length is, and in which byte order."""

_VLAN_TAGS = (0x8100, 0x88A8, 0x9100)
_IP_TYPES = (0x0800, 0x86DD)
_MPLS = (0x8847, 0x8848)
_MPLS_IN_PPP = b"\x02\x81"
_PPPOE = 0x8864
_PPPOE_HEADER = 6
_SNAP = b"\xaa\xaa\x03\0\0\0"
"""The LLC header after which an EtherType follows."""

_HEADERS = 256
"""The bytes of a frame that are decoded."""
_COMPARED = 48
"""The bytes after IP's header by which copies are told. A short capture still has them."""
_CHECKSUMS = {"TCP": 16, "UDP": 6, "SCTP": 8}
"""The protocols that have ports, and where their checksums are."""

_read_ipv4 = struct.Struct("!BBHHHBB2x4s4s").unpack_from
_read_ports = struct.Struct("!HH").unpack_from


def capture_table(files: Sequence[CaptureFile], path: Path, book: AccountBook) -> Table:
    """Read captures as one table, with a row for each packet.

    Several are merged by time, since a packet's copy may be in another file.
    """
    survey = FrameSurvey(book, are_side_by_side(file.span for file in files))
    file_of_row = array("q")
    header = ["time (s)", "length", *FrameFields._fields]
    sheet = Sheet(header, header_row=0, rows=_rows(files, survey, file_of_row), item="packet")
    if len(files) == 1:
        table = gather(sheet, files[0].path, columns={}, ignored=())
    else:
        table = gather(sheet, path, columns={}, ignored=())
        table = _numbered_by_file(table, files, np.array(file_of_row))
    book.records += len(table)
    return survey.corrected(table)


def _numbered_by_file(table: Table, files: Sequence[CaptureFile], file_of_row: Ints) -> Table:
    """Have messages name each packet by its own file, and by its number there."""
    table = replace(table, parts=tuple(file.path for file in files), part_of_row=file_of_row)
    for rows in table.rows_by_part():
        table.row_numbers[rows] = np.arange(1, len(rows) + 1)
    return table


def _rows(
    files: Sequence[CaptureFile], survey: FrameSurvey, file_of_row: "array[int]"
) -> Iterator[list[str]]:
    """Give each packet's row and list its file. At the end, note link types that are not known."""
    undecoded: dict[int, Path] = {}
    has_several = any(file.interfaces > 1 for file in files)
    by_file = (zip(file.packets(), repeat(index)) for index, file in enumerate(files))
    for packet, index in heapq.merge(*by_file, key=lambda each: each[0].nanoseconds):
        nanoseconds, length, link_type, interface, start, end = packet
        data = files[index].data[start : min(end, start + _HEADERS)]
        try:
            frame, link_header = _decode(data, link_type)
        except Exception:  # The frame is cut or malformed. The packet still counts.
            frame, link_header = Frame(), b""
        if frame is None:
            undecoded.setdefault(link_type, files[index].path)
            frame = Frame()
        if link_type != _ETHERNET:
            length = survey.length(length, _sniffer_bytes(data, link_type))

        vantage = Vantage(interface, link_header, is_gateway=has_several)
        if link_type in _COOKED:  # Its header tells the interface, and the way through it.
            vantage = Vantage((interface, link_header), link_header, is_gateway=True)
        fields = survey.add(frame, nanoseconds / 1e9, length, vantage, file=index)
        file_of_row.append(index)
        yield [f"{nanoseconds // 10**9}.{nanoseconds % 10**9:09}", str(length), *fields]
    for link_type, path in sorted(undecoded.items()):
        note(
            f"{path}: frames of link type {link_type} give only their times and lengths. For "
            "addresses and protocols, export the capture with tshark -T json."
        )


def _sniffer_bytes(data: bytes, link_type: int) -> int:
    """Count the bytes by which a record is longer than the frame that crossed the link."""
    if link_type in _COOKED:
        _, device_at, start = _COOKED[link_type]
        device = int.from_bytes(data[device_at : device_at + 2])
        return start - (ETHERNET_HEADER if device in protocols.ETHERNET_DEVICES else 0)
    if link_type in _SNIFFERS:
        place, order = _SNIFFERS[link_type]
        return int.from_bytes(data[place], order)
    return _IP_STARTS.get(link_type, 0)


def _decode(data: bytes, link_type: int) -> tuple[Frame | None, bytes]:
    """Give a frame, or None on a kind of link that is not known; and the link's header."""
    if link_type == _ETHERNET:
        return _by_ethertype(data, data[12:14], ETHERNET_HEADER, addresses=data[:12])
    if link_type in _COOKED:
        type_at, _, start = _COOKED[link_type]
        return _by_ethertype(data, data[type_at : type_at + 2], start, addresses=b"")
    if link_type in _IP_STARTS:
        return _ip(data[_IP_STARTS[link_type] :]), b""
    if link_type in _PPP:
        return _ppp(data.removeprefix(b"\xff\x03")), b""
    if link_type == _LORATAP:
        return _lorawan(data), b""
    return None, b""


def _by_ethertype(data: bytes, kind: bytes, at: int, addresses: bytes) -> tuple[Frame, bytes]:
    """Decode a frame whose payload starts `at` this byte, and is of the `kind` that it names."""
    ethertype = int.from_bytes(kind)
    while ethertype in _VLAN_TAGS:
        ethertype = int.from_bytes(data[at + 2 : at + 4])
        at += 4
    if ethertype <= protocols.LONGEST_802_3 and data.startswith(_SNAP, at):
        ethertype = int.from_bytes(data[at + 6 : at + 8])
        at += 8

    if ethertype in _IP_TYPES:
        return _ip(data[at:]), data[:at]
    if ethertype == _PPPOE:
        frame = _ppp(data[at + _PPPOE_HEADER :])
        if frame.content is not None:
            return frame, data[:at]
    if ethertype in _MPLS and (start := _after_labels(data, at)):
        return _ip(data[start:]), data[:start]

    name = protocols.by_ethertype(ethertype, is_stp=data.startswith(b"\x42\x42", at))
    fields = FrameFields(addresses[6:].hex(":"), addresses[:6].hex(":"), name, name)
    return Frame(fields, content=data[at : at + 28], ends=addresses), data[len(addresses) : at]


def _after_labels(data: bytes, at: int) -> int | None:
    """Find where IP starts after the labels of MPLS, which start `at` this byte, if it does."""
    for end in range(at + 4, len(data), 4):
        if data[end - 2] & 1:  # The last label has this bit.
            return end if data[end] >> 4 in (4, 6) else None
    return None


def _ppp(data: bytes) -> Frame:
    """Decode PPP, whose number for IP may be shortened to one byte."""
    data = data.removeprefix(b"\0")
    if data[:1] in (b"\x21", b"\x57"):
        return _ip(data[1:])
    if data.startswith(_MPLS_IN_PPP) and (start := _after_labels(data, len(_MPLS_IN_PPP))):
        return _ip(data[start:])
    return Frame(FrameFields(protocol="PPP", application="PPP"))


def _lorawan(data: bytes) -> Frame:
    """Decode a LoRaTap record. Its own header differs between the gateways that heard a packet."""
    message = data[_sniffer_bytes(data, _LORATAP) :]
    return Frame(
        FrameFields(protocol="LoRaWAN", application="LoRaWAN"),
        is_downlink=message[0] >> 5 in protocols.LORAWAN_DOWNLINKS,
    )


def _ip(packet: bytes) -> Frame:
    """Decode an IPv4 or IPv6 packet. Only its first fragment has ports."""
    if packet[0] >> 4 == 4:
        first, traffic_class, size, number, flags, hops, kind, source, destination = _read_ipv4(
            packet
        )
        family = socket.AF_INET
        start = 4 * (first & 15)
        offset = flags & 0x1FFF
        datagram = number if flags & 0x3FFF else None
    else:
        ip = dpkt.ip6.IP6(packet)
        family = socket.AF_INET6
        source, destination = ip.src, ip.dst
        traffic_class = ip.fc
        start = 40 + sum(header.length for header in ip.all_extension_headers)
        size = ip.plen and 40 + ip.plen
        number = 0
        hops = ip.hlim
        kind = getattr(ip, "p", dpkt.ip.IP_PROTO_ESP)  # What follows ESP's header is encrypted.
        fragment = ip.extension_hdrs.get(dpkt.ip.IP_PROTO_FRAGMENT)
        offset = fragment.frag_off if fragment else 0
        datagram = fragment.id if fragment else None
    size = size or len(packet)  # Offloading leaves the size at 0.

    protocol = application = protocols.by_ip_number(kind)
    port = ""
    segment = packet[start:size]
    ends = source + destination
    compared = segment[:_COMPARED]
    if protocol in _CHECKSUMS and not offset and len(segment) >= 4:
        header_bytes = 8
        if protocol == "TCP":
            header_bytes = 4 * (int.from_bytes(segment[12:13]) >> 4 or 5)
        payload = segment[header_bytes : header_bytes + 2] if size > start + header_bytes else None
        ports = _read_ports(segment)
        application = protocols.application(protocol, ports, payload)
        port = str(ports[1])
        ends += segment[:4]
        checksum = _CHECKSUMS[protocol]
        compared = compared[4:checksum] + compared[checksum + 2 :]

    fields = FrameFields(
        socket.inet_ntop(family, source),
        socket.inet_ntop(family, destination),
        protocol,
        application,
        port,
        str(traffic_class >> 2),
    )
    return Frame(
        fields,
        content=(kind, size, number, offset, datagram, compared),
        ends=ends,
        hops=hops,
        number=number,
        datagram=None if datagram is None else (source, destination, kind, datagram),
    )
