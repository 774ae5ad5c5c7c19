"""`report`: a result as one HTML page.

It reads the result, takes the view that the terminal prints in brief, adds the appendices, and sets
all of it as HTML.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, TypeAlias

from m2msched.core.errors import InputError
from m2msched.reporting.appendices import options_for_rerun, rerun_section, sequence_section
from m2msched.reporting.page import render_page
from m2msched.results.result import Result, RunResult
from m2msched.results.stored import REMEDY, RESULT_FILE, Stored, from_record, read_record
from m2msched.results.upgrades import upgraded
from m2msched.simulation.compare import compare
from m2msched.simulation.results import Comparison, Simulation
from m2msched.simulation.simulate import simulate
from m2msched.sizing.result import Sizing
from m2msched.sizing.size import size
from m2msched.solving.centralized import solve
from m2msched.solving.distributed import run
from m2msched.storage.files import PathLike, file_in, write_text
from m2msched.storage.outputs import writing
from m2msched.studies.study import Study, study
from m2msched.studies.sweep import Sweep, sweep
from m2msched.text.formatting import listed
from m2msched.text.problems import quoted
from m2msched.tracking.result import Tracking
from m2msched.tracking.track import track
from m2msched.views.comparison import compare_view
from m2msched.views.parts import Finding, View, in_full
from m2msched.views.plan import run_view, solve_view
from m2msched.views.simulation import simulate_view
from m2msched.views.sizing import size_view
from m2msched.views.study import study_view
from m2msched.views.sweep import sweep_view
from m2msched.views.tracking import track_view

REPORT_FILE = "report.html"

Reportable: TypeAlias = Result | Sizing | Simulation | Comparison | Sweep | Study | Tracking


class _ReportedCommand(NamedTuple):
    """A command that has a report: its public function, what that returns, and its view."""

    function: Callable[..., Reportable]
    result: type[Reportable]
    view: Callable[[Any], View]


_COMMANDS = {
    "run": _ReportedCommand(run, RunResult, run_view),
    "solve": _ReportedCommand(solve, Result, solve_view),
    "size": _ReportedCommand(size, Sizing, size_view),
    "simulate": _ReportedCommand(simulate, Simulation, simulate_view),
    "compare": _ReportedCommand(compare, Comparison, compare_view),
    "sweep": _ReportedCommand(sweep, Sweep, sweep_view),
    "study": _ReportedCommand(study, Study, study_view),
    "track": _ReportedCommand(track, Tracking, track_view),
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
    """Explain a result in one page.

    It may be of `run`, `solve`, `size`, `simulate`, `compare`, `sweep`, `study` or `track`.
    The page is one file, with its plots inside it, that can be sent or printed.

    Args:
        source: The result itself, its folder or its result.json.
        out: The page's own name if it ends in .html, and else a folder for report.html. By default
            the page goes beside a stored result, and into the current folder for any other.

    Returns:
        Where the page is, with its headline, findings and warnings.

    Raises:
        InputError: If `source` is no such result or is damaged, or if `out` cannot be used.
    """
    if isinstance(source, str | os.PathLike):
        given = os.fspath(source)
        path = file_in(source, RESULT_FILE)
        record = read_record(path, _COMMANDS)
        result = from_record(_COMMANDS[record["command"]].result, record, str(path))
        with _as_damage(path):
            view, html = _page(result, path, made_by=record["version"])
    elif isinstance(source, Reportable):
        given = None
        path = None
        view, html = _page(source, path, made_by=version("m2msched"))
    else:
        commands = listed(list(_COMMANDS), most=len(_COMMANDS), last="or")
        raise InputError(
            f"report cannot explain {quoted(type(source).__name__)} objects. Give a result of "
            f"{commands}, or the folder that holds one."
        )

    file = _write(html, out, source=path)
    findings: list[Finding] = in_full(view.findings)
    return Report(
        options={"source": given},
        file=str(file),
        headline=view.headline.text,
        findings=[finding._asdict() for finding in findings],
        warnings=view.warnings,
    )


def view_of(result: Reportable) -> View:
    """Return what the terminal and the report say of a result, from this release or an earlier."""
    return _COMMANDS[result.command].view(upgraded(result))


def _page(result: Reportable, path: Path | None, made_by: str) -> tuple[View, str]:
    """Return a result's view and its HTML. `made_by` is the version that wrote the file `path`."""
    result = upgraded(result)
    command = _COMMANDS[result.command]
    view = command.view(result)
    # The terminal gave these as the files were read. The page's reader did not see that.
    notes = result.scenario.notes if result.scenario else ()
    view = replace(view, warnings=list(dict.fromkeys([*notes, *view.warnings])))
    sections = list(view.sections)
    if isinstance(result, RunResult):
        folder = None if path is None else path.parent
        sections.append(sequence_section(folder, result.scenario.aggregators))
    options, remarks = options_for_rerun(result)
    has_scenario = result.scenario is not None
    rerun = rerun_section(command.function, options, path, made_by, has_scenario)
    sections.append(rerun._replace(parts=[*rerun.parts, *remarks]))
    # A finding may take a solve, so it is built once, for both the page and the `Report`.
    view = replace(view, findings=in_full(view.findings), sections=sections)
    return view, render_page(view, version=made_by)


def _write(html: str, out: PathLike | None, source: Path | None) -> Path:
    """Write the page where `out` says, but never over its `source`, and return its path."""
    if out is None:
        target = Path() if source is None else source.parent
        is_page = False
    else:
        target = Path(out)
        # Unlike `Path.is_dir`, this does not raise on a name that is too long.
        is_folder = os.path.isdir(target)  # noqa: PTH112
        is_page = target.suffix.lower() in (".html", ".htm") and not is_folder
    with writing(
        "report",
        None if is_page else target,
        [REPORT_FILE],
        inputs=[source],
        files=[target] if is_page else [],
        describes=source,
    ) as output:
        write_text(output.folder / REPORT_FILE if output.folder else output.file(target), html)
    return target if is_page else target / REPORT_FILE


@contextmanager
def _as_damage(path: Path) -> Iterator[None]:
    """Blame the file for an error in showing it.

    The reader checks each value, but values that contradict each other fail only in use.
    """
    try:
        yield
    except InputError:
        raise
    except (LookupError, ValueError, TypeError, AttributeError, ArithmeticError) as error:
        raise InputError(
            f"{path}: damaged: its parts disagree ({quoted(error)}). {REMEDY}"
        ) from error
