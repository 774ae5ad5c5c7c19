"""One node's policy as a queue for a gateway's own program. It loads neither Ray nor Numba.

A plan says in what order a node should send. A `Dispatcher` does the sending in that order, with
the very scheduler that the simulator ran, so the latencies that were predicted carry over. It has
three parts:

- `node_policy` reads one node's part of a result, and builds its policy.
- `LiveNode` holds the queues and asks the scheduler, as a node of the simulator's event loop does.
  It has no clock and no lock.
- `Dispatcher` is the public face. It checks what it is given, reads the clock, and lets threads in
  one at a time.

The simulator knows when a packet has been sent, but a gateway's link is out of our sight. So a
packet counts as in service from the `get` that hands it out until the next `get`.
"""

import math
import random
import threading
import time
from collections import deque
from collections.abc import Callable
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

if TYPE_CHECKING:
    from m2msched.scenarios.sources import ScenarioSource

Packet = TypeVar("Packet")


class Dispatcher(Generic[Packet]):
    """A queue that hands out packets as one node would in `simulate`.

    Any number of threads may `put` and `update`, while one sender calls `get` when it is free.

    Args:
        source: A result of `run`, `solve`, `size` or a node's program (the object, its dict, its
            folder or its file), or one entry of its `schedules`.
        node: Whose queue this is. By default it is the server's, or a lone entry's own.
        preemptive: Must be given if the node's policy preempts, as only the server's can. True
            says that the sender watches `outranked` and calls `put_back`. False uses the same
            orders without preemption, at other latencies than the result's.
        seed: Fixes the orders that are drawn for the busy periods.
        policy: Any policy that `simulate` takes. By default the result's own policy runs.
        weights: A weight for each class, for `wrr`, `drr` and `wfs`.
        scenario: Stands for the result's scenario, which every policy but `optimal` reads.
        rate: Stands for the node's rate in that scenario, in bytes a second.
        clock: Gives the time in seconds.
        unconfirmed: Whether to take a plan that the nodes' programs could not confirm.

    Raises:
        InputError: The source has no such node, is not confirmed, lacks what the policy needs, or
            preempts though `preemptive` is not given.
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
        unconfirmed: bool = False,
    ) -> None:
        schedule = NodeSchedule.read(source, node, unconfirmed)
        self._node = schedule.node
        self._preemptive = preemptive
        self._weights = weights
        self._scenario = None if scenario is None else schedule.scenario(scenario)
        self._rate = None if rate is None else _amount("rate", rate, least=math.ulp(0))

        self._follows_result = policy is None
        if policy is None:
            policy = schedule.policy
        is_optimal = isinstance(policy, str) and policy == OPTIMAL
        self._needs_scenario = not is_optimal or weights is not None
        classes = schedule.classes
        if self._needs_scenario:
            classes = schedule.scenario(self._scenario).classes.names
        self._kinds = {name: kind for kind, name in enumerate(classes)}
        self._policy = resolve_policy(policy, classes, stored=self._follows_result)

        built = self._build(schedule)
        own_policy = built.policy
        if (user := self._policy.user) is not None:
            # A scheduler keeps state, which no other dispatcher may share.
            own_policy = replace(own_policy, scheduler=user.copy_of(own_policy.scheduler))
        self._live = LiveNode[Packet](own_policy, built.rate, user, seed)
        self._mean_sizes = built.sizes
        self._changed = threading.Condition()
        self._clock = clock
        self._started = clock()

    def put(
        self, packet: Packet, class_name: str, *, size: float | None = None, age: float = 0.0
    ) -> None:
        """Add a packet to the back of its class's queue.

        Args:
            packet: Any object. It is handed out as it is.
            class_name: The name of its class.
            size: Its size in bytes. By default that is its own length if it is bytes, and
                otherwise its class's mean.
            age: The seconds since it was born at its device.

        Raises:
            InputError: No class has this name, or the size or age is no fit number.
        """
        if class_name not in self._kinds:
            advice = suggestion(str(class_name), self._kinds)
            raise InputError(f"no class is named {quoted(class_name)}. {advice}")
        kind = self._kinds[class_name]
        if size is None:
            if isinstance(packet, bytes | bytearray | memoryview):
                size = memoryview(packet).nbytes
            else:
                size = self._mean_sizes[kind]
        size = _amount("size", size, least=0)
        # A device's clock may run ahead of the gateway's, so an age may be negative.
        age = _amount("age", age, least=-math.inf)
        with self._changed:
            self._live.admit(packet, kind, size=size, age=age, now=self._now())
            self._changed.notify()

    def get(self, timeout: float | None = None) -> Packet:
        """Hand out the next packet to send.

        A call says that the last packet is done. One that finds nothing ends the busy period.

        Args:
            timeout: The most seconds to wait for a packet. By default there is no limit.

        Raises:
            queue.Empty: No packet came in time.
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
            return {name: self._live.waiting(kind) for name, kind in self._kinds.items()}

    @property
    def outranked(self) -> bool:
        """Whether the policy preempts, and a packet waits that it puts ahead of the last."""
        with self._changed:
            return self._live.outranked(self._now())

    def put_back(self, rest: Packet) -> None:
        """Return what is left of the last packet to the front of its class.

        Args:
            rest: What `get` is to hand out when that packet's turn comes again.

        Raises:
            InputError: No packet is out.
        """
        with self._changed:
            if self._live.serving is None:
                raise InputError("no packet is out. Call put_back at most once after each get.")
            self._live.interrupt(rest)
            self._changed.notify()

    def update(self, source: ScheduleSource, *, unconfirmed: bool = False) -> None:
        """Follow a new plan. Waiting packets stay.

        The order in force lasts out its busy period, unless the new schedule does not have it.

        Args:
            source: A new result, or a new entry of `schedules`, in any form that the first took.
            unconfirmed: Whether to take a plan that the nodes' programs could not confirm.

        Raises:
            InputError: The new plan is not confirmed, has other classes, or is for another policy.
        """
        schedule = NodeSchedule.read(source, self._node, unconfirmed)
        if set(schedule.classes) != set(self._kinds):
            raise InputError(
                f"the new schedule has the classes {sorted(schedule.classes)}, and this dispatcher "
                f"{sorted(self._kinds)}. Make a new dispatcher for other classes."
            )
        if self._follows_result and schedule.policy != self._policy.name:
            raise InputError(
                f"the new plan is for {schedule.policy}, and this dispatcher runs "
                f"{self._policy.name}. Make a new dispatcher for another policy."
            )
        built = self._build(schedule)
        with self._changed:
            self._live.follow(built.policy, built.rate)
            self._mean_sizes = built.sizes

    def _now(self) -> float:
        """The seconds since this dispatcher was made."""
        return self._clock() - self._started

    def _build(self, schedule: NodeSchedule) -> NodePolicy:
        """Build this dispatcher's policy for a plan. It preempts only if the sender takes part."""
        classes = tuple(self._kinds)
        if self._needs_scenario:
            built = schedule.build(
                self._policy,
                classes,
                scenario=schedule.scenario(self._scenario),
                weights=self._weights,
                rate=self._rate,
            )
        else:
            built = schedule.build_optimal(classes)

        if self._preemptive:
            return built
        settings = built.policy.server
        if self._preemptive is None and any(setting.preemptive for setting in settings):
            raise InputError(
                f"the schedule of {quoted(self._node)} preempts, which a sender has to take part "
                'in. Solve with preemption = "never", or pass preemptive=True or False.'
            )
        settings = tuple(setting._replace(preemptive=False) for setting in settings)
        return built._replace(policy=replace(built.policy, server=settings))


def _amount(name: str, value: object, least: float) -> float:
    """Check that the argument `name` is a finite number, and no less than `least`."""
    if not (isinstance(value, Real) and least <= float(value) and math.isfinite(value)):
        raise InputError(f"{name}: {quoted(value)} is out of range, or not a finite number.")
    return float(value)


class _QueuedPacket(NamedTuple, Generic[Packet]):
    """A user's packet, with what a scheduler may see of it."""

    packet: Packet
    size: float
    born: float
    joined: float
    ticket: int
    tag: float


class LiveNode(Generic[Packet]):
    """One node's queues in plain Python. The packet in service stays first in its queue.

    Args:
        policy: A policy whose server stands for this node. Its scheduler becomes the node's own.
        rate: The bytes a second that the scheduler is told the node serves.
        user: Checks every call, if the scheduler is a user's.
        seed: Fixes the settings that are drawn.
    """

    def __init__(
        self, policy: Policy, rate: float, user: CheckedScheduler | None, seed: int | None
    ) -> None:
        self._scheduler: Any = policy.scheduler
        self._user = user
        self._random = random.Random(seed)
        self._queues = [deque[_QueuedPacket[Packet]]() for _ in policy.server[0].ranks]
        self._shown = tuple(Queue() for _ in self._queues)
        """What the scheduler sees of the queues. Its credits are kept here."""
        self.serving: int | None = None
        """The class of the packet in service."""
        self._setting: Setting | None = None
        """The setting in force, or None between busy periods."""
        self._choice: int | None = None
        """The scheduler's last choice, or None once a packet has come or gone since."""
        self._opened = 0.0
        self._choices = 0
        self._admitted = 0
        self.follow(policy, rate)

    def follow(self, policy: Policy, rate: float) -> None:
        """Take new settings. The one in force lasts out its busy period, if it is among them.

        To draw again would give the longer busy periods more draws, and so bias the means.
        """
        self._mix = [setting for setting in policy.server if setting.share > 0]
        self._rate = rate
        self._deadlines: list[float] = np.broadcast_to(policy.deadlines, len(self._queues)).tolist()
        in_force = self._setting
        if in_force is not None and not any(_alike(in_force, each) for each in self._mix):
            self._draw_setting()

    def waiting(self, kind: int) -> int:
        """Count the packets of a class that are not in service."""
        return len(self._queues[kind]) - (kind == self.serving)

    def admit(self, packet: Packet, kind: int, size: float, age: float, now: float) -> None:
        """Put a packet at the back of its class's queue, which may open a busy period."""
        if not any(self._queues):
            self._opened = now
            self._choices = 0
            self._draw_setting()
        tag = self._stamp(kind, size, now)
        self._queues[kind].append(
            _QueuedPacket(packet, size, born=now - age, joined=now, ticket=self._admitted, tag=tag)
        )
        self._admitted += 1
        self._choice = None

    def release(self) -> None:
        """Let the packet in service go, if there is one."""
        if self.serving is not None:
            self._queues[self.serving].popleft()
            self.serving = None
            self._choice = None
        if not any(self._queues):
            self._setting = None

    def serve(self, now: float) -> Packet:
        """Start on the scheduler's choice, and return its packet. Some queue must hold one."""
        self.serving = self._choose(now)
        return self._queues[self.serving][0].packet

    def outranked(self, now: float) -> bool:
        """Tell whether the node preempts, and would now choose another class."""
        if self.serving is None or self._setting is None or not self._setting.preemptive:
            return False
        return self._choose(now) != self.serving

    def interrupt(self, rest: Packet) -> None:
        """Stop serving, and keep `rest` in place of the packet that was in service."""
        assert self.serving is not None
        queue = self._queues[self.serving]
        queue[0] = queue[0]._replace(packet=rest)
        self.serving = None

    def _draw_setting(self) -> None:
        """Draw a setting from the mix, and show its ranks and weights to the scheduler."""
        shares = [setting.share for setting in self._mix]
        [self._setting] = self._random.choices(self._mix, shares)
        self._choice = None
        ranks = self._setting.ranks.tolist()
        weights = self._setting.weights.tolist()
        for shown, rank, weight in zip(self._shown, ranks, weights, strict=True):
            shown.rank = rank
            shown.weight = weight

    def _stamp(self, kind: int, size: float, now: float) -> float:
        """Ask the scheduler for the tag of a packet that is about to join, if it gives any."""
        if not hasattr(self._scheduler, "stamp"):
            return 0.0
        node = self._show(now)
        if self._user is None:
            return float(self._scheduler.stamp(node, self._shown, kind, size))
        return self._user.stamp(self._scheduler, node, self._shown, kind, size)

    def _choose(self, now: float) -> int:
        """Ask the scheduler for a class, but only once for each change of the queues.

        A choice may change its state, so a sender that polls `outranked` must not cause more.
        """
        if self._choice is None:
            node = self._show(now)
            if self._user is None:
                self._choice = int(self._scheduler.choose(node, self._shown))
            else:
                self._choice = self._user.choose(self._scheduler, node, self._shown)
            self._choices += 1
        return self._choice

    def _show(self, now: float) -> Node:
        """Bring the queues that the scheduler sees up to date, and return the node that it sees."""
        for shown, queue, deadline in zip(self._shown, self._queues, self._deadlines, strict=True):
            oldest = queue[0] if queue else _NO_PACKET
            shown.packets = len(queue)
            shown.size = oldest.size
            shown.waited = now - oldest.joined if queue else 0.0
            shown.age = now - oldest.born if queue else 0.0
            shown.ticket = oldest.ticket
            shown.tag = oldest.tag
            shown.deadline = deadline
        return Node(
            now=now,
            busy_for=now - self._opened,
            choices=self._choices,
            packets=sum(map(len, self._queues)),
            rate=self._rate,
        )


_NO_PACKET = _QueuedPacket(None, size=0.0, born=0.0, joined=0.0, ticket=0, tag=0.0)


def _alike(one: Setting, other: Setting) -> bool:
    """Whether two settings differ in nothing but their shares."""
    same = (one.ranks == other.ranks) & (one.weights == other.weights)
    return bool(same.all()) and one.preemptive == other.preemptive
