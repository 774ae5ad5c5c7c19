"""The one way in which a command writes: `with writing(...) as output`.

A command replaces its own earlier, unedited output, and moves aside anything else in the way. An
output that names one of its inputs is refused. Its files arrive as one set or not at all, and the
rest of the earlier set leaves with the files that are replaced.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from fnmatch import fnmatchcase
from pathlib import Path

from m2msched.core.errors import InputError
from m2msched.storage.destination import Destination
from m2msched.storage.files import PathLike, file_in, make_folder
from m2msched.storage.manifest import MANIFEST, Entry, checksum
from m2msched.text.notes import note

_FILE_SUFFIXES = (".csv", ".html", ".json", ".pdf", ".png", ".svg", ".toml", ".txt", ".xlsx")


@contextmanager
def writing(
    command: str,
    out: PathLike | None = None,
    names: Sequence[str] = (),
    *,
    inputs: Iterable[object],
    files: Iterable[PathLike | None] = (),
    describes: PathLike | None = None,
) -> Iterator["Output"]:
    """Enter before any long work. What the block writes is published when it ends without error.

    `names` are all the files that the command may put in the folder `out`, the main one first;
    they may be patterns. `files` are outputs that the user named one by one. `inputs` are the
    files that the command reads: a folder stands for its result.json, and what is no path is
    passed over. `describes` is the stored result that the output explains; if the two share a
    folder, the output goes when that result is replaced.
    """
    with ExitStack() as cleanup:
        output = Output(command, names, inputs, describes, cleanup)
        output._claim(out, [path for path in files if path is not None])
        yield output
        output._publish()


class Output:
    """Where a command's files are written until they are all there."""

    def __init__(
        self,
        command: str,
        names: Sequence[str],
        inputs: Iterable[object],
        describes: PathLike | None,
        cleanup: ExitStack,
    ) -> None:
        self.folder: Path | None = None
        """Write the files of `out` here. It is None where `out` is."""
        self._command, self._names, self._cleanup = command, names, cleanup
        paths = [each for each in inputs if isinstance(each, str | os.PathLike)]
        self._inputs = [file_in(path, "result.json") for path in paths if os.path.exists(path)]  # noqa: PTH110
        self._describes = None if describes is None else file_in(describes, "result.json")
        self._out: Destination | None = None
        self._destinations: dict[Path, Destination] = {}
        self._named: dict[Path, Path] = {}

    def file(self, path: PathLike) -> Path:
        """Write here what is to become `path`, which is one of `files`."""
        return self._named[Path(path)]

    def live(self, *names: str, resume: PathLike | None = None) -> Path:
        """The folder `out` itself, made ready for files that must outlast a kill.

        Where it is the folder to `resume` from, those that are there are the ones to continue.
        """
        assert self._out is not None
        if resume is None or not self._out.folder.samefile(resume):
            self._out.make_way(names)
        self._out.live.update(names)
        return self._out.folder

    def _claim(self, out: PathLike | None, files: list[PathLike]) -> None:
        if out is not None:
            folder = _as_path(out)
            if folder.suffix.lower() in _FILE_SUFFIXES and not os.path.lexists(folder):
                note(f"--out names a folder, so the files will be in {folder}{os.sep}.")
            self._out = self._destination(folder)
            self.folder = self._out.draft
            for name in self._names:
                for path in self._out.folder.glob(name):
                    self._refuse_input(path, "Choose another --out.")
        for given in map(_as_path, files):
            remedy = "Choose another name for the output."
            try:
                if given.exists() and not given.is_file():
                    raise InputError(f"{given}: is a folder or a device, not a file. {remedy}")
                path = Path(os.path.realpath(given)) if given.is_symlink() else given
            except OSError as error:
                raise InputError(f"{given}: {error.strerror}. {remedy}") from error
            self._refuse_input(path, remedy)
            destination = self._destination(path.parent)
            taken = (MANIFEST, *self._names) if destination is self._out else (MANIFEST,)
            draft = destination.draft / path.name
            if any(fnmatchcase(path.name, name) for name in taken) or draft in self._named.values():
                raise InputError(f"{given}: {self._command} writes another file there. {remedy}")
            self._named[given] = draft

    def _destination(self, folder: Path) -> Destination:
        is_new = not os.path.lexists(folder)
        key = make_folder(folder).resolve()
        if key not in self._destinations:
            if is_new:
                self._cleanup.callback(_remove_if_empty, folder)
            self._destinations[key] = Destination(folder, self._command, self._cleanup)
        return self._destinations[key]

    def _is_input(self, path: Path) -> bool:
        """Whether it is an input by any name, or a folder that holds one."""
        return path.exists() and any(
            path.samefile(place)
            for source in self._inputs
            for place in (source, *source.resolve().parents)
            if place.exists()
        )

    def _refuse_input(self, path: Path, remedy: str) -> None:
        if self._is_input(path):
            raise InputError(
                f"{path}: {self._command} reads this file, and would write over it. {remedy}"
            )

    def _publish(self) -> None:
        # The folder `out` goes last, since its main file marks the command as finished.
        for destination in sorted(self._destinations.values(), key=lambda one: one is self._out):
            folder, new = destination.folder, {}
            main = self._names[0] if destination is self._out else None
            if self._describes is not None and folder.samefile(self._describes.parent):
                main = self._describes.name
            for path in (*destination.draft.iterdir(), *(folder / n for n in destination.live)):
                if path.parent == destination.draft:
                    self._refuse_input(folder / path.name, "Choose another --out.")
                named = path in self._named.values()
                new[path.name] = Entry(self._command, main or path.name, named, checksum(path))
            if new:
                beside = [folder / source.resolve().name for source in self._inputs]
                destination.publish(new, [path.name for path in beside if self._is_input(path)])


def _as_path(given: PathLike) -> Path:
    if not isinstance(given, str | os.PathLike) or "\0" in str(given):
        raise InputError(f"{given!r} is not a path. Give the name of the output, as text.")
    return Path(given)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
