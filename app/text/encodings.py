"""Reading a file's bytes, and its text in whichever encoding it was saved."""

import codecs
import re
from pathlib import Path

from m2msched.core.errors import InputError
from m2msched.text.notes import note

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x1f]")
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950"]


def read_bytes(path: Path, limit: int) -> bytes:
    """A file's content, unless there is more of it than `limit`."""
    try:
        with path.open("rb") as file:
            # A pipe has no size to go by, so the read is bounded as well.
            size = path.stat().st_size or limit
            if size <= limit and len(data := file.read(size + 1)) <= limit:
                return data
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise InputError(f"{path}: cannot read this file ({cause}). Check the path.") from error
    raise InputError(f"{path}: larger than the limit of {limit // 10**6:,} MB. Use a smaller file.")


def _declared(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 with no mark shows in the zero half of each ASCII character.
    head = data[:4096]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(head) / 4 and head.count(0) < len(head) * 0.55:
            return encoding
    return None


def _legacy(data: bytes, path: Path) -> str:
    """Text that is not UTF-8. Code pages agree on digits and marks, so only names are at stake."""
    salvaged = data.decode("utf-8", "replace")
    lost = salvaged.count("\N{REPLACEMENT CHARACTER}")
    if len(salvaged) - len(salvaged.encode("ascii", "ignore")) > 3 * lost:
        note(f"{path}: {lost:,} of its bytes are not UTF-8. If names look wrong, retype them.")
        return salvaged
    page = "cp1252"
    # Western text has an accent here and there; other scripts have whole words outside ASCII.
    if re.search(rb"[\x80-\xff]{4}", data):
        from charset_normalizer import from_bytes

        words = b" ".join(re.findall(rb"[\x80-\xff][@-\xff ]*", data[:1_000_000]))
        if likeliest := from_bytes(words, cp_isolation=_CODE_PAGES).best():
            page = likeliest.encoding
    note(f"{path}: not UTF-8, so it is read as {page}. If names look wrong, save it as UTF-8.")
    return data.decode(page, "replace")


def decode(data: bytes, path: Path, remedy: str = "Save it as UTF-8 text.") -> str:
    """The text, with no byte-order mark and with every line ending in a line feed.

    `remedy` is the advice for a file that is not text.
    """
    encoding = _declared(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{path}: damaged {encoding.upper()} text at byte {error.start:,}. "
                "Save it again as UTF-8."
            ) from error
        text = "\0" if b"\0" in data else _legacy(data, path)
    if (zero := text.find("\0")) > 0 and "\n" in text[:zero] and not _CONTROL.search(text, 0, zero):
        line = text.count("\n", 0, zero) + 1
        raise InputError(f"{path}, line {line}: damaged, as zero bytes stand here. Copy it again.")
    if zero >= 0:
        raise InputError(f"{path}: not a text file. {remedy}")
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    return re.sub("\r\r?\n?", "\n", text) if "\r" in text else text
