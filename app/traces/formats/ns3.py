"""ns-3's statistics of LTE and NR, which have a row for each transmission."""

from typing import ClassVar

from m2msched.core.arrays import Floats
from m2msched.tables.headers import Column
from m2msched.text.notes import note
from m2msched.text.units import BYTES
from m2msched.traces.account import SizeMeaning
from m2msched.traces.columns import spelled
from m2msched.traces.formats.plain import TraceFormat, Unread
from m2msched.traces.trace_table import TraceTable

_PHY = {"cellid", "imsi", "rnti", "layer", "mcs", "rv", "ndi"}
"""The columns of LTE's physical layer, which alone counts its time in milliseconds."""


class Ns3Statistics(TraceFormat):
    """A table with a cell and a radio's identifier."""

    kind = "ns-3's statistics"
    keys = ("size_tb2",)
    unread: ClassVar = {
        r"(?s).{0,200}<FlowMonitor": Unread(
            "ns-3's FlowMonitor, with totals only", "Use EnablePcap."
        ),
        r"[-+dtr] [\d.e-]+ (?:/NodeList/|ns3::)": Unread(
            "an ASCII trace of ns-3", "Use EnablePcap."
        ),
        r"% start\tend\t": Unread(
            "ns-3's RLC or PDCP statistics, with totals for each interval and no packets",
            "Give UlMacStats.txt or UlTxPhyStats.txt, or use EnablePcap.",
        ),
    }

    def fits(self, source: TraceTable) -> bool:
        return bool(source.outer("rnti") and source.outer("cell_id"))

    def time_unit(self, source: TraceTable, column: Column) -> str:
        if not _PHY.issubset(map(spelled, source.keys)):
            return ""
        note(f"{source.place}: these are ns-3's PHY statistics, so the time is in milliseconds.")
        return "ms"

    def sizes(self, source: TraceTable, column: Column, size: Floats) -> SizeMeaning | None:
        name = spelled(source.name(column))
        # A transmission's two transport blocks are listed apart.
        if name == "sizetb1" and (second := source.outer("size_tb2")):
            size += source.view(second).numbers(source.name(second), BYTES, blank=0.0)
        if name not in ("size", "sizetb1", "tbsize") or source.outer("departure"):
            return None
        return SizeMeaning("link", "A size is that of a transport block, with all its headers.")
