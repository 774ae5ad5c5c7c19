"""The sheets of an .xlsx workbook, as rows of text."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

from m2msched.core.errors import InputError
from m2msched.text import limits

# A program that writes formulas leaves their values to the next spreadsheet that opens the file.
_UNCOMPUTED = re.compile(rb'<c r="(\w+)"(?: s="\d+")?><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


def worksheets(data: bytes, path: Path) -> list[Iterator[list[str]]]:
    """The rows of each visible sheet, with formulas as their values."""
    import openpyxl  # Here, as it is slow to load and most tables are text.

    with _explained(path):
        _inspect(data, path)
        with warnings.catch_warnings(action="ignore"):  # They concern styles, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        for sheet in sheets:
            sheet.reset_dimensions()  # Some programs record a wrong size, which cuts rows off.
        return [_texts(sheet.iter_rows(values_only=True), path) for sheet in sheets]


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise.
        cause = " ".join(str(error).split())
        raise InputError(
            f"{path}: not a readable .xlsx workbook ({cause}). Save it as CSV."
        ) from error


def _inspect(data: bytes, path: Path) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > limits.TABLE_BYTES:
            megabytes = limits.TABLE_BYTES // 10**6
            raise InputError(f"{path}: unpacks to over the limit of {megabytes:,} MB. Save as CSV.")
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") and (
                cell := _UNCOMPUTED.search(archive.read(name))
            ):
                raise InputError(
                    f"{path}, cell {cell[1].decode()}: a formula that was never computed. "
                    "Open the workbook in a spreadsheet, and save it."
                )


def _texts(rows: Iterable[Sequence[object]], path: Path) -> Iterator[list[str]]:
    with _explained(path):
        for row in rows:
            texts = [_text(cell) for cell in row]
            while texts and not texts[-1]:  # Formatting alone can stretch a row to the far edge.
                texts.pop()
            yield texts


def _text(cell: object) -> str:
    if isinstance(cell, timedelta):
        return str(cell.total_seconds())
    return "" if cell is None else str(cell)
