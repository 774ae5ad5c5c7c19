"""One folder that a command writes to: its drafts, what is in their way, and the exchange."""

import os
import secrets
import shutil
import sys
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

from m2msched.storage.files import DRAFT, cannot_write
from m2msched.storage.manifest import (
    MANIFEST,
    Entry,
    checksum,
    read_manifest,
    unlisted_companions,
    write_manifest,
)
from m2msched.text.formatting import some_names
from m2msched.text.notes import note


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


class Destination:
    """Files are written to `draft`, a hidden folder inside `folder`, and then published."""

    def __init__(self, folder: Path, command: str, cleanup: ExitStack) -> None:
        self.folder, self._command = folder, command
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
            if not all(
                self._unedited(name, listed) and listed[name].command == self._command
                for name in there
            ):
                backup = self._backup_folder()
                for name in there:
                    (self.folder / name).rename(backup / name)
                self._tell(there)

    def publish(self, new: dict[str, Entry], spared: Collection[str]) -> None:
        """Exchange the earlier set for the drafts in `new`, leaving the `spared` files alone.

        The earlier set is dropped only if all of it may be. Otherwise it moves aside whole, so
        that an edited file stays beside those that it refers to.
        """
        with cannot_write(self.folder), _locked(self.folder):
            found = read_manifest(self.folder)
            listed = found or {}
            arriving = sorted(new.keys() - self.live, key=lambda name: new[name].belongs_to == name)
            in_the_way = [name for name in arriving if os.path.lexists(self.folder / name)]
            stale = {name for name, entry in listed.items() if entry.belongs_to in arriving}
            foreign = [name for name in in_the_way if not self._own(name, new[name], listed)]
            for name in foreign:
                stale |= unlisted_companions(self.folder / name) - listed.keys()
            stale -= {*arriving, *self.live, *spared}
            keep = bool(foreign) or found is None
            keep |= any(not self._unedited(name, listed) or listed[name].named for name in stale)
            leaving = [*reversed(in_the_way), *sorted(stale), *[MANIFEST] * (found is None)]

            store = self._backup_folder() if keep else self.draft / DRAFT
            store.mkdir(exist_ok=True)
            # The main file leaves first and arrives last, so it never stands beside half a set.
            moves = [(self.folder / name, store / name) for name in leaving]
            moves += [(self.draft / name, self.folder / name) for name in arriving]
            with _moved(moves):
                staying = {name: entry for name, entry in listed.items() if name not in leaving}
                write_manifest(self.folder, staying | new)
        if keep:
            self._tell(sorted(leaving))

    def _own(self, name: str, new: Entry, listed: dict[str, Entry]) -> bool:
        return self._unedited(name, listed) and (
            (listed[name].command, listed[name].named) == (new.command, new.named)
        )

    def _unedited(self, name: str, listed: dict[str, Entry]) -> bool:
        return name in listed and listed[name].sha256 == (checksum(self.folder / name) or "")

    def _backup_folder(self) -> Path:
        numbers = count(1)
        while self._backup is None:
            with suppress(FileExistsError):
                (path := self.folder / f"backup-{next(numbers)}").mkdir()
                self._backup = path
        return self._backup

    def _tell(self, names: Sequence[str]) -> None:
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
