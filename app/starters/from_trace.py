"""Writing the scenario of a trace, with a mark on each value that a trace cannot show."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.scenarios.loading import FILL_IN, SCENARIO_FILE
from m2msched.scenarios.writing import TABLE_FILE, fits_a_table, toml_text, write_table
from m2msched.starters.trace_rates import Measured, MeasuredClass, measure
from m2msched.storage.files import PathLike, write_text
from m2msched.text.formatting import counted, duration, printable
from m2msched.text.notes import note
from m2msched.text.problems import quoted
from m2msched.traces.dispersion import Dispersion
from m2msched.traces.reading import read_recording

_SIZE = 100.0
"""The stand-in for a size, in bytes."""
_LOAD = 0.5
"""That of a node whose rate is a stand-in."""


def write_from_trace(folder: Path, trace: PathLike, columns: Mapping[str, str] | None) -> None:
    """Write the scenario, and note how far each class is from Poisson."""
    recording = read_recording(trace, columns)
    measured, sites = measure(recording), recording.aggregators
    names = [each.name for each in measured.classes]
    offered = measured.arrivals @ [each.size or _SIZE for each in measured.classes]
    links, source = _stand_in_rates(offered), printable(" ".join(recording.path.name.split()))
    source = source.encode(errors="replace").decode()
    head = _comment(
        f"The traffic of {source}: {counted(len(recording), 'packet')} in "
        f"{duration(measured.span)}. A trace does not show links or deadlines, so each line marked "
        "FILL IN has a stand-in. Give it your own value, and remove the mark."
    )
    head += f"\nformat = 1\nname = {toml_text(source.split('.')[0] or 'trace')}\n"
    server = f'[server]\nrate = "{_stand_in_rates(offered.sum(keepdims=True))[0]:g} kbps"'
    server += f"  {FILL_IN}\n"
    sections = [_class_section(each) for each in measured.classes]
    if not sites:
        server += f"arrivals = {_inline(names, measured.arrivals[0])}\n"
    elif fits_a_table(names, sites):
        head += f'aggregators = "{TABLE_FILE}"  {FILL_IN}: the column rate (kbps)\n'
        values = np.column_stack([links, _rounded(measured.arrivals)])
        write_table(folder / TABLE_FILE, ["rate (kbps)", *names], sites, values)
    else:
        sections += _aggregator_sections(measured, sites, links)
    write_text(folder / SCENARIO_FILE, "\n".join([head, server, *sections]))
    for each in measured.classes:
        note(f"class {quoted(each.name)}: {_finding(each)}")
    if any(each.dispersion.kind in ("bursty", "regular") for each in measured.classes):
        options = f"--trace {recording.path}" + (" and the same --column" if columns else "")
        note(
            "The scenario takes all traffic as Poisson, and bursts wait longer than that. To judge "
            f"the packets as they really came, give {options} to simulate, compare or size."
        )


def _finding(measured: MeasuredClass) -> str:
    packets, found = counted(measured.packets, "packet"), measured.dispersion
    match found.kind:
        case "unknown":
            return f"{packets}, too few to tell whether they are Poisson."
        case "poisson":
            return f"{packets}, close to Poisson. {_evidence(found)}"
        case "bursty":
            return f"{packets}, burstier than Poisson. {_evidence(found)}"
        case "regular":
            return f"{packets}, more regular than Poisson. {_evidence(found)}"


def _evidence(found: Dispersion) -> str:
    ratio = f"{found.ratio:,.0f}" if found.ratio >= 100 else f"{found.ratio:.2g}"
    return f"Their number in {duration(found.window)} has {ratio} times Poisson's variance."


def _class_section(measured: MeasuredClass) -> str:
    size = f'size = "{_SIZE:g} B"  {FILL_IN}\n'
    if measured.size is not None:
        size = f'size = "{measured.size:.6g} B"\nsize_cv = {measured.size_cv:.4g}\n'
    timing = ""
    if measured.dispersion.kind == "bursty":  # Or `solve` would call it on time, with no note.
        timing = (
            f'timing = "random"  {FILL_IN}: describe its bursts, or judge it only with --trace\n'
        )
    return (
        f"{_comment(_finding(measured))}[[class]]\nname = {toml_text(measured.name)}\n{size}"
        f'{timing}deadline = "1 s"  {FILL_IN}\n# on_time = "99%"\n'
    )


def _aggregator_sections(measured: Measured, sites: Sequence[str], links: Floats) -> Iterator[str]:
    names = [each.name for each in measured.classes]
    for site, link, arrivals in zip(sites, links, measured.arrivals, strict=True):
        yield (
            f'[[aggregator]]\nname = {toml_text(site)}\nrate = "{link:g} kbps"  {FILL_IN}\n'
            f"arrivals = {_inline(names, arrivals)}\n"
        )


def _inline(names: Sequence[str], arrivals: Floats) -> str:
    pairs = (f"{toml_text(name)} = {rate:.6g}" for name, rate in zip(names, arrivals, strict=True))
    return f"{{ {', '.join(pairs)} }}"


def _comment(text: str) -> str:
    return textwrap.fill(text, 100, initial_indent="# ", subsequent_indent="# ") + "\n"


def _stand_in_rates(offered: Floats) -> Floats:
    """In kbit/s: the least powers of two, from 1 up, that keep the loads within `_LOAD`."""
    return np.asarray(2 ** np.ceil(np.log2(np.maximum(offered * 8e-3 / _LOAD, 1))))


def _rounded(values: Floats) -> Floats:
    return np.reshape([float(f"{value:.6g}") for value in values.flat], values.shape)
