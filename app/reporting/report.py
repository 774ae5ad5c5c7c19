"""`report`: a result as one HTML page."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, TypeAlias

from m2msched.core.errors import InputError
from m2msched.reporting.layout import Page, render
from m2msched.reporting.pages.comparison import compare_page
from m2msched.reporting.pages.plan import run_page, solve_page
from m2msched.reporting.pages.simulation import simulate_page
from m2msched.reporting.pages.sizing import size_page
from m2msched.reporting.pages.sweep import sweep_page
from m2msched.reporting.pages.tracking import track_page
from m2msched.reporting.sections.protocol import sequence_section
from m2msched.reporting.sections.rerun import rerun_section
from m2msched.results.result import Result, RunResult
from m2msched.results.stored import REMEDY, RESULT_FILE, Stored, from_record, read_record
from m2msched.simulation.compare import compare
from m2msched.simulation.results import Comparison, Simulation
from m2msched.simulation.simulate import simulate
from m2msched.sizing.result import Sizing
from m2msched.sizing.size import size
from m2msched.solving.centralized import solve
from m2msched.solving.distributed import run
from m2msched.storage.files import PathLike, file_in, write_text
from m2msched.storage.outputs import writing
from m2msched.studies.sweep import Sweep, sweep
from m2msched.text.formatting import listed
from m2msched.text.problems import quoted
from m2msched.tracking.result import Tracking
from m2msched.tracking.track import track

REPORT_FILE = "report.html"

Reportable: TypeAlias = Result | Sizing | Simulation | Comparison | Sweep | Tracking


class _Command(NamedTuple):
    function: Callable[..., Reportable]
    result: type[Reportable]
    page: Callable[[Any], Page]


_COMMANDS = {
    "run": _Command(run, RunResult, run_page),
    "solve": _Command(solve, Result, solve_page),
    "size": _Command(size, Sizing, size_page),
    "simulate": _Command(simulate, Simulation, simulate_page),
    "compare": _Command(compare, Comparison, compare_page),
    "sweep": _Command(sweep, Sweep, sweep_page),
    "track": _Command(track, Tracking, track_page),
}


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


def report(source: PathLike | Reportable, *, out: PathLike | None = None) -> Report:
    """Explain a result of `run`, `solve`, `size`, `simulate`, `compare`, `sweep` or `track`.

    `source` is the result itself, its folder or its result.json. `out` is the page's own name if
    it ends in .html, and else a folder for report.html. By default the page goes beside a stored
    result, and into the current folder for any other.
    """
    if isinstance(source, str | os.PathLike):
        path = file_in(source, RESULT_FILE)
        result, made_by = _read(path)
        with _as_damage(path):
            page = _page(result, path, made_by)
    elif isinstance(source, Reportable):
        path, result, made_by = None, source, version("m2msched")
        page = _page(result, path, made_by)
    else:
        raise InputError(
            f"report cannot explain {quoted(type(source).__name__)} objects. Give a result of "
            f"{listed(list(_COMMANDS), len(_COMMANDS), 'or')}, or the folder that holds one."
        )
    target = Path(out) if out is not None else Path() if path is None else path.parent
    file = _write(render(page, result.scenario.name, made_by), target, path, named=out is not None)
    return Report(
        {"source": os.fspath(source) if isinstance(source, str | os.PathLike) else None},
        str(file),
        page.headline.text,
        [finding._asdict() for finding in page.findings],
        page.warnings,
    )


def _read(path: Path) -> tuple[Reportable, str]:
    """The result, and the version that wrote it."""
    record = read_record(path, _COMMANDS)
    return from_record(_COMMANDS[record["command"]].result, record, str(path)), record["version"]


def _page(result: Reportable, path: Path | None, made_by: str) -> Page:
    command = _COMMANDS[result.command]
    page = command.page(result)
    sections = list(page.sections)
    if isinstance(result, RunResult):
        sections.append(sequence_section(path and path.parent, result.scenario.aggregators))
    sections.append(rerun_section(command.function, result.options, path, made_by))
    return replace(page, sections=[section for section in sections if section.parts])


def _write(html: str, target: Path, source: Path | None, named: bool) -> Path:
    is_page = named and target.suffix.lower() in (".html", ".htm") and not os.path.isdir(target)  # noqa: PTH112
    folder, files = (None, [target]) if is_page else (target, [])
    with writing(
        "report", folder, [REPORT_FILE], inputs=[source], files=files, describes=source
    ) as output:
        write_text(output.folder / REPORT_FILE if output.folder else output.file(target), html)
    return target if is_page else target / REPORT_FILE


@contextmanager
def _as_damage(path: Path) -> Iterator[None]:
    """The reader checks each value. Values that contradict each other fail only in use."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, ValueError, TypeError, AttributeError, ArithmeticError) as error:
        raise InputError(
            f"{path}: damaged: its parts disagree ({quoted(error)}). {REMEDY}"
        ) from error
