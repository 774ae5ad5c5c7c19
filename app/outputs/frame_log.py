"""`frames.msgpack`: a header, then [turn, round, time, frames] for each turn of a run."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import msgpack

from m2msched.actors.conversation import Logged
from m2msched.core.errors import InputError
from m2msched.outputs.files import PathLike, replacing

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
    path = Path(source) / FRAME_LOG if Path(source).is_dir() else Path(source)
    remedy = "Give a folder written by run with --out."
    try:
        with path.open("rb") as file:
            header, *turns, end = msgpack.Unpacker(file, max_buffer_size=0)
        if header["content"] != _CONTENT or end is not None:
            raise ValueError
        if header["format"] != FORMAT:
            raise InputError(
                f"{path}: format {header['format']}, but this version reads format {FORMAT}. "
                "Upgrade m2msched."
            )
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
