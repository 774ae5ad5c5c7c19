"""Reading a scenario file."""

import re
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from m2msched.core.arrays import Floats
from m2msched.core.errors import InputError
from m2msched.core.scenario import Classes, Scenario, Spectrum
from m2msched.scenarios.aggregators import (
    LINKS,
    Aggregators,
    check_links,
    from_sections,
    from_table,
)
from m2msched.scenarios.deadlines import sigmoid_for
from m2msched.scenarios.schema import ScenarioFile
from m2msched.scenarios.schema_errors import place_of, problem_of
from m2msched.scenarios.sizes import SIZE_CV
from m2msched.scenarios.validity import check_form, check_names
from m2msched.text import limits
from m2msched.text.decoding import decode, read_bytes
from m2msched.text.problems import Problems, quoted

_MOST_PROBLEMS = 100


def read_scenario_file(path: Path) -> Scenario:
    """A well-formed scenario, or an error that lists the problems of the file and of its table."""
    data, problems = _parse(path), Problems()
    # The names are taken as they stand, so that a problem in one section hides none in another.
    classes = _names(data, "class")
    try:
        file = ScenarioFile.model_validate(data, context=classes)
    except ValidationError as invalid:
        for error in invalid.errors()[:_MOST_PROBLEMS]:
            problems.add(", ".join([str(path), *place_of(error["loc"], data)]), problem_of(error))
        if (unlisted := invalid.error_count() - _MOST_PROBLEMS) > 0:
            problems.add(str(path), f"there are {unlisted:,} more problems. Mend these first.")
    check_names(problems, str(path), "class", classes)
    check_names(problems, str(path), "aggregator", _names(data, "aggregator"))
    shared = "spectrum" in data
    sections = _sections(data, "aggregator")
    check_links(
        problems,
        {key: np.array([key in section for section in sections], bool) for key in LINKS},
        shared,
        lambda at: f"{path}, aggregator {quoted(sections[at].get('name', at + 1))}",
    )
    table, nodes = data.get("aggregators"), None
    if isinstance(table, str) and "aggregator" in data:
        problems.add(str(path), "has both a table of aggregators and [[aggregator]]. Keep one.")
    elif isinstance(table, str) and 0 < len(classes) <= limits.CLASSES:
        with problems.gathering():
            nodes = from_table(path.parent / table.replace("\\", "/"), classes, shared)
    problems.stop()
    scenario = _assemble(file, nodes or from_sections(file.aggregator, classes), path)
    check_form(scenario, str(path))
    return scenario


def _parse(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, limits.SCENARIO_BYTES), path)
    text = text.replace("\N{NO-BREAK SPACE}", " ")  # Pasting from a document brings these.
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        if re.search("[“”„‘’]", line):
            remedy = 'Use straight quotes (").'
        elif "\\" in line:
            remedy = "Write a path with / in place of \\."
        elif re.search(r"= *\d+,\d", line):
            remedy = "Write a number with a decimal point, and no other marks."
        elif "overwrite" in str(error) or "twice" in str(error):
            remedy = "Give each key and [section] once."
        else:
            remedy = 'Write key = value, with quotes around text and units, as in rate = "4 Mbps".'
        shown = f" in {quoted(line)}" if line else ""
        raise InputError(f"{path}: not valid TOML: {error}{shown}. {remedy}") from error


def _sections(data: dict[str, Any], key: str) -> list[dict[str, Any]]:
    entries = data[key] if isinstance(data.get(key), list) else []
    return [entry for entry in entries if isinstance(entry, dict)]


def _names(data: dict[str, Any], key: str) -> list[str]:
    names = (section.get("name") for section in _sections(data, key))
    return [name.strip() for name in names if isinstance(name, str)]


def _classes(file: ScenarioFile) -> Classes:
    rows = [
        (
            entry.size,
            SIZE_CV[file.packet_sizes] if entry.size_cv is None else entry.size_cv,
            *(sigmoid_for(entry.deadline) if entry.deadline else (entry.a, entry.b)),
            entry.beta,
        )
        for entry in file.classes
    ]
    return Classes(tuple(entry.name for entry in file.classes), *np.array(rows, float).T.copy())


def _assemble(file: ScenarioFile, nodes: Aggregators, path: Path) -> Scenario:
    problems, classes, direct = Problems(), _classes(file), file.server.arrivals
    spectrum, gains = None, None
    if file.spectrum is not None:
        by_gain, snr = ~np.isnan(nodes.gain), file.spectrum.snr or 1.0
        if by_gain.any() and file.spectrum.snr is None:
            problems.add(
                f"{path}, spectrum, snr", 'missing, but gains need it. Add it, as "10 dB".'
            )
        spectrum = Spectrum(file.spectrum.subcarriers, file.spectrum.bandwidth, snr)
        gains = np.where(by_gain, nodes.gain, nodes.snr / snr)
    if nodes.names and direct is not None:
        problems.add(
            f"{path}, server, arrivals", "only for a server with no aggregators. Remove it."
        )
    if not nodes.names and direct is None:
        problems.add(str(path), "no traffic. Add [[aggregator]] sections, or arrivals to [server].")
    for entry, counts in zip(file.classes, nodes.devices.T, strict=True):
        if entry.every is None and counts.any():
            place = f"{path}, class {quoted(entry.name)}, every"
            problems.add(place, 'missing, but device counts need it. Add it, as "15 min".')
    problems.stop()
    intervals: Floats = np.array([entry.every or np.inf for entry in file.classes])
    return Scenario(
        name=file.name or path.stem,
        classes=classes,
        server_rate=file.server.rate,
        preemption=file.server.preemption,
        aggregators=tuple(nodes.names),
        arrivals=nodes.arrivals + nodes.devices / intervals,
        rates=None if spectrum else nodes.rate,
        gains=gains,
        spectrum=spectrum,
        server_arrivals=(
            None if direct is None else np.array([direct.get(name, 0.0) for name in classes.names])
        ),
    )
