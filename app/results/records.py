"""`result.json`: the record that every command writes, with what is needed to run it again."""

import json
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from m2msched.core.errors import InputError
from m2msched.storage.files import PathLike, check_format, file_in, make_folder, write_text

Record: TypeAlias = dict[str, Any]

FORMAT = 1
RESULT_FILE = "result.json"


def write_record(folder: PathLike, record: Mapping[str, Any]) -> Path:
    """Write `result.json`. Write it after a folder's other files: it marks them as finished."""
    path = make_folder(folder) / RESULT_FILE
    write_text(path, json.dumps(record, allow_nan=False) + "\n")
    return path


def read_record(source: PathLike, commands: Collection[str]) -> Record:
    """Read what one of `commands` wrote, from its folder or from the file itself."""
    path = file_in(source, RESULT_FILE)
    *others, last = commands
    writers = f"{', '.join(others)} or {last}" if others else last
    remedy = f"Give a folder written by {writers} with --out."
    try:
        record = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. {remedy}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON ({error}). {remedy}") from error
    if not isinstance(record, dict) or not isinstance(record.get("format"), int | float):
        raise InputError(f"{path}: not a result of m2msched. {remedy}")
    check_format(path, record["format"], FORMAT)
    if record.get("command") not in tuple(commands):
        raise InputError(f"{path}: written by {record.get('command')}. {remedy}")
    return record
