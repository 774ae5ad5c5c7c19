"""What a search may spend: packets, time and cores.

Effort is counted in packets, and granted before they are sent. So what a search does never depends
on how fast it runs, or on how many cores it has. Only a time limit or Ctrl-C can cut it short.

The packets also share out the risk. A search looks at many sites many times, and each look may
show "met" by chance. So a run may be wrong only with a chance of RISK times its share of the
effort. The shares add up to no more than 1, and the chances to no more than RISK.
"""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from m2msched.deploy.machine import usable_cores
from m2msched.sizing.result import Stop
from m2msched.text.progress import OnProgress, quiet

RISK = 0.05
"""The most chance that any of a search's simulations lets a size pass that truly misses."""
RUNS = 12
"""A search may send so many times the packets of its longest run."""

_MOST_THREADS = 4
"""Beyond so many, threads mostly wait for Python's lock."""

_Job = TypeVar("_Job")
_Outcome = TypeVar("_Outcome")


class CutShort(Exception):
    """Ends a run that is under way when the search is stopped."""


@dataclass(eq=False)
class Effort:
    """The account of one search."""

    longest: int
    """The most packets in any one run."""
    time_limit: float | None = None
    progress: OnProgress = quiet
    stage: str = ""
    """What the search is doing, for `progress`."""
    sent: int = 0
    """The packets that have been simulated, with those of warm-ups and probes."""

    def __post_init__(self) -> None:
        self.total = RUNS * self.longest
        self._booked = 0
        self._allowance = self.total
        self._began = time.monotonic()
        self._stop: Stop | None = None

    @property
    def stop(self) -> Stop | None:
        """Why the search must end now, or None if it may go on."""
        late = self.time_limit is not None and time.monotonic() - self._began > self.time_limit
        if late and self._stop is None:
            self._stop = "time"
        return self._stop

    def confidence(self, packets: int) -> float:
        """Return the two-sided confidence that a run of this length must have."""
        return 1 - 2 * RISK * packets / self.total

    def grant(self, packets: int) -> bool:
        """Book a run's packets, or tell that it must not be run."""
        if self.stop or self._booked + packets > self._allowance:
            return False
        self._booked += packets
        return True

    def add(self, packets: int, sent: int) -> None:
        """Count what a finished run of this length really sent, and book whatever that was more."""
        self.sent += sent
        self._booked += max(sent - packets, 0)

    @contextmanager
    def at_most(self, share: float) -> Iterator[None]:
        """Grant no more than this share of the packets that are left, for a while."""
        self._allowance = self._booked + int(share * (self.total - self._booked))
        try:
            yield
        finally:
            self._allowance = self.total

    def show(self, stage: str | None = None) -> None:
        """Tell `progress` how far the search is, and of a new stage if one is given."""
        self.stage = stage or self.stage
        booked = min(self._booked, self.total)
        self.progress(self.stage, booked, self.total if booked else None)

    def on_chunk(self, _done: int) -> None:
        """End the run that calls this, if the search has been stopped."""
        if self.stop:
            raise CutShort

    def work_through(
        self, work: Callable[[_Job], _Outcome], jobs: Sequence[_Job], *, side_by_side: bool
    ) -> list[_Outcome | None]:
        """Do some jobs, in threads if they may run `side_by_side`. One cut short gives None.

        The simulator's kernels and NumPy let go of Python's lock, so the threads use all cores.
        """

        def attempt(job: _Job) -> _Outcome | None:
            try:
                self.on_chunk(0)
                return work(job)
            except CutShort:
                return None

        self.show()
        threads = min(len(jobs), usable_cores(), _MOST_THREADS) if side_by_side else 1
        if threads <= 1:
            return list(map(attempt, jobs))
        with ThreadPoolExecutor(threads) as pool:
            try:
                return list(pool.map(attempt, jobs))
            except BaseException:
                self._stop = "interrupt"  # The pool waits for the other runs, so they must end.
                raise

    @contextmanager
    def stoppable(self) -> Iterator[None]:
        """Let Ctrl-C stop the search in good order. A second one interrupts the program."""
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def stop(*_: object) -> None:
            self._stop = "interrupt"
            signal.signal(signal.SIGINT, signal.default_int_handler)

        signal.signal(signal.SIGINT, stop)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
