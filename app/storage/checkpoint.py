"""The nodes' answers so far, from which `--resume` continues a run.

`checkpoint.log` grows by one msgpack object a step. `checkpoint.json` is then replaced, and says
how much of the log is finished and what its checksum is. So a step that a kill cut short is left
out, while damage to a finished one is noticed.
"""

import json
import zlib
from collections import deque
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import msgpack

from m2msched.core.errors import InputError
from m2msched.storage.files import PathLike, cannot_write, check_format, replacing

FORMAT = 1
_HEAD, _LOG = "checkpoint.json", "checkpoint.log"


class Saved(NamedTuple):
    """A checkpoint's content."""

    scenario: str
    """The scenario's fingerprint."""
    options: Mapping[str, Any]
    log: bytes = b""


def _checksum(scenario: str, options: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps([scenario, options], sort_keys=True).encode())


def read_checkpoint(source: PathLike, scenario: str) -> Saved:
    """Read the checkpoint in a folder, if it is whole and was made for this scenario."""
    folder, remedy = Path(source), "Run again without --resume."
    try:
        head = json.loads((folder / _HEAD).read_bytes())
        check_format(folder / _HEAD, head["format"], FORMAT)
        log = (folder / _LOG).read_bytes()[: head["bytes"]]
        saved = Saved(head["scenario"], dict(head["options"]), log)
        if zlib.crc32(log, _checksum(saved.scenario, saved.options)) != head["crc32"]:
            raise ValueError("its checksum is wrong")
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            f"{error.filename}: {error.strerror}. --resume needs the --out folder of a run."
        ) from error
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise InputError(f"{folder}: the checkpoint is damaged ({error}). {remedy}") from error
    if saved.scenario != scenario:
        raise InputError(f"{folder}: the checkpoint is of another scenario. {remedy}")
    return saved


class Checkpoint:
    """Hands back the saved steps, and then records new ones in `folder`."""

    def __init__(self, folder: Path, saved: Saved) -> None:
        self._folder, self._saved = folder, saved
        steps = msgpack.Unpacker(max_buffer_size=0)
        steps.feed(saved.log)
        self._steps = deque(steps)
        self._length = len(saved.log)
        self._crc = zlib.crc32(saved.log, _checksum(saved.scenario, saved.options))
        # In this order a kill in between leaves a valid pair, whether the folder is new or resumed.
        self._write_head()
        with replacing(folder / _LOG) as file:
            file.write(saved.log)

    def recall_or(self, step: Callable[[], Any]) -> Any:
        if self._steps:
            return self._steps.popleft()
        answer = step()
        packed = msgpack.packb(answer)
        with cannot_write(self._folder / _LOG), (self._folder / _LOG).open("ab") as file:
            file.write(packed)
        self._length, self._crc = self._length + len(packed), zlib.crc32(packed, self._crc)
        self._write_head()
        return answer

    def _write_head(self) -> None:
        scenario, options, _ = self._saved
        head = {"format": FORMAT, "scenario": scenario, "options": options}
        # Not synced, which would cost more than most steps. The checksum catches a power cut.
        with replacing(self._folder / _HEAD, synced=False) as file:
            file.write(json.dumps(head | {"bytes": self._length, "crc32": self._crc}).encode())
