"""A capture as a table: each packet's time and length, and the fields in its frame's headers."""

import socket
import struct
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dpkt

from m2msched.tables.sheets import Sheet
from m2msched.text.notes import note
from m2msched.traces import protocols
from m2msched.traces.captures import read_packets

FIELDS = ("source", "destination", "protocol", "application", "port", "dscp")

_ETHERNET = 1
_COOKED = {113: (14, 16), 276: (0, 20)}
"""Linux's captures on "any" interface: where the EtherType is, and where the payload starts."""
_IP_STARTS = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0}
"""Loopback and raw IP."""
_PPP = (9, 50)
_HEADERS = 256
"""The bytes of a frame that are decoded."""
_REMEMBERED = 50_000
_UNKNOWN = ("",) * len(FIELDS)


def capture_sheet(data: bytes, path: Path) -> Sheet:
    """A row for each packet. Damage is looked for first, as decoding takes longer."""
    deque(read_packets(data, path), maxlen=0)
    return Sheet(["time (s)", "length", *FIELDS], 0, _rows(data, path), item="packet")


def _rows(data: bytes, path: Path) -> Iterator[list[str]]:
    known: dict[bytes, tuple[str, ...]] = {}
    undecoded = set()
    for nanoseconds, length, link_type, start, end in read_packets(data, path):
        frame = data[start : min(end, start + _HEADERS)]
        flow = _flow(frame) if link_type == _ETHERNET else b""
        if not (fields := known.get(flow)):
            try:
                fields = _decode(frame, link_type)
            except Exception:  # dpkt raises whatever its parsers meet. The packet still counts.
                fields = _UNKNOWN
            if fields is None:
                undecoded.add(link_type)
            elif flow and len(known) < _REMEMBERED:
                known[flow] = fields
        time = f"{nanoseconds // 10**9}.{nanoseconds % 10**9:09}"
        yield [time, str(length), *(fields or _UNKNOWN)]
    for link_type in sorted(undecoded):
        note(
            f"{path}: frames of link type {link_type} give only their times and lengths. For "
            "addresses and protocols, export the capture from Wireshark as CSV."
        )


def _flow(frame: bytes) -> bytes:
    """All that decides the fields of TCP or UDP in plain IPv4, so that they are decoded once."""
    if frame[12:15] != b"\x08\x00\x45" or len(frame) < 54 or frame[16:18] == b"\0\0":
        return b""
    common = frame[15:18] + frame[20:22] + frame[23:24] + frame[26:38]
    return {6: common + frame[46:47], 17: common}.get(frame[23], b"")


def _decode(frame: bytes, link_type: int) -> tuple[str, ...] | None:
    """A frame's FIELDS, or None for a kind of link that is not known."""
    if link_type in _IP_STARTS:
        return _ip(frame[_IP_STARTS[link_type] :])
    if link_type in _PPP:
        frame = frame.removeprefix(b"\xff\x03")
        is_ip = frame[:2] in (b"\0\x21", b"\0\x57")
        return _ip(frame[2:]) if is_ip else ("", "", "PPP", "PPP", "", "")
    if link_type in _COOKED:
        at, start = _COOKED[link_type]
        frame = bytes(12) + frame[at : at + 2] + frame[start:]
    elif link_type != _ETHERNET:
        return None
    at = 12
    while (kind := int.from_bytes(frame[at : at + 2])) in (0x8100, 0x88A8, 0x9100):  # VLAN tags.
        at += 4
    if kind in (dpkt.ethernet.ETH_TYPE_IP, dpkt.ethernet.ETH_TYPE_IP6):
        return _ip(frame[at + 2 :])
    if kind <= 1500:  # A length, as IEEE 802.3 has in place of a type.
        name = "STP" if frame[at + 2 : at + 4] == b"\x42\x42" else "LLC"
    else:
        name = protocols.BY_ETHERTYPE.get(kind, f"0x{kind:04x}")
    source, destination = (
        address.hex(":") if link_type == _ETHERNET else "" for address in (frame[6:12], frame[:6])
    )
    return source, destination, name, name, "", ""


def _ip(packet: bytes) -> tuple[str, ...]:
    ip: Any
    if packet[0] >> 4 == 4:
        ip, family = dpkt.ip.IP(packet), socket.AF_INET
        marks, start, size, is_first = ip.tos, 4 * ip.hl, ip.len, not ip.offset
    else:
        ip, family = dpkt.ip6.IP6(packet), socket.AF_INET6
        start = 40 + sum(header.length for header in ip.all_extension_headers)
        fragment = ip.extension_hdrs.get(dpkt.ip.IP_PROTO_FRAGMENT)
        marks, size, is_first = (
            ip.fc,
            ip.plen and 40 + ip.plen,
            not (fragment and fragment.frag_off),
        )
    number = getattr(ip, "p", dpkt.ip.IP_PROTO_ESP)  # What follows ESP's header is encrypted.
    protocol = application = protocols.BY_IP_NUMBER.get(number, f"IP protocol {number}")
    port, segment = "", packet[start:]
    # Read from the bytes, as dpkt gives no ports of a header that the capture has cut.
    if protocol in ("TCP", "UDP", "SCTP") and is_first and len(segment) >= 4:
        ports = struct.unpack_from("!HH", segment)
        header = 4 * (int.from_bytes(segment[12:13]) >> 4 or 5) if protocol == "TCP" else 8
        has_payload = (size or len(packet)) > start + header  # Offloading leaves the size at 0.
        port, application = str(ports[1]), protocols.application(protocol, ports, has_payload)
    source, destination = (socket.inet_ntop(family, address) for address in (ip.src, ip.dst))
    return source, destination, protocol, application, port, str(marks >> 2)
