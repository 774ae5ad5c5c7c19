"""One node's policy as a queue for a gateway's own program. It loads neither Ray nor Numba."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from queue import Empty
from typing import TYPE_CHECKING, Generic

from m2msched.core.errors import InputError
from m2msched.core.simulator.policies import OPTIMAL
from m2msched.dispatching.live_node import LiveNode, Packet
from m2msched.dispatching.node_policy import NodePolicy, NodeSchedule, ScheduleSource
from m2msched.policies.resolving import PolicySource, resolve_policy
from m2msched.policies.weights import Weights
from m2msched.text.problems import quoted, suggestion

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
        weights: Weights | None = None,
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
