"""From the frames of a capture to its packets, whether they were decoded here or by tshark.

Both describe each frame as a `Frame`, and hand it to a `FrameSurvey`, which knows what only other
frames can show: that it is a copy, or to which application a fragment belongs. That is why a
capture and tshark's export of it give the same trace.
"""

from array import array
from collections import OrderedDict, defaultdict
from collections.abc import Hashable, Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from m2msched.tables.table import Table
from m2msched.text.formatting import counted
from m2msched.text.notes import note
from m2msched.traces.account import AccountBook, Omission, SizeMeaning
from m2msched.traces.duplicates import SEEN_TWICE, DuplicateFinder

DOWNLINK = Omission("downlink", "marked as downlink", "downlink")
ETHERNET_HEADER = 14

_FORWARDING = 5.0
"""The seconds for which a gateway may hold a packet."""
_MIRRORING = 0.005
"""The seconds between the two frames that a switch's mirror port shows of one."""
_MIRRORED_WITHIN = 64
"""The most frames that come between those two."""
_DATAGRAM_LIFE = 30.0
_MOST_DATAGRAMS = 20_000
_LONGEST_FRAME = 1600
"""Past this, a TCP frame was most likely joined from several by the recording host."""


class FrameFields(NamedTuple):
    """What a frame's headers say. These are the columns that a capture has."""

    source: str = ""
    destination: str = ""
    protocol: str = ""
    application: str = ""
    port: str = ""
    dscp: str = ""


class Frame(NamedTuple):
    """One frame, decoded."""

    fields: FrameFields = FrameFields()
    content: Hashable = None
    """What neither a router nor a NAT changes in it. None if too little is known to tell copies."""
    ends: Hashable = None
    """Its addresses and ports."""
    hops: Hashable = None
    """IP's count of the hops that it has left."""
    number: int = 0
    """IPv4's identification."""
    datagram: Hashable = None
    """For a fragment, what it shares with the others of its datagram."""
    is_downlink: bool = False


class Vantage(NamedTuple):
    """Where a frame was recorded."""

    interface: Hashable
    link_header: Hashable
    is_gateway: bool
    """Whether the capture is of several interfaces, so that it may show both sides of a NAT."""


def are_side_by_side(spans: Iterable[tuple[float, float]]) -> bool:
    """Tell whether files with these first and last times were recorded at once, at several places.

    Otherwise one recorder wrote them, one after another, and what it saw twice was sent twice.
    """
    return any(start < end for (_, end), (start, _) in pairwise(sorted(spans)))


def link_sizes(book: AccountBook) -> SizeMeaning:
    """Say what the lengths of a capture's frames include."""
    words = "A size is the frame's length on the link, with all its headers."
    if book.sniffer_bytes:
        words += (
            f" The recorder's own headers, {book.sniffer_bytes:,} B in all, are taken off; "
            "--keep sizes leaves them on."
        )
    return SizeMeaning("link", words)


class FrameSurvey:
    """Takes a capture's frames in order, and then corrects the table that was made of them."""

    def __init__(self, book: AccountBook, side_by_side: bool = False) -> None:
        """`side_by_side` says that the frames come from files that `are_side_by_side`."""
        self._book = book
        self._side_by_side = side_by_side
        self._rows = 0
        self._finds_copies = book.corrects("duplicates")
        self._forwarded = DuplicateFinder(_FORWARDING)
        self._translated = DuplicateFinder(_FORWARDING)
        self._latest: OrderedDict[Hashable, tuple[float, Hashable]] = OrderedDict()
        """The time and the link's header of the last few frames."""
        self._mirrored = array("q")
        self._downlink = array("q")
        self._datagrams: dict[Hashable, tuple[float, FrameFields]] = {}
        self._waiting: defaultdict[Hashable, list[int]] = defaultdict(list)
        """The rows of fragments whose ports have not come yet."""
        self._mended: list[tuple[list[int], FrameFields]] = []
        self._joined = 0

    def length(self, recorded: int, sniffer: int) -> int:
        """Give a frame's length on the link, without the bytes that the `sniffer` put before it."""
        if not sniffer or sniffer > recorded or not self._book.corrects("sizes"):
            return recorded
        self._book.sniffer_bytes += sniffer
        return recorded - sniffer

    def add(
        self, frame: Frame, time: float, length: int, vantage: Vantage, file: int = 0
    ) -> FrameFields:
        """Take the next frame, from the `file` of this index, and give its fields so far."""
        if self._side_by_side:  # Each file then stands for other interfaces of one gateway.
            vantage = Vantage((file, vantage.interface), vantage.link_header, is_gateway=True)
        row = self._rows
        self._rows += 1
        if frame.is_downlink:
            self._downlink.append(row)
        if length > _LONGEST_FRAME and frame.fields.protocol == "TCP":
            self._joined += 1
        if self._finds_copies and frame.content is not None:
            self._look_for_copy(row, frame, time, vantage)
        return frame.fields if frame.datagram is None else self._fragment(row, frame, time)

    def _look_for_copy(self, row: int, frame: Frame, time: float, vantage: Vantage) -> None:
        """Enter a frame as a copy if it was mirrored, forwarded, or forwarded through a NAT."""
        identity = frame.content, frame.ends
        place = vantage.interface, frame.hops
        # A sender numbers each packet anew, even one that it repeats. Some give all a 0 or a 1.
        is_numbered = frame.number > 1

        if earlier := self._latest.pop((identity, place), None):
            then, link_header = earlier
            is_at_once = abs(time - then) < _MIRRORING
            if is_at_once and (is_numbered or link_header != vantage.link_header):
                self._latest[identity, place] = earlier
                self._mirrored.append(row)
                return
        self._latest[identity, place] = time, vantage.link_header
        if len(self._latest) > _MIRRORED_WITHIN:
            self._latest.popitem(last=False)

        if self._forwarded.add(row, time, identity, place):
            return
        # A NAT changes the ends. The content must then tell senders apart, by itself.
        if vantage.is_gateway and (is_numbered or frame.fields.protocol == "TCP"):
            self._translated.add(row, time, frame.content, vantage=frame.hops)

    def _fragment(self, row: int, frame: Frame, time: float) -> FrameFields:
        """Give a fragment the application and the port that one fragment of its datagram has."""
        for remembered in (self._datagrams, self._waiting):
            if len(remembered) > _MOST_DATAGRAMS:
                del remembered[next(iter(remembered))]
        if frame.fields.port:
            self._datagrams[frame.datagram] = time, frame.fields
            if earlier := self._waiting.pop(frame.datagram, None):
                self._mended.append((earlier, frame.fields))
            return frame.fields
        then, fields = self._datagrams.get(frame.datagram, (-np.inf, frame.fields))
        if abs(time - then) < _DATAGRAM_LIFE:
            return fields
        self._waiting[frame.datagram].append(row)
        return frame.fields

    def corrected(self, table: Table) -> Table:
        """Finish the table that has a row for each frame, and enter what is left out of it."""
        for name in {"application", "port"}.intersection(table.header):
            position = table.header.index(name)
            for rows, fields in self._mended:
                table.cells[rows, position] = getattr(fields, name)
        if self._joined:
            note(
                f"{table.path}: {counted(self._joined, 'TCP frame')} of over {_LONGEST_FRAME:,} B. "
                "Unless the link has jumbo frames, the recording host joined several into each. "
                "To record them apart, first run: ethtool -K DEVICE gro off gso off tso off"
            )

        copies = self._forwarded.copies(len(table)) | self._translated.copies(len(table))
        copies[np.array(self._mirrored, np.int64)] = True
        self._book.count(SEEN_TWICE, int(copies.sum()))
        kept = ~copies
        if self._book.corrects("downlink"):
            kept[np.array(self._downlink, np.int64)] = False
            self._book.count(DOWNLINK, int((~kept & ~copies).sum()))
        return table if kept.all() else table.only_rows(kept)
