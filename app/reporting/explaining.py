"""`report`: a stored result as one HTML page."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.reporting import formats
from m2msched.reporting.again import again_section
from m2msched.reporting.blocks import track_page
from m2msched.reporting.packets import compare_page, simulate_page
from m2msched.reporting.page import Page, render
from m2msched.reporting.plans import run_page, solve_page
from m2msched.reporting.sweeps import sweep_page
from m2msched.results.records import RESULT_FILE, Record, provenance, read_record
from m2msched.results.result import RunResult, result_from_record
from m2msched.scenarios.document import scenario_from_document
from m2msched.storage.files import PathLike, file_in, make_folder, write_text
from m2msched.text.problems import quoted

REPORT_FILE = "report.html"
_COMMANDS = ("run", "solve", "simulate", "compare", "sweep", "track")


@dataclass(frozen=True)
class Report:
    """Where the page is, and the words that it opens with."""

    options: dict[str, Any] = field(repr=False)
    file: str
    headline: str
    findings: list[dict[str, str]] = field(repr=False)
    """[{topic, answer, detail}]: the score, the bottleneck and the distance from the best."""
    warnings: list[str]
    """What went wrong, or limits how far the answer can be trusted."""

    def to_dict(self) -> Record:
        """The result as JSON holds it."""
        return provenance("report", None, self.options) | asdict(self)


def report(source: PathLike, *, out: PathLike | None = None) -> Report:
    """Explain what `run`, `solve`, `simulate`, `compare`, `sweep` or `track` wrote.

    `source` is its folder or its result.json. The page, report.html, goes there or into `out`.
    """
    path = file_in(source, RESULT_FILE)
    raw = read_record(path, _COMMANDS)
    folder = make_folder(path.parent if out is None else out)
    with _as_damage(path):
        record = formats.RECORDS[raw["command"]].model_validate_json(json.dumps(raw))
        scenario = scenario_from_document(raw["scenario"], str(path))
        page = _page(record, raw, scenario, path)
        options = record.model_dump(include={"options"})["options"]
    again = again_section(record.command, options, path.name, record.version)
    sections = [section for section in (*page.sections, again) if section.parts]
    html = render(replace(page, sections=sections), scenario.name, record.version)
    write_text(folder / REPORT_FILE, html)
    return Report(
        {"source": os.fspath(source)},
        str(folder / REPORT_FILE),
        page.headline.text,
        [finding._asdict() for finding in page.findings],
        page.warnings,
    )


def _page(record: formats.Stored, raw: Record, scenario: Scenario, path: Path) -> Page:
    match record:
        case formats.SimulateRecord():
            return simulate_page(record, scenario)
        case formats.CompareRecord():
            return compare_page(record, scenario)
        case formats.SweepRecord():
            return sweep_page(record, scenario)
        case formats.TrackRecord():
            return track_page(record, scenario)
    result = result_from_record(raw, scenario, str(path))
    return run_page(result, path.parent) if isinstance(result, RunResult) else solve_page(result)


@contextmanager
def _as_damage(path: Path) -> Iterator[None]:
    """A record's models check each value. Values that contradict each other fail only in use."""
    remedy = "Restore the file, or make the result again."
    try:
        yield
    except InputError:
        raise
    except ValidationError as error:
        first = error.errors()[0]
        place = quoted(".".join(map(str, first["loc"])))
        raise InputError(f"{path}: damaged at {place}: {first['msg'].lower()}. {remedy}") from error
    except (LookupError, ValueError, TypeError, ArithmeticError) as error:
        raise InputError(
            f"{path}: damaged: its parts disagree ({quoted(error)}). {remedy}"
        ) from error
