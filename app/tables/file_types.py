"""What a file's first bytes say of it: that it is gzipped, or in a format that is not read.

A file's name is never consulted. Knowing the common formats that are not read lets an error say
what the file is and how to convert it, and not merely that it is no text.
"""

import gzip
import io
import re
import zlib
from pathlib import Path

from m2msched.core.errors import InputError
from m2msched.text import limits

_GZIP = b"\x1f\x8b"
_BLOCK = 1 << 20

_UNPACK = "Unpack it, or pack it with gzip."
_CONVERT = "Convert it with: editcap -F pcapng FILE out.pcapng"
_FOREIGN = {
    rb"\x1f\x8b": ("gzipped twice", "Unpack it once."),
    rb"BZh[1-9]1AY&SY": ("packed with bzip2", _UNPACK),
    rb"\xfd7zXZ\0": ("packed with xz", _UNPACK),
    rb"\x28\xb5\x2f\xfd": ("packed with Zstandard", _UNPACK),
    rb"\x04\x22\x4d\x18": ("packed with LZ4", _UNPACK),
    rb"7z\xbc\xaf\x27\x1c": ("a 7-Zip archive", "Unpack it."),
    rb"Rar!\x1a\x07": ("a RAR archive", "Unpack it."),
    rb".{257}ustar[\0 ][ 0]": ("a tar archive", "Unpack it."),
    rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis": (
        "an OpenDocument file",
        "Save it as .xlsx or CSV.",
    ),
    rb"\xd0\xcf\x11\xe0": ("an old or encrypted workbook", "Save it as plain .xlsx or CSV."),
    rb"PAR1[\0-\x1f]": ("a Parquet file", "Export it as CSV, as with pandas's to_csv."),
    rb"ARROW1\0": ("an Arrow file", "Export it as CSV, as with pandas's to_csv."),
    rb"\x89HDF\r\n": ("an HDF5 file", "Export its table as CSV."),
    rb"\x93NUMPY": ("a NumPy array", "Export it as CSV, with a header."),
    rb"MATLAB \d\.\d MAT-file": ("a MATLAB file", "Export it as CSV, with writetable."),
    rb"SQLite format 3\0": (
        "an SQLite database",
        "Export it with: sqlite3 -header -csv FILE 'select * from TABLE'",
    ),
    rb"%PDF-": ("a PDF document", "Export the table as CSV from the program that made it."),
    rb"snoop\0\0\0": ("a snoop capture", _CONVERT),
    rb"btsnoop\0": ("a Bluetooth snoop capture", _CONVERT),
    rb"GMBU[\0-\x09]": ("a Network Monitor capture", _CONVERT),
    rb"XCP\0|TRSNIFF data": ("a Sniffer capture", _CONVERT),
    rb"\x7fver": ("an OmniPeek capture", _CONVERT),
    rb"version https://git-lfs": ("only a Git LFS pointer", "Fetch the file with: git lfs pull"),
}
"""For each pattern of first bytes, what the file is and what to do about it."""


def gunzipped(data: bytes, path: Path) -> bytes:
    """Give a file's content without its gzip, if it has any."""
    if not data.startswith(_GZIP):
        return data
    _check_gzip(data, path)
    with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
        return file.read()


def unpacked(data: bytes, path: Path) -> bytes:
    """Give a file's content without its gzip, or refuse a format that is known and not read."""
    return refuse_foreign(gunzipped(data, path), path)


def refuse_foreign(data: bytes, path: Path) -> bytes:
    """Pass a file's content on, unless it is in a format that is known and not read."""
    for start, (kind, remedy) in _FOREIGN.items():
        if re.match(start, data, re.DOTALL):
            raise InputError(f"{path}: this is {kind}, which is not read. {remedy}")
    return data


def _check_gzip(data: bytes, path: Path) -> None:
    """Unpack without keeping anything, so that a file past the limit takes no memory."""
    size = 0
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            while size <= limits.TABLE_BYTES and (block := file.read1(_BLOCK)):
                size += len(block)
    except (EOFError, OSError, zlib.error) as error:
        fault = "cut short" if isinstance(error, EOFError) else f"damaged ({error})"
        raise InputError(
            f"{path}: this gzip file is {fault}, at byte {size:,} of its content. Copy it again."
        ) from error
    if size > limits.TABLE_BYTES:
        megabytes = limits.TABLE_BYTES // 10**6
        raise InputError(f"{path}: unzips to over the limit of {megabytes:,} MB. Split it.")
