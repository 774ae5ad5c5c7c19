"""One node's queues in plain Python, for real packets, with the simulator's schedulers."""

import random
from collections import deque
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from m2msched.core.simulator.policies import Policy, Setting
from m2msched.core.simulator.schedulers.interface import Node, Queue
from m2msched.policies.checked import CheckedScheduler

Packet = TypeVar("Packet")


class _Held(NamedTuple, Generic[Packet]):
    packet: Packet
    size: float
    born: float
    joined: float
    ticket: int
    tag: float


_NOTHING = _Held(None, 0.0, 0.0, 0.0, 0, 0.0)


class LiveNode(Generic[Packet]):
    """It runs the server's settings of `policy`. The packet in service stays first in its queue."""

    def __init__(
        self, policy: Policy, rate: float, user: CheckedScheduler | None, seed: int | None
    ) -> None:
        self._scheduler: Any = policy.scheduler
        self._user, self._random = user, random.Random(seed)
        self.queues = [deque[_Held[Packet]]() for _ in policy.server[0].ranks]
        self._shown = tuple(Queue() for _ in self.queues)
        self.serving: int | None = None
        self._setting: Setting | None = None  # None between busy periods.
        self._choice: int | None = None  # None once a packet has come or gone since.
        self._opened, self._choices, self._admitted = 0.0, 0, 0
        self.follow(policy, rate)

    def follow(self, policy: Policy, rate: float) -> None:
        """Take new settings. That in force lasts out its busy period, if it is among them.

        To draw again would give the longer busy periods more draws, and so bias the means.
        """
        self._mix, self._rate = [each for each in policy.server if each.share > 0], rate
        self._deadlines = np.broadcast_to(policy.deadlines, len(self.queues)).tolist()
        if self._setting is not None and not any(_alike(self._setting, s) for s in self._mix):
            self._draw()

    def admit(self, packet: Packet, kind: int, size: float, age: float, now: float) -> None:
        """Put a packet at the back of its class's queue."""
        if not any(self.queues):
            self._opened, self._choices = now, 0
            self._draw()
        tag = 0.0
        if hasattr(self._scheduler, "stamp"):
            arguments = self._show(now), self._shown, kind, size
            user, scheduler = self._user, self._scheduler
            tag = user.stamp(scheduler, *arguments) if user else scheduler.stamp(*arguments)
        self.queues[kind].append(_Held(packet, size, now - age, now, self._admitted, tag))
        self._admitted, self._choice = self._admitted + 1, None

    def release(self) -> None:
        """Let the packet in service go, if there is one."""
        if self.serving is not None:
            self.queues[self.serving].popleft()
            self.serving = self._choice = None
        if not any(self.queues):
            self._setting = None

    def serve(self, now: float) -> Packet:
        """Start on the scheduler's choice. Some queue holds a packet."""
        self.serving = self._choose(now)
        return self.queues[self.serving][0].packet

    def outranked(self, now: float) -> bool:
        """Whether the node preempts, and would now choose another class."""
        if self.serving is None or self._setting is None or not self._setting.preemptive:
            return False
        return self._choose(now) != self.serving

    def interrupt(self, serving: int, rest: Packet) -> None:
        """Keep `rest` in place of the packet in service."""
        self.queues[serving][0] = self.queues[serving][0]._replace(packet=rest)
        self.serving = None

    def _draw(self) -> None:
        [self._setting] = self._random.choices(self._mix, [each.share for each in self._mix])
        self._choice = None
        ranks, weights = self._setting.ranks.tolist(), self._setting.weights.tolist()
        for shown, rank, weight in zip(self._shown, ranks, weights, strict=True):
            shown.rank, shown.weight = rank, weight

    def _choose(self, now: float) -> int:
        if self._choice is None:
            arguments = self._show(now), self._shown
            user, scheduler = self._user, self._scheduler
            choice = user.choose(scheduler, *arguments) if user else scheduler.choose(*arguments)
            self._choice, self._choices = choice, self._choices + 1
        return self._choice

    def _show(self, now: float) -> Node:
        deadlines: Sequence[float] = self._deadlines
        for shown, queue, deadline in zip(self._shown, self.queues, deadlines, strict=True):
            _, shown.size, born, joined, shown.ticket, shown.tag = queue[0] if queue else _NOTHING
            shown.age, shown.waited = (now - born, now - joined) if queue else (0.0, 0.0)
            shown.packets, shown.deadline = len(queue), deadline
        return Node(now, now - self._opened, self._choices, sum(map(len, self.queues)), self._rate)


def _alike(one: Setting, other: Setting) -> bool:
    same = (one.ranks == other.ranks) & (one.weights == other.weights)
    return bool(same.all()) and one.preemptive == other.preemptive
