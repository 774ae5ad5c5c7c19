"""The rows of a CSV file or a workbook, as text, from the header down."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from m2msched.core.errors import InputError
from m2msched.inputs import limits
from m2msched.inputs.notes import note
from m2msched.inputs.text import decode, read_bytes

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
    """Find the header: the first row with the highest score, under any delimiter or in any sheet."""
    data = read_bytes(path, limits.TABLE_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: an old or encrypted workbook. Save it as plain .xlsx or CSV.")
    is_workbook = data.startswith(b"PK\x03\x04")
    readings = _worksheets(data, path) if is_workbook else _splits(decode(data, path), path)
    found = []
    for delimiter, rows in readings:
        top = list(islice(rows, _HEADER_WITHIN))
        ranks = [(score(row[: limits.TABLE_COLUMNS]), any(row)) for row in top]
        if ranks and max(ranks)[1]:
            at = ranks.index(max(ranks))
            sheet = Sheet(top[at], at + 1, chain(top[at + 1 :], rows), delimiter)
            found.append(((ranks[at][0], 0 if is_workbook else len(top[at])), sheet))
    if not found:
        raise InputError(f"{path}: the table is empty. Give it a header and some rows.")
    best, sheet = max(found, key=lambda entry: entry[0])
    if is_workbook and sum(rank == best for rank, _ in found) > 1:
        note(f"{path}: several sheets have these columns, and only the first of them is read.")
    return sheet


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
    reader = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True)
    try:
        yield from reader
    except csv.Error as error:
        raise InputError(
            f"{path}, line {reader.line_num}: {error}. Look above it for a quote left open."
        ) from error


def _worksheets(data: bytes, path: Path) -> list[tuple[str, Iterator[list[str]]]]:
    import openpyxl  # Here, as it is slow to load and most tables are text.

    def damaged(error: Exception) -> InputError:
        cause = re.sub(r"\s+", " ", str(error))
        return InputError(f"{path}: not a readable .xlsx workbook ({cause}). Save it as CSV.")

    def texts(rows: Iterable[Sequence[object]]) -> Iterator[list[str]]:
        try:
            for row in rows:
                yield ["" if cell is None else str(cell) for cell in row]
        except Exception as error:
            raise damaged(error) from error

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > limits.TABLE_BYTES:
                raise ValueError(f"it unpacks to over {limits.TABLE_BYTES // 10**6:,} MB")
        with warnings.catch_warnings(action="ignore"):  # They concern styles, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except Exception as error:  # openpyxl lets through whatever its parsers raise.
        raise damaged(error) from error
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    for sheet in sheets:
        sheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
    return [("", texts(sheet.iter_rows(values_only=True))) for sheet in sheets]
