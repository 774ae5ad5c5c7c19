"""`frames.msgpack`: a header, then [turn, round, time, frames, bundles] for each turn of a run.

`run` writes it through a `FrameLog`, and `trace` and the report draw what `read_frames` reads. The
frames are the very bytes that were sent. A bundle only counts frames that are not kept.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgpack

from m2msched.actors.actor import StepReport
from m2msched.actors.log import Bundle, LogEntry
from m2msched.core.errors import InputError
from m2msched.protocol.codec import FIRST_USER_TAG
from m2msched.storage.files import PathLike, check_format, file_in, replacing

FORMAT = 2
FRAME_LOG = "frames.msgpack"
_CONTENT = "m2msched frames"


class LoggedTurn(NamedTuple):
    """All that one turn put on the air."""

    turn: int
    round: int
    """The round of stage 2, or 0 outside one."""
    time: float
    """On the emulated clock, at the turn's end."""
    frames: Sequence[bytes]
    """Those that carry messages come first, then the repeats and acknowledgements."""
    bundles: Sequence[Bundle] = ()
    kinds: Mapping[int, str] = {}
    """The kinds of a user's messages, by tag. The file has them once, in its header."""


class FrameLog:
    """Gathers what the actors report, turn by turn."""

    def __init__(self) -> None:
        self._entries: defaultdict[int, list[LogEntry]] = defaultdict(list)
        self._ends: defaultdict[int, float] = defaultdict(float)
        self._rounds: dict[int, int] = {}

    def add(self, report: StepReport) -> None:
        """Take in one actor's step."""
        self._rounds |= report.rounds
        for entry in report.entries:
            self._entries[entry.turn].append(entry)
        for turn, end in report.turn_ends:
            self._ends[turn] = max(self._ends[turn], end)

    def write(
        self, folder: Path, names: Sequence[str], relays: int, kinds: Mapping[int, str]
    ) -> None:
        """Write the log. It ends in nil, so that a cut one can be told from a whole one.

        `names` are the MAs', `relays` is their count, and `kinds` names each message's tag.
        """
        users_kinds = [[tag, kind] for tag, kind in kinds.items() if tag >= FIRST_USER_TAG]
        header = {
            "content": _CONTENT,
            "format": FORMAT,
            "aggregators": list(names),
            "relays": relays,
            "kinds": users_kinds,
        }
        with replacing(folder / FRAME_LOG) as file:
            file.write(msgpack.packb(header))
            clock = 0.0
            for turn, entries in sorted(self._entries.items()):
                entries.sort(key=lambda entry: entry.is_upkeep)
                frames = [frame for entry in entries for frame in entry.frames]
                bundles = [entry.bundle for entry in entries if entry.bundle]
                clock = max(clock, self._ends[turn])
                file.write(msgpack.packb([turn, self._rounds.get(turn, 0), clock, frames, bundles]))
            file.write(msgpack.packb(None))


class LoggedNodes(list[str]):
    """The MAs' names by address. The addresses of the `relays` follow theirs."""

    relays = 0


def read_frames(source: PathLike) -> tuple[LoggedNodes, list[LoggedTurn]]:
    """The nodes and the turns, from a run's folder or from the log itself."""
    path = file_in(source, FRAME_LOG)
    remedy = "Give a folder written by run with --out."
    try:
        with path.open("rb") as file:
            header, *turns, end = msgpack.Unpacker(file, max_buffer_size=0)
        if header["content"] != _CONTENT or end is not None:
            raise ValueError
        if header["format"] != 1:  # Format 1 is the same, with no relays, kinds or bundles.
            check_format(path, header["format"], FORMAT)
        nodes = LoggedNodes(map(str, header["aggregators"]))
        nodes.relays = int(header.get("relays", 0))
        kinds = {int(tag): str(kind) for tag, kind in header.get("kinds", ())}
        return nodes, [_logged(kinds, *turn) for turn in turns]
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. {remedy}") from error
    except (ValueError, TypeError, KeyError, OverflowError, msgpack.UnpackException) as error:
        raise InputError(f"{path}: not a whole frame log. {remedy}") from error


def _logged(
    kinds: Mapping[int, str], turn: Any, round: Any, time: Any, frames: Any, bundles: Any = ()
) -> LoggedTurn:
    """One turn from the fields of its item in the file, each made to be of its type."""
    if not set(map(type, frames)) <= {bytes}:
        raise ValueError
    tallied = [Bundle(str(kind), *map(int, numbers)) for kind, *numbers in bundles]
    return LoggedTurn(int(turn), int(round), float(time), list(frames), tallied, kinds)
