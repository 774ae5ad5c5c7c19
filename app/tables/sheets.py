"""The rows of a CSV file or a workbook, as text, from the header down.

Neither the delimiter nor the header's row is known: exports often start with a title or notes. So
every candidate is tried, that is each delimiter that the text holds, or each worksheet. The caller
scores the first rows of each by how much they look like its header, and the best row settles both
questions at once. Rows are produced lazily, so a wrong candidate costs only those first rows.
"""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple, TypeAlias

from m2msched.core.errors import InputError
from m2msched.tables.headers import with_units
from m2msched.tables.workbooks import MERGED, worksheets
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
_QUOTED = re.compile(r'"((?:[^"]|"")*)"')


class Sheet(NamedTuple):
    """One way to read a file: a worksheet, or text split at one delimiter."""

    header: list[str]
    header_row: int
    """The header's last row, from 1. It is 0 where there is none, as in a capture or a log."""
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
    _check_text(text, path)
    head = text[:_BLOCK]
    delimiters = [mark for mark in _DELIMITERS if mark in head] or [","]
    candidates = [_Candidate(_text_rows(text, mark, path), mark) for mark in delimiters]
    return _best_sheet(candidates, path, score, is_workbook=False)


def headerless_sheet(text: str, path: Path) -> Sheet:
    """Split a text that has no header, and name its columns 1, 2, 3 and so on.

    The delimiter is the first that every line at the top has. Commas come late, as they also stand
    within cells, and spaces last.
    """
    _check_text(text, path)
    top = list(islice(filter(str.strip, _lines(text, path)), _HEADER_WITHIN))
    delimiter = next((mark for mark in "\t;|," if all(mark in line for line in top)), " ")
    width = max(map(len, islice(_text_rows(text, delimiter, path), _HEADER_WITHIN)))
    header = [str(number) for number in range(1, width + 1)]
    return Sheet(header, header_row=0, rows=_text_rows(text, delimiter, path), delimiter=delimiter)


def _check_text(text: str, path: Path) -> None:
    """Refuse a text that is too long, or that was pasted with its fence."""
    if text.startswith("```"):
        raise InputError(f"{path}, line 1: a Markdown fence. Remove the lines that start with ```.")
    if text.count("\n") > limits.TABLE_ROWS + _HEADER_WITHIN:
        raise InputError(f"{path}: more than the limit of {limits.TABLE_ROWS:,} rows. Split it.")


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
        header = _unmerged(top[at])
        if len(top) > at + 2 and (
            joined := with_units(header, _unmerged(top[at + 1]), top[at + 2])
        ):
            header = joined
            at += 1
        sheet = Sheet(
            header=header,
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


def _unmerged(row: list[str]) -> list[str]:
    """Empty the cells of a header that are merged into another, as they head nothing."""
    return ["" if cell.startswith(MERGED) else cell for cell in row]


def _failing(error: InputError) -> Iterator[list[str]]:
    """Stand in for rows that could not be read, and raise their error if they are asked for."""
    yield from ()
    raise error


def _text_rows(text: str, delimiter: str, path: Path) -> Iterator[list[str]]:
    """Give a text's rows: as CSV, unless its quotes are plainly a part of the data."""
    if not _has_stray_quotes(text, delimiter, path):
        return _csv_rows(text, delimiter, path)
    return (list(map(_unquoted, line.split(delimiter))) for line in _lines(text, path))


def _has_stray_quotes(text: str, delimiter: str, path: Path) -> bool:
    """Tell whether a text was written with no quoting, as tshark and most loggers write.

    Read as CSV, a quote at the start of a cell would swallow the rows up to the next quote. Such a
    text has as many delimiters in each line, and so none within a cell. Where tabs part the cells,
    that is enough. Other delimiters also need lines with half a pair of quotes.
    """
    if '"' not in text:
        return False
    width = None
    odd_lines = 0
    for line in filter(str.strip, _lines(text, path)):
        delimiters = line.count(delimiter)
        width = width or delimiters
        if not delimiters or delimiters != width:
            return False
        odd_lines += line.count('"') % 2
    return delimiter == "\t" or odd_lines > 1


def _unquoted(cell: str) -> str:
    """Trim a cell, and take off the quotes of one that is properly quoted."""
    cell = cell.strip()
    inner = _QUOTED.fullmatch(cell)
    return inner[1].replace('""', '"') if inner else cell


def _csv_rows(text: str, delimiter: str, path: Path) -> Iterator[list[str]]:
    """Parse CSV, and refuse a quote that is never closed, or that swallows whole rows.

    Python's reader would silently take the rest of the file for one cell. So an empty line is
    added, which comes out as an empty last row unless a quote has swallowed it. Each row is held
    back until the next is read, so that this last one is never passed on.
    """
    lines = chain(_lines(text, path), ["\n"])
    count = 0
    held = None
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    lines_read = 0
    held_lines = 0
    try:
        for row in reader:
            if held is not None:
                if held_lines > 1 and _holds_rows(held, delimiter):
                    raise InputError(
                        f'{path}, row {count}: a quote (") here joins {held_lines:,} lines that '
                        "look like rows into one cell. Remove the quote, or the cell's line breaks."
                    )
                yield held
            held = row
            held_lines = reader.line_num - lines_read
            lines_read = reader.line_num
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


def _holds_rows(row: Sequence[str], delimiter: str) -> bool:
    """Tell whether a cell's further lines are not prose, but rows that a stray quote swallowed."""
    for position, cell in enumerate(row):
        _, *lines = cell.split("\n")
        # The last line would be the start of a row, up to a cell in the same column.
        is_aligned = bool(lines) and lines[-1].count(delimiter) >= max(position, 1)
        if is_aligned and all(re.search(r"\d", line) and delimiter in line for line in lines):
            return True
    return False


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
