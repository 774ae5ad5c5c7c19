"""What every command prints with. Answers go to standard output, and all else to standard error.

The words for a result come from `views`, which the report shows too. This module only lays them
out with Rich.
"""

import json
import sys
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from m2msched.text.formatting import printable
from m2msched.text.progress import OnProgress, announcing_compilation
from m2msched.views.parts import (
    Bullets,
    Cell,
    Finding,
    Priorities,
    View,
    ViewSection,
    ViewTable,
    in_brief,
)

if TYPE_CHECKING:
    from m2msched.results.stored import Stored
    from m2msched.results.verdicts import Tone

# The exit statuses, beside 0.
FAILED = 1
BAD_INPUT = 2
UNFINISHED = 3

_COLOURS: dict["Tone", str] = {"good": "green", "doubt": "yellow", "bad": "red", "plain": ""}
_COLUMN_GAP = 2
_NARROWEST_PHRASE = 10
"""Names and figures stay whole for as long as each column of phrases is left this wide."""

# Users name their own classes and nodes, so nothing printed is ever read as markup.
_stdout = Console(markup=False, emoji=False, highlight=False)
_stderr = Console(markup=False, emoji=False, highlight=False, stderr=True)


def say(text: str = "", style: str | None = None) -> None:
    """Print a part of the answer, with its lines as they are."""
    _stdout.print(printable(text), style=style, soft_wrap=True)


def note(text: str) -> None:
    """Print a remark that is not a part of the answer."""
    _print_prose(_stderr, text, "yellow")


def complain(text: str) -> None:
    """Print an error."""
    _print_prose(_stderr, f"error: {text}", "red")


def _print_prose(console: Console, text: str, style: str = "") -> None:
    """Wrap between words on a terminal. A log is searched, so there each line stays whole."""
    console.print(printable(text), style=style, soft_wrap=not console.is_terminal)


def print_json(record: Mapping[str, Any]) -> None:
    """Print the one object that `--json` promises."""
    sys.stdout.write(json.dumps(record, allow_nan=False) + "\n")


def print_result(result: "Stored", view: View, *, as_json: bool) -> None:
    """Print a result as JSON or as its view. Either way, the warnings go to standard error."""
    if as_json:
        print_json(result.to_dict())
    else:
        _print_view(view)
    for warning in view.warnings:
        note(warning)


def _print_view(view: View) -> None:
    """Print the answer and then the sections, in the report's order."""
    _print_prose(_stdout, f"{view.name}: {view.subject}", "dim")
    _print_prose(_stdout, view.headline.text, f"bold {_COLOURS[view.headline.tone]}")
    say()
    for finding in in_brief(view.findings):
        print_finding(finding)
    say()
    print_table(view.deadlines)
    for section in in_brief(view.sections):
        print_section(section)


def print_finding(finding: Finding) -> None:
    """Print a finding as one paragraph, with its answer in bold."""
    answer = printable(f"{finding.topic}: {finding.answer}.")
    paragraph = Text.assemble((answer, "bold"), " ", printable(finding.detail))
    _stdout.print(paragraph, soft_wrap=not _stdout.is_terminal)


def print_section(section: ViewSection) -> None:
    """Print a section's sentences and tables. One that has neither is left out."""
    parts = [
        part for part in in_brief(section.parts) if isinstance(part, str | Bullets | ViewTable)
    ]
    if not parts:
        return
    say(section.title, "bold underline")
    for part in parts:
        if isinstance(part, ViewTable):
            print_table(part)
        elif isinstance(part, Bullets):
            for item in part.items:
                _print_prose(_stdout, f"- {item}")
        else:
            _print_prose(_stdout, part)
    if not isinstance(parts[-1], ViewTable):
        say()


def print_table(table: ViewTable) -> None:
    """Print a table with its caption and its note, and an empty line after it."""
    _print_prose(_stdout, table.caption, "bold")
    _stdout.print(_rich_table(table))
    if table.note:
        _print_prose(_stdout, table.note, "dim")
    say()


def _rich_table(table: ViewTable) -> Table:
    """Lay a table out. If it is too wide, headers wrap first, then phrases, and then all else."""
    shown = [index for index, name in enumerate(table.header) if name not in table.report_only]
    text_columns = sum(index < table.text_columns for index in shown)
    header = [printable(table.header[index]) for index in shown]
    rows = [[_rich_text(row[index]) for index in shown] for row in table.rows]

    cell_widths = [max((row[k].cell_len for row in rows), default=1) for k in range(len(header))]
    room = _stdout.width - _COLUMN_GAP * len(header)
    if sum(map(max, cell_widths, map(_width, header))) > room:
        header = list(map(_wrapped, header, cell_widths))
    widths = list(map(max, cell_widths, map(_width, header)))
    phrases = [k for k in range(text_columns) if any(" " in row[k].plain for row in rows)]
    for k in phrases:
        widths[k] = min(widths[k], _NARROWEST_PHRASE)
    rest_fits = sum(widths) <= room

    # The box draws one space between columns, and the padding the other.
    laid_out = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 0, 0, 1), header_style="")
    for k, name in enumerate(header):
        laid_out.add_column(
            name,
            justify="left" if k < text_columns else "right",
            overflow="fold",
            no_wrap=rest_fits and k not in phrases,
        )
    for row in rows:
        laid_out.add_row(*row)
    return laid_out


def _width(text: str) -> int:
    """Measure the longest line of a text, in the terminal's cells."""
    return max(map(cell_len, text.split("\n")))


def _wrapped(header: str, width: int) -> str:
    """Break a header between words, to be as narrow as its column's cells if it can."""
    width = max([width, *map(len, header.split())])
    return textwrap.fill(header, max(width, 1), break_on_hyphens=False)


def _rich_text(cell: Cell) -> Text:
    """Give a cell's words the colour of its tone. A bar is shown by its figure alone."""
    if isinstance(cell, str):
        return Text(printable(cell))
    if isinstance(cell, Priorities):
        return Text(printable(" > ".join(cell.names)))
    return Text(printable(cell.text), style=_COLOURS[cell.tone])


@contextmanager
def progress(kernels: bool = True) -> Iterator[OnProgress]:
    """Show how far a command has come, and say so whenever it has to compile a kernel.

    A command that calls no `kernels` says so here, which spares it the loading of Numba.
    """
    with _display() as show, announcing_compilation(show) if kernels else nullcontext():
        yield show


@contextmanager
def _display() -> Iterator[OnProgress]:
    """Show a live bar on a terminal. In a log, print one line for each new stage."""
    if not _stderr.is_terminal:
        seen = set()

        def log(stage: str, done: int = 0, total: int | None = None) -> None:
            if stage not in seen:
                seen.add(stage)
                _stderr.print(printable(stage), soft_wrap=True)

        yield log
        return

    with Progress(
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
        console=_stderr,
        transient=True,
    ) as bar:
        task = bar.add_task("Starting", total=None)

        def draw(stage: str, done: int = 0, total: int | None = None) -> None:
            description = printable(stage)
            if total:
                description += f" {done:,}/{total:,}"
            elif done:
                description += f" {done:,}"
            bar.tasks[0].total = total  # `update` cannot take a total back to unknown.
            bar.update(task, description=description, completed=done)

        yield draw
