"""The AS as a node: it plays an agreement's turns over its links, one after another."""

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.protocol.agreement import Agreement
from m2msched.protocol.codec import Codec
from m2msched.protocol.downlink import Downlink
from m2msched.protocol.frames import Delivered, Sent
from m2msched.protocol.messages import EVERYONE, POLL, SERVER_ADDRESS, Assignment
from m2msched.protocol.node import Node
from m2msched.protocol.timers import Timers
from m2msched.protocol.turns import Replies, Steps, Turn

_ITSELF = np.zeros(1, np.int64)


class Server(Node):
    """`agreement` makes the decisions, and has the outcome."""

    def __init__(self, agreement: Agreement, timers: Timers) -> None:
        super().__init__(Codec.of(agreement.exchange), np.array([SERVER_ADDRESS]))
        self.agreement = agreement
        self.rounds: dict[int, int] = {}
        """The round of each turn that belongs to one, for a log to take away."""
        self._downlink = Downlink(self, agreement.children, timers)
        self._steps: Steps[None] | None = None
        self._turn = 0

    @property
    def idle(self) -> bool:
        """Whether it has finished the stage that was started."""
        return self._steps is None

    def start(self, stage: Steps[None], now: float) -> list[Sent]:
        """Begin `agreement.stage_1()`; and once that has finished, `agreement.stage_2()`."""
        self._steps = stage
        return self._play(None, now) + self._proceed()

    @property
    def deadlines(self) -> Floats:
        return self._downlink.deadlines

    def expire(self, now: Floats | float) -> list[Sent]:
        return self._downlink.expire(now) + self._proceed()

    def _hear(self, delivered: Delivered) -> list[Sent]:
        self._downlink.hear(delivered)
        return []

    def _proceed(self) -> list[Sent]:
        sent = []
        while len(times := self._downlink.finished()[1]):
            answers, given_up = self._downlink.collect()
            silent = np.concatenate(self._downlink.lost_below.pop(0, [given_up]))
            sent += self._play(Replies.of(answers, given_up, silent), float(times[0]))
        return sent

    def _play(self, replies: Replies | None, now: float) -> list[Sent]:
        """Hand the agreement what came of its last turn, and open its next."""
        assert self._steps is not None
        try:
            turn = next(self._steps) if replies is None else self._steps.send(replies)
        except StopIteration:
            self._steps = None
            return []
        number = self._turn + 1
        self._turn = number + (turn.expected is not None and turn.message is not None)
        labels = {self._turn: self.agreement.round, number: turn.round}
        self.rounds |= {turn: round for turn, round in labels.items() if round}
        sent, frames = self._frames_of(turn, number, now)
        self._downlink.begin(number, frames, turn.expected, self._turn)
        self._downlink.open(_ITSELF, np.array([now]))
        return sent

    def _frames_of(
        self, turn: Turn, number: int, now: float
    ) -> tuple[list[Sent], bytes | dict[int, bytes]]:
        message = turn.message
        if message is None:
            return [], b""
        if turn.assigned is not None:
            assert isinstance(message, Assignment)
            children = np.flatnonzero(self._downlink.live)
            columns = turn.assigned[children], np.full(len(children), message.spare)
            rows, times = np.zeros_like(children), np.full(len(children), now)
            sent = self.send(Assignment, number, rows, children, times, columns)
            return sent, dict(zip(children.tolist(), sent[0].frames if sent else (), strict=True))
        target = EVERYONE if turn.expected is None else POLL
        sent = self.say(message, number, 0, target, now, int(self._downlink.listeners()[0]))
        return sent, sent[0].frames[0]
