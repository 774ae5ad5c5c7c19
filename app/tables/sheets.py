"""The rows of a CSV file or a workbook, as text, from the header down."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from m2msched.core.errors import InputError
from m2msched.tables.workbooks import worksheets
from m2msched.text import limits
from m2msched.text.decoding import decode, read_bytes
from m2msched.text.notes import note

_HEADER_WITHIN = 50
_BLOCK = 1 << 20


class Sheet(NamedTuple):
    """One way to read a file: a worksheet, or text split at one delimiter."""

    header: list[str]
    header_row: int
    rows: Iterator[list[str]]
    delimiter: str
    """Empty for a worksheet."""


def open_sheet(path: Path, score: Callable[[Sequence[str]], int]) -> Sheet:
    """Find the header: the first row with the highest score, for any delimiter or sheet."""
    data = read_bytes(path, limits.TABLE_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: an old or encrypted workbook. Save it as plain .xlsx or CSV.")
    is_workbook = data.startswith(b"PK\x03\x04")
    readings = (
        [("", rows) for rows in worksheets(data, path)]
        if is_workbook
        else _splits(decode(data, path), path)
    )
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
            sheet = Sheet(top[at], at + 1, chain(top[at + 1 :], rows), delimiter)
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


def _lines(text: str) -> Iterable[str]:
    # StringIO holds four bytes a character, so it is given a block at a time.
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end


def _records(text: str, delimiter: str, path: Path) -> Iterator[list[str]]:
    # An empty line is added, which comes out as an empty row unless a quote was left open.
    reader = csv.reader(chain(_lines(text), "\n"), delimiter=delimiter, skipinitialspace=True)
    number, row = 0, []
    try:
        for row in reader:
            number += 1
            yield row
    except csv.Error:
        number, row = number + 1, ["a cell too long to be one"]
    if row:
        raise InputError(f'{path}, row {number}: a quote (") is never closed. Close or remove it.')
