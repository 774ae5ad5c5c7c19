"""`init --from`: the scenario of a trace.

`measure` finds each class's rate at each aggregator, its sizes, and how far it is from Poisson.
`write_from_trace` writes these as a scenario file. A trace shows neither links nor deadlines, so
those get stand-ins that let the scenario load, and each is marked FILL IN. Every command gives a
note for as long as a mark is left.
"""

import re
import shlex
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.scenarios.sources import FILL_IN, SCENARIO_FILE
from m2msched.scenarios.validity import check_names
from m2msched.scenarios.writer import TABLE_FILE, fits_a_table, toml_text, write_table
from m2msched.storage.files import PathLike, write_text
from m2msched.text import limits
from m2msched.text.formatting import counted, duration, printable
from m2msched.text.notes import note
from m2msched.text.problems import Problems, quoted
from m2msched.traces.account import TraceAccount, account_summary, correction_lines
from m2msched.traces.dispersion import FEWEST_PACKETS, Dispersion, dispersion
from m2msched.traces.options import ReadingOptions, recorded_reading
from m2msched.traces.trace import PacketTrace, read_recording

_SIZE = 100.0
"""The stand-in for a size, in bytes."""
_HEADER = 28.0
"""The stand-in for a header: UDP and IPv4."""
_EMPTY = 0.001
"""The size of a class whose payloads are all empty, as a scenario's must be above 0."""
_LOAD = 0.5
"""The most load that a node has on its stand-in rate."""
_INSTANT = 1e-12
"""Seconds that no clock tells apart."""
_SILENCE = 0.2
"""Poisson traffic has a gap of this share of its length in under one trace in 1,000."""


class ClassTraffic(NamedTuple):
    """One class of a recording. Its size and size_cv are None where no packet has any bytes."""

    name: str
    packets: int
    size: float | None
    size_cv: float | None
    dispersion: Dispersion


class TraceTraffic(NamedTuple):
    """The traffic of a recording that lasts `span` seconds."""

    span: float
    classes: list[ClassTraffic]
    arrivals: Floats
    """Packets a second: a row for each aggregator, or one row where there is none."""


def measure(recording: PacketTrace) -> TraceTraffic:
    """Measure a recording, or refuse one that no scenario can describe."""
    _check(recording)
    count = len(recording)
    width = len(recording.classes)
    sites = len(recording.aggregators)
    # n packets have n − 1 gaps between them, so the last one is owed a gap of its own.
    span = float(recording.time[-1]) * count / (count - 1)
    # The packets are counted by site and class. The last row has those that pass no aggregator.
    cells = np.bincount(recording.entry * width + recording.kind, minlength=(sites + 1) * width)
    packets = cells.reshape(sites + 1, width)
    if sites and (direct := int(packets[-1].sum())):
        note(
            f"{recording.path}: leaving out of the rates {counted(direct, 'packet')} that went "
            "straight to the server, as all of a scenario's traffic passes its aggregators."
        )
    _note_silence(recording, span)
    classes = [_measured(recording, i, span) for i in range(width)]
    return TraceTraffic(span, classes, packets[: max(sites, 1)] / span)


def _check(recording: PacketTrace) -> None:
    """Refuse a trace that shows no rate, or whose names cannot stand in a scenario."""
    problems = Problems()
    where = str(recording.path)
    if recording.time[-1] < _INSTANT:
        problems.add(where, "all its packets have one time, so it shows no rate. Record longer.")
    elif np.nansum(recording.size) / recording.time[-1] > limits.LARGEST / 10:
        problems.add(where, "no link carries so many bytes a second. Check its sizes and times.")
    check_names(problems, where, "class", recording.classes)
    check_names(problems, where, "aggregator", recording.aggregators)
    problems.stop()


def _note_silence(recording: PacketTrace, span: float) -> None:
    """Note a long gap. A recorder that was off, or a clock that was not set, thins every rate."""
    gaps = np.diff(recording.time)
    at = int(gaps.argmax())
    if len(recording) >= FEWEST_PACKETS and gaps[at] > _SILENCE * span:
        note(
            f"{recording.path}: no packet comes for {duration(gaps[at])} after the first "
            f"{counted(at + 1, 'packet')}, which is {gaps[at] / span:.0%} of the trace. If the "
            "recorder was off or its clock wrong, the rates are too low: split the trace there."
        )


def _measured(recording: PacketTrace, i: int, span: float) -> ClassTraffic:
    """Measure the sizes and the dispersion of class i."""
    own = recording.kind == i
    sizes = recording.size[own & ~np.isnan(recording.size)]
    size = cv = None
    if sizes.any() and sizes.mean() >= limits.SMALLEST:
        size = float(sizes.mean())
        cv = float(sizes.std()) / size if np.ptp(sizes) else 0.0
    elif len(sizes) and recording.account["scope"] == "payload":
        size, cv = _EMPTY, 0.0
    timing = dispersion(recording.time[own], span)
    return ClassTraffic(recording.classes[i], int(own.sum()), size, cv, timing)


def write_from_trace(
    folder: Path, trace: PathLike, columns: Mapping[str, str] | None, reading: ReadingOptions
) -> TraceAccount:
    """Write the scenario, note how far each class is from Poisson, and give the trace's account."""
    recording = read_recording(trace, columns, **reading)
    header, links_section = _header(recording)
    if recording.meaning and recording.meaning.is_header_sure:
        recording = replace(recording, size=recording.size - header)
    measured = measure(recording)
    sites = recording.aggregators
    names = [each.name for each in measured.classes]
    offered = measured.arrivals @ [(each.size or _SIZE) + header for each in measured.classes]
    links = _stand_in_rates(offered)
    (server_rate,) = _stand_in_rates(offered.sum(keepdims=True))

    # A file's name may hold line breaks, or bytes that are not UTF-8.
    source = printable(" ".join(recording.path.name.split()))
    source = source.encode(errors="replace").decode()
    head = _comment(
        f"The traffic of {source}: {counted(len(recording), 'packet')} in "
        f"{duration(measured.span)}. A trace does not show links or deadlines, so each line marked "
        "FILL IN has a stand-in. Give it your own value, and remove the mark."
    )
    account = recording.account
    head += _comment(" ".join([account_summary(account), *correction_lines(account)]))
    head += f"\nformat = 1\nname = {toml_text(source.split('.')[0] or 'trace')}\n"
    server = f'[server]\nrate = "{server_rate:g} kbps"  {FILL_IN}\n'
    sections = [_class_section(each) for each in measured.classes]
    if not sites:
        server += f"arrivals = {_inline(names, measured.arrivals[0])}\n"
    elif fits_a_table(names, sites):
        head += f'aggregators = "{TABLE_FILE}"  {FILL_IN}: the column rate (kbps)\n'
        values = np.column_stack([links, _rounded(measured.arrivals)])
        write_table(folder / TABLE_FILE, ["rate (kbps)", *names], sites, values)
    else:
        sections += _aggregator_sections(measured, sites, links)
    write_text(folder / SCENARIO_FILE, "\n".join([head, server, links_section, *sections]))

    for each in measured.classes:
        note(f"class {quoted(each.name)}: {_finding(each)}")
    if any(each.dispersion.kind in ("bursty", "regular") for each in measured.classes):
        options = shlex.join(["--trace", str(recording.path), *_flags(columns, reading)])
        note(
            "The scenario takes all traffic as Poisson, and bursts wait longer than that. To judge "
            f"the packets as they really came, give {options} to simulate, compare or size."
        )
    return account


def _flags(columns: Mapping[str, str] | None, reading: ReadingOptions) -> Iterator[str]:
    """Spell the options with which the trace was read, as the words of a command."""
    for role, name in (columns or {}).items():
        yield from ("--column", f"{role}={name}")
    for name, value in recorded_reading(reading).items():
        yield from (f"--{name}", ",".join(value) if isinstance(value, list) else value)


def _header(recording: PacketTrace) -> tuple[float, str]:
    """Give the header that the trace's sizes leave out, and the file's lines on it."""
    meaning = recording.meaning
    if meaning is not None and meaning.scope == "link":
        return 0.0, _comment("The sizes below include their headers, so [links] adds none.")
    if meaning is None or meaning.scope == "unknown":
        advice = _comment("If the sizes below leave out the links' headers, give those here.")
        return 0.0, f'{advice}# [links]\n# header = "{_HEADER:g} B"\n'
    if not meaning.header:
        advice = _comment("The sizes below are payloads. This stand-in is for UDP over IP.")
        return _HEADER, f'{advice}[links]\nheader = "{_HEADER:g} B"  {FILL_IN}\n'
    advice = _comment(f"The sizes below are payloads, which leave out {meaning.header_name}.")
    return meaning.header, f'{advice}[links]\nheader = "{meaning.header:g} B"\n'


def _finding(measured: ClassTraffic) -> str:
    """Say how far a class is from Poisson."""
    packets = counted(measured.packets, "packet")
    found = measured.dispersion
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
    """Put an index of dispersion into words."""
    ratio = f"{found.ratio:,.0f}" if found.ratio >= 100 else f"{found.ratio:.2g}"
    return f"Their number in {duration(found.window)} has {ratio} times Poisson's variance."


def _class_section(measured: ClassTraffic) -> str:
    """Write a class's section, under a comment on its timing."""
    size = f'size = "{_SIZE:g} B"  {FILL_IN}\n'
    if measured.size is not None:
        # A fourth decimal keeps 3.125 B from looking like thousands.
        mean = re.sub(r"(\.\d{3})$", r"\g<1>0", f"{measured.size:.6g}")
        size = f'size = "{mean} B"\nsize_cv = {measured.size_cv:.4g}\n'
    timing = ""
    if measured.dispersion.kind == "bursty":  # Or `solve` would call it on time, with no note.
        timing = (
            f'timing = "random"  {FILL_IN}: describe its bursts, or judge it only with --trace\n'
        )
    return (
        f"{_comment(_finding(measured))}[[class]]\nname = {toml_text(measured.name)}\n{size}"
        f'{timing}deadline = "1 s"  {FILL_IN}\n# on_time = "99%"\n'
    )


def _aggregator_sections(
    measured: TraceTraffic, sites: Sequence[str], links: Floats
) -> Iterator[str]:
    """Write a section for each aggregator, for names that a table cannot hold."""
    names = [each.name for each in measured.classes]
    for site, link, arrivals in zip(sites, links, measured.arrivals, strict=True):
        yield (
            f'[[aggregator]]\nname = {toml_text(site)}\nrate = "{link:g} kbps"  {FILL_IN}\n'
            f"arrivals = {_inline(names, arrivals)}\n"
        )


def _inline(names: Sequence[str], arrivals: Floats) -> str:
    """Write arrivals by class, as a TOML table on one line."""
    pairs = (f"{toml_text(name)} = {rate:.6g}" for name, rate in zip(names, arrivals, strict=True))
    return f"{{ {', '.join(pairs)} }}"


def _comment(text: str) -> str:
    """Wrap a text as a TOML comment."""
    return textwrap.fill(text, 100, initial_indent="# ", subsequent_indent="# ") + "\n"


def _stand_in_rates(offered: Floats) -> Floats:
    """Give the least powers of two, from 1 kbit/s up, that keep the loads within `_LOAD`."""
    return np.asarray(2 ** np.ceil(np.log2(np.maximum(offered * 8e-3 / _LOAD, 1))))


def _rounded(values: Floats) -> Floats:
    """Round to six significant digits."""
    return np.reshape([float(f"{value:.6g}") for value in values.flat], values.shape)
