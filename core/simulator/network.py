"""The uplink as a machine that takes arrivals, a chunk at a time, and gives departures.

`Network` owns the records of `state`, and hands them to the loop of `events` for each chunk.
Between chunks Python has control, so it can grow the pool, show progress and handle signals.
"""

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.framing import NO_FRAMING, Framing
from m2msched.core.scenario import Scenario
from m2msched.core.simulator.events import advance, new_calendar
from m2msched.core.simulator.policies import Policy
from m2msched.core.simulator.scheduler_calls import LinkedScheduler, link_built_in
from m2msched.core.simulator.state import (
    CALL,
    DEPARTURE,
    FLIGHT,
    NODE,
    NONE,
    PACKET,
    QUEUE,
    SETTING,
    Arrivals,
    Marks,
    Structs,
)
from m2msched.core.simulator.time_scales import node_buffers

_BYTES_A_CLOCK = 2.0**30
"""A clock is fine enough until it reads as long as the fastest node takes for so many bytes."""


class Network:
    """The MAs, numbered from 0, and after them the server. It starts empty.

    Args:
        link_rates: The bytes a second of each MA's link.
        server_rate: The bytes a second that the server processes.
        policy: How every node chooses what to serve.
        seed: Fixes the orders that nodes draw, and any draws of a user's scheduler.
        buffers: The bytes that may wait at each node.
        framing: The links' header and MTU. Packets are fed without headers, and leave with them.
        delays: The seconds from each link to the server, if any link has a delay.
    """

    def __init__(
        self,
        link_rates: Floats,
        server_rate: float,
        policy: Policy,
        seed: int,
        buffers: Floats | float = np.inf,
        framing: Framing = NO_FRAMING,
        delays: Floats | None = None,
    ) -> None:
        self._settings, self._parameters, first_settings = _lay_out_mixes(policy)
        aggregators = len(link_rates)
        nodes = aggregators + 1
        classes = self._parameters.shape[2]

        self._nodes = np.zeros(nodes, NODE)
        self._nodes["rate"] = np.append(link_rates, server_rate)
        self._nodes["mtu"] = np.append(np.full(aggregators, framing.mtu or np.inf), np.inf)
        self._nodes["buffer"] = buffers
        self._nodes["mix"] = first_settings
        self._nodes["setting"] = NONE
        self._nodes["serving"] = NONE
        self._nodes["finish"] = np.inf
        self._queues = np.zeros((nodes, classes), QUEUE)
        self._queues["deadline"] = policy.deadlines
        self._undecided = np.zeros(nodes, np.int64)
        self._framing = framing
        self._flights = np.zeros(0, FLIGHT)
        if delays is not None:
            self._flights = np.zeros(aggregators, FLIGHT)
            self._flights["delay"] = delays
        self._calendar = new_calendar(aggregators + len(self._flights))

        self._call = np.zeros(1, CALL)
        self._call["kind"] = NONE
        self._scheduler = self._link(policy, seed)

        self._pool = np.zeros(0, PACKET)
        self._free = np.zeros(0, np.int64)
        self._spare = 0
        self._draws = len(self._settings) > len(policy.mixes) + 1  # Some mix has a choice.
        self._rng = np.random.default_rng(seed).spawn(1)[0]  # Apart from the traffic's stream.

        self._origin = np.zeros(1)
        self._coarse_from = _BYTES_A_CLOCK / self._nodes["rate"].max()
        self._arrived_at_reset = 0
        self.arrived = 0
        """How many packets it has been fed."""

    @classmethod
    def of(cls, scenario: Scenario, link_rates: Floats, policy: Policy, seed: int) -> "Network":
        """A scenario's network, with its buffers, headers and delays, at these link rates."""
        return cls(
            link_rates,
            scenario.server_rate,
            policy,
            seed,
            buffers=node_buffers(scenario),
            framing=scenario.framing,
            delays=scenario.delays,
        )

    @property
    def peak_backlog(self) -> Floats:
        """The most bytes that have waited at each node, beside the packet in service."""
        return np.array(self._nodes["peak"])

    def feed(self, arrivals: Arrivals, marks: Marks, drain: bool = False) -> Structs:
        """Take more packets, and return a DEPARTURE for each that left or was dropped meanwhile.

        With `drain`, no more will come, and the network runs until it is empty.
        """
        count = len(arrivals.time)
        if self._framing.header:
            _, on_link = self._framing.cut(arrivals.size)
            arrivals = arrivals._replace(size=on_link)
        self._reserve(count)
        held = len(self._pool) - self._spare
        departed = np.empty(held + count, DEPARTURE)
        try:
            with self._scheduler.running():
                gone = advance(
                    arrivals,
                    marks,
                    lots=self._rng.random(count) if self._draws else np.zeros(count),
                    first_number=self.arrived,
                    drain=drain,
                    origin=self._origin,
                    calls=self._call,
                    nodes=self._nodes,
                    queues=self._queues,
                    flights=self._flights,
                    settings=self._settings,
                    parameters=self._parameters,
                    calendar=self._calendar,
                    undecided=self._undecided,
                    pool=self._pool,
                    free=self._free,
                    spare=self._spare,
                    departed=departed,
                )
        except Exception as error:
            raise self._scheduler.explain(error) from error
        self._spare += gone - count
        self.arrived += count
        return departed[:gone]

    def drain(self) -> Structs:
        """Run until the network is empty, and return a DEPARTURE for each packet that it held."""
        no_floats = np.empty(0)
        no_ints = np.empty(0, np.int64)
        arrivals = Arrivals(time=no_floats, kind=no_ints, entry=no_ints, size=no_floats)
        return self.feed(arrivals, Marks(batch=no_ints, phase=no_floats), drain=True)

    def move_origin(self, seconds: float) -> None:
        """Let the times of the next arrivals count from `seconds` later than those of the last."""
        self._origin[0] -= seconds
        # The loop restarts its clock only in an empty network, so one that never empties has it
        # set back here. That touches every record, and so waits for as many packets to have come.
        now = -self._origin[0]
        records = max(len(self._nodes), len(self._pool))
        if now > self._coarse_from and self.arrived - self._arrived_at_reset >= records:
            self._set_clock_back(now)

    def _set_clock_back(self, now: float) -> None:
        """Make `now` the zero of the loop's clock."""
        self._pool["born"] -= now
        self._pool["joined"] -= now
        self._nodes["finish"] -= now
        self._nodes["opened"] -= now
        self._calendar["finish"] -= now
        self._call["epoch"] += now
        self._origin[0] = 0.0
        self._arrived_at_reset = self.arrived

    def _link(self, policy: Policy, seed: int) -> LinkedScheduler:
        """Tell the loop where the scheduler's code is, and each node where its copy's state is."""
        if policy.link is None:
            scheduler = link_built_in(policy.scheduler, len(self._nodes))
        else:
            scheduler = policy.link(self._call, self._queues, seed)
        self._call["choose"] = scheduler.choose
        self._call["stamp"] = scheduler.stamp
        self._call["timed"] = scheduler.timed
        self._call["pure"] = scheduler.pure
        self._call["by_rank"] = policy.link is None and policy.ranked
        states = scheduler.states
        self._nodes["state"] = states.ctypes.data + states.itemsize * np.arange(len(self._nodes))
        return scheduler

    def _reserve(self, slots: int) -> None:
        """Make sure of so many free slots. The pool follows the longest backlog, not the run."""
        if self._spare < slots:
            size = len(self._pool)
            added = np.arange(size, size + max(slots, size))
            self._pool = np.concatenate([self._pool, np.zeros(len(added), PACKET)], dtype=PACKET)
            self._free = np.append(added, self._free)
            self._spare += len(added)


def _lay_out_mixes(policy: Policy) -> tuple[Structs, Floats, Ints]:
    """Put the settings of all mixes in one table, mix after mix, and last the server's.

    Returns:
        A SETTING for each row, the ranks and weights of each row, and each node's first row.
    """
    mixes = (*policy.mixes, policy.server)
    lengths = np.array([len(mix) for mix in mixes])
    ends = lengths.cumsum()
    starts = ends - lengths
    parameters = np.array([(entry.ranks, entry.weights) for mix in mixes for entry in mix], float)

    settings = np.zeros(ends[-1], SETTING)
    running_shares = [np.cumsum([entry.share for entry in mix]) for mix in mixes]
    settings["below"] = np.concatenate(running_shares)
    settings["below"][ends - 1] = np.inf  # Shares sum to 1 only up to rounding.
    # A link never preempts, whatever its mix says.
    settings["preemptive"][starts[-1] :] = [entry.preemptive for entry in policy.server]
    return settings, parameters, np.append(starts[policy.mix_of], starts[-1])
