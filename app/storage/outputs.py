"""The one way in which a command writes: `with writing(...) as output`.

It keeps three promises. A command replaces only its own earlier, unedited output, and moves aside
anything else in the way. An output that names one of its inputs is refused. And its files arrive
as one set or not at all, while the rest of the earlier set leaves with the files that are replaced.

1. On entry, `Output` checks the paths, and makes a `Destination` for each folder that will get a
   file. A bad path so fails before any long work.
2. The command writes into each destination's hidden draft folder.
3. If the block ends without error, each destination publishes its drafts by renaming them. The
   folder's `manifest` says which of the files already there may be dropped. Otherwise the drafts
   are deleted, and the folder is as it was.

A checkpoint or a journal must outlast a kill, so those are `live` files, which are written in
place. Locks let several commands share a folder, and show which draft folders were abandoned.
"""

import os
import secrets
import shutil
import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from fnmatch import fnmatchcase
from itertools import count
from pathlib import Path

from m2msched.core.errors import InputError
from m2msched.storage.files import DRAFT, PathLike, cannot_write, file_in, make_folder
from m2msched.storage.manifest import (
    MANIFEST,
    ManifestEntry,
    checksum,
    read_manifest,
    unlisted_companions,
    write_manifest,
)
from m2msched.text.formatting import some_names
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

    Args:
        command: The name that the manifest and the messages give for the writer.
        out: The folder for the command's set of files, or None if it is to write none.
        names: All the files that it may put there, the main one first. They may be patterns.
        inputs: The files that it reads. A folder stands for its result.json, or else for all its
            files, as a trace's parts. What is no path is passed over.
        files: Outputs that the user named one by one.
        describes: The stored result that the output explains. If the two share a folder, the
            output goes when that result is replaced.
    """
    with ExitStack() as cleanup:
        output = Output(command, names, inputs, describes, cleanup)
        if out is not None:
            output._claim_folder(_as_path(out))
        for path in files:
            if path is not None:
                output._claim_file(_as_path(path))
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
        self._command = command
        self._names = names
        self._cleanup = cleanup
        paths = [each for each in inputs if isinstance(each, str | os.PathLike)]
        self._inputs = [file for path in paths for file in _files_behind(path)]
        self._describes = None if describes is None else file_in(describes, "result.json")
        self._out: Destination | None = None
        self._destinations: dict[Path, Destination] = {}
        self._named: dict[Path, Path] = {}
        """The draft of each output that the user named."""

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

    def _claim_folder(self, folder: Path) -> None:
        """Make `out` ready, unless one of the command's files there would be an input."""
        if folder.suffix.lower() in _FILE_SUFFIXES and not os.path.lexists(folder):
            note(f"--out names a folder, so the files will be in {folder}{os.sep}.")
        self._out = self._destination(folder)
        self.folder = self._out.draft
        for name in self._names:
            for path in self._out.folder.glob(name):
                self._refuse_input(path, "Choose another --out.")

    def _claim_file(self, given: Path) -> None:
        """Make ready for a file that the user named. Through a link, its target is written."""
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

    def _destination(self, folder: Path) -> "Destination":
        """The one destination for a folder, by whatever path it is named."""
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
            if new := self._entries(destination):
                beside = [destination.folder / source.resolve().name for source in self._inputs]
                destination.publish(new, [path.name for path in beside if self._is_input(path)])

    def _entries(self, destination: "Destination") -> dict[str, ManifestEntry]:
        """What the manifest is to say of each file that the command wrote for one folder."""
        folder = destination.folder
        main = self._names[0] if destination is self._out else None
        if self._describes is not None and folder.samefile(self._describes.parent):
            main = self._describes.name
        drafts = list(destination.draft.iterdir())
        for path in drafts:
            self._refuse_input(folder / path.name, "Choose another --out.")
        live = [folder / name for name in destination.live]
        return {
            path.name: ManifestEntry(
                command=self._command,
                belongs_to=main or path.name,
                named=path in self._named.values(),
                sha256=checksum(path),
            )
            for path in drafts + live
        }


class Destination:
    """Files are written to `draft`, a hidden folder inside `folder`, and then published."""

    def __init__(self, folder: Path, command: str, cleanup: ExitStack) -> None:
        """Make the draft folder, and clear away those of commands that were killed."""
        self.folder = folder
        self._command = command
        self.draft = folder / f"{DRAFT}{secrets.token_hex(4)}"
        self.live: set[str] = set()
        """The files that the command writes in place."""
        self._backup: Path | None = None
        with cannot_write(folder), _locked(folder):
            for other in folder.glob(f"{DRAFT}*"):
                with _locked(other, wait=False) as abandoned:
                    if abandoned:
                        shutil.rmtree(other, ignore_errors=True)
            self.draft.mkdir()
            cleanup.enter_context(_locked(self.draft))
            cleanup.callback(shutil.rmtree, self.draft, ignore_errors=True)

    def make_way(self, names: Collection[str]) -> None:
        """Move aside those of these files that are not this command's own, unedited."""
        with cannot_write(self.folder), _locked(self.folder):
            listed = read_manifest(self.folder) or {}
            there = sorted(name for name in names if os.path.lexists(self.folder / name))
            all_own = all(
                self._unedited(name, listed) and listed[name].command == self._command
                for name in there
            )
            if not all_own:
                backup = self._backup_folder()
                for name in there:
                    (self.folder / name).rename(backup / name)
                self._note_backup(there)

    def publish(self, new: dict[str, ManifestEntry], spared: Collection[str]) -> None:
        """Exchange the earlier set for the drafts in `new`, leaving the `spared` files alone.

        The earlier set is dropped only if all of it may be. Otherwise it moves aside whole, so
        that an edited file stays beside those that it refers to.
        """
        with cannot_write(self.folder), _locked(self.folder):
            found = read_manifest(self.folder)
            is_unreadable = found is None
            listed = found or {}

            # The main file leaves first and arrives last, so it never stands beside half a set.
            arriving = sorted(new.keys() - self.live, key=lambda name: new[name].belongs_to == name)
            in_the_way = [name for name in arriving if os.path.lexists(self.folder / name)]
            foreign = [name for name in in_the_way if not self._own(name, new[name], listed)]

            # These are not replaced, but belong to a set whose main file is.
            stale = {name for name, entry in listed.items() if entry.belongs_to in arriving}
            for name in foreign:
                stale |= unlisted_companions(self.folder / name) - listed.keys()
            stale -= {*arriving, *self.live, *spared}

            leaving = [*reversed(in_the_way), *sorted(stale)]
            if is_unreadable:
                leaving.append(MANIFEST)
            is_users = any(not self._unedited(name, listed) or listed[name].named for name in stale)
            keep = bool(foreign) or is_unreadable or is_users

            # What is dropped goes into the draft folder, so that the move can still be undone.
            store = self._backup_folder() if keep else self.draft / DRAFT
            store.mkdir(exist_ok=True)
            moves = [(self.folder / name, store / name) for name in leaving]
            moves += [(self.draft / name, self.folder / name) for name in arriving]
            with _moved(moves):
                staying = {name: entry for name, entry in listed.items() if name not in leaving}
                write_manifest(self.folder, staying | new)
        if keep:
            self._note_backup(sorted(leaving))

    def _own(self, name: str, new: ManifestEntry, listed: dict[str, ManifestEntry]) -> bool:
        """Whether the file there came from the same command in the same way, and is unedited."""
        if not self._unedited(name, listed):
            return False
        return listed[name].command == new.command and listed[name].named == new.named

    def _unedited(self, name: str, listed: dict[str, ManifestEntry]) -> bool:
        """Whether a file still holds what the manifest says that it did."""
        return name in listed and listed[name].sha256 == (checksum(self.folder / name) or "")

    def _backup_folder(self) -> Path:
        """The first free `backup-N`, which is made at first use and serves the whole command."""
        numbers = count(1)
        while self._backup is None:
            with suppress(FileExistsError):
                path = self.folder / f"backup-{next(numbers)}"
                path.mkdir()
                self._backup = path
        return self._backup

    def _note_backup(self, names: Sequence[str]) -> None:
        note(
            f"moved {some_names(names, 8)} to {self._backup}, as {self._command} replaces only "
            "its own unedited output."
        )


@contextmanager
def _moved(moves: Sequence[tuple[Path, Path]]) -> Iterator[None]:
    """Make all the moves, and take them back if one of them or the block fails."""

    def take_back(source: Path, target: Path) -> None:
        if os.path.lexists(target) and not os.path.lexists(source):
            target.rename(source)

    with ExitStack() as undo:
        for source, target in moves:
            undo.callback(take_back, source, target)
            source.rename(target)
        yield
        undo.pop_all()


@contextmanager
def _locked(folder: Path, wait: bool = True) -> Iterator[bool]:
    """Whether this process now holds the folder. The system frees it when the process ends."""
    if sys.platform == "win32":
        yield False
        return
    import fcntl

    with ExitStack() as stack:
        try:
            handle = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
            stack.callback(os.close, handle)
            fcntl.flock(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            # A forked worker shares the lock, so closing this handle alone might not free it.
            stack.callback(fcntl.flock, handle, fcntl.LOCK_UN)
            held = True
        except OSError:  # Another holds it, or it is on a network file system without locks.
            held = False
        yield held


def _as_path(given: PathLike) -> Path:
    if not isinstance(given, str | os.PathLike) or "\0" in str(given):
        raise InputError(f"{given!r} is not a path. Give the name of the output, as text.")
    return Path(given)


def _files_behind(path: PathLike) -> list[Path]:
    """List what an input stands for: itself, a folder's result, or else a folder's files."""
    if not os.path.exists(path):  # noqa: PTH110
        return []
    file = file_in(path, "result.json")
    return [file] if file.exists() else list(filter(Path.is_file, Path(path).rglob("*")))


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
