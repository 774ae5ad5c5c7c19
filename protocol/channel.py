"""A bad network: what becomes of each delivery. One seed fixes it all."""

import math
import random
from dataclasses import dataclass
from typing import NamedTuple


class Silence(NamedTuple):
    """An MA is cut off from the start of a turn, for so many emulated seconds."""

    aggregator: int
    turn: int
    seconds: float = math.inf


@dataclass(frozen=True)
class Faults:
    """The chances are for each delivery, so a broadcast may reach some nodes and not others."""

    loss: float = 0.0
    burst: float = 1.0
    """The mean number of deliveries in a row, on one path, that share their fate."""
    duplicate: float = 0.0
    corrupt: float = 0.0
    delay: float = 0.0
    """The mean, in seconds. Delays are uniform between half of it and one and a half."""
    silences: tuple[Silence, ...] = ()
    deadline: float | None = None
    """The emulated seconds after which a sender gives up; None leaves that to `patience`."""
    seed: int = 0

    @property
    def reliable(self) -> bool:
        """Whether every frame arrives, once, so that nothing needs acknowledging."""
        return not (self.loss or self.duplicate or self.corrupt or self.silences)

    @property
    def patience(self) -> int:
        """Repeats before giving up. At 30% loss all 200 round trips fail with chance 0.51^200."""
        return math.ceil(200 * self.burst)


class Channel:
    """Draws the fate of deliveries."""

    def __init__(self, faults: Faults) -> None:
        self._faults, self._random = faults, random.Random(faults.seed)
        self._was_lost: dict[tuple[int, int], bool] = {}
        self._waiting = sorted(faults.silences, key=lambda silence: -silence.turn)
        self._cut_until: dict[int, float] = {}

    def start_turn(self, turn: int, now: float) -> None:
        while self._waiting and self._waiting[-1].turn <= turn:
            aggregator, _, seconds = self._waiting.pop()
            self._cut_until[aggregator] = max(self._cut_until.get(aggregator, 0), now + seconds)

    def longest_delay(self, deliveries: int = 1) -> float:
        """The largest of n uniform draws is distributed as one draw to the power 1/n."""
        return self._faults.delay * (0.5 + math.pow(self._random.random(), 1 / deliveries))

    def copies(
        self, frame: bytes, sender: int, receiver: int, now: float
    ) -> list[tuple[float, bytes]]:
        """What reaches the receiver, and when, of a frame that left the sender `now`."""
        faults, draw = self._faults, self._random.random
        if now < max(self._cut_until.get(sender, 0), self._cut_until.get(receiver, 0)):
            return []
        # A two-state Markov chain whose long-run loss is `loss`, whatever the bursts.
        path = sender, receiver
        if path not in self._was_lost or draw() * faults.burst < 1:
            self._was_lost[path] = draw() < faults.loss
        if self._was_lost[path]:
            return []
        if draw() < faults.corrupt:
            frame = frame[: self._random.randrange(len(frame))]
        arrival = now + self.longest_delay()
        if draw() < faults.duplicate:
            return [(arrival, frame), (arrival + 4 * self.longest_delay(), frame)]
        return [(arrival, frame)]
