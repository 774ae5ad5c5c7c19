"""Writing scenario files: the one to start from, and generated ones. Neither replaces a user's."""

import math
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path

import numpy as np

from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.scenarios.loading import SCENARIO_FILE
from m2msched.scenarios.sizes import SIZE_CV
from m2msched.storage.files import PathLike, make_folder, write_csv, write_text

TABLE_FILE = "aggregators.csv"

_GENERATED = "# Written by `m2msched generate`, which may replace it while this line stays.\n"
_CHUNK = 4096


def init(out: PathLike = ".") -> Path:
    """Write a commented scenario.toml and its aggregators.csv to start from, and name the first."""
    folder = make_folder(out)
    _refuse_to_replace(folder)
    for name in (TABLE_FILE, SCENARIO_FILE):
        template = files("m2msched.scenarios") / "templates" / name
        write_text(folder / name, template.read_text(encoding="utf-8"))
    return folder / SCENARIO_FILE


def _refuse_to_replace(folder: Path) -> None:
    for path in (folder / SCENARIO_FILE, folder / TABLE_FILE):
        if path.exists():
            raise InputError(f"{path}: exists already. Choose another folder, or move it away.")


def claim_folder(out: PathLike) -> Path:
    """Make the folder for a generated network, unless it holds one that was not generated."""
    folder = make_folder(out)
    path = folder / SCENARIO_FILE
    if not (path.is_file() and path.read_bytes().startswith(_GENERATED.encode())):
        _refuse_to_replace(folder)
    return folder


def write_generated(folder: Path, scenario: Scenario) -> None:
    """Write a generated network, whose names need no escaping, so that it loads back exactly."""
    classes, spectrum = scenario.classes, scenario.spectrum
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
    # The old table goes first, so that an interruption never pairs it with the new classes.
    (folder / TABLE_FILE).unlink(missing_ok=True)
    write_text(folder / SCENARIO_FILE, _GENERATED + "\n".join(sections))
    header = ["name", "gain" if spectrum else "rate (B/s)", *classes.names]
    write_csv(folder / TABLE_FILE, header, _rows(scenario))


def _rows(scenario: Scenario) -> Iterator[list[object]]:
    links = scenario.links if scenario.gains is None else scenario.gains
    for start in range(0, len(links), _CHUNK):
        part = slice(start, start + _CHUNK)
        values = np.column_stack([links[part], scenario.arrivals[part]]).tolist()
        yield from (
            [name, *row] for name, row in zip(scenario.aggregators[part], values, strict=True)
        )
