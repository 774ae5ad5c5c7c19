"""The frames so far, from which `--resume` continues a run.

`checkpoint.log` grows by [turn, frames] as nodes send them. `checkpoint.json` is then replaced,
and says how much of the log is finished and what its checksum is. So a step that a kill cut short
is left out, while damage to a finished one is noticed.
"""

import json
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgpack

from m2msched.actors.actor import StepReport
from m2msched.core.errors import InputError
from m2msched.results.upgrades import upgraded_step
from m2msched.storage.files import PathLike, cannot_write, check_format, replacing

FORMAT = 2
_HEAD = "checkpoint.json"
_LOG = "checkpoint.log"
CHECKPOINT_FILES = (_HEAD, _LOG)


class SavedRun(NamedTuple):
    """A checkpoint's content."""

    scenario: str
    """The scenario's fingerprint."""
    options: Mapping[str, Any]
    """Those that the frames depend on."""
    log: bytes = b""
    """The finished part of `checkpoint.log`."""

    def turns(self) -> dict[int, list[bytes]]:
        """The frames by turn, of the attempt that came furthest.

        Each resumed run starts a new attempt, after a nil. Of equal attempts the latest counts.
        """
        items = msgpack.Unpacker(max_buffer_size=0)
        items.feed(self.log)
        attempts: list[dict[int, list[bytes]]] = [{}]
        for item in items:
            if item is None:
                attempts.append({})
            elif item and isinstance(item[0], int):
                attempts[-1].setdefault(item[0], []).extend(item[1])  # It is [turn, frames].
            elif item:
                for turn, frame in upgraded_step(item, self.options):
                    attempts[-1].setdefault(turn, []).append(frame)
        return max(reversed(attempts), key=lambda turns: max(turns, default=0))


def _checksum(scenario: str, options: Mapping[str, Any]) -> int:
    """Where the log's checksum starts from, so that it also covers the head's keys."""
    return zlib.crc32(json.dumps([scenario, options], sort_keys=True).encode())


def read_checkpoint(source: PathLike, scenario: str) -> SavedRun:
    """Read the checkpoint in a folder, if it is whole and was made for this scenario."""
    folder = Path(source)
    remedy = "Run again without --resume."
    try:
        head = json.loads((folder / _HEAD).read_bytes())
        if head["format"] != 1:  # `upgraded_step` reads that one.
            check_format(folder / _HEAD, head["format"], FORMAT)
        log = (folder / _LOG).read_bytes()[: head["bytes"]]
        saved = SavedRun(head["scenario"], dict(head["options"]), log)
        if zlib.crc32(log, _checksum(saved.scenario, saved.options)) != head["crc32"]:
            raise ValueError("its checksum is wrong")
        saved.turns()  # A log that cannot be unpacked is to fail here, as damage.
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            f"{error.filename}: {error.strerror}. --resume needs the --out folder of a run."
        ) from error
    except (ValueError, TypeError, LookupError, RecursionError) as error:
        raise InputError(f"{folder}: the checkpoint is damaged ({error}). {remedy}") from error
    if saved.scenario != scenario:
        raise InputError(f"{folder}: the checkpoint is of another scenario. {remedy}")
    return saved


class Checkpoint:
    """Keeps what was `saved` in `folder`, and records a new attempt after it."""

    def __init__(self, folder: Path, saved: SavedRun) -> None:
        self._folder = folder
        self._saved = saved
        self._length = len(saved.log)
        self._crc = zlib.crc32(saved.log, _checksum(saved.scenario, saved.options))
        # In this order a kill in between leaves a valid pair, whether the folder is new or resumed.
        self._write_head()
        with replacing(folder / _LOG) as file:
            file.write(saved.log)
        if saved.log:
            self._append([None])

    def add(self, report: StepReport) -> None:
        """Record the frames of one actor's step."""
        entries = [[entry.turn, entry.frames] for entry in report.entries if entry.is_saved]
        if entries:
            self._append(entries)

    def _append(self, items: Sequence[object]) -> None:
        packed = b"".join(map(msgpack.packb, items))
        with cannot_write(self._folder / _LOG), (self._folder / _LOG).open("ab") as file:
            file.write(packed)
        self._length += len(packed)
        self._crc = zlib.crc32(packed, self._crc)
        self._write_head()

    def _write_head(self) -> None:
        head = {
            "format": FORMAT,
            "scenario": self._saved.scenario,
            "options": self._saved.options,
            "bytes": self._length,
            "crc32": self._crc,
        }
        # Not synced, which would cost more than most steps. The checksum catches a power cut.
        with replacing(self._folder / _HEAD, synced=False) as file:
            file.write(json.dumps(head).encode())
