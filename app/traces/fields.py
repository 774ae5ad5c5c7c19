"""A column that sorts packets into groups: one of the trace's own, or a capture's field."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.dtypes import StringDType

from m2msched.tables.cells import Cells
from m2msched.tables.headers import Column
from m2msched.traces import protocols
from m2msched.traces.column_names import FIELDS, spelled
from m2msched.traces.source import Source

_BY_LAYER = {
    **{name.lower(): name for name in protocols.BY_IP_NUMBER.values()},
    **{name.lower(): name for name in (*protocols.BY_ETHERTYPE.values(), "STP")},
    "sv": protocols.BY_ETHERTYPE[0x88BA],
    "ptp": protocols.BY_ETHERTYPE[0x88F7],
    "pn_rt": protocols.BY_ETHERTYPE[0x8892],
    "ecatf": protocols.BY_ETHERTYPE[0x88A4],
    "epl": protocols.BY_ETHERTYPE[0x88AB],
}


class Field(NamedTuple):
    """Each row's value, and the columns that hold it."""

    name: str
    values: Cells
    columns: list[Column]


def find_field(source: Source, role: str, name: str) -> Field | None:
    """The column of this name; or else a capture's field, from where an export has it."""
    own, name = source.header.named(name), spelled(name)
    # tshark's JSON has udp.port and the like, which are not the fields that they end in.
    if own and (name not in FIELDS or spelled(source.name(own[0])) == name):
        column = source.only(role, own)
        return Field(source.name(column), source.cells(column), [column])
    if name not in FIELDS:
        return None
    is_untold = name in ("protocol", "application") and not source.header.named("_ws.col.Protocol")
    if is_untold and (told := _protocols(source, name)):
        return told
    return _first_filled(source, name, FIELDS[name])


def _first_filled(source: Source, name: str, names: tuple[str, ...]) -> Field | None:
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
    return Field(shown, np.array(values, StringDType()), columns)


def _protocols(source: Source, name: str) -> Field | None:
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
    return Field(name, np.array(list(values), StringDType()), columns)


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
