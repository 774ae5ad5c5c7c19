"""Reading a scenario file."""

import re
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.scenarios.aggregator_table import from_table
from m2msched.scenarios.aggregators import LINK_KEYS, Aggregators, check_links, from_sections
from m2msched.scenarios.assembly import assemble
from m2msched.scenarios.loading import FILL_IN
from m2msched.scenarios.names import check_names
from m2msched.scenarios.schema import ScenarioFile
from m2msched.scenarios.schema_errors import place_of, problem_of
from m2msched.scenarios.sources import scenario_text, table_path
from m2msched.scenarios.validity import check_form
from m2msched.text import limits
from m2msched.text.formatting import listed
from m2msched.text.notes import note
from m2msched.text.problems import Problems, quoted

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


def read_sections(data: dict[str, Any], path: Path) -> tuple[ScenarioFile, Aggregators]:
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
