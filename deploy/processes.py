"""Ending the processes that we started, by their ids and never by name."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import psutil


def wait_until(condition: Callable[[], object], seconds: float) -> bool:
    """Whether `condition` came true in time."""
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

    wait_until(none_left, seconds=5)
