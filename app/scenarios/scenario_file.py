"""Reading a scenario file."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from m2msched.core.arrays import Floats, Ints
from m2msched.core.errors import InputError
from m2msched.core.scenario import Classes, Scenario, Spectrum
from m2msched.scenarios.aggregators import (
    LINK_KEYS,
    AggregatorColumns,
    by_class,
    check_links,
    from_sections,
    from_table,
)
from m2msched.scenarios.devices import intervals_in, needs_counts, storms_from, with_devices
from m2msched.scenarios.schema import SECTIONS, ScenarioFile, StormSection, TomlSection
from m2msched.scenarios.shorthands import SIZE_CV, gains_for, sigmoid_for
from m2msched.scenarios.sources import FILL_IN, scenario_text, table_path
from m2msched.scenarios.validity import check_form, check_names
from m2msched.text import limits
from m2msched.text.formatting import duration, listed
from m2msched.text.notes import note
from m2msched.text.problems import Problems, quoted, suggestion
from m2msched.text.units import split_number

_MOST_PROBLEMS = 100


def read_scenario_file(path: Path) -> Scenario:
    """A well-formed scenario, or an error that lists the problems of the file and of its table."""
    data = read_toml(path)
    scenario = assemble(*read_sections(data, path), data["server"], path)
    check_form(scenario, str(path))
    return scenario


def read_toml(path: Path) -> dict[str, Any]:
    """A scenario file's data, not yet checked."""
    text = scenario_text(path)
    data = _parse(text, path)
    _note_stand_ins(text, path)
    return data


def read_sections(data: dict[str, Any], path: Path) -> tuple[ScenarioFile, AggregatorColumns]:
    """Check each key by itself, and read the aggregators from their sections or their table."""
    problems = Problems()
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
        {key: np.array([key in section for section in sections], bool) for key in LINK_KEYS},
        shared,
        lambda at: f"{path}, aggregator {quoted(sections[at].get('name', at + 1))}",
    )
    table, nodes = data.get("aggregators"), None
    if isinstance(table, str) and "aggregator" in data:
        problems.add(str(path), "has both a table of aggregators and [[aggregator]]. Keep one.")
    elif isinstance(table, str) and 0 < len(classes) <= limits.CLASSES:
        with problems.gathering():
            located = table_path(path, table)
            nodes = from_table(located, classes, _names(data, "class", having="every"), shared)
    problems.stop()
    _note_low_targets(file, path)
    return file, nodes or from_sections(file.aggregator, file.classes, sections)


def _note_stand_ins(text: str, path: Path) -> None:
    lines = enumerate(text.split("\n"), 1)
    if marked := [str(number) for number, line in lines if f" {FILL_IN}" in line]:
        note(
            f"{path}, line{'s' * (len(marked) > 1)} {listed(marked, 8)}: still marked FILL IN, so "
            "every result rests on stand-ins. Give your own values, and remove the marks."
        )


def _note_low_targets(file: ScenarioFile, path: Path) -> None:
    """Such a target is met by nearly any network, and is likely the share that may be late."""
    for entry in file.classes:
        if entry.on_time and entry.on_time <= 0.1:
            note(
                f"{path}, class {quoted(entry.name)}, on_time: only {entry.on_time * 100:g}% of "
                'its packets need be on time. To let 1% be late, write "99%".'
            )


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        if re.search("[“”„‘’]", line):
            remedy = 'Use straight quotes (").'
        elif line.startswith("```"):
            remedy = "Remove the lines that start with ```."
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


def _names(data: dict[str, Any], key: str, having: str = "name") -> list[str]:
    names = (section.get("name") for section in _sections(data, key) if having in section)
    return [name.strip() for name in names if isinstance(name, str)]


_WANTED = {
    "string_type": "text, in quotes",
    "int_type": "a whole number",
    "dict_type": "a table, as in { alarm = 0.5 }",
    "model_type": "a table, under one pair of brackets as in [server]",
}
_MEANT = {
    "every": ("period", "interval", "frequency", "rate"),
    "spread": ("jitter", "window"),
    "over": ("duration", "length", "within", "window"),
    "beta": ("weight",),
    "deadline": ("latency", "delay", "budget"),
    "on_time": ("reliability", "percentile", "target"),
    "devices": ("meters", "sensors", "count"),
    "aggregator": ("gateway", "gateways", "site", "sites", "ma"),
}
"""What people call a key, where the spelling gives no clue."""


def _keys(section: type[TomlSection]) -> dict[str, FieldInfo]:
    return {field.alias or key: field for key, field in section.model_fields.items()}


def _header(section: str) -> str:
    return f"[{section}]" if section in ("server", "spectrum") else f"[[{section}]]"


def place_of(location: Sequence[int | str], data: Mapping[str, Any]) -> list[str]:
    """The steps to a value, where an entry of a list goes by its name if it has one."""
    steps = [str(step) for step in location if step != "[key]"]
    if len(location) > 1 and isinstance(index := location[1], int):
        entry = data[steps[0]][index]
        name = entry.get("name") if isinstance(entry, dict) else None
        steps[:2] = [f"{steps[0]} {quoted(name) if isinstance(name, str) else index + 1}"]
    return steps


def problem_of(error: ErrorDetails) -> str:
    """The cause and the remedy."""
    location, context, value = error["loc"], error.get("ctx", {}), quoted(error["input"])
    section = SECTIONS.get(str(location[0]), ScenarioFile) if len(location) > 1 else ScenarioFile
    key = str(location[-1])
    match error["type"]:
        case "value_error":
            return str(context["error"])
        case "extra_forbidden" if meant := [k for k in _keys(section) if key in _MEANT.get(k, ())]:
            return f"unknown key. Did you mean {meant[0]!r}?"
        case "extra_forbidden" if key in _keys(ScenarioFile) and key not in _keys(section):
            return "this key does not belong here. Move it to the top, above the first [section]."
        case "extra_forbidden" if homes := [h for h in SECTIONS if key in _keys(SECTIONS[h])]:
            return f"this key does not belong here. Move it to {' or '.join(map(_header, homes))}."
        case "extra_forbidden":
            return f"unknown key. {suggestion(key, _keys(section))}"
        case "missing" | "too_short" if key in SECTIONS and len(location) == 1:
            return f"missing. Add a {_header(key)} section."
        case "missing":
            meaning = _keys(section)[key].description
            return f"missing. Add it{f': {meaning[0].lower()}{meaning[1:]}' if meaning else '.'}"
        case "list_type" if section is StormSection:
            return f'{value} does not fit. Give a list of names, as in ["plant"].'
        case "list_type" if key in SECTIONS:
            return f"there may be several. Write each under two pairs of brackets: {_header(key)}."
        case "string_type" if key == "aggregators" and isinstance(error["input"], list):
            return "this key names a table's file. Start each one's section with [[aggregator]]."
        case "literal_error":
            choices = re.findall("'(.+?)'", context["expected"])
            return f"{value} is unknown. {suggestion(str(error['input']), choices)}"
        case "too_long":
            return f"over the limit of {context['max_length']}. Merge some that are alike."
        case "less_than_equal" if key == "format":
            return f"is {value}, but this version reads format {context['le']}. Upgrade m2msched."
        case "less_than_equal":
            return f"{value} is over the limit. Give at most {context['le']:,}."
        case "greater_than_equal":
            return f"{value} is too small. Give {context['ge']} or more."
        case kind:
            return f"{value} does not fit. Give {_WANTED.get(kind, 'a value of another type')}."


def assemble(
    file: ScenarioFile, nodes: AggregatorColumns, server: Mapping[str, Any], path: Path
) -> Scenario:
    """The scenario, still to be checked as a whole. `server` is that section's TOML."""
    problems, classes, alone = Problems(), classes_of(file), not nodes.names
    direct = [key for key in ("arrivals", "devices") if key in server]
    for key in () if alone else direct:
        problems.add(f"{path}, server, {key}", "only for a server with no aggregators. Remove it.")
    if alone and not direct:
        problems.add(str(path), "no traffic. Add [[aggregator]] sections, or arrivals to [server].")
    spectrum, gains, cqi = None, None, None
    with problems.gathering():
        spectrum, gains, cqi = _radio(file, nodes, path)
    with problems.gathering():
        entries = [storm.model_dump(by_alias=True) for storm in file.storm]
        storms = storms_from(entries, classes.names, nodes.names, str(path))
    problems.stop()
    unlimited = np.isnan(nodes.buffer)
    scenario = Scenario(
        name=file.name or path.stem,
        classes=classes,
        server_rate=file.server.rate,
        preemption=file.server.preemption,
        aggregators=tuple(nodes.names),
        arrivals=nodes.arrivals,
        rates=None if spectrum else nodes.rate,
        gains=gains,
        spectrum=spectrum,
        server_arrivals=np.array(by_class(file.server.arrivals, file.classes)) if alone else None,
        storms=storms,
        buffers=None if unlimited.all() else np.where(unlimited, np.inf, nodes.buffer),
        server_buffer=file.server.buffer,
        cqi=cqi,
        server_unit=_unit(server["rate"]),
        link_unit=_unit(nodes.first_rate),
    )
    counts = np.array([by_class(file.server.devices, file.classes)]) if alone else nodes.devices
    return with_devices(_with_intervals(scenario, nodes, server, path), counts, str(path))


def classes_of(file: ScenarioFile) -> Classes:
    """The class table."""
    rows = [
        (
            entry.size,
            SIZE_CV[file.packet_sizes] if entry.size_cv is None else entry.size_cv,
            *(sigmoid_for(entry.deadline) if entry.deadline else (entry.a, entry.b)),
            entry.beta,
        )
        for entry in file.classes
    ]
    size, cv, a, b, beta = np.array(rows, float).T.copy()

    def optional(key: str) -> Floats | None:
        values = [getattr(entry, key) for entry in file.classes]
        return np.array(values, float) if any(values) else None

    timing = tuple(entry.timing for entry in file.classes)
    return Classes(
        tuple(entry.name for entry in file.classes),
        *(size, cv, a, b, beta),
        on_time=optional("on_time"),
        every=optional("every"),
        timing=None if set(timing) == {"random"} else timing,
        spread=optional("spread"),
    )


def _radio(
    file: ScenarioFile, nodes: AggregatorColumns, path: Path
) -> tuple[Spectrum | None, Floats | None, Ints | None]:
    """The spectrum, the gains and the CQIs."""
    if (band := file.spectrum) is None:
        return None, None, None
    by_gain = ~np.isnan(nodes.gain)
    if by_gain.any() and band.snr is None:
        raise InputError(f'{path}, spectrum, snr: missing, but gains need it. Add it, as "10 dB".')
    spectrum = Spectrum(band.subcarriers, band.bandwidth, band.snr or 1.0, band.snr_gap)
    gains = np.where(by_gain, nodes.gain, nodes.snr / spectrum.snr)
    cqi = np.nan_to_num(nodes.cqi).astype(np.int64)
    if not cqi.any():
        return spectrum, gains, None
    return spectrum, np.where(cqi > 0, gains_for(cqi, spectrum), gains), cqi


def _with_intervals(
    scenario: Scenario, nodes: AggregatorColumns, server: Mapping[str, Any], path: Path
) -> Scenario:
    """Where a class needs counts, "30 devices, every 100 s" gives its `every`, or must match it."""
    classes, problems = scenario.classes, Problems()
    every = np.full(len(classes), np.nan) if classes.every is None else classes.every.copy()
    for i in np.flatnonzero(needs_counts(scenario)):
        name = classes.names[i]
        direct = str(server.get("arrivals", {}).get(name, ""))
        written = intervals_in([direct, *nodes.written_traffic(name)])
        if written and np.isnan(every[i]):
            every[i] = written[0]
        if others := [other for other in written if not np.isclose(other, every[i], atol=0)]:
            problems.add(
                f"{path}, class {quoted(name)}",
                f"its devices send every {duration(every[i])} and every {duration(others[0])}, "
                "but timing and storms need one interval. Make a class for each.",
            )
    problems.stop()
    if np.isnan(every).all():
        return scenario
    return replace(scenario, classes=replace(classes, every=every))


def _unit(rate: str) -> str:
    """That of a rate which has been read already."""
    return split_number(rate, {".": ".", ",": "."})[1] if rate else ""
