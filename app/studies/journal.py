"""`sweep.journal`: the finished values of a sweep, from which an interrupted one continues.

A line of JSON says which sweep it is. Each further line is a checksum and one value's points, so a
line that was cut short or damaged is noticed, and its value is worked out again.
"""

import json
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from m2msched.core.errors import InputError
from m2msched.storage.files import cannot_write, check_format, replacing
from m2msched.studies.sweep_points import SweepPoint

FORMAT = 1
JOURNAL = "sweep.journal"
_CONTENT = "m2msched sweep"


def _line(index: int, points: list[SweepPoint]) -> bytes:
    """Encode one value's points, behind their checksum."""
    body = json.dumps([index, list(map(asdict, points))], allow_nan=False).encode()
    return b"%08x %s\n" % (zlib.crc32(body), body)


class Journal:
    """A sweep's journal in its output folder.

    `identity` is all that decides the sweep's points. A journal that holds points of another
    identity is refused and kept. `done` has the points that were found there, by their value's
    index.
    """

    def __init__(self, folder: Path, identity: Mapping[str, Any]) -> None:
        self._path = folder / JOURNAL
        self.done = self._read(identity) if self._path.exists() else {}
        # Writing it anew drops a line that was cut short, to which the next would be joined.
        with replacing(self._path) as file:
            head = {"content": _CONTENT, "format": FORMAT, "sweep": identity}
            file.write(json.dumps(head).encode() + b"\n")
            file.writelines(_line(index, points) for index, points in self.done.items())

    def add(self, index: int, points: list[SweepPoint]) -> None:
        """Record the points of one finished value."""
        with cannot_write(self._path), self._path.open("ab") as file:
            file.write(_line(index, points))

    def discard(self) -> None:
        """Delete the journal. Call this only once the result is written."""
        self._path.unlink(missing_ok=True)

    def _read(self, identity: Mapping[str, Any]) -> dict[int, list[SweepPoint]]:
        """Return the points of every sound line, if the journal is this sweep's."""
        remedy = "Choose another --out, or delete this file to start afresh."
        try:
            first, *lines = self._path.read_bytes().splitlines()
            head = json.loads(first)
            if head["content"] != _CONTENT:
                raise ValueError
            version = head["format"]
            saved = dict(head["sweep"]) if version == FORMAT else {}
        except (OSError, ValueError, TypeError, KeyError, RecursionError) as error:
            raise InputError(
                f"{self._path}: not a sweep's journal, or damaged. {remedy}"
            ) from error
        check_format(self._path, version, FORMAT)
        differing = [key for key in identity if saved.get(key) != identity[key]]
        if lines and differing:
            raise InputError(
                f"{self._path}: another sweep stopped here, which differs in its "
                f"{' and '.join(differing)}. Run that one again to finish it. {remedy}"
            )
        done = {}
        for line in lines:
            checksum, _, body = line.strip().partition(b" ")
            with suppress(ValueError, TypeError):
                if int(checksum, 16) == zlib.crc32(body):
                    index, points = json.loads(body)
                    done[index] = [SweepPoint(**point) for point in points]
        return done
