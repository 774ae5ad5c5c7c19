"""The files that a scenario is read from, which no command may write over."""

import tomllib
import warnings
from pathlib import Path

from m2msched.core.scenario import Scenario
from m2msched.scenarios.loading import IF_A_TRACE, ScenarioSource, locate
from m2msched.text import limits
from m2msched.text.decoding import decode, read_bytes


def scenario_text(path: Path) -> str:
    """The text of a scenario file."""
    data = read_bytes(path, limits.SCENARIO_BYTES)
    text = decode(data, path, f"A scenario is TOML text. {IF_A_TRACE}")
    return text.replace("\N{NO-BREAK SPACE}", " ")  # Pasting from a document brings these.


def table_path(scenario: Path, table: str) -> Path:
    """Where the table is that a scenario file names, perhaps as Windows writes it."""
    return scenario.parent / table.replace("\\", "/")


def scenario_files(source: ScenarioSource) -> list[Path]:
    """The file of a scenario that loads, and its table of aggregators if it has one."""
    if isinstance(source, Scenario):
        return []
    path = locate(source)
    if path.suffix.lower() == ".json" or not path.is_file():  # A pipe can be read only once.
        return [path]
    with warnings.catch_warnings(action="ignore"):  # Loading it has given these notes.
        text = scenario_text(path)
    try:
        table = tomllib.loads(text).get("aggregators")
    except (ValueError, RecursionError):  # Loading it says what is wrong.
        return [path]
    return [path, table_path(path, table)] if isinstance(table, str) else [path]
