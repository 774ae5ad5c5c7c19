"""The rows of a CSV file or a workbook, as text, from the header down."""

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
"""How much a row looks like the header."""

WORKBOOK = b"PK\x03\x04"
_HEADER_WITHIN = 50
_BLOCK = 1 << 20
_LONGEST_LINE = 1 << 24


class Sheet(NamedTuple):
    """One way to read a file: a worksheet, or text split at one delimiter."""

    header: list[str]
    header_row: int
    rows: Iterator[list[str]]
    delimiter: str = ""
    """Empty where the file is not delimited text."""
    item: str = "row"
    """What a message calls a row."""
    is_workbook: bool = False
    may_be_cut: bool = False
    """Whether it is a recording whose last line has no end."""


def open_sheet(data: bytes, path: Path, score: HeaderScore) -> Sheet:
    """Find the header: the first row with the highest score, for any delimiter or sheet."""
    if data.startswith(WORKBOOK):
        return workbook_sheet(data, path, score)
    return text_sheet(decode(data, path, "Save it as CSV or .xlsx."), path, score)


def workbook_sheet(data: bytes, path: Path, score: HeaderScore) -> Sheet:
    """The worksheet with the best header."""
    return _best([("", rows) for rows in worksheets(data, path)], path, score)


def text_sheet(text: str, path: Path, score: HeaderScore) -> Sheet:
    """The text, split at the delimiter that gives the best header."""
    if text.startswith("```"):
        raise InputError(f"{path}, line 1: a Markdown fence. Remove the lines that start with ```.")
    return _best(_splits(text, path), path, score)


def _best(readings: list[tuple[str, Iterator[list[str]]]], path: Path, score: HeaderScore) -> Sheet:
    is_workbook = not any(delimiter for delimiter, _ in readings)
    found, errors = [], []
    for delimiter, rows in readings:
        top: list[list[str]] = []
        try:
            top.extend(islice(rows, _HEADER_WITHIN))
        except InputError as error:  # It matters only if this turns out to be the right reading.
            errors.append(error)
            rows = _failing(error)
        ranks = [(score(row[: limits.TABLE_COLUMNS]), any(row)) for row in top]
        if ranks and max(ranks)[1]:
            at = ranks.index(max(ranks))
            sheet = Sheet(
                top[at], at + 1, chain(top[at + 1 :], rows), delimiter, "row", is_workbook
            )
            found.append(((ranks[at][0], 0 if is_workbook else len(top[at])), sheet))
    if not found:
        raise errors[0] if errors else InputError(f"{path}: empty. Add a header and some rows.")
    best, sheet = max(found, key=lambda entry: entry[0])
    if is_workbook and best[0] and sum(rank == best for rank, _ in found) > 1:
        note(f"{path}: several sheets have these columns, and only the first of them is read.")
    return sheet


def _failing(error: InputError) -> Iterator[list[str]]:
    yield from ()
    raise error


def _splits(text: str, path: Path) -> list[tuple[str, Iterator[list[str]]]]:
    if text.count("\n") > limits.TABLE_ROWS + _HEADER_WITHIN:
        raise InputError(f"{path}: more than the limit of {limits.TABLE_ROWS:,} rows. Split it.")
    head = text[:_BLOCK]
    delimiters = [mark for mark in ",;\t|" if mark in head] or [","]
    return [(mark, _records(text, mark, path)) for mark in delimiters]


def _lines(text: str, path: Path) -> Iterable[str]:
    # StringIO holds four bytes a character, so it is given a block at a time.
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        if end - start > _BLOCK + _LONGEST_LINE:
            line = text.count("\n", 0, start + _BLOCK) + 1
            raise InputError(
                f"{path}, line {line}: far too long for a table's row. Check the file."
            )
        yield from io.StringIO(text[start:end])
        start = end


def _records(text: str, delimiter: str, path: Path) -> Iterator[list[str]]:
    # An empty line is added, which comes out as an empty row unless a quote was left open.
    reader = csv.reader(chain(_lines(text, path), "\n"), delimiter=delimiter, skipinitialspace=True)
    number, held = 0, None
    try:
        for row in reader:
            if held is not None:
                yield held
            number, held = number + 1, row
    except csv.Error:
        if held is not None:
            yield held
        raise InputError(
            f"{path}, row {number + 1}: a cell of over {csv.field_size_limit():,} characters, or "
            'a quote (") that is never closed. Shorten the cell, or close the quote.'
        ) from None
    if held:
        raise InputError(f'{path}, row {number}: a quote (") is never closed. Close or remove it.')
