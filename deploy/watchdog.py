"""Noticing that a cluster has ended. Ray would wait a minute, and then exit without a word."""

import _thread
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from m2msched.core.errors import ClusterError
from m2msched.deploy.addresses import split

HEAD_SILENT_SECONDS = 15
_PATIENCE_SECONDS = 3


def head_answers(address: str) -> Callable[[], bool]:
    """A test of whether the head has accepted a connection lately."""
    heard = time.monotonic()

    def answers() -> bool:
        nonlocal heard
        if time.monotonic() - heard > 2:
            with suppress(OSError), socket.create_connection(split(address), _PATIENCE_SECONDS):
                heard = time.monotonic()
        return time.monotonic() - heard < HEAD_SILENT_SECONDS

    return answers


@contextmanager
def watching(is_alive: Callable[[], bool], cluster: str) -> Iterator[None]:
    """Raise ClusterError in the block once `is_alive` says no."""
    if threading.current_thread() is not threading.main_thread():  # No other gets signals.
        yield
        return
    left, lost = threading.Event(), threading.Event()
    message = f"{cluster} has ended or stopped answering. If the run had --out, use --resume."

    def watch() -> None:
        while is_alive():
            if left.wait(0.2):
                return
        if not left.is_set():
            lost.set()
            _thread.interrupt_main(signal.SIGURG)
        if not left.wait(_PATIENCE_SECONDS):  # Some of Ray's calls cannot be broken into.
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
