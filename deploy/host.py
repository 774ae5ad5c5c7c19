"""One host of a cluster: Ray's processes on this machine, under a keeper process of our own.

Ray starts in the keeper and not in the caller, so the caller's home folder and signals stay its
own, and there is a process left to clear up if the caller is killed.
"""

import _thread
import json
import os
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from m2msched.core.errors import ClusterError
from m2msched.deploy.addresses import LOOPBACK
from m2msched.deploy.guard import host_environment
from m2msched.deploy.processes import kill_session, uninterrupted

_START_SECONDS = 120
STOP_SECONDS = 3
FOLDER_PREFIX = "m2msched-"

# Ray puts its sockets some 68 bytes below this folder, and a socket's path holds 107.
_LONGEST_FOLDER = 39


def _make_folder() -> str:
    root = Path(os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()).absolute()
    fits = len(os.fsencode(root / f"{FOLDER_PREFIX}12345678")) <= _LONGEST_FOLDER
    return tempfile.mkdtemp(prefix=FOLDER_PREFIX, dir=root if fits and root.is_dir() else "/tmp")


@dataclass(frozen=True)
class Plan:
    """What to start: a head at `port`, a member under `head`, or else an embedded cluster."""

    ip: str = LOOPBACK
    port: int | None = None
    head: str | None = None
    cpus: int | None = None
    owner: int | None = field(default_factory=os.getpid)  # None outlives the caller
    folder: str = field(default_factory=_make_folder)


class Host:
    """A host that has begun to start. Either `stop` or `release` it."""

    def __init__(self, plan: Plan, token: str) -> None:
        self.plan = plan
        folder = Path(plan.folder)
        with (folder / "keeper.log").open("wb") as log:
            self.keeper = subprocess.Popen(
                [sys.executable, "-P", "-m", "m2msched.deploy.keeper", json.dumps(asdict(plan))],
                env=host_environment(folder, token),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=log,
                start_new_session=True,
            )

    def ready(self) -> str:
        """Wait until the host is up, and return the address of its cluster's head."""
        assert self.keeper.stdout is not None
        if not select.select([self.keeper.stdout], [], [], _START_SECONDS)[0]:
            raise ClusterError(f"Ray did not start in {_START_SECONDS} s. Is the machine busy?")
        with self.keeper.stdout as pipe:
            answer = json.loads(pipe.readline() or "{}")
        if "address" not in answer:
            raise ClusterError(f"Ray could not start: {answer.get('error', 'it was killed')}")
        return str(answer["address"])

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Raise in the block if the host ends. Ray would wait a minute, and exit without a word."""
        if threading.current_thread() is not threading.main_thread():  # No other gets signals.
            yield
            return
        left, lost = threading.Event(), threading.Event()
        cluster = f"the cluster at {self.plan.head}" if self.plan.head else "Ray"
        message = f"{cluster} has ended or stopped answering. If the run had --out, use --resume."

        def watch() -> None:
            while self.keeper.poll() is None:
                if left.wait(0.2):
                    return
            if not left.is_set():
                lost.set()
                _thread.interrupt_main(signal.SIGURG)
            if not left.wait(STOP_SECONDS):  # Some of Ray's calls cannot be broken into.
                print(f"error: {message}", file=sys.stderr)

        # Only KeyboardInterrupt breaks into a wait inside Ray, and SIGINT itself may be ignored.
        handler = signal.signal(signal.SIGURG, signal.default_int_handler)
        try:
            threading.Thread(target=watch, daemon=True).start()
            yield
        except KeyboardInterrupt:
            if lost.is_set():
                raise ClusterError(message) from None
            raise
        finally:
            left.set()
            signal.signal(signal.SIGURG, handler or signal.SIG_DFL)

    def release(self) -> None:
        """Leave the host running, and collect its exit status whenever it ends."""
        threading.Thread(target=self.keeper.wait, daemon=True).start()

    def stop(self) -> None:
        """End the host's processes and remove its folder."""
        with uninterrupted(), self.keeper:
            self.keeper.terminate()
            if self.plan.head:  # A member takes leave of its head first.
                with suppress(subprocess.TimeoutExpired):
                    self.keeper.wait(STOP_SECONDS)
            kill_session(self.keeper.pid)
            shutil.rmtree(self.plan.folder, ignore_errors=True)
