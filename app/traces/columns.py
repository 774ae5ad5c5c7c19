"""Which of a trace's columns has which role: time, class, aggregator or size.

The user may say so, with `--column ROLE=NAME`, or with ROLE=NAME:VALUE=LABEL,… to turn a column's
values into names as well. Otherwise a role goes to a column with one of its usual names, which are
those that Wireshark, tshark, ns-3, MQTT clients and LoRaWAN servers write.
"""

import ipaddress
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import NamedTuple

from m2msched.core.errors import InputError
from m2msched.tables.headers import LONGEST_HEADING, Column, folded, readings
from m2msched.text.problems import quoted, suggestion

ROLES = ("time", "class", "aggregator", "size")
LEFT_OUT = "-"
"""The label of packets that are not part of the traffic."""


class ColumnChoice(NamedTuple):
    """A column, and the rules that turn its values into a class's or an aggregator's name."""

    name: str
    rules: tuple[tuple[str, str], ...] = ()
    """Each is a pattern and a label."""

    def label(self, value: str) -> str:
        """Name a value by the first rule that fits. One that none fits is its own label."""
        return next((label for pattern, label in self.rules if _fits(value, pattern)), value)


def _fits(value: str, pattern: str) -> bool:
    """Match a value to a subnet (10.0.0.0/8), a range (500-599), or a name with any wildcards."""
    if "/" in pattern:
        with suppress(ValueError):
            network = ipaddress.ip_network(pattern, strict=False)
            return ipaddress.ip_address(value) in network
    bounds = re.fullmatch(r"(\d{1,9})-(\d{1,9})", pattern)
    if bounds and re.fullmatch(r"\d{1,9}", value):
        return int(bounds[1]) <= int(value) <= int(bounds[2])
    return folded(value) == folded(pattern) or fnmatchcase(value.casefold(), pattern.casefold())


def parse_choices(columns: Mapping[str, str] | None) -> dict[str, ColumnChoice]:
    """Check the `columns` argument, and give the user's choice for each role that has one."""
    if not isinstance(columns, Mapping | None):
        raise InputError(
            f'--column: {quoted(columns)} will not do. Give a mapping, as in {{"class": "port"}}.'
        )
    return {role: _choice(role, text) for role, text in (columns or {}).items()}


def _choice(role: str, text: str) -> ColumnChoice:
    """Read NAME or NAME:VALUE=LABEL,…. A colon with no = after it is a part of the name."""
    if role not in ROLES:
        raise InputError(f"--column: {quoted(role)} is no role. {suggestion(str(role), ROLES)}")
    if not (isinstance(text, str) and text.strip()):
        raise InputError(f"--column: {quoted(text)} is no name. Name the column of the {role}.")
    name, _, listed = text.partition(":")
    if "=" not in listed or role in ("time", "size"):
        return ColumnChoice(text.strip())
    rules = []
    for rule in listed.split(","):
        pattern, equals, label = map(str.strip, rule.rpartition("="))
        if not (equals and label):
            raise InputError(
                f"--column: {quoted(rule)} is not VALUE=NAME. "
                "Write it as in class=port:502=meter,*=other."
            )
        rules.append((pattern, label))
    return ColumnChoice(name.strip(), tuple(rules))


# The usual names


def _names(text: str) -> tuple[str, ...]:
    """Split a list of names that is written with spaces between them."""
    return tuple(text.split())


PAYLOADS = _names("frm_payload phy_payload payload_raw data payload")
"""These hold a message itself, whose length is then the size."""

USUAL = {
    "time": _names(
        "time frame.time_epoch frame.time_relative relative_time time_relative arrival_time "
        "timestamp received_at reported_at rx_time rx_timestamp epoch epoch_time unix_time ts tst "
        "frame.time_utc frame.time _ws.col.Time _ws.col.cls_time utc_time datetime arrival "
        "published_at created_at sim_time date t"
    ),
    "size": _names(
        "size frame.len length packet_size packet_length packet_len pkt_size pkt_len frame_size "
        "frame_length _ws.col.Length ip.len ip_length len bytes packet_bytes size_tb1 tb_size "
        "payload_len payload_size payload_length message_size"
    ),
    "class": _names(
        "class traffic_class application protocol f_port topic packet_type message_type type "
        "category kind priority lcid port dscp"
    ),
    "aggregator": _names(
        "aggregator site gateway gateway_id gateway_name hotspots.name concentrator ma cell_id"
    ),
}
"""The usual names for each role, the likeliest first."""

ADDRESSES = _names("source destination device dev_eui device_id imsi")
"""These are taken for the aggregator only where they hold a scenario's aggregators."""

FIELDS = {
    "source": _names("source ip.src ipv6.src _ws.col.Source _ws.col.def_src src_ip src eth.src"),
    "destination": _names(
        "destination ip.dst ipv6.dst _ws.col.Destination _ws.col.def_dst dst_ip dst eth.dst"
    ),
    "port": _names("port tcp.dstport udp.dstport sctp.dstport destination_port dst_port dport"),
    "dscp": _names("dscp ip.dsfield.dscp ipv6.tclass.dscp"),
    "protocol": _names("protocol _ws.col.Protocol proto"),
    "application": _names("application _ws.col.Protocol"),
    "length": _names("length frame.len _ws.col.Length"),
}
"""Where an export has a capture's fields. A row's value is in the first that is filled."""

LAYERS = _names("frame.protocols ip.proto ipv6.nxt eth.type tcp.srcport udp.srcport tcp.len")
"""What an export's protocols are told from, where it does not name them."""

_OTHERS = _names("departure size_tb2")
"""The column that `simulate` adds to a trace, and the second half of a size in ns-3."""


def spelled(name: str) -> str:
    """Keep only a name's letters and digits: frame.len, frame_len and FrameLen are one name."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


_KNOWN = {
    spelled(name)
    for names in (*USUAL.values(), *FIELDS.values(), PAYLOADS, ADDRESSES, LAYERS, _OTHERS)
    for name in names
}


def _meanings(cell: str, *, is_nested: bool) -> dict[str, tuple[int, str]]:
    """Give the names that a heading answers to, each with its depth and its unit.

    The nested key uplink.rx.time answers to itself, at the depth 0, to rx.time at 1, and to time
    at 2.
    """
    parts = cell[:LONGEST_HEADING].split(".") if is_nested else [cell]
    meanings: dict[str, tuple[int, str]] = {}
    for depth in range(len(parts)):
        # The unit of timeMs is set apart, as in time_Ms.
        words = re.sub(r"(?<=[a-z])(?=(?:[MUN]s|Seconds|Bytes)$)", "_", ".".join(parts[depth:]))
        for name, unit in readings(words):
            meanings.setdefault(spelled(name), (depth, unit))
    return meanings


def _without_indices(name: str) -> str:
    """Drop the [0] or .0 from a path into JSON, as only an array's first item is read."""
    return re.sub(r"\[0?\]|\.0(?=\.|$)", "", name)


class WantedColumns:
    """The names that some role may need: the usual ones, and those that the user gave."""

    def __init__(self, given: Iterable[str]) -> None:
        self._given = {spelled(_without_indices(name)) for name in given}
        self._names = _KNOWN | self._given
        self._times = {spelled(name) for name in USUAL["time"]} | self._given

    def has_key(self, key: str) -> bool:
        """Tell whether a JSON key may be needed."""
        return not self._names.isdisjoint(_meanings(key, is_nested=True))

    def score(self, row: Sequence[str]) -> int:
        """Say how much a row looks like the header. One with a time outranks all without."""
        names = {name for cell in filter(None, row) for name in _meanings(cell, is_nested=False)}
        bonus = len(self._names) if names & self._times else 0
        return len(names & self._names) + bonus


class TraceHeader:
    """A trace's header. Where its keys are nested, a name may be the end of one."""

    def __init__(self, cells: Sequence[str], is_nested: bool) -> None:
        self._cells = [cell.strip() for cell in cells]
        self._meanings = [_meanings(cell, is_nested=is_nested) for cell in cells]

    def ranked(self, names: Sequence[str]) -> list[tuple[str, list[Column]]]:
        """List those of the names that are here, each with the columns that fit it best.

        A name that fits at a lesser depth comes first. Among equals they keep their order.
        """
        found = []
        for name in names:
            key = spelled(_without_indices(name))
            by_depth: dict[int, list[Column]] = {}
            for position, meanings in enumerate(self._meanings):
                if key in meanings:
                    depth, unit = meanings[key]
                    by_depth.setdefault(depth, []).append(Column(position, unit))
            if by_depth:
                least = min(by_depth)
                found.append((least, name, by_depth[least]))
        found.sort(key=lambda fit: fit[0])
        return [(name, columns) for _, name, columns in found]

    def named(self, name: str) -> list[Column]:
        """Find the columns that a user's name stands for. The very spelling wins."""
        if self._cells.count(name) == 1:
            at = self._cells.index(name)
            units = [unit for _, unit in self._meanings[at].values()]
            return [Column(at, max(units, default=""))]
        return self.best([name])

    def best(self, names: Sequence[str]) -> list[Column]:
        """Find the columns of the likeliest name that is here, if any is."""
        return next((columns for _, columns in self.ranked(names)), [])
