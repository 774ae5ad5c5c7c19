"""`frames.msgpack`: a header, then [turn, round, time, frames] for each turn of a run."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import msgpack

from m2msched.actors.conversation import Logged
from m2msched.core.errors import InputError
from m2msched.storage.files import PathLike, check_format, file_in, replacing

FORMAT = 1
FRAME_LOG = "frames.msgpack"
_CONTENT = "m2msched frames"


@contextmanager
def logging_frames(folder: Path, aggregators: Sequence[str]) -> Iterator[Callable[[Logged], None]]:
    """Stream turns into a log, which ends in nil so that a cut one can be told from a whole one."""
    with replacing(folder / FRAME_LOG) as file:

        def write(item: object) -> None:
            file.write(msgpack.packb(item))

        write({"content": _CONTENT, "format": FORMAT, "aggregators": list(aggregators)})
        yield write
        write(None)


def read_frames(source: PathLike) -> tuple[list[str], list[Logged]]:
    """The MAs' names by address, and the turns, from a run's folder or from the log itself."""
    path = file_in(source, FRAME_LOG)
    remedy = "Give a folder written by run with --out."
    try:
        with path.open("rb") as file:
            header, *turns, end = msgpack.Unpacker(file, max_buffer_size=0)
        if header["content"] != _CONTENT or end is not None:
            raise ValueError
        check_format(path, header["format"], FORMAT)
        logged = [Logged(int(n), int(r), float(time), list(frames)) for n, r, time, frames in turns]
        if not all(type(frame) is bytes for turn in logged for frame in turn.frames):
            raise ValueError
        return list(map(str, header["aggregators"])), logged
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. {remedy}") from error
    except (ValueError, TypeError, KeyError, OverflowError, msgpack.UnpackException) as error:
        raise InputError(f"{path}: not a whole frame log. {remedy}") from error
