"""One node's policy as a queue for a gateway's own program. It loads neither Ray nor Numba."""

import math
import random
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from queue import Empty
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np

from m2msched.core.errors import InputError
from m2msched.core.simulator.policies import OPTIMAL, Policy, Setting
from m2msched.core.simulator.schedulers.interface import Node, Queue
from m2msched.dispatching.node_policy import NodePolicy, NodeSchedule, ScheduleSource
from m2msched.policies.checked_scheduler import CheckedScheduler
from m2msched.policies.named_policy import ClassWeights, PolicySource, resolve_policy
from m2msched.text.problems import quoted, suggestion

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


if TYPE_CHECKING:
    from m2msched.scenarios.sources import ScenarioSource


class Dispatcher(Generic[Packet]):
    """A queue that hands out packets as one node would in `simulate`.

    `source` is a result of `run`, `solve` or `size` (the object, its dict, its folder or its
    file), or one entry of its `schedules`. `node` is by default the server, or a lone entry's own.
    Any number of threads may `put` and `update`, while one sender calls `get` when it is free.

    `policy` and `weights` are those of `simulate`; by default the result's own policy runs. Every
    policy but `optimal` reads the result's scenario and the node's rate, for which `scenario` and
    `rate` (bytes a second) can stand. `clock` gives the time in seconds.

    Only the server can preempt, and if its policy does, `preemptive` must be given: True if the
    sender watches `outranked` and calls `put_back`, False to use the same orders without
    preemption, at other latencies than the result's.
    """

    def __init__(
        self,
        source: ScheduleSource,
        node: str | None = None,
        *,
        preemptive: bool | None = None,
        seed: int | None = None,
        policy: PolicySource | None = None,
        weights: ClassWeights | None = None,
        scenario: "ScenarioSource | None" = None,
        rate: float | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        schedule = NodeSchedule.read(source, node)
        self._node, self._preemptive, self._weights = schedule.node, preemptive, weights
        self._scenario = None if scenario is None else schedule.scenario(scenario)
        self._rate = None if rate is None else _amount("rate", rate, least=math.ulp(0))
        self._inherited = policy is None
        policy = schedule.policy if policy is None else policy
        self._plain = isinstance(policy, str) and policy == OPTIMAL and weights is None
        classes = schedule.classes
        if not self._plain:
            classes = schedule.scenario(self._scenario).classes.names
        self._kinds = {name: kind for kind, name in enumerate(classes)}
        self._policy = resolve_policy(policy, classes, stored=self._inherited)
        built, link_rate, self._sizes = self._build(schedule)
        if (user := self._policy.user) is not None:
            built = replace(built, scheduler=user.copy_of(built.scheduler))
        self._live = LiveNode[Packet](built, link_rate, user, seed)
        self._changed = threading.Condition()
        self._clock, self._started = clock, clock()

    def put(
        self, packet: Packet, class_name: str, *, size: float | None = None, age: float = 0.0
    ) -> None:
        """Add a packet, which may be any object, and which was born `age` seconds ago.

        Its `size` in bytes is by default its own if it is bytes, and otherwise its class's mean.
        """
        if class_name not in self._kinds:
            raise InputError(
                f"no class is named {quoted(class_name)}. "
                + suggestion(str(class_name), self._kinds)
            )
        kind = self._kinds[class_name]
        if size is None:
            raw = isinstance(packet, bytes | bytearray | memoryview)
            size = memoryview(packet).nbytes if raw else self._sizes[kind]  # type: ignore[arg-type]
        # A device's clock may run ahead of the gateway's, so an age may be negative.
        size, age = _amount("size", size, least=0), _amount("age", age, least=-math.inf)
        with self._changed:
            self._live.admit(packet, kind, size, age, self._now())
            self._changed.notify()

    def get(self, timeout: float | None = None) -> Packet:
        """The next packet to send. Wait up to `timeout` seconds for one, then raise queue.Empty.

        A call says that the last packet is done. One that finds nothing ends the busy period.
        """
        with self._changed:
            self._live.release()
            if not self._changed.wait_for(lambda: any(self.waiting.values()), timeout):
                raise Empty
            self._live.release()  # Another thread's packet, if it called `get` meanwhile.
            return self._live.serve(self._now())

    @property
    def waiting(self) -> dict[str, int]:
        """How many packets of each class have not been handed out."""
        with self._changed:
            queues, serving = self._live.queues, self._live.serving
            return {name: len(queues[i]) - (i == serving) for name, i in self._kinds.items()}

    @property
    def outranked(self) -> bool:
        """Whether the policy preempts, and a packet waits that it puts ahead of the last."""
        with self._changed:
            return self._live.outranked(self._now())

    def put_back(self, rest: Packet) -> None:
        """Return what is left of the last packet to the front of its class."""
        with self._changed:
            if self._live.serving is None:
                raise InputError("no packet is out. Call put_back at most once after each get.")
            self._live.interrupt(self._live.serving, rest)
            self._changed.notify()

    def update(self, source: ScheduleSource) -> None:
        """Follow a new result, or a new entry of `schedules`. Waiting packets stay.

        The order in force lasts out its busy period, unless the new schedule does not have it.
        """
        schedule = NodeSchedule.read(source, self._node)
        if set(schedule.classes) != set(self._kinds):
            raise InputError(
                f"the new schedule has the classes {sorted(schedule.classes)}, and this dispatcher "
                f"{sorted(self._kinds)}. Make a new dispatcher for other classes."
            )
        if self._inherited and schedule.policy != self._policy.name:
            raise InputError(
                f"the new plan is for {schedule.policy}, and this dispatcher runs "
                f"{self._policy.name}. Make a new dispatcher for another policy."
            )
        built, link_rate, sizes = self._build(schedule)
        with self._changed:
            self._live.follow(built, link_rate)
            self._sizes = sizes

    def _now(self) -> float:
        return self._clock() - self._started

    def _build(self, schedule: NodeSchedule) -> NodePolicy:
        classes = tuple(self._kinds)
        if self._plain:
            built = schedule.as_scheduled(classes)
        else:
            scenario = schedule.scenario(self._scenario)
            built = schedule.under(self._policy, classes, scenario, self._weights, self._rate)
        settings = built.policy.server
        if self._preemptive is None and any(setting.preemptive for setting in settings):
            raise InputError(
                f"the schedule of {quoted(self._node)} preempts, which a sender has to take part "
                'in. Solve with preemption = "never", or pass preemptive=True or False.'
            )
        if not self._preemptive:
            settings = tuple(setting._replace(preemptive=False) for setting in settings)
        return built._replace(policy=replace(built.policy, server=settings))


def _amount(name: str, value: object, least: float) -> float:
    if not (isinstance(value, Real) and least <= float(value) and math.isfinite(value)):
        raise InputError(f"{name}: {quoted(value)} is out of range, or not a finite number.")
    return float(value)
