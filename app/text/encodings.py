"""Reading a file's bytes, and its text in whichever encoding it was saved.

Spreadsheets and Windows tools save text in many encodings, and seldom say which. The evidence is
taken in order of strength: a byte-order mark, the zero bytes of UTF-16, valid UTF-8, and last a
guess at a legacy code page. A guess always gets a note. It can spoil a name but never a number,
because the code pages agree on digits and punctuation.
"""

import codecs
import re
from pathlib import Path

from m2msched.core.errors import InputError
from m2msched.text.notes import note

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x1f]")
_DOS_END_OF_FILE = "\x1a"

_WESTERN_CODE_PAGE = "cp1252"
_OTHER_CODE_PAGES = "cp1251 cp1253 cp1255 cp1256 cp874 cp932 gbk cp949 cp950".split()  # noqa: SIM905
"""Windows' pages for Cyrillic, Greek, Hebrew, Arabic, Thai, Japanese, Chinese and Korean."""

_UTF16_SAMPLE = 4096
_CODE_PAGE_SAMPLE = 1_000_000
"""The bytes, from a file's start, on which each guess rests."""


def read_bytes(path: Path, limit: int) -> bytes:
    """Read a whole file, and refuse one that is unreadable or holds more than `limit` bytes."""
    try:
        with path.open("rb") as file:
            # A pipe has no size to go by, so the read is bounded as well.
            size = path.stat().st_size or limit
            if size <= limit:
                data = file.read(size + 1)
                if len(data) <= limit:
                    return data
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise InputError(f"{path}: cannot read this file ({cause}). Check the path.") from error
    raise InputError(f"{path}: larger than the limit of {limit // 10**6:,} MB. Use a smaller file.")


def decode(data: bytes, path: Path, remedy: str = "Save it as UTF-8 text.") -> str:
    """Give a file's text, with no byte-order mark and with every line ending in a line feed.

    `remedy` is the advice for a file that turns out not to be text.
    """
    not_text = f"{path}: not a text file. {remedy}"
    encoding = _evident_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{path}: damaged {encoding.upper()} text at byte {error.start:,}. "
                "Save it again as UTF-8."
            ) from error
        if b"\0" in data:
            raise InputError(not_text) from None
        text = _decode_by_guess(data, path)

    if "\0" in text:
        # Zeros after some lines of good text are what a crash or a broken copy leaves.
        before = text[: text.index("\0")]
        if "\n" in before and not _CONTROL.search(before):
            line = before.count("\n") + 1
            raise InputError(
                f"{path}, line {line}: damaged, as zero bytes stand here. Copy it again."
            )
        raise InputError(not_text)

    text = text.lstrip("\ufeff").removesuffix(_DOS_END_OF_FILE)
    if "\r" in text:
        text = re.sub("\r\r?\n?", "\n", text)
    return text


def _evident_encoding(data: bytes) -> str | None:
    """Name the encoding that a file's first bytes give away, if they do."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding

    # UTF-16 with no mark shows in the zero half of each ASCII character. So about half of its
    # bytes are zero, and a file with many more is binary.
    head = data[:_UTF16_SAMPLE]
    if head.count(0) >= len(head) * 0.55:
        return None
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    if head[::2].count(0) > len(head) / 4:
        return "utf-16-be"
    return None


def _decode_by_guess(data: bytes, path: Path) -> str:
    """Decode text that is not valid UTF-8: as UTF-8 with a few bad bytes, or by a code page."""
    salvaged = data.decode("utf-8", "replace")
    lost = salvaged.count("\N{REPLACEMENT CHARACTER}")
    outside_ascii = len(salvaged) - len(salvaged.encode("ascii", "ignore"))
    # A code page's bytes seldom form valid UTF-8 by chance, so if most do, it is UTF-8.
    if outside_ascii > 3 * lost:
        note(f"{path}: {lost:,} of its bytes are not UTF-8. If names look wrong, retype them.")
        return salvaged

    page = _likeliest_code_page(data)
    note(f"{path}: not UTF-8, so it is read as {page}. If names look wrong, save it as UTF-8.")
    return data.decode(page, "replace")


def _likeliest_code_page(data: bytes) -> str:
    """Guess the Windows code page in which a text was saved."""
    # Western text has an accent here and there; other scripts have whole words outside ASCII.
    if not re.search(rb"[\x80-\xff]{4}", data):
        return _WESTERN_CODE_PAGE

    from charset_normalizer import from_bytes  # Here, as few files need it.

    words = re.findall(rb"[\x80-\xff][@-\xff ]*", data[:_CODE_PAGE_SAMPLE])
    likeliest = from_bytes(b" ".join(words), cp_isolation=_OTHER_CODE_PAGES).best()
    return likeliest.encoding if likeliest else _WESTERN_CODE_PAGE
