"""A capture as a table: each packet's time and length, and the fields in its frame's headers.

Decoding a frame with dpkt is slow, and most packets belong to a few flows. So the fields of a flow
are remembered, under the bytes of the header that decide them. A frame that cannot be decoded is
still a packet, with its time and length and with empty fields.
"""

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

_FIELDS = ("source", "destination", "protocol", "application", "port", "dscp")

# The link types that are decoded, by their numbers in a capture.
_ETHERNET = 1
_COOKED = {113: (14, 16), 276: (0, 20)}
"""Linux's captures on "any" interface: where the EtherType is, and where the payload starts."""
_IP_STARTS = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0}
"""Loopback and raw IP: where the IP header starts."""
_PPP = (9, 50)

_VLAN_TAGS = (0x8100, 0x88A8, 0x9100)
_LONGEST_802_3 = 1500
"""Up to this, what stands in the place of an EtherType is a length, as in IEEE 802.3."""

_HEADERS = 256
"""The bytes of a frame that are decoded."""
_REMEMBERED = 50_000
"""The flows whose fields are kept."""
_UNKNOWN = ("",) * len(_FIELDS)


def capture_sheet(data: bytes, path: Path) -> Sheet:
    """Open a capture as a sheet, with a row for each packet."""
    # Damage is looked for first, as walking the records is quick and decoding them is not.
    deque(read_packets(data, path), maxlen=0)
    header = ["time (s)", "length", *_FIELDS]
    return Sheet(header, header_row=0, rows=_rows(data, path), item="packet")


def _rows(data: bytes, path: Path) -> Iterator[list[str]]:
    """Give each packet's row, and at the end note the link types that were not decoded."""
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
    """Pick the bytes that decide the fields of an Ethernet frame, or none if it is unusual.

    The usual frame is TCP or UDP in IPv4, with no VLAN tag and no IP options.
    """
    is_plain_ipv4 = frame[12:15] == b"\x08\x00\x45" and len(frame) >= 54
    if not is_plain_ipv4 or frame[16:18] == b"\0\0":  # Offloading leaves the length at 0.
        return b""
    # DSCP and length; the fragment's offset; the protocol; both addresses and both ports.
    common = frame[15:18] + frame[20:22] + frame[23:24] + frame[26:38]
    if frame[23] == dpkt.ip.IP_PROTO_TCP:
        return common + frame[46:47]  # Its header's length tells whether there is a payload.
    return common if frame[23] == dpkt.ip.IP_PROTO_UDP else b""


def _decode(frame: bytes, link_type: int) -> tuple[str, ...] | None:
    """Give a frame's _FIELDS, or None for a kind of link that is not known."""
    if link_type == _ETHERNET:
        return _ethernet(frame, has_addresses=True)
    if link_type in _COOKED:
        type_at, start = _COOKED[link_type]
        as_ethernet = bytes(12) + frame[type_at : type_at + 2] + frame[start:]
        return _ethernet(as_ethernet, has_addresses=False)
    if link_type in _IP_STARTS:
        return _ip(frame[_IP_STARTS[link_type] :])
    if link_type in _PPP:
        frame = frame.removeprefix(b"\xff\x03")
        is_ip = frame[:2] in (b"\0\x21", b"\0\x57")
        return _ip(frame[2:]) if is_ip else ("", "", "PPP", "PPP", "", "")
    return None


def _ethernet(frame: bytes, *, has_addresses: bool) -> tuple[str, ...]:
    """Give the _FIELDS of an Ethernet frame: those of its IP packet, if it holds one."""
    at = 12
    while (ethertype := int.from_bytes(frame[at : at + 2])) in _VLAN_TAGS:
        at += 4
    payload = frame[at + 2 :]
    if ethertype in (dpkt.ethernet.ETH_TYPE_IP, dpkt.ethernet.ETH_TYPE_IP6):
        return _ip(payload)
    if ethertype <= _LONGEST_802_3:
        name = "STP" if payload.startswith(b"\x42\x42") else "LLC"
    else:
        name = protocols.BY_ETHERTYPE.get(ethertype, f"0x{ethertype:04x}")
    destination = frame[:6].hex(":") if has_addresses else ""
    source = frame[6:12].hex(":") if has_addresses else ""
    return source, destination, name, name, "", ""


def _ip(packet: bytes) -> tuple[str, ...]:
    """Give the _FIELDS of an IPv4 or IPv6 packet. Only its first fragment has ports."""
    ip: Any
    if packet[0] >> 4 == 4:
        ip = dpkt.ip.IP(packet)
        family = socket.AF_INET
        traffic_class = ip.tos
        segment_start = 4 * ip.hl
        size = ip.len
        is_first = not ip.offset
    else:
        ip = dpkt.ip6.IP6(packet)
        family = socket.AF_INET6
        traffic_class = ip.fc
        segment_start = 40 + sum(header.length for header in ip.all_extension_headers)
        size = ip.plen and 40 + ip.plen
        fragment = ip.extension_hdrs.get(dpkt.ip.IP_PROTO_FRAGMENT)
        is_first = not (fragment and fragment.frag_off)
    size = size or len(packet)  # Offloading leaves the size at 0.

    number = getattr(ip, "p", dpkt.ip.IP_PROTO_ESP)  # What follows ESP's header is encrypted.
    protocol = protocols.BY_IP_NUMBER.get(number, f"IP protocol {number}")
    application = protocol
    port = ""
    segment = packet[segment_start:]
    # Read from the bytes, as dpkt gives no ports of a header that the capture has cut.
    if protocol in ("TCP", "UDP", "SCTP") and is_first and len(segment) >= 4:
        ports = struct.unpack_from("!HH", segment)
        header_bytes = 8
        if protocol == "TCP":
            words = int.from_bytes(segment[12:13]) >> 4
            header_bytes = 4 * (words or 5)
        has_payload = size > segment_start + header_bytes
        application = protocols.application(protocol, ports, has_payload)
        port = str(ports[1])

    source = socket.inet_ntop(family, ip.src)
    destination = socket.inet_ntop(family, ip.dst)
    dscp = traffic_class >> 2
    return source, destination, protocol, application, port, str(dscp)
