"""Writing scenario files, so that they load back exactly.

The TOML is written by hand, as its layout and comments are meant to be read and edited.
"""

import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.scenario import Scenario
from m2msched.scenarios.shorthands import SIZE_CV
from m2msched.scenarios.sources import SCENARIO_FILE
from m2msched.scenarios.totals import named_totals
from m2msched.storage.files import write_csv, write_text
from m2msched.tables.headers import ExpectedColumns, folded

TABLE_FILE = "aggregators.csv"
SCENARIO_FILES = (SCENARIO_FILE, TABLE_FILE)

_CHUNK = 4096
"""The rows that are turned into Python lists at one time."""


def toml_text(text: str) -> str:
    """Quote a TOML string. A no-break space is escaped, or it would be read as a plain one."""
    return json.dumps(text, ensure_ascii=False).replace("\N{NO-BREAK SPACE}", "\\u00a0")


def fits_a_table(classes: Sequence[str], aggregators: Sequence[str]) -> bool:
    """Tell whether a table with these names would be read back as it was written.

    It would not if a class can be taken for another column, or an aggregator for a total.
    """
    from m2msched.scenarios.aggregators import OWN_COLUMNS  # It loads Pydantic.

    columns = [*OWN_COLUMNS, *classes, *(f"{name} devices" for name in classes)]
    if len(set(map(folded, columns))) < len(columns):
        return False
    expected = ExpectedColumns(columns)
    for name in classes:
        if expected.match(name) != (name, "") or folded(name).startswith("rate"):
            return False
    return not named_totals(aggregators)


def write_table(path: Path, columns: Sequence[str], names: Sequence[str], values: Floats) -> None:
    """Write a table of aggregators, with a row of `values` beside each name."""

    def rows() -> Iterator[list[object]]:
        for start in range(0, len(names), _CHUNK):
            part = slice(start, start + _CHUNK)
            for name, row in zip(names[part], values[part].tolist(), strict=True):
                yield [name, *row]

    write_csv(path, ["name", *columns], rows())


def write_generated(folder: Path, scenario: Scenario) -> None:
    """Write a generated network, whose names need no escaping and whose values are short."""
    classes = scenario.classes
    spectrum = scenario.spectrum
    packet_sizes = next(name for name, cv in SIZE_CV.items() if cv == classes.cv[0])
    sections = [
        f'format = 1\nname = "{scenario.name}"\npacket_sizes = "{packet_sizes}"\n'
        f'aggregators = "{TABLE_FILE}"\n',
        f'[server]\nrate = "{scenario.server_rate:.0f} B/s"\n',
    ]
    if spectrum:
        sections.append(
            f"[spectrum]\nsubcarriers = {spectrum.subcarriers}\n"
            f'bandwidth = "{spectrum.bandwidth:g} Hz"\n'
            f'snr = "{10 * math.log10(spectrum.snr):g} dB"\n'
        )
    for at, name in enumerate(classes.names):
        sections.append(
            f'[[class]]\nname = "{name}"\nsize = "{classes.size[at]:g} B"\n'
            f"a = {classes.a[at]}\nb = {classes.b[at]}\nbeta = {classes.beta[at]}\n"
        )
    write_text(folder / SCENARIO_FILE, "\n".join(sections))

    links = scenario.links if scenario.gains is None else scenario.gains
    columns = ["gain" if spectrum else "rate (B/s)", *classes.names]
    values = np.column_stack([links, scenario.arrivals])
    write_table(folder / TABLE_FILE, columns, scenario.aggregators, values)
