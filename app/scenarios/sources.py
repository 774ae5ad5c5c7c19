"""The files that a scenario is read from, which no command may write over."""

import tomllib
import warnings
from pathlib import Path

from m2msched.core.scenario import Scenario
from m2msched.scenarios.loading import ScenarioSource, _locate
from m2msched.text import limits
from m2msched.text.decoding import decode, read_bytes


def scenario_files(source: ScenarioSource) -> list[Path]:
    """The file of a scenario that loads, and its table of aggregators if it has one."""
    if isinstance(source, Scenario):
        return []
    path = _locate(source)
    if path.suffix.lower() == ".json" or not path.is_file():  # A pipe can be read only once.
        return [path]
    with warnings.catch_warnings(action="ignore"):  # Loading it has given these notes.
        text = decode(read_bytes(path, limits.SCENARIO_BYTES), path)
    try:
        table = tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " ")).get("aggregators")
    except (ValueError, RecursionError):  # Loading it says what is wrong.
        return [path]
    return [path, path.parent / table.replace("\\", "/")] if isinstance(table, str) else [path]
