"""The rows of a CSV file or a workbook, as text, from the header down.

Neither the delimiter nor the header's row is known: exports often start with a title or notes. So
every candidate is tried, that is each delimiter that the text holds, or each worksheet. The caller
scores the first rows of each by how much they look like its header, and the best row settles both
questions at once. Rows are produced lazily, so a wrong candidate costs only those first rows.
"""

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple, TypeAlias

from m2msched.core.errors import InputError
from m2msched.tables.workbooks import worksheets
from m2msched.text import limits
from m2msched.text.encodings import decode
from m2msched.text.notes import note

HeaderScore: TypeAlias = Callable[[Sequence[str]], int]
"""Says how much a row looks like the header; 0 for not at all."""

WORKBOOK = b"PK\x03\x04"
"""How a ZIP archive starts, and so an .xlsx file."""

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50
"""The rows at the top in which the header is looked for."""
_BLOCK = 1 << 20
"""The characters that are split into lines at one time."""
_LONGEST_LINE = 1 << 24


class Sheet(NamedTuple):
    """One way to read a file: a worksheet, or text split at one delimiter."""

    header: list[str]
    header_row: int
    """Counted from 1. It is 0 where the file has no such row, as in a capture or a JSON log."""
    rows: Iterator[list[str]]
    """Those under the header, which can be read once."""
    delimiter: str = ""
    """Empty where the file is not delimited text."""
    item: str = "row"
    """What a message calls a row: "row", a capture's "packet", or a log's "record"."""
    is_workbook: bool = False
    may_be_cut: bool = False
    """Whether it is a trace whose last line has no end."""


class _Candidate(NamedTuple):
    """A file's rows from the top: those of a worksheet, or those under one delimiter."""

    rows: Iterator[list[str]]
    delimiter: str = ""


def open_sheet(data: bytes, path: Path, score: HeaderScore) -> Sheet:
    """Open a workbook or delimited text at its header: the first row with the highest score."""
    if data.startswith(WORKBOOK):
        return workbook_sheet(data, path, score)
    return text_sheet(decode(data, path, "Save it as CSV or .xlsx."), path, score)


def workbook_sheet(data: bytes, path: Path, score: HeaderScore) -> Sheet:
    """Open the worksheet that has the best header."""
    candidates = [_Candidate(rows) for rows in worksheets(data, path)]
    return _best_sheet(candidates, path, score, is_workbook=True)


def text_sheet(text: str, path: Path, score: HeaderScore) -> Sheet:
    """Split a text at the delimiter that gives the best header."""
    if text.startswith("```"):
        raise InputError(f"{path}, line 1: a Markdown fence. Remove the lines that start with ```.")
    if text.count("\n") > limits.TABLE_ROWS + _HEADER_WITHIN:
        raise InputError(f"{path}: more than the limit of {limits.TABLE_ROWS:,} rows. Split it.")
    head = text[:_BLOCK]
    delimiters = [mark for mark in _DELIMITERS if mark in head] or [","]
    candidates = [_Candidate(_csv_rows(text, mark, path), mark) for mark in delimiters]
    return _best_sheet(candidates, path, score, is_workbook=False)


def _best_sheet(
    candidates: Sequence[_Candidate], path: Path, score: HeaderScore, *, is_workbook: bool
) -> Sheet:
    """Find each candidate's likeliest header, and keep the best. The first wins a tie."""
    ranked: list[tuple[tuple[int, int], Sheet]] = []
    errors = []
    for rows, delimiter in candidates:
        top: list[list[str]] = []
        try:
            top.extend(islice(rows, _HEADER_WITHIN))
        except InputError as error:  # It matters only if this turns out to be the right candidate.
            errors.append(error)
            rows = _failing(error)

        # Where no row scores, the first that is not empty is the header.
        row_ranks = [(score(row[: limits.TABLE_COLUMNS]), any(row)) for row in top]
        points, is_filled = max(row_ranks, default=(0, False))
        if not is_filled:
            continue
        at = row_ranks.index((points, is_filled))
        sheet = Sheet(
            header=top[at],
            header_row=at + 1,
            rows=chain(top[at + 1 :], rows),
            delimiter=delimiter,
            is_workbook=is_workbook,
        )
        # Of delimiters that score alike, the one that splits the header most is the real one.
        width = 0 if is_workbook else len(sheet.header)
        ranked.append(((points, width), sheet))

    if not ranked:
        raise errors[0] if errors else InputError(f"{path}: empty. Add a header and some rows.")
    best_rank, best = max(ranked, key=lambda entry: entry[0])
    is_tied = sum(rank == best_rank for rank, _ in ranked) > 1
    if is_workbook and is_tied and best_rank[0] > 0:
        note(f"{path}: several sheets have these columns, and only the first of them is read.")
    return best


def _failing(error: InputError) -> Iterator[list[str]]:
    """Stand in for rows that could not be read, and raise their error if they are asked for."""
    yield from ()
    raise error


def _csv_rows(text: str, delimiter: str, path: Path) -> Iterator[list[str]]:
    """Parse CSV, and refuse a quote that is never closed.

    Python's reader would silently take the rest of the file for one cell. So an empty line is
    added, which comes out as an empty last row unless a quote has swallowed it. Each row is held
    back until the next is read, so that this last one is never passed on.
    """
    lines = chain(_lines(text, path), ["\n"])
    count = 0
    held = None
    try:
        for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
            if held is not None:
                yield held
            held = row
            count += 1
    except csv.Error:
        if held is not None:
            yield held
        raise InputError(
            f"{path}, row {count + 1}: a cell of over {csv.field_size_limit():,} characters, or "
            'a quote (") that is never closed. Shorten the cell, or close the quote.'
        ) from None
    if held:
        raise InputError(f'{path}, row {count}: a quote (") is never closed. Close or remove it.')


def _lines(text: str, path: Path) -> Iterable[str]:
    """Split a text into lines, a block at a time, as StringIO holds four bytes a character."""
    start = 0
    while start < len(text):
        line_end = text.find("\n", start + _BLOCK)
        end = len(text) if line_end < 0 else line_end + 1
        if end - start > _BLOCK + _LONGEST_LINE:
            line = text.count("\n", 0, start + _BLOCK) + 1
            raise InputError(
                f"{path}, line {line}: far too long for a table's row. Check the file."
            )
        yield from io.StringIO(text[start:end])
        start = end
