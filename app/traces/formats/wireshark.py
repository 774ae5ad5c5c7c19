"""Captures, and their exports by Wireshark and tshark.

tshark's export has a column for each field of each header, whether it came as JSON or as a table.
Each row is turned into the `Frame` that `dissection` would have made of its bytes, so the export
gives the same classes, sizes and copies as the capture, as far as it has the fields.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.dtypes import StringDType

from m2msched.core.arrays import Floats
from m2msched.tables.headers import Column
from m2msched.text.notes import note
from m2msched.text.problems import quoted
from m2msched.traces.account import SizeMeaning
from m2msched.traces.columns import names_in, spelled
from m2msched.traces.formats import protocols
from m2msched.traces.formats.frames import (
    ETHERNET_HEADER,
    Frame,
    FrameFields,
    FrameSurvey,
    Vantage,
    are_side_by_side,
    link_sizes,
)
from m2msched.traces.formats.plain import TraceFormat, Unread
from m2msched.traces.trace_table import TraceTable

_CAPTURE = "Give the capture itself."


class Capture(TraceFormat):
    """A pcap or pcapng file, whose frames `dissection` has already put right."""

    kind = "a capture"
    unread: ClassVar = {
        r"(?s).{0,600}<(?:pdml|psml)": Unread("Wireshark's XML", _CAPTURE),
        r"[\d:.]+ (?:IP6?|ARP,) ": Unread(
            "tcpdump's text", "Record a capture, with tcpdump -w FILE."
        ),
        r"No\. +Time +Source| *\d+ +[\d.]+ +\S+ +(?:→|->) ": Unread(
            "Wireshark's plain text", _CAPTURE
        ),
    }

    def fits(self, source: TraceTable) -> bool:
        return source.table.item == "packet"

    def sizes(self, source: TraceTable, column: Column, size: Floats) -> SizeMeaning | None:
        return link_sizes(source.book) if source.name(column) == "length" else None


class PacketList(TraceFormat):
    """Wireshark's list of packets, exported as CSV."""

    kind = "Wireshark's list of packets"

    def fits(self, source: TraceTable) -> bool:
        is_list = all(map(source.outer, ("source", "destination", "protocol", "length")))
        return is_list and not source.outer("departure")

    def sizes(self, source: TraceTable, column: Column, size: Floats) -> SizeMeaning | None:
        if not source.is_named(column, "length"):
            return None
        return SizeMeaning("link", "A size is the frame's recorded length, with all its headers.")


_Fields: TypeAlias = Callable[[str], str]
"""Gives a row's value of one of tshark's fields, that of the outermost header; or ""."""

_LAYERS = names_in("frame.protocols ip.proto ipv6.nxt")
_INTERFACE = names_in("frame.interface_id sll.pkttype sll.ifindex sll.src.eth")
_LINK_HEADER = names_in("eth.src eth.dst vlan.id")
_SNIFFERS = names_in(
    "loratap.header_length radiotap.length ppi.length wpan-tap.length prism.msglen wlancap.length"
)
_NEXT_HEADERS = names_in(
    "ipv6.nxt ipv6.hopopts.nxt ipv6.routing.nxt ipv6.dstopts.nxt ipv6.fraghdr.nxt"
)
_EXTENSIONS = ("0", "43", "44", "60")
_BODY = names_in("tcp.seq_raw tcp.ack_raw tcp.flags icmp.checksum icmpv6.checksum esp.sequence")
"""Beside the payload, these tell one packet from another."""
_ARP = names_in("arp.opcode arp.src.proto_ipv4 arp.dst.proto_ipv4")
_OTHER_FIELDS = names_in(
    "frame.time_epoch frame.time_relative frame.len eth.type eth.len vlan.etype vlan.len llc.type "
    "sll.etype sll.hatype null.family ip.src ip.dst ip.len ip.id ip.ttl ip.flags.mf ip.frag_offset "
    "ip.dsfield.dscp ipv6.src ipv6.dst ipv6.plen ipv6.hlim ipv6.tclass.dscp ipv6.fraghdr.ident "
    "ipv6.fraghdr.offset tcp.srcport tcp.dstport tcp.len tcp.payload udp.srcport udp.dstport "
    "udp.length udp.payload sctp.srcport sctp.dstport data.data lorawan.mhdr.mtype"
)
_BY_LAYER = {
    **{name.lower(): name for name in protocols.BY_IP_NUMBER.values()},
    **{name.lower(): name for name in (*protocols.BY_ETHERTYPE.values(), "STP", "LoRaWAN")},
    "sv": protocols.BY_ETHERTYPE[0x88BA],
    "ptp": protocols.BY_ETHERTYPE[0x88F7],
    "pn_rt": protocols.BY_ETHERTYPE[0x8892],
    "ecatf": protocols.BY_ETHERTYPE[0x88A4],
    "epl": protocols.BY_ETHERTYPE[0x88AB],
}
"""A protocol's name, by what tshark calls its layer."""
_OPENED = names_in("ethertype vlan ieee8021ad llc pppoes ppp mpls")
"""The layers that `dissection` looks through for IP. Any other is a tunnel, and stays closed."""
_LEFT_OUT_OF = {"tcp.len": 40, "udp.length": 20, "ipv6.plen": 40}
"""The lengths that leave out headers, and the fewest bytes of those."""
_COMPARED = 3 * 40
"""The characters of a payload by which copies are told."""


class TsharkExport(TraceFormat):
    """A table of tshark's fields: from -T json, -T ek or -T fields."""

    kind = "tshark's export"
    keys = (
        *_LAYERS,
        *_INTERFACE,
        *_LINK_HEADER,
        *_SNIFFERS,
        *_NEXT_HEADERS,
        *_BODY,
        *_ARP,
        *_OTHER_FIELDS,
    )

    def fits(self, source: TraceTable) -> bool:
        names = ("frame.time_epoch", "frame.time_relative", "ip.src", "ip.len", "frame.protocols")
        # Others write frame_len too, so one name must have its dot, or else come from -T ek.
        is_tshark = source.table.item == "record" or any("." in key for key in source.keys)
        return is_tshark and source.outer("frame.len", *names) is not None

    def packets(self, source: TraceTable) -> TraceTable:
        for name in ("ip.len", *_LEFT_OUT_OF):
            if column := source.outer(name):
                _keep_outer_lengths(source, column)
        if source.outer(*_LAYERS) is None:
            return source

        source, side_by_side = _merged_by_time(source)
        survey = FrameSurvey(source.book, side_by_side)
        found = np.array(list(self._surveyed(source, survey)), StringDType())
        cells = source.table.cells
        if length := source.outer("frame.len"):
            cells[:, length.position] = found[:, 0]
        # Wireshark's own column of protocols is taken as it stands.
        given = ("protocol", "application") if source.outer("_ws.col.Protocol") else ()
        added = {
            name: found[:, at]
            for at, name in enumerate(FrameFields._fields, start=1)
            if name not in given and not source.outer(name) and (found[:, at] != "").any()
        }
        source = source.with_columns(added)
        return replace(source, table=survey.corrected(source.table)).unless_empty()

    def _surveyed(self, source: TraceTable, survey: FrameSurvey) -> Iterator[list[str]]:
        """Hand each row's frame to the survey, and give its length on the link and its fields."""
        columns = {name: column for name in self.keys if (column := source.outer(name))}
        source.use(*columns.values())
        positions = {name: column.position for name, column in columns.items()}
        interface = columns.get("frame.interface_id")
        has_several = interface is not None and len(np.unique(source.cells(interface))) > 1
        part_of_row = source.table.part_of_row
        files = [0] * len(source.table) if part_of_row is None else part_of_row.tolist()
        row: list[str] = []

        def field(name: str) -> str:
            return row[positions[name]].partition(",")[0] if name in positions else ""

        for row, file in zip(source.table.rows(), files, strict=True):
            frame = _frame(field)
            time = _seconds(field)
            if time is None:
                frame = frame._replace(content=None)
            cell = row[positions["frame.len"]] if "frame.len" in positions else ""
            length = _whole(cell)
            if length:
                length = survey.length(length, _sniffer_bytes(field))
                cell = str(length)
            vantage = Vantage(
                interface=tuple(map(field, _INTERFACE)),
                link_header=tuple(map(field, _LINK_HEADER)),
                is_gateway=has_several or bool(field("sll.pkttype")),
            )
            yield [cell, *survey.add(frame, time or 0.0, length, vantage, file)]

    def sizes(self, source: TraceTable, column: Column, size: Floats) -> SizeMeaning | None:
        name = spelled(source.name(column))
        if name in ("framelen", "wscollength"):
            return link_sizes(source.book)
        if name == "iplen":
            return SizeMeaning("link", "A size is the IP packet's length, with its headers.")
        for key, header in _LEFT_OUT_OF.items():
            if name == spelled(key):
                return SizeMeaning("payload", f"A size is {key}.", header, "the headers before it")
        return None


def _merged_by_time(source: TraceTable) -> tuple[TraceTable, bool]:
    """Merge the rows of files that were recorded side by side, and say whether they were."""
    table = source.table
    column = source.outer("frame.time_epoch")
    if table.part_of_row is None or column is None:
        return source, False
    try:
        times = source.cells(column).astype(np.float64)
    except ValueError:  # No copies can be told by such times.
        return source, False
    by_file = [times[rows] for rows in table.rows_by_part() if len(rows)]
    if not are_side_by_side((each.min(), each.max()) for each in by_file):
        return source, False
    return replace(source, table=table.only_rows(np.argsort(times, kind="stable"))), True


def _keep_outer_lengths(source: TraceTable, column: Column) -> None:
    """Take the first of a tunnel's lengths, as in 164,128. Only the outermost crosses the link."""
    cells = source.cells(column)
    count = 0
    for row in np.flatnonzero(np.strings.find(cells, ",") > 0).tolist():
        outer, *inner = map(_whole, cells[row].split(","))
        if outer >= 20 or outer > max(inner):  # Unlike 1,500.
            cells[row] = str(outer)
            count += 1
    if count and source.outer("frame.len") is None:
        note(
            f"{source.place}: {quoted(source.name(column))} lists several lengths in {count:,} of "
            "the rows, as for a tunnel. The first is taken, which is the outer packet's."
        )


def _whole(text: str) -> int:
    """Read a number in decimal, or in hexadecimal after 0x. Anything else is 0."""
    if text and len(text) < 20:
        with suppress(ValueError):
            return int(text, 16 if text.startswith("0x") else 10)
    return 0


def _seconds(field: _Fields) -> float | None:
    """Give a row's time, if a field has it as a number. Without it no copies can be told."""
    for name in ("frame.time_epoch", "frame.time_relative"):
        with suppress(ValueError):
            return float(field(name))
    return None


def _sniffer_bytes(field: _Fields) -> int:
    """Count the bytes by which a record is longer than the frame that crossed the link."""
    first_layer = field("frame.protocols").partition(":")[0]
    if first_layer == "sll" and field("sll.hatype"):
        header = 20 if field("sll.ifindex") else 16
        has_ethernet = _whole(field("sll.hatype")) in protocols.ETHERNET_DEVICES
        return header - (ETHERNET_HEADER if has_ethernet else 0)
    if first_layer == "null":
        return 4
    lengths = (name for name in _SNIFFERS if name.startswith(f"{first_layer}."))
    return _whole(field(next(lengths, "")))


@lru_cache(maxsize=1024)
def _outer_layers(layers: str) -> tuple[str, str]:
    """Give the outermost "ip" or "ipv6" in a list such as eth:ip:tcp, and its protocol's name."""
    names = layers.split(":")
    for at, name in enumerate(names):
        if name in ("ip", "ipv6"):
            return name, next((_BY_LAYER[each] for each in names[at:] if each in _BY_LAYER), "")
        if name in _BY_LAYER and name != "ppp":
            return "", _BY_LAYER[name]
        if "ethertype" in names[:at] and name not in _OPENED:
            break
    return "", "PPP" if "ppp" in names else ""


def _frame(field: _Fields) -> Frame:
    """Describe a row's frame."""
    layers = field("frame.protocols")
    version, protocol = _outer_layers(layers)
    if not layers:
        version = "ip" if field("ip.proto") else "ipv6" if field("ipv6.nxt") else ""
    if version:
        return _ip_frame(field, version, protocol or layers.rpartition(":")[2].upper())

    ethertype = field("vlan.etype") or field("eth.type") or field("sll.etype")
    is_802_3 = bool(field("eth.len") or field("vlan.len"))
    if protocol not in ("STP", "LoRaWAN") and (ethertype or is_802_3):
        protocol = protocols.by_ethertype(0 if is_802_3 else _whole(ethertype), is_stp=False)
    protocol = protocol or layers.rpartition(":")[2].upper()
    ends = field("eth.src"), field("eth.dst")
    content = (*map(field, _ARP), field("data.data")[:_COMPARED])
    return Frame(
        FrameFields(*ends, protocol, protocol),
        content=content if any(content) else None,
        ends=ends,
        is_downlink=_whole(field("lorawan.mhdr.mtype")) in protocols.LORAWAN_DOWNLINKS,
    )


def _ip_frame(field: _Fields, version: str, protocol: str) -> Frame:
    """Describe a frame that holds IP. `protocol` stands in where the export lacks its number."""
    if version == "ip":
        kind = field("ip.proto")
        number = _whole(field("ip.id"))
        offset = _whole(field("ip.frag_offset"))
        is_fragment = bool(offset) or field("ip.flags.mf").lower() in ("1", "true")
        datagram = field("ip.id") if is_fragment else ""
        size, hops, dscp = map(field, ("ip.len", "ip.ttl", "ip.dsfield.dscp"))
    else:
        kinds = (kind for kind in map(field, _NEXT_HEADERS) if kind and kind not in _EXTENSIONS)
        kind = next(kinds, "")
        number = 0
        offset = _whole(field("ipv6.fraghdr.offset"))
        datagram = field("ipv6.fraghdr.ident")
        size, hops, dscp = map(field, ("ipv6.plen", "ipv6.hlim", "ipv6.tclass.dscp"))
    if kind.isdecimal():
        protocol = protocols.by_ip_number(_whole(kind))

    application = protocol
    ports = ["", ""]
    layer = protocol.lower()
    payload = (field(f"{layer}.payload") or field("data.data")).replace(":", "")[:_COMPARED]
    if protocol in ("TCP", "UDP", "SCTP"):
        ports = [field(f"{layer}.srcport"), field(f"{layer}.dstport")]
        opening = _bytes(payload[:4]) if protocol != "SCTP" else b""
        if datagram and not offset and not any(ports) and len(payload) >= 8:
            # tshark decodes a datagram at its last fragment, and leaves the first as bytes.
            ports = [str(_whole(f"0x{payload[at : at + 4]}")) for at in (0, 4)]
            opening = b""
        is_empty = field("tcp.len") == "0" if protocol == "TCP" else field("udp.length") == "8"
        if protocol == "TCP" and not field("tcp.len"):
            is_empty = field("frame.protocols").endswith(":tcp")
        numbers = tuple(_whole(port) for port in ports if port)
        application = protocols.application(protocol, numbers, None if is_empty else opening)

    addresses = field(f"{version}.src"), field(f"{version}.dst")
    body = (*map(field, _BODY), payload)
    # In a tunnel these fields are the inner packet's, and may miss what differs in the outer.
    is_told = protocol in ("TCP", "UDP", "ICMP", "ICMPv6", "ESP") or number > 1
    return Frame(
        FrameFields(*addresses, protocol, application, ports[1], dscp),
        content=(kind, size, number, offset, datagram, body) if is_told and any(body) else None,
        ends=(*addresses, *ports),
        hops=hops,
        number=number,
        datagram=(*addresses, kind, datagram) if datagram else None,
    )


def _bytes(digits: str) -> bytes:
    """Read hexadecimal digits. Anything else gives no bytes."""
    try:
        return bytes.fromhex(digits)
    except ValueError:
        return b""
