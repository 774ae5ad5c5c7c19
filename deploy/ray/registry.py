"""The hosts that `cluster start` and `cluster join` left running on this machine.

Each has a small JSON file in the user's state folder, which names its supervisor process. So
`cluster stop` ends exactly what we started, and never has to look for processes by name.
"""

import json
import os
import shutil
import socket
import sys
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import psutil

from m2msched.core.errors import InputError
from m2msched.deploy.ray.environment import home_folder
from m2msched.deploy.ray.host import (
    FOLDER_PREFIX,
    STOP_SECONDS,
    is_running,
    kill_session,
    wait_until,
)

FORMAT = 1


def _folder() -> Path:
    """Return the folder of this machine's records."""
    state = os.environ.get("XDG_STATE_HOME") or home_folder() / ".local" / "state"
    return Path(state) / "m2msched" / socket.gethostname()  # Hosts may share a home folder.


def _start_time(process: psutil.Process) -> int:
    """Return when a process started, in a form that stays the same for as long as it runs."""
    # In hundredths of a second. Linux counts from boot, whose date moves when the clock is set.
    origin = psutil.boot_time() if sys.platform == "linux" else 0
    return round(100 * (process.create_time() - origin))


@dataclass(frozen=True)
class HostRecord:
    """A host's supervisor process. Ids are used again, so its start time is a part of its name."""

    pid: int
    started: int
    address: str
    head: bool
    folder: str

    @property
    def path(self) -> Path:
        """The file that records it."""
        return _folder() / f"{self.pid}-{self.started}.json"

    def is_running(self) -> bool:
        """Whether the very process that we started is still there."""
        try:
            process = psutil.Process(self.pid)
            return _start_time(process) == self.started and is_running(process)
        except psutil.Error:
            return False

    def stop(self) -> None:
        """End the host if it is running, and forget it."""
        if self.is_running():
            with suppress(psutil.NoSuchProcess):
                psutil.Process(self.pid).terminate()
            if not wait_until(lambda: not self.is_running(), STOP_SECONDS):
                kill_session(self.pid)
        if Path(self.folder).name.startswith(FOLDER_PREFIX):
            shutil.rmtree(self.folder, ignore_errors=True)
        self.path.unlink(missing_ok=True)


def register(pid: int, address: str, head: bool, folder: str) -> HostRecord:
    """Record a supervisor that has just started."""
    entry = HostRecord(pid, _start_time(psutil.Process(pid)), address, head, folder)
    _folder().mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = entry.path.with_suffix(".part")
    draft.write_text(json.dumps({"format": FORMAT, **asdict(entry)}))
    draft.replace(entry.path)
    return entry


def entries() -> list[HostRecord]:
    """Every recorded host, running or not, with members before heads."""
    found = []
    for path in _folder().glob("*.json"):
        with suppress(FileNotFoundError):  # Another command has just stopped that one.
            found.append(_read(path))
    return sorted(found, key=lambda entry: (entry.head, entry.started))


def _read(path: Path) -> HostRecord:
    """Read one record, and refuse a damaged one, whose id might be anyone's process."""
    with suppress(ValueError):
        match json.loads(path.read_bytes()):
            case {
                "format": 1,
                "pid": int(pid),
                "started": int(started),
                "address": str(address),
                "head": bool(head),
                "folder": str(folder),
            } if pid > 0:
                return HostRecord(pid, started, address, head, folder)
    raise InputError(
        f"{path}: damaged, or written by a newer m2msched. "
        "End the process whose id begins the file's name, if it is ours, and delete the file."
    )
