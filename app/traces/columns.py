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
from functools import lru_cache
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


def names_in(text: str) -> tuple[str, ...]:
    """Split a list of names that is written with spaces between them."""
    return tuple(text.split())


PAYLOADS = names_in("frm_payload phy_payload payload_raw data payload")
"""These hold a message itself, whose length is then the size."""

USUAL = {
    "time": names_in(
        "time frame.time_epoch frame.time_relative relative_time time_relative arrival_time "
        "timestamp received_at reported_at rx_time rx_timestamp epoch epoch_time unix_time ts tst "
        "frame.time_utc frame.time _ws.col.Time _ws.col.cls_time utc_time datetime arrival "
        "published_at created_at sim_time date t"
    ),
    "size": names_in(
        "size frame.len length packet_size packet_length packet_len pkt_size pkt_len frame_size "
        "frame_length _ws.col.Length ip.len ip_length len bytes packet_bytes size_tb1 tb_size "
        "payload_len payload_size payload_length message_size"
    ),
    "class": names_in(
        "class traffic_class application protocol f_port topic packet_type message_type type "
        "category kind priority lcid port dscp"
    ),
    "aggregator": names_in(
        "aggregator site gateway gateway_id gateway_name hotspots.name concentrator ma cell_id"
    ),
}
"""The usual names for each role, the likeliest first."""

ADDRESSES = names_in("source destination device dev_eui device_id imsi")
"""These are taken for the aggregator only where they hold a scenario's aggregators."""

FIELDS = {
    "source": names_in("source ip.src ipv6.src _ws.col.Source _ws.col.def_src src_ip src eth.src"),
    "destination": names_in(
        "destination ip.dst ipv6.dst _ws.col.Destination _ws.col.def_dst dst_ip dst eth.dst"
    ),
    "port": names_in("port tcp.dstport udp.dstport sctp.dstport destination_port dst_port dport"),
    "dscp": names_in("dscp ip.dsfield.dscp ipv6.tclass.dscp"),
    "protocol": names_in("protocol _ws.col.Protocol proto"),
    "application": names_in("application _ws.col.Protocol"),
    "length": names_in("length frame.len _ws.col.Length"),
}
"""Where an export has a capture's fields. A row's value is in the first that is filled."""

_OTHERS = names_in("departure")
"""The column that `simulate` adds to a trace."""


@lru_cache(maxsize=4096)
def spelled(name: str) -> str:
    """Keep only a name's letters and digits: frame.len, frame_len and FrameLen are one name."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


_KNOWN = {
    spelled(name)
    for names in (*USUAL.values(), *FIELDS.values(), PAYLOADS, ADDRESSES, _OTHERS)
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
    """The names that may be needed: the usual ones, those that the user gave, and the formats'."""

    def __init__(self, given: Iterable[str], needed: Iterable[str]) -> None:
        needed = list(needed)
        # A number stands for a column's place, and a row of data must not score by holding it.
        self._given = {spelled(_without_indices(name)) for name in given}
        named = {spelled(name) for name in self._given if not name.isdecimal()}
        self._names = _KNOWN | named
        self._keys = self._names | self._given | set(map(spelled, needed))
        self._times = {spelled(name) for name in USUAL["time"]} | named
        usual = (name for names in (needed, *USUAL.values(), *FIELDS.values()) for name in names)
        self._fields = {spelled(name) for name in usual if "." in name}

    def has_key(self, key: str) -> bool:
        """Tell whether a JSON key may be needed."""
        return not self._keys.isdisjoint(_meanings(key, is_nested=True))

    def has_field(self, key: str) -> bool:
        """Tell whether one of all the fields that tshark decodes may be needed.

        Thousands of them end in a usual name, as dns.qry.class does, and mean something else.
        """
        is_given = not self._given.isdisjoint(_meanings(key, is_nested=True))
        return spelled(key) in self._fields or (is_given and not self._is_own_name(key))

    def _is_own_name(self, key: str) -> bool:
        """Tell whether a field merely ends in the name of one of a capture's, such as port."""
        ends = self._given.intersection(_meanings(key, is_nested=True))
        return ends.issubset(FIELDS)

    def score(self, row: Sequence[str]) -> int:
        """Say how much a row looks like the header. One with a time outranks all without."""
        names = {name for cell in filter(None, row) for name in _meanings(cell, is_nested=False)}
        bonus = len(self._names) if names & self._times else 0
        return len(names & self._names) + bonus


class TraceHeader:
    """A trace's header. Where its keys are nested, a name may be the end of one."""

    def __init__(self, cells: Sequence[str], is_nested: bool) -> None:
        self._cells = [cell.strip() for cell in cells]
        self._is_nested = is_nested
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
        """Find the columns that a user's name stands for. The very spelling wins.

        A number that is no heading is a table's column by its place, from 1.
        """
        if self._cells.count(name) == 1:
            at = self._cells.index(name)
            units = [unit for _, unit in self._meanings[at].values()]
            return [Column(at, max(units, default=""))]
        columns = self.best([name])
        if not columns and re.fullmatch(r"[1-9]\d{0,3}", name) and int(name) <= len(self._cells):
            heading = self._cells[int(name) - 1]
            if heading and heading != name and not self._is_nested:
                return self.named(heading)
        return columns

    def depth(self, name: str) -> int:
        """Tell how deeply a name is nested. It is 0 for a whole heading, or a missing one."""
        key = spelled(name)
        return min((meanings[key][0] for meanings in self._meanings if key in meanings), default=0)

    def outer(self, names: Sequence[str]) -> Column | None:
        """Find the first of the names that is a whole heading."""
        for key in map(spelled, names):
            for position, meanings in enumerate(self._meanings):
                if key in meanings and not meanings[key][0]:
                    return Column(position, meanings[key][1])
        return None

    def answers_to(self, position: int, names: Sequence[str]) -> bool:
        """Tell whether the column at a position has any of these names, at any depth."""
        return not self._meanings[position].keys().isdisjoint(map(spelled, names))

    def best(self, names: Sequence[str]) -> list[Column]:
        """Find the columns of the likeliest name that is here, if any is."""
        return next((columns for _, columns in self.ranked(names)), [])
