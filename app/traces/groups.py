"""Each packet's class and aggregator: by the trace's own names, or by a scenario's."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.dtypes import StringDType

from m2msched.core.arrays import Ints
from m2msched.core.errors import InputError
from m2msched.tables.headers import Column, folded
from m2msched.tables.table import Cells
from m2msched.text import limits
from m2msched.text.notes import note
from m2msched.text.problems import Problems, quoted, suggestion
from m2msched.traces import protocols
from m2msched.traces.columns import ADDRESSES, FIELDS, LEFT_OUT, USUAL, ColumnChoice, spelled
from m2msched.traces.trace_table import TraceTable

_BY_LAYER = {
    **{name.lower(): name for name in protocols.BY_IP_NUMBER.values()},
    **{name.lower(): name for name in (*protocols.BY_ETHERTYPE.values(), "STP")},
    "sv": protocols.BY_ETHERTYPE[0x88BA],
    "ptp": protocols.BY_ETHERTYPE[0x88F7],
    "pn_rt": protocols.BY_ETHERTYPE[0x8892],
    "ecatf": protocols.BY_ETHERTYPE[0x88A4],
    "epl": protocols.BY_ETHERTYPE[0x88AB],
}


class GroupField(NamedTuple):
    """Each row's value, and the columns that hold it."""

    name: str
    values: Cells
    columns: list[Column]


def find_field(source: TraceTable, role: str, name: str) -> GroupField | None:
    """The column of this name; or else a capture's field, from where an export has it."""
    own, name = source.header.named(name), spelled(name)
    # tshark's JSON has udp.port and the like, which are not the fields that they end in.
    if own and (name not in FIELDS or spelled(source.name(own[0])) == name):
        column = source.only(role, own)
        return GroupField(source.name(column), source.cells(column), [column])
    if name not in FIELDS:
        return None
    is_untold = name in ("protocol", "application") and not source.header.named("_ws.col.Protocol")
    if is_untold and (told := _protocols(source, name)):
        return told
    return _first_filled(source, name, FIELDS[name])


def _first_filled(source: TraceTable, name: str, names: tuple[str, ...]) -> GroupField | None:
    ranked = source.header.ranked(names)
    columns = [column for _, (column, *_) in ranked]
    # A nested key that merely ends in one of the names counts only for want of any other.
    whole = [each[0] for key, each in ranked if spelled(source.name(each[0])) == spelled(key)]
    if not (columns := whole or columns[:1]):
        return None
    values = [""] * len(source.table)
    for column in columns:
        # tshark lists a field's values from the outermost header in.
        cells = source.cells(column).tolist()
        values = [
            value or cell.partition(",")[0] for value, cell in zip(values, cells, strict=True)
        ]
    shown = name if len(columns) > 1 else source.name(columns[0])
    return GroupField(shown, np.array(values, StringDType()), columns)


def _protocols(source: TraceTable, name: str) -> GroupField | None:
    """The protocol or application, told from tshark's fields as it is from a capture's frames."""
    parts = [
        _first_filled(source, name, names)
        for names in (
            ("frame.protocols", "ip.proto", "ipv6.nxt"),
            ("tcp.srcport", "udp.srcport"),
            ("tcp.dstport", "udp.dstport"),
            ("tcp.len",),
        )
    ]
    if parts[0] is None:
        return None
    cells = [part.values.tolist() if part else [""] * len(source.table) for part in parts]
    values = map(_protocol, cells[0]) if name == "protocol" else map(_application, *cells)
    columns = [column for part in parts if part for column in part.columns]
    return GroupField(name, np.array(list(values), StringDType()), columns)


@lru_cache(maxsize=1024)
def _protocol(layers: str) -> str:
    """From an IP protocol's number, or from a list such as eth:ethertype:ip:tcp:mqtt."""
    if layers.isdecimal() and len(layers) <= 3:
        return protocols.BY_IP_NUMBER.get(int(layers), f"IP protocol {layers}")
    names = layers.split(":")
    return next((_BY_LAYER[name] for name in names if name in _BY_LAYER), names[-1].upper())


def _application(layers: str, source: str, destination: str, tcp_payload: str) -> str:
    if (protocol := _protocol(layers)) not in ("TCP", "UDP"):
        return protocol
    ports = tuple(int(port) for port in (source, destination) if port.isdecimal() and len(port) < 6)
    has_payload = tcp_payload != "0" if tcp_payload else not layers.endswith(":tcp")
    return protocols.application(protocol, ports, has_payload)


OTHER = "other"
"""The class of packets that lack the field, as ARP lacks a port."""


class Grouping(NamedTuple):
    """The rows of a trace, sorted under labels."""

    role: str
    field: GroupField
    labels: list[str]
    """In the order of their first rows. An empty one is a missing value."""
    codes: Ints
    """The index of each row's label, or -1 where a rule leaves the row out."""

    @property
    def is_literal(self) -> bool:
        """Whether the column bears the role's own name, so that it was written for this use."""
        return spelled(self.field.name) == self.role


def _group(role: str, field: GroupField, choice: ColumnChoice) -> Grouping:
    values = field.values.tolist()
    labels: dict[str, int] = {}
    found = {}
    for value in dict.fromkeys(values):
        # A column of ports with gaps comes from pandas as 502.0.
        is_whole = value.endswith(".0") and value[:-2].isdigit() and spelled(field.name) != role
        label = choice.label(value[:-2] if is_whole else value)
        is_out = bool(choice.rules) and label == LEFT_OUT
        found[value] = -1 if is_out else labels.setdefault(label, len(labels))
    index = np.fromiter(map(found.__getitem__, values), np.int64, len(values))
    return Grouping(role, field, list(labels), index)


def _candidates(source: TraceTable, role: str, names: Sequence[str]) -> Iterator[Grouping]:
    for name in names:
        # Several columns of one name are an error only where that name is asked for.
        if len(source.header.named(name)) > 1 and name not in FIELDS:
            continue
        if (field := find_field(source, role, name)) and (field.values != "").any():
            yield _group(role, field, ColumnChoice(name))


def choose(
    source: TraceTable, role: str, choice: ColumnChoice | None, known: Sequence[str] | None
) -> Grouping | None:
    """The column that the user chose, the one named as the role, or else the likeliest.

    With a scenario's `known` names, that is the usual column with the most of them.
    """
    if choice is not None:
        if not (field := find_field(source, role, choice.name)):
            raise source.unknown(role, choice.name)
        return _group(role, field, choice)
    field = find_field(source, role, role)
    if field and spelled(field.name) == role:
        return _group(role, field, ColumnChoice(role))
    if known is None:
        most = limits.CLASSES if role == "class" else limits.AGGREGATORS
        usual = _candidates(source, role, USUAL[role])
        return next((grouping for grouping in usual if len(grouping.labels) <= most), None)
    if len(known) == 1:
        return None
    names = set(map(folded, known))

    def matches(grouping: Grouping) -> int:
        fits = np.array([folded(label) in names for label in grouping.labels])
        return int(fits[grouping.codes].sum())

    usual = _candidates(source, role, USUAL[role] + ADDRESSES * (role == "aggregator"))
    best = max(usual, key=matches, default=None)
    return best if best and (role == "class" or matches(best)) else None


def own_names(source: TraceTable, grouping: Grouping, blank: str, rows: Ints) -> list[str]:
    """The labels of these rows, made fit to be names."""
    labels = (grouping.labels[at] for at in np.unique(grouping.codes[rows]).tolist())
    forms: dict[str, str] = {}
    for name in (_printable(label) or blank for label in labels):
        forms.setdefault(unicodedata.normalize("NFKC", name), name)
    names = list(forms.values())
    spellings: dict[str, str] = {}
    for name in names:
        if (first := spellings.setdefault(folded(name), name)) != name:
            note(
                f"{source.place}: {quoted(first)} and {quoted(name)} are kept apart. If they are "
                f"one {grouping.role}, spell them alike."
            )
            break
    return names


def _printable(label: str) -> str:
    return re.sub(r"[\0-\x1f\x7f-\x9f\u2028\u2029]", " ", label).strip()


def indices(
    source: TraceTable, grouping: Grouping, names: Sequence[str], blank: str, rows: Ints
) -> Ints:
    """The place in `names` of each of these rows' label. One with none is labelled `blank`."""
    source.use(*grouping.field.columns)
    exact = {name: at for at, name in enumerate(names)}
    blank = "" if grouping.is_literal else blank
    labels = [label or blank for label in grouping.labels]
    if strays := set(labels).difference(exact):
        spellings = list(map(folded, names))
        counts = Counter(spellings)
        loose = {name: at for at, name in enumerate(spellings) if counts[name] == 1}
        for label, name in zip(strays, map(_printable, strays), strict=True):
            exact[label] = exact.get(name, loose.get(folded(name), -1))
    found = np.array([exact[label] for label in labels], np.int64)[grouping.codes[rows]]
    if (found < 0).any():
        raise _unknown(source, grouping, names, rows[found < 0])
    return found


def _unknown(
    source: TraceTable, grouping: Grouping, names: Sequence[str], rows: Ints
) -> InputError:
    """Each unknown label once, at its first row."""
    role, field = grouping.role, grouping.field
    labels, firsts, counts = np.unique(grouping.codes[rows], return_index=True, return_counts=True)

    def describe(at: int) -> tuple[str, str]:
        label, more = grouping.labels[labels[at]], counts[at] - 1
        place = source.table.place(int(rows[firsts[at]]), field.name)
        also = f", here and in {more:,} more" if more else ""
        if not label:
            return place, f"the cell is empty{also}. Fill it in."
        return place, f"the {role} {quoted(label)} is unknown{also}. {suggestion(label, names)}"

    problems = Problems()
    problems.add_each(np.ones(len(labels), np.bool_), describe)
    if not grouping.is_literal:
        rule = f"{role}={field.name}:{grouping.labels[labels[0]][:60]}={names[0]},*={LEFT_OUT}"
        problems.add(
            source.place,
            f"say which value is which {role}, as in --column '{rule}', where *={LEFT_OUT} leaves "
            "out the other packets. Or choose another column.",
        )
    return InputError("\n".join(problems.found))
