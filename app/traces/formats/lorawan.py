"""Logs of LoRaWAN: a network server's uplinks, or what a gateway's packet forwarder sent it.

A server logs the application's payload, which on the air has 13 bytes more: 1 of MHDR, 7 of FHDR,
1 of FPort and 4 of MIC. A gateway logs the whole frame, as `phyPayload` or under `rxpk`.
"""

import re

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.tables.headers import Column
from m2msched.traces.account import Omission, SizeMeaning
from m2msched.traces.columns import PAYLOADS, names_in, spelled
from m2msched.traces.duplicates import DuplicateFinder
from m2msched.traces.formats.frames import DOWNLINK
from m2msched.traces.formats.plain import TraceFormat
from m2msched.traces.trace_table import TraceTable

HEADER = 13

_MARKS = names_in("f_port f_cnt dev_eui dev_addr frm_payload phy_payload payload_raw rxpk.data")
_FRAMES = names_in("phy_payload rxpk.data raw_payload raw_packet")
"""These hold the whole frame."""
_DEVICES = names_in("dev_eui dev_addr device_id dev_id")
_COUNTERS = names_in("f_cnt f_cnt_up frame_counter counter")
_DOWNLINK_KEYS = (
    "txpk.data",
    *(f"downlink_{event}.f_port" for event in ("queued", "sent", "ack", "nack", "message")),
    "downlink_failed.downlink.f_port",
    "downlink_id",
)
_TYPES = names_in("m_type message_type type")
_DOWN_TYPE = re.compile(r"(?i).*down(?:link)?|join_?accept")
_DOWN_TOPIC = re.compile(r".*/(?:down(?:/\w+)?|tx|txack)")
_STATUS = Omission("status", "a gateway's own status")
_HEARD_WITHIN = 0.9
"""The seconds between two gateways' records of one frame. A device repeats it only later."""


class LorawanLog(TraceFormat):
    """A table with a key that only LoRaWAN has."""

    kind = "a LoRaWAN log"
    keys = (
        *(*_MARKS, *_FRAMES, *_DEVICES, *_COUNTERS, *_DOWNLINK_KEYS, *_TYPES),
        *("rxpk.freq", "rxpk.tmst", "stat.rxnb"),
    )

    def fits(self, source: TraceTable) -> bool:
        return source.anywhere(*_MARKS) is not None

    def packets(self, source: TraceTable) -> TraceTable:
        is_down = np.zeros(len(source.table), np.bool_)
        for key in _DOWNLINK_KEYS:
            is_down |= source.is_filled(source.anywhere(key))
        for column, pattern in (
            (source.anywhere("m_type") or source.outer(*_TYPES), _DOWN_TYPE),
            (source.outer("topic"), _DOWN_TOPIC),
        ):
            if column:
                cells = source.cells(column)
                is_down |= np.isin(cells, list(filter(pattern.fullmatch, set(cells.tolist()))))
        source = source.without(is_down, DOWNLINK)
        if frames := source.anywhere("rxpk.data", "rxpk.size"):
            is_status = source.is_filled(source.anywhere("stat.rxnb", "stat.time"))
            source = source.without(is_status & ~source.is_filled(frames), _STATUS)
        return source

    def preferred(self, source: TraceTable, role: str) -> tuple[str, ...]:
        if source.table.item != "record":
            return ()
        if role == "class":
            return ("f_port", "port")
        if role == "time":
            return ("rxpk.time",)
        # The length of the MQTT message that brought the record is not that of the packet.
        if role == "size" and source.outer("topic") and not source.outer("size"):
            return ("rxpk.size", *(name for name in PAYLOADS if name != "payload"))
        return ()

    def time_unit(self, source: TraceTable, column: Column) -> str:
        return "us" if spelled(source.name(column)).endswith("tmst") else ""

    def copies(self, source: TraceTable, rows: Ints, elapsed: Floats) -> Flags | None:
        """Flag the further gateways' records of a frame, where each has a record of its own."""
        if frame := source.anywhere(*_FRAMES):
            needed = [frame]
            telling = [source.anywhere("rxpk.freq")]
        else:
            device, counter = source.anywhere(*_DEVICES), source.anywhere(*_COUNTERS)
            if not (device and counter):
                return None
            needed = [device, counter]
            telling = [source.anywhere(*PAYLOADS), source.anywhere("f_port")]
        parts = [source.cells(each) for each in [*needed, *telling] if each]
        # One gateway hears a frame once. Where none is named, each record is one gateway's.
        gateway = source.anywhere("gateway", "gateway_id", "gateway_name")
        vantages = source.cells(gateway) if gateway else source.table.row_numbers

        finder = DuplicateFinder(_HEARD_WITHIN)
        for row in map(int, rows):
            identity = tuple(cells[row] for cells in parts)
            if all(identity[: len(needed)]):
                finder.add(row, elapsed[row], identity, vantages[row])
        return finder.copies(len(elapsed))

    def sizes(self, source: TraceTable, column: Column, size: Floats) -> SizeMeaning | None:
        if source.is_named(column, *_FRAMES, "rxpk.size"):
            return SizeMeaning("link", "A size is that of the whole LoRaWAN frame.")
        is_payload = source.is_named(column, *PAYLOADS, "payload_size", "payload_length")
        if not is_payload:
            return None
        # Some servers leave out the key of a payload that is empty.
        size[np.isnan(size) & source.is_filled(source.anywhere(*_COUNTERS))] = 0
        return SizeMeaning(
            "payload",
            "A size is that of the application's payload.",
            header=HEADER,
            header_name="LoRaWAN's header",
            is_header_sure=True,
        )
