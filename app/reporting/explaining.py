"""`report`: a stored result as one HTML page."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, TypeAlias, get_args

from m2msched.core.errors import InputError
from m2msched.reporting.again import again_section
from m2msched.reporting.blocks import track_page
from m2msched.reporting.packets import compare_page, simulate_page
from m2msched.reporting.page import Page, render
from m2msched.reporting.plans import run_page, solve_page
from m2msched.reporting.sweeps import sweep_page
from m2msched.results.formats import REMEDY, from_record
from m2msched.results.records import RESULT_FILE, read_record
from m2msched.results.result import Result, RunResult
from m2msched.results.stored import Stored
from m2msched.simulation.results import Comparison, Simulation
from m2msched.storage.files import PathLike, file_in, make_folder, write_text
from m2msched.studies.sweeping import Sweep
from m2msched.text.problems import quoted
from m2msched.tracking.results import Tracking

REPORT_FILE = "report.html"

Reportable: TypeAlias = RunResult | Result | Simulation | Comparison | Sweep | Tracking
_KINDS: dict[str, type[Reportable]] = {kind.command: kind for kind in get_args(Reportable)}


@dataclass(frozen=True)
class Report(Stored):
    """Where the page is, and the words that it opens with."""

    command: ClassVar[str] = "report"

    options: dict[str, Any] = field(repr=False)
    file: str
    headline: str
    findings: list[dict[str, str]] = field(repr=False)
    """[{topic, answer, detail}]: the score, the bottleneck and the distance from the best."""
    warnings: list[str]
    """What went wrong, or limits how far the answer can be trusted."""


def report(source: PathLike, *, out: PathLike | None = None) -> Report:
    """Explain what `run`, `solve`, `simulate`, `compare`, `sweep` or `track` wrote.

    `source` is its folder or its result.json. The page, report.html, goes there or into `out`.
    """
    path = file_in(source, RESULT_FILE)
    raw = read_record(path, _KINDS)
    folder = make_folder(path.parent if out is None else out)
    result = from_record(_KINDS[raw["command"]], raw, str(path))
    with _as_damage(path):
        page = _page(result, path)
        again = again_section(result.command, result.options, path.name, raw["version"])
    sections = [section for section in (*page.sections, again) if section.parts]
    html = render(replace(page, sections=sections), result.scenario.name, raw["version"])
    write_text(folder / REPORT_FILE, html)
    return Report(
        {"source": os.fspath(source)},
        str(folder / REPORT_FILE),
        page.headline.text,
        [finding._asdict() for finding in page.findings],
        page.warnings,
    )


def _page(result: Reportable, path: Path) -> Page:
    match result:
        case Simulation():
            return simulate_page(result, result.scenario)
        case Comparison():
            return compare_page(result, result.scenario)
        case Sweep():
            return sweep_page(result, result.scenario)
        case Tracking():
            return track_page(result, result.scenario)
    return run_page(result, path.parent) if isinstance(result, RunResult) else solve_page(result)


@contextmanager
def _as_damage(path: Path) -> Iterator[None]:
    """The reader checks each value. Values that contradict each other fail only in use."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, ValueError, TypeError, ArithmeticError) as error:
        raise InputError(
            f"{path}: damaged: its parts disagree ({quoted(error)}). {REMEDY}"
        ) from error
