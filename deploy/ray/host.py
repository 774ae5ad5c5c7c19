"""One host of a cluster: Ray's processes on this machine, under a supervisor process of our own.

Ray starts in the supervisor and not in the caller, so the caller's home folder and signals stay
its own, and there is a process left to clear up if the caller is killed:

    the caller
      └─ the supervisor (`supervisor.py`), which leads a POSIX session of its own
           ├─ Ray's control server, on a head
           └─ Ray's raylet, and below it the actors' processes

Everything that a host writes lies in one private folder. To stop it is to kill that session and
remove that folder. Processes are ended by their ids and never by name, since the machine may be
running someone else's Ray.
"""

import json
import os
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

import psutil

from m2msched.core.errors import ClusterError
from m2msched.deploy.ray.addresses import LOOPBACK
from m2msched.deploy.ray.environment import host_environment

_START_SECONDS = 120
_KILL_SECONDS = 5
STOP_SECONDS = 3
"""How long a host gets to end by itself, before it is killed."""
HEAD_SILENT_SECONDS = 15
"""How long a head may be silent before its cluster counts as ended."""
POLL_SECONDS = 0.2
"""The time between two looks at whether a host is still alive."""
FOLDER_PREFIX = "m2msched-"

# Ray puts its sockets some 68 bytes below this folder, and a socket's path holds only so many.
_SOCKET_BYTES = {"linux": 107}.get(sys.platform, 103)
_LONGEST_FOLDER = _SOCKET_BYTES - 68


def _make_folder() -> str:
    """Make a host's private folder. It is in /tmp if the usual place is too deep or unusable."""
    root = Path(os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()).absolute()
    fits = len(os.fsencode(root / f"{FOLDER_PREFIX}12345678")) <= _LONGEST_FOLDER
    usable = fits and os.access(root, os.W_OK) and root.is_dir()
    return tempfile.mkdtemp(prefix=FOLDER_PREFIX, dir=root if usable else "/tmp")


@dataclass(frozen=True)
class HostSpec:
    """What to start: a head at `port`, a member under `head`, or else an embedded cluster."""

    ip: str = LOOPBACK
    port: int | None = None
    head: str | None = None
    cpus: int | None = None
    """The cores that it offers to actors. None offers all."""
    owner: int | None = field(default_factory=os.getpid)
    """The process with whose end the host ends too. With None it outlives its caller."""
    folder: str = field(default_factory=_make_folder)


class Host:
    """A host that has begun to start. Either `stop` or `release` it."""

    def __init__(self, spec: HostSpec, token: str | None) -> None:
        self.spec = spec
        folder = Path(spec.folder)
        module = "m2msched.deploy.ray.supervisor"
        # -P keeps the working folder off the path, where a user's file might hide a library.
        command = [sys.executable, "-P", "-m", module, json.dumps(asdict(spec))]
        with (folder / "supervisor.log").open("wb") as log:
            self.supervisor = subprocess.Popen(
                command,
                env=host_environment(folder, token),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=log,
                start_new_session=True,
            )

    def ready(self) -> str:
        """Wait until the host is up, and return the address of its cluster's head."""
        assert self.supervisor.stdout is not None
        readable, _, _ = select.select([self.supervisor.stdout], [], [], _START_SECONDS)
        if not readable:
            raise ClusterError(f"Ray did not start in {_START_SECONDS} s. Is the machine busy?")
        with self.supervisor.stdout as pipe:
            answer = json.loads(pipe.readline() or "{}")
        if "address" not in answer:
            raise ClusterError(f"Ray could not start: {answer.get('error', 'it was killed')}")
        return str(answer["address"])

    def release(self) -> None:
        """Leave the host running, and collect its exit status whenever it ends."""
        threading.Thread(target=self.supervisor.wait, daemon=True).start()

    def stop(self) -> None:
        """End the host's processes and remove its folder."""
        with uninterrupted(), self.supervisor:
            self.supervisor.terminate()
            if self.spec.head:  # A member takes leave of its head first.
                with suppress(subprocess.TimeoutExpired):
                    self.supervisor.wait(STOP_SECONDS)
            kill_session(self.supervisor.pid)
            shutil.rmtree(self.spec.folder, ignore_errors=True)


def wait_until(condition: Callable[[], object], seconds: float) -> bool:
    """Wait for `condition` to come true, and return whether it did in time."""
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and SIGTERM back until the end of a short block that must be done whole."""
    held: list[int] = []
    try:
        with ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():  # No other is interrupted.
                for number in (signal.SIGINT, signal.SIGTERM):
                    handler = signal.signal(number, lambda number, _: held.append(number))
                    stack.callback(signal.signal, number, handler or signal.SIG_DFL)
            yield
    finally:
        if held:
            signal.raise_signal(held[0])


def is_running(process: psutil.Process) -> bool:
    """Whether a process has yet to end. A zombie has ended."""
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def kill_session(leader: int) -> None:
    """Kill every process in the POSIX session that `leader` began, except this one.

    Children stay in their session when their parent dies, so this finds orphans too.
    """

    def none_left() -> bool:
        found = False
        for pid in psutil.pids():
            with suppress(OSError, psutil.Error):
                if os.getsid(pid) == leader and pid != os.getpid():
                    process = psutil.Process(pid)
                    found |= is_running(process)
                    process.kill()
        return not found

    wait_until(none_left, seconds=_KILL_SECONDS)
