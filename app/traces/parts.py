"""The files that a trace is made of: one, or those of a folder, a ZIP archive or a tar archive.

Recorders start a new file each hour or each so many megabytes, and their logs are passed on as a
folder or an archive. Nothing is unpacked onto the disk.
"""

import hashlib
import io
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from m2msched.core.errors import InputError
from m2msched.tables.file_types import gunzipped, refuse_foreign
from m2msched.tables.workbooks import is_workbook
from m2msched.text import limits
from m2msched.text.encodings import read_bytes
from m2msched.text.formatting import listed, printable
from m2msched.text.notes import note

_ZIP = b"PK\x03\x04"
_TAR = re.compile(rb".{257}ustar[\0 ][ 0]", re.DOTALL)
_HIDDEN = re.compile(r"\.(?!\.).+|__MACOSX|Thumbs\.db|desktop\.ini")
_PROSE = re.compile(r"(?:readme|licen[cs]e|copying|notice)\b.*|.*\.(?:md|pdf|png|jpe?g)", re.I)
_MOST_PARTS = 10_000


class TracePart(NamedTuple):
    """One file's content, without its gzip, and the path by which messages name it."""

    path: Path
    data: bytes


class _Member(NamedTuple):
    """A file in a folder or an archive, which is not read yet."""

    name: str
    open: Callable[[], IO[bytes] | None]


def read_parts(path: Path) -> tuple[list[TracePart], str]:
    """Give a trace's files in the order of their names, and the hash of what is stored."""
    try:
        is_folder = path.is_dir()
    except OSError:  # Reading it as a file will say what is wrong.
        is_folder = False
    if is_folder:
        parts = _chosen(path, _in_folder(path))
        digests = b"".join(hashlib.sha256(part.data).digest() for part in parts)
        return parts, hashlib.sha256(digests).hexdigest()

    data = read_bytes(path, limits.TABLE_BYTES)
    digest = hashlib.sha256(data).hexdigest()
    data = gunzipped(data, path)
    if _TAR.match(data):
        return _chosen(path, _in_tar(data)), digest
    if data.startswith(_ZIP) and b"mimetype" not in data[:40] and not is_workbook(data):
        return _chosen(path, _in_zip(data)), digest
    return [TracePart(path, refuse_foreign(data, path))], digest


def _in_folder(folder: Path) -> Iterator[_Member]:
    for file in folder.rglob("*"):
        if file.is_file():
            yield _Member(file.relative_to(folder).as_posix(), partial(io.FileIO, file))


def _in_tar(data: bytes) -> Iterator[_Member]:
    archive = tarfile.TarFile(fileobj=io.BytesIO(data))
    for entry in archive:
        if entry.isfile():
            yield _Member(entry.name, partial(archive.extractfile, entry))
    # The library takes a cut between two files for the end.
    if not data.endswith(bytes(tarfile.BLOCKSIZE)):
        raise EOFError("it is cut short")


def _in_zip(data: bytes) -> Iterator[_Member]:
    archive = zipfile.ZipFile(io.BytesIO(data))
    for entry in archive.infolist():
        if not entry.is_dir():
            yield _Member(entry.filename, partial(archive.open, entry))


def _chosen(path: Path, members: Iterator[_Member]) -> list[TracePart]:
    """Read the members that may be parts of a log, each once, within a trace's limit."""
    parts = []
    passed_over = []
    seen = set()
    room = limits.TABLE_BYTES
    for member in _listed(path, members):
        name = printable(member.name.encode(errors="replace").decode()).lstrip("/")
        data = gunzipped(_content(path, member, room), path / name)
        room -= len(data)
        if room < 0:
            megabytes = limits.TABLE_BYTES // 10**6
            raise InputError(f"{path}: over the limit of {megabytes:,} MB. Give fewer files.")
        digest = hashlib.sha256(data).digest()
        if _PROSE.fullmatch(PurePosixPath(name).name):
            passed_over.append(name)
        elif not data.strip():
            passed_over.append(f"{name} (empty)")
        elif digest in seen:
            passed_over.append(f"{name} (a copy of another)")
        else:
            parts.append(TracePart(path / name, refuse_foreign(data, path / name)))
        seen.add(digest)
    if not parts:
        raise InputError(f"{path}: holds no file that could be a trace. Check the path.")
    if passed_over:
        note(f"{path}: passing over {listed(passed_over)}.")
    return parts


def _listed(path: Path, members: Iterator[_Member]) -> list[_Member]:
    """List the members that are not hidden, in the order in which people count: 2 before 10."""
    found = []
    try:
        for member in members:
            if not any(map(_HIDDEN.fullmatch, PurePosixPath(member.name).parts)):
                found.append(member)
            if len(found) > _MOST_PARTS:
                break
    except Exception as error:  # The libraries raise whatever their parsers meet.
        raise _unreadable(path, error) from error
    if len(found) > _MOST_PARTS:
        raise InputError(f"{path}: over the limit of {_MOST_PARTS:,} files. Give fewer.")
    return sorted(found, key=lambda each: re.sub(r"\d+", lambda n: n[0].zfill(20), each.name))


def _content(path: Path, member: _Member, room: int) -> bytes:
    """Read a member, but no more of it than shows that there is no `room` for it."""
    try:
        file = member.open()
        assert file is not None
        with file:
            blocks = []
            while room >= 0 and (block := file.read(1 << 24)):
                blocks.append(block)
                room -= len(block)
            return b"".join(blocks)
    except Exception as error:
        raise _unreadable(path, error) from error


def _unreadable(path: Path, error: Exception) -> InputError:
    cause = " ".join(str(error).split())
    return InputError(f"{path}: cannot read its files ({cause}). Copy it again, or unpack it.")
