"""`load_scenario`, and the files behind whatever names a scenario.

Every command takes its scenario as a `ScenarioSource`: a bundled scenario's name, a TOML file, a
result's JSON, a folder that holds either, or a `Scenario` itself.
"""

import json
import os
import tomllib
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.scenarios.document import scenario_from_document
from m2msched.scenarios.validity import check_form, check_stability
from m2msched.text import limits
from m2msched.text.encodings import decode, read_bytes
from m2msched.text.notes import kept_notes
from m2msched.text.problems import quoted, suggestion

ScenarioSource: TypeAlias = str | os.PathLike[str] | Scenario

BUNDLED = ("single-server", "four-aggregators", "smart-metering", "power-outage")
SCENARIO_FILE = "scenario.toml"
FILL_IN = "# FILL IN"
"""Ends a line of a scenario file whose value is only a stand-in."""
IF_A_TRACE = "If it holds recorded packets, `m2msched init --from FILE` writes their scenario."
"""Advice for a file that is no scenario, as a trace is easily given in its place."""


def load_scenario(source: ScenarioSource, *, feasible: bool = True) -> Scenario:
    """Load and check a scenario.

    Args:
        source: A bundled scenario's name, a scenario file, or a result's JSON file. A folder stands
            for its scenario.toml, or else its result.json. A `Scenario` is checked again.
        feasible: Whether to refuse a network that cannot be stable.

    Returns:
        The scenario, in bytes, seconds and hertz.

    Raises:
        InputError: It cannot be read, or is not well formed. The message has a line for each
            problem.
        InfeasibleError: Some queue cannot be stable, and `feasible` is set.
    """
    if isinstance(source, Scenario):
        scenario = source
        check_form(scenario, source_name(source))
    elif path := toml_file(source):
        # Here, so that arrays and results load no Pydantic.
        from m2msched.scenarios.scenario_file import read_scenario_file

        with kept_notes() as notes:
            scenario = read_scenario_file(path)
        scenario = with_notes(scenario, notes)
    else:
        scenario = _from_result(locate(source))
    if feasible:
        check_stability(scenario, source_name(source), as_written=True)
    return scenario


def with_notes(scenario: Scenario, notes: Sequence[str]) -> Scenario:
    """Give the scenario with these further notes on its input."""
    return replace(scenario, notes=(*scenario.notes, *notes)) if notes else scenario


def source_name(source: ScenarioSource) -> str:
    """Give the name by which a message calls a scenario: its path as typed, if it has one."""
    return f"scenario {quoted(source.name)}" if isinstance(source, Scenario) else os.fspath(source)


def toml_file(source: ScenarioSource) -> Path | None:
    """Give the scenario file behind a source, or None if it is a result or a `Scenario`."""
    if isinstance(source, Scenario):
        return None
    path = locate(source)
    return None if path.suffix.lower() == ".json" else path


def locate(source: str | os.PathLike[str]) -> Path:
    """Find the file that a name or a path stands for, or say why it cannot be a scenario."""
    if not isinstance(source, str | os.PathLike):
        is_result = isinstance(getattr(source, "scenario", None), Scenario)
        remedy = "Give its .scenario." if is_result else "Give a name, a path or a Scenario."
        raise InputError(f"{quoted(source)} is not a scenario. {remedy}")
    # A name always means the bundled scenario, even beside a folder of results that shares it.
    if source in BUNDLED:
        return Path(__file__).parent / "bundled" / f"{source}.toml"
    path = Path(source)
    if os.path.isdir(path):  # noqa: PTH112 (Path's tests raise for a name that is too long)
        for inside in (path / SCENARIO_FILE, path / "result.json"):
            if inside.exists():
                return inside
        raise InputError(f"{path}: holds no {SCENARIO_FILE} or result.json. Name a scenario file.")
    if not os.path.exists(path):  # noqa: PTH110
        known = [*BUNDLED, *map(str, Path().glob("*.toml"))]
        raise InputError(
            f"{path}: no such file or bundled scenario. {suggestion(str(path), known)}"
        )
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx"):
        raise InputError(
            f"{path}: a table, not a scenario. Name it as `aggregators` in a scenario file, "
            f"such as `m2msched init` writes. {IF_A_TRACE}"
        )
    if path.suffix.lower() in (".jsonl", ".ndjson"):
        raise InputError(f"{path}: a log, not a scenario. {IF_A_TRACE}")
    return path


def _from_result(path: Path) -> Scenario:
    """Read the scenario that a result's JSON file holds."""
    data = read_bytes(path, limits.TABLE_BYTES)
    try:
        record = json.loads(data)
        document = record["scenario"]
        notes = list(map(str, record.get("input_notes") or ()))
    except (ValueError, RecursionError, KeyError, TypeError) as error:
        raise InputError(
            f"{path}: not a result of m2msched. Give a scenario file, or what --out wrote. "
            f"{IF_A_TRACE}"
        ) from error
    return with_notes(scenario_from_document(document, str(path)), notes)


def scenario_text(path: Path) -> str:
    """Read a scenario file as text, in whichever encoding it was saved."""
    data = read_bytes(path, limits.SCENARIO_BYTES)
    text = decode(data, path, f"A scenario is TOML text. {IF_A_TRACE}")
    return text.replace("\N{NO-BREAK SPACE}", " ")  # Pasting from a document brings these.


def table_path(scenario: Path, table: str) -> Path:
    """Find the table that a scenario file names, perhaps with Windows' backslashes."""
    return scenario.parent / table.replace("\\", "/")


def scenario_files(source: ScenarioSource) -> list[Path]:
    """List the files that a scenario is read from, so that no command writes over them.

    They are its own file, and its table of aggregators if it has one.
    """
    if isinstance(source, Scenario):
        return []
    path = locate(source)
    if toml_file(source) is None or not path.is_file():  # A pipe can be read only once.
        return [path]
    with warnings.catch_warnings(action="ignore"):  # Loading it has given these notes.
        text = scenario_text(path)
    try:
        table = tomllib.loads(text).get("aggregators")
    except (ValueError, RecursionError):  # Loading it says what is wrong.
        return [path]
    return [path, table_path(path, table)] if isinstance(table, str) else [path]
