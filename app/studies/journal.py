"""`sweep.journal` and `study.journal`: the finished jobs, from which an interrupted one continues.

A line of JSON says which sweep or study it is. Each further line is a checksum and one job's
answer, so a line that was cut short or damaged is noticed, and its job is done again.
"""

import json
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

from m2msched.core.errors import InputError
from m2msched.storage.files import cannot_write, check_format, replacing
from m2msched.text.formatting import listed

FORMAT = 1

_Answer = TypeVar("_Answer")


class Journal(Generic[_Answer]):
    """A command's journal in its output folder.

    Args:
        folder: Where it is kept.
        command: `sweep` or `study`.
        identity: All that decides the answers, as JSON data. A journal that holds answers of
            another identity is refused and kept.
        assumed: The values that a journal is taken to have for keys that came after it.
        encode: Turns an answer into JSON data.
        decode: Turns that back into an answer.
    """

    def __init__(
        self,
        folder: Path,
        command: str,
        identity: Mapping[str, Any],
        *,
        assumed: Mapping[str, Any],
        encode: Callable[[_Answer], Any],
        decode: Callable[[Any], _Answer],
    ) -> None:
        self._path = folder / f"{command}.journal"
        self._command = command
        self._encode = encode
        self._decode = decode
        self.done = self._read(identity, assumed) if self._path.exists() else {}
        """The answers that were found there, by their job's index."""
        # Writing it anew drops a line that was cut short, to which the next would be joined.
        with replacing(self._path) as file:
            head = {"content": f"m2msched {command}", "format": FORMAT, command: identity}
            file.write(json.dumps(head).encode() + b"\n")
            file.writelines(self._line(index, answer) for index, answer in self.done.items())

    def add(self, index: int, answer: _Answer) -> None:
        """Record the answer of one finished job."""
        with cannot_write(self._path), self._path.open("ab") as file:
            file.write(self._line(index, answer))

    def discard(self) -> None:
        """Delete the journal. Call this only once the result is written."""
        self._path.unlink(missing_ok=True)

    def _line(self, index: int, answer: _Answer) -> bytes:
        """Encode one job's answer, behind its checksum."""
        body = json.dumps([index, self._encode(answer)], allow_nan=False).encode()
        return b"%08x %s\n" % (zlib.crc32(body), body)

    def _read(self, identity: Mapping[str, Any], assumed: Mapping[str, Any]) -> dict[int, _Answer]:
        """Return the answer of every sound line, if the journal has this identity."""
        command = self._command
        remedy = "Choose another --out, or delete this file to start afresh."
        try:
            first, *lines = self._path.read_bytes().splitlines()
            head = json.loads(first)
            if head["content"] != f"m2msched {command}":
                raise ValueError
            version = head["format"]
            saved = dict(head[command]) if version == FORMAT else {}
        except (OSError, ValueError, TypeError, KeyError, RecursionError) as error:
            raise InputError(
                f"{self._path}: not a {command}'s journal, or damaged. {remedy}"
            ) from error
        check_format(self._path, version, FORMAT)

        saved = {**assumed, **saved}
        keys = {**identity, **saved}
        differing = [key.replace("_", "-") for key in keys if saved.get(key) != identity.get(key)]
        if lines and differing:
            raise InputError(
                f"{self._path}: another {command} stopped here, which differs in its "
                f"{listed(differing, most=6)}. Run that one again to finish it. {remedy}"
            )
        done = {}
        for line in lines:
            checksum, _, body = line.strip().partition(b" ")
            with suppress(ValueError, TypeError, KeyError):
                if int(checksum, 16) == zlib.crc32(body):
                    index, answer = json.loads(body)
                    done[index] = self._decode(answer)
        return done
