"""What every command prints with. Answers go to standard output, all else to standard error."""

import json
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

from m2msched.text.formatting import printable
from m2msched.text.progress import OnProgress

FAILED = 1
BAD_INPUT = 2
UNFINISHED = 3

# Users name their own classes and nodes, so nothing printed is ever read as markup.
_stdout = Console(markup=False, emoji=False, highlight=False)
_stderr = Console(markup=False, emoji=False, highlight=False, stderr=True)


def say(text: str = "", style: str | None = None) -> None:
    """Print a part of the answer."""
    _stdout.print(printable(text), style=style, soft_wrap=True)


def note(text: str) -> None:
    """Print a remark that is not a part of the answer."""
    _remark(text, "yellow")


def complain(text: str) -> None:
    """Print an error."""
    _remark(f"error: {text}", "red")


def _remark(text: str, style: str) -> None:
    # A terminal would break a long line inside a word; a log is searched, so it keeps lines whole.
    _stderr.print(printable(text), style=style, soft_wrap=not _stderr.is_terminal)


def print_json(record: Mapping[str, Any]) -> None:
    """Print the one object that `--json` promises."""
    sys.stdout.write(json.dumps(record, allow_nan=False) + "\n")


def print_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1
) -> None:
    """Print a table whose first `text_columns` hold words, and whose others hold numbers."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for index, name in enumerate(header):
        is_text = index < text_columns
        table.add_column(printable(name), justify="left" if is_text else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(printable, row))
    say(title, "bold")
    _stdout.print(table)
    say()


@contextmanager
def progress() -> Iterator[OnProgress]:
    """Show a live bar on a terminal. In a log, print one line for each new stage."""
    if not _stderr.is_terminal:
        seen = set()

        def log(stage: str, done: int = 0, total: int | None = None) -> None:
            if stage not in seen:
                seen.add(stage)
                _stderr.print(printable(stage), soft_wrap=True)

        yield log
        return

    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn()
    with Progress(*columns, TimeElapsedColumn(), console=_stderr, transient=True) as bar:
        task = bar.add_task("Starting", total=None)

        def draw(stage: str, done: int = 0, total: int | None = None) -> None:
            count = f" {done:,}/{total:,}" if total else f" {done:,}" if done else ""
            bar.tasks[0].total = total  # `update` cannot take a total back to unknown.
            bar.update(task, description=printable(stage) + count, completed=done)

        yield draw
