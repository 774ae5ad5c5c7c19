"""Logs of flows and tables of totals, whose records each stand for many packets.

Zeek, Suricata, NetFlow, Argus, CICFlowMeter and Wireshark's conversations all write these. They
have a time and often a size, so they would pass for a trace with a fraction of the traffic. The
packets' own times are lost, so they are refused.
"""

from contextlib import suppress
from typing import ClassVar

import numpy as np

from m2msched.core.errors import InputError
from m2msched.text.formatting import counted
from m2msched.text.notes import note
from m2msched.text.problems import quoted
from m2msched.traces.columns import names_in
from m2msched.traces.formats.plain import TraceFormat, Unread
from m2msched.traces.trace_table import TraceTable

PACKET_COUNTS = names_in(
    "orig_pkts packets pkts frames in_pkts ipkt dPkts tot_pkts total_packets packet_count "
    "pkt_count num_packets n_packets packetDeltaCount packetTotalCount flow.pkts_toserver "
    "network.packets source.packets spkts src_pkts total_fwd_packets total_fwd_packet tot_fwd_pkts "
    "bidirectional_packets tx_packets rx_packets message_count"
)
"""The names of a record's number of packets."""
_DOUBTFUL_COUNTS = names_in("count messages")
"""These may as well be a reading, or a device's counter."""
_ZEEK = "id.orig_h"
REMEDY = "Give a capture of the packets, or describe the traffic in a scenario."


class FlowLog(TraceFormat):
    """A table with a column that counts packets."""

    keys = (*PACKET_COUNTS, *_DOUBTFUL_COUNTS, _ZEEK)
    unread: ClassVar = {
        r"#separator ": Unread("a Zeek log, with connections and no packets", REMEDY)
    }

    def fits(self, source: TraceTable) -> bool:
        return source.book.corrects("totals") and source.outer(*self.keys) is not None

    def packets(self, source: TraceTable) -> TraceTable:
        records = counted(len(source.table), source.table.item)
        overrule = f"If each {source.table.item} is one packet after all, give --keep totals."
        for name in (*PACKET_COUNTS, *_DOUBTFUL_COUNTS):
            column = source.outer(name)
            if column is None or not (total := _total(source.cells(column).tolist())):
                continue
            key = quoted(source.name(column))
            if name in PACKET_COUNTS:
                raise InputError(
                    f"{source.place}: these are flows or totals, not packets: by {key}, its "
                    f"{records} stand for {total:,.0f} packets. {REMEDY} {overrule}"
                )
            note(
                f"{source.place}: each {source.table.item} is taken for one packet. If {key} "
                f"counts packets, they are {total:,.0f}, and this is no trace."
            )
        if source.outer(_ZEEK):
            raise InputError(
                f"{source.place}: this is a Zeek log, of flows and not packets. {REMEDY} {overrule}"
            )
        return source


def _total(cells: list[str]) -> float:
    """Sum a column that counts packets. It is 0 if they are single, or are merely numbered."""
    counts = []
    for cell in cells:
        with suppress(ValueError):
            counts.append(float(cell))
    values = np.nan_to_num(np.array(counts), posinf=0, neginf=0).clip(0, 1e18)
    is_numbering = len(values) > 1 and (np.diff(values) == 1).mean() > 0.9
    return 0.0 if is_numbering or not (values > 1).any() else float(values.sum())
