"""The uplink as a machine that takes arrivals, a chunk at a time, and gives departures."""

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.simulator.events import advance, new_calendar
from m2msched.core.simulator.policies import Policy
from m2msched.core.simulator.scheduler_calls import built_in
from m2msched.core.simulator.state import (
    CALL,
    DEPARTURE,
    NODE,
    NONE,
    PACKET,
    QUEUE,
    SETTING,
    Arrivals,
    Marks,
    Structs,
)

_BYTES_A_CLOCK = 2.0**30
"""A clock is fine enough until it reads as long as the fastest node takes for so many bytes."""


class Network:
    """The MAs, numbered from 0, and after them the server. It starts empty."""

    def __init__(
        self,
        link_rates: Floats,
        server_rate: float,
        policy: Policy,
        seed: int,
        buffers: Floats | float = np.inf,
    ) -> None:
        mixes = (*policy.mixes, policy.server)
        starts = np.cumsum([0, *map(len, mixes)])
        self._parameters = np.array([(s.ranks, s.weights) for mix in mixes for s in mix], float)
        self._settings = np.zeros(starts[-1], SETTING)
        self._settings["below"] = np.concatenate(
            [np.cumsum([setting.share for setting in mix]) for mix in mixes]
        )
        self._settings["below"][starts[1:] - 1] = np.inf  # Shares sum to 1 only up to rounding.
        self._settings["preemptive"][starts[-2] :] = [entry.preemptive for entry in policy.server]

        server = len(link_rates)
        self._nodes = np.zeros(server + 1, NODE)
        self._nodes["rate"] = np.append(link_rates, server_rate)
        self._nodes["buffer"] = buffers
        self._nodes["mix"] = np.append(starts[policy.mix_of], starts[-2])
        self._nodes["serving"], self._nodes["setting"], self._nodes["finish"] = NONE, NONE, np.inf
        self._queues = np.zeros((server + 1, self._parameters.shape[2]), QUEUE)
        self._queues["deadline"] = policy.deadlines
        self._undecided = np.zeros(server + 1, np.int64)
        self._calendar = new_calendar(server)

        self._call = np.zeros(1, CALL)
        if policy.start is None:
            self._schedulers = built_in(policy.scheduler, server + 1)
        else:
            self._schedulers = policy.start(self._call, self._queues, seed)
        for name in ("choose", "stamp", "timed", "pure"):
            self._call[name] = getattr(self._schedulers, name)
        self._call["kind"], states = NONE, self._schedulers.states
        self._nodes["state"] = states.ctypes.data + states.itemsize * np.arange(server + 1)

        self._pool = np.zeros(0, PACKET)
        self._free = np.zeros(0, np.int64)
        self._spare = 0
        self._rng = np.random.default_rng(seed).spawn(1)[0]  # Apart from the traffic's stream.
        self._origin = np.zeros(1)
        self._coarse_from = _BYTES_A_CLOCK / self._nodes["rate"].max()
        self.arrived = self._arrived_at_reset = 0

    @property
    def peak_backlog(self) -> Floats:
        """The most bytes that have waited at each node, beside the packet in service."""
        return np.array(self._nodes["peak"])

    def move_origin(self, seconds: float) -> None:
        """The times of the next arrivals count from `seconds` later than those of the last."""
        self._origin[0] -= seconds
        # A network that never empties has its clock set back here, at one step a packet at most.
        now, steps = -self._origin[0], max(len(self._nodes), len(self._pool))
        if now > self._coarse_from and self.arrived - self._arrived_at_reset >= steps:
            for times in (self._pool["born"], self._pool["joined"]):
                times -= now
            for times in (self._nodes["finish"], self._nodes["opened"], self._calendar["finish"]):
                times -= now
            self._call["epoch"] += now
            self._origin[0], self._arrived_at_reset = 0.0, self.arrived

    def feed(self, arrivals: Arrivals, marks: Marks, drain: bool = False) -> Structs:
        """Take more packets, and return a DEPARTURE for each that left or was dropped meanwhile.

        With `drain`, no more will come, and the network runs until it is empty.
        """
        count = len(arrivals.time)
        self._reserve(count)
        departed = np.empty(len(self._pool) - self._spare + count, DEPARTURE)
        try:
            with self._schedulers.running():
                gone = advance(
                    arrivals,
                    marks,
                    self._rng.random(count),
                    self.arrived,
                    drain,
                    self._origin,
                    self._call,
                    self._nodes,
                    self._queues,
                    self._settings,
                    self._parameters,
                    self._calendar,
                    self._undecided,
                    self._pool,
                    self._free,
                    self._spare,
                    departed,
                )
        except Exception as error:
            raise self._schedulers.explain(error) from error
        self._spare += gone - count
        self.arrived += count
        return departed[:gone]

    def _reserve(self, slots: int) -> None:
        """Grow the pool, which so follows the longest backlog and not the length of the run."""
        if self._spare < slots:
            held = len(self._pool)
            added = np.arange(held, held + max(slots, held))
            self._pool = np.concatenate([self._pool, np.zeros(len(added), PACKET)], dtype=PACKET)
            self._free = np.append(added, self._free)
            self._spare += len(added)
