"""Writing files whole or not at all."""

import csv
import errno
import io
import json
import os
import re
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

from m2msched.core.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

DRAFT = ".m2msched-draft-"
"""How the name of a folder starts that holds a command's unfinished files."""

# Text that only looks guarded gets an apostrophe too, so that dropping one always restores it.
_FORMULA = re.compile(r"'*[=+@-]|[\t\r]")


def file_in(source: PathLike, name: str) -> Path:
    """The file of this name where `source` is a folder, and else `source` itself."""
    path = Path(source)
    return path / name if path.is_dir() else path


def read_json(path: Path, remedy: str, fault: str = "not valid JSON") -> Any:
    """Read a stored JSON file. An error ends with the `remedy`, and calls bad content `fault`."""
    try:
        return json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. {remedy}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {fault} ({error}). {remedy}") from error


def check_format(path: Path, found: object, known: int) -> None:
    """Refuse a stored file whose format version is not the one that its reader knows."""
    if found == known:
        return
    if isinstance(found, int) and found > known:
        raise InputError(
            f"{path}: format {found}, but this version reads format {known}. Upgrade m2msched."
        )
    raise InputError(f"{path}: damaged: no release writes format {found!r:.40}. Restore the file.")


def make_folder(path: PathLike) -> Path:
    """Make an output folder. Call this before long work, so that a bad path fails at once."""
    folder = Path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EIO):  # No fault of the path.
            raise
        raise InputError(
            f"{folder}: cannot use this as a folder ({error.strerror}). Choose another."
        ) from error
    return folder


@contextmanager
def cannot_write(path: Path) -> Iterator[None]:
    """Name the file in an error that names none, as that of a full disk does not."""
    try:
        yield
    except OSError as error:
        if error.errno is None or str(error.strerror).startswith("cannot write"):
            raise
        final = Path(*(part for part in path.parts if not part.startswith(DRAFT)))
        raise OSError(error.errno, f"cannot write {final}: {error.strerror}") from error


@contextmanager
def replacing(path: PathLike, synced: bool = True) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` only once all of it is written.

    Unless `synced`, it need not have reached the disk by then, so a power cut may lose it.
    """
    target = Path(path)
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        with cannot_write(target):
            with draft.open("xb") as file:
                yield file
                file.flush()
                if synced:
                    os.fsync(file.fileno())
            draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write a whole file of UTF-8 text."""
    with replacing(path) as file:
        file.write(text.encode())


def _cell(value: object) -> object:
    """Guard a text with an apostrophe, which spreadsheets obey and our own reader drops."""
    is_formula = isinstance(value, str) and _FORMULA.match(value)
    return f"'{value}" if is_formula else value


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table in which no text can be taken for a formula. None is an empty cell."""
    with replacing(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)
        text.detach()  # This flushes it, and leaves the closing to `replacing`.
