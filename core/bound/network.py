"""The bound from end to end, for a whole network under one policy.

**Link and server.** A packet that misses its deadline has spent over x on its link, or has spent
at most x there and over the rest at the server. The sum of the two chances is the bound.

**What reaches the server** is not what was born, since a link may hold packets back and then let
them go together. Two things limit the bytes that it hands over in a window of length w:

- A *capped* link gives at most C·w, and the packets that it had begun.
- A *flowing* link gives at most what it held when the window opened, and what was born in it.

Either is true of every link. So the server is a node like any other, less the rates of the capped
links, with the flowing links' traffic and their backlogs. A few ways of dividing the links are
tried. Other links know nothing of when the packet leaves its own. That one does, so it is
capped, or its window is made x longer, which covers any time at which the packet may leave. A
packet's arrival at the server betrays its size, so blocking there is by the largest.

**Policies.** A node keeps an order for a whole busy period, and busy periods do not depend on the
order. So the bound for a mix is the mix of its orders' bounds. Under any other policy a packet is
taken to wait for every other class, which is true of all that never idle while packets wait.

**Deployments.** With b the bound over all draws of the periodic devices' phases, Markov's
inequality says that the late share exceeds b/ε in at most a share ε of the draws. Each class and
site that phases can affect gets an equal part of `MISSING_DEPLOYMENTS` as its ε. Where it is lower,
the bound for the worst phases is used, which holds for every deployment.

**Means.** A mean latency is the integral of the chance of taking longer than z, over all z.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints, floats
from m2msched.core.bound.flows import (
    CENTURY,
    PERIODIC,
    POISSON,
    Flows,
    Sizes,
    amounts,
    log_bytes_by_theta,
)
from m2msched.core.bound.node import Node, log_backlogs, slow_shares
from m2msched.core.bound.roles import AHEAD, BEHIND, LEVEL, Precedence, Roles
from m2msched.core.queueing.stability import is_stable
from m2msched.core.scenario import Scenario, Storm
from m2msched.core.simulator.policies import Policy
from m2msched.core.verdict import (
    MISSING_DEPLOYMENTS,
    Bounded,
    SiteLatency,
    allowed_late,
    deadlines,
    limits,
)

_MOST_APART = 1000
"""With more sites than this, those that are alike share one bound."""
_BINS = 24
"""They are then sorted into so many bins by their rate, and as many by their load."""
_LEAST_CHANCE = 1e-15
_SERVER_CHANCES = (0.003, 0.05, 0.4)
"""The server is offered these shares of the chance that matters, and gets the time it needs."""
_LEAST_SERVER_TIME = 2.0**-10
_SPLIT_STEPS = 7
"""The server's share of a deadline is at least the first, and is found in so many halvings."""
_SAME_SPLIT = 0.01
"""A split is not tried if it gives the link under this share of the deadline more."""
_CAPPED_SHARES = (0.0, 0.5, 0.9)
"""The capped links may take these shares of what the server has to spare."""
_SMALL_LINK = 0.1
"""A link is cheap to cap if it takes at most this share of what the server has to spare."""
_MEAN_STEPS = (1 / 32, 1 / 8, 1 / 4, 0.375, 0.5, 0.7, 0.9, 1.2, 1.6, 2.5, 4, 8, 16, 64, 256)
"""The times, in deadlines, at which a mean's integral is sampled."""


def proven(
    scenario: Scenario,
    link_rates: Floats,
    policy: Policy,
    storm: Storm | None = None,
    *,
    wanted: Flags | None = None,
    tolerated: float = MISSING_DEPLOYMENTS,
) -> SiteLatency:
    """Bound the figure by which each class is judged, at each site.

    Args:
        scenario: The network and its traffic.
        link_rates: The bytes a second of each MA's link.
        policy: How every node chooses what to serve.
        storm: A storm, which may strike at any moment, or None for normal traffic.
        wanted: The sites and classes to work out. By default all are.
        tolerated: The share of deployments in which some site may exceed its bound.

    Returns:
        Figures of which only the upper limits are known: that of the late share for a class with
        `on_time`, and otherwise that of the mean.
    """
    bound = Bound(scenario, link_rates, policy, storm, tolerated)
    traffic = scenario.traffic
    sending = traffic > 0 if wanted is None else (traffic > 0) & wanted
    on_average = np.isnan(allowed_late(scenario.classes))
    mean_high = np.full(traffic.shape, np.inf)
    late_high = np.ones(traffic.shape)
    for own in np.flatnonzero(sending.any(axis=0)).tolist():
        rows = np.flatnonzero(sending[:, own])
        high = mean_high if on_average[own] else late_high
        high[rows, own] = bound.judged(own, rows)

    unknown = np.broadcast_to(np.nan, traffic.shape)
    zero = np.broadcast_to(0.0, traffic.shape)
    return SiteLatency(
        traffic,
        mean=Bounded(unknown, zero, mean_high),
        late=Bounded(unknown, zero, late_high),
        at_server=unknown,
    )


def server_seconds(
    scenario: Scenario, link_rates: Floats, policy: Policy, storm: Storm | None, shares: Floats
) -> Floats:
    """Find how much of each class's deadline to set aside for the server, to judge links alone.

    Args:
        scenario: The network and its traffic.
        link_rates: The bytes a second of each MA's link.
        policy: How every node chooses what to serve.
        storm: A storm, which may strike at any moment, or None for normal traffic.
        shares: By class, the share of any one site's packets that may take longer at the server.
            A class with no `on_time` ignores it, and gets a bound on its mean there.

    Returns:
        Seconds by class, with its own service. They are infinite where none could be shown.
    """
    bound = Bound(scenario, link_rates, policy, storm)
    seconds = np.zeros(len(scenario.classes))
    for own in np.flatnonzero(scenario.totals > 0).tolist():
        seconds[own] = bound.server_seconds(own, float(shares[own]))
    return seconds


class _Links(NamedTuple):
    """The links, in groups that share a bound. A group has its worst member's figures."""

    group_of: Ints
    members: Floats
    amounts: Floats
    rates: Floats
    delays: Floats
    summed_amounts: Floats
    summed_rates: Floats
    summed_traffic: Floats
    """Each group's bytes a second, by class."""

    @classmethod
    def of(cls, scenario: Scenario, rates: Floats, storm: Storm | None) -> "_Links":
        """Group the links. Less traffic and a faster link only weaken a node's inequality."""
        amount = amounts(scenario, storm)
        delays = np.zeros(len(rates)) if scenario.delays is None else scenario.delays
        traffic = scenario.traffic * scenario.classes.link_size
        if len(rates) <= _MOST_APART:
            alone = np.ones(len(rates))
            return cls(np.arange(len(rates)), alone, amount, rates, delays, amount, rates, traffic)

        bins = _bins(np.log(rates)) * _BINS + _bins(traffic.sum(axis=1) / rates)
        group_of = (np.cumsum(np.bincount(bins) > 0) - 1)[bins]
        groups = int(group_of.max()) + 1

        def most(values: Floats) -> Floats:
            greatest = np.full(groups, -np.inf)
            np.maximum.at(greatest, group_of, values)
            return greatest

        def summed(columns: Floats) -> Floats:
            return np.column_stack([np.bincount(group_of, column) for column in columns.T])

        return cls(
            group_of,
            members=floats(np.bincount(group_of)),
            amounts=np.column_stack([most(column) for column in amount.T]),
            rates=-most(-rates),
            delays=most(delays),
            summed_amounts=summed(amount),
            summed_rates=floats(np.bincount(group_of, rates)),
            summed_traffic=summed(traffic),
        )


def _bins(values: Floats) -> Ints:
    """Sort values into `_BINS` bins of equal width."""
    span = np.ptp(values) or 1.0
    return np.asarray(np.minimum((values - values.min()) / span * _BINS, _BINS - 1), np.int64)


@dataclass(frozen=True, eq=False)
class Bound:
    """One network's bounds, a class at a time. The fields are the arguments of `proven`."""

    scenario: Scenario
    link_rates: Floats
    policy: Policy
    storm: Storm | None = None
    tolerated: float = MISSING_DEPLOYMENTS

    def judged(self, own: int, rows: Ints) -> Floats:
        """Bound the late share of a class at these sites, or its mean if it has no `on_time`."""
        classes = self.scenario.classes
        on_average = np.isnan(allowed_late(classes)[own])
        high = np.full(len(rows), np.inf if on_average else 1.0)
        if not self._applies:
            return high
        deadline = float(deadlines(classes)[own])
        limit = float(limits(classes)[own])

        for flows, risk in self._phase_cases(own):
            open_ = np.flatnonzero(high > limit)
            if not len(open_):
                break
            paths = _ClassPaths(self, flows, own)
            if on_average:
                found = paths.mean(rows[open_], deadline, risk)
            else:
                found = paths.slow(rows[open_], deadline, matters=limit * risk) / risk
            high[open_] = np.minimum(high[open_], found)
        return high

    def at_server(self, own: int, seconds: float, matters: float) -> float:
        """Bound the share of a class that spends over `seconds` at the server, from any one site.

        It leaves out the packets that have already missed their deadline by then, on their link.
        It allows for deployments as `judged` does. `matters` is the share that it is compared with.
        """
        if not self._applies:
            return 1.0
        on_link = float(deadlines(self.scenario.classes)[own]) - seconds
        least = 1.0
        for flows, risk in self._phase_cases(own):
            paths = _ClassPaths(self, flows, own)
            least = min(least, paths.slow_at_server(seconds, on_link, matters * risk) / risk)
        return least

    def server_seconds(self, own: int, share: float) -> float:
        """Find a time at the server that at most this share exceeds, as `at_server` counts them.

        For a class that is judged by its mean, it is a time that the mean there does not exceed.
        """
        classes = self.scenario.classes
        deadline = float(deadlines(classes)[own])
        on_average = np.isnan(allowed_late(classes)[own])
        if not self._applies:
            return math.inf
        if on_average:
            # So few take longer that they add next to nothing, even if each took a century.
            share = _LEAST_SERVER_TIME * deadline / CENTURY
        least = math.inf
        for flows, risk in self._phase_cases(own):
            paths = _ClassPaths(self, flows, own)
            # A mean counts the packets that are late on their link too.
            reach = CENTURY if on_average else deadline
            least = min(least, paths.seconds_at_server(deadline, reach, share * risk))
        return float(least + on_average * share * CENTURY)

    @cached_property
    def risk(self) -> Floats:
        """By class, the share of deployments in which one site may exceed its bound."""
        exposed = self.exposed
        cells = int(np.count_nonzero(self.scenario.traffic[:, exposed]))
        conditions = 1 + len(self.scenario.storms)
        return exposed * self.tolerated / max(cells * conditions, 1)

    @cached_property
    def precedence(self) -> Precedence:
        """Where the classes stand to each other under the policy."""
        return Precedence(self.scenario, self.policy)

    @property
    def exposed(self) -> Flags:
        """Which classes fare better or worse by the periodic devices' phases."""
        return self.precedence.exposed

    def _phase_cases(self, own: int) -> list[tuple[Flows, float]]:
        """The two ways to allow for phases, each with what its bound must be divided by."""
        if not self.exposed[own]:
            return [(self.flows, 1.0)]
        return [(self.flows, float(self.risk[own])), (self.flows.at_worst_phases(), 1.0)]

    @cached_property
    def _applies(self) -> bool:
        """The bound knows nothing of dropped packets, and an overloaded server has none."""
        return self.scenario.lossless and self.scenario.server_is_stable

    @cached_property
    def flows(self) -> Flows:
        """The classes and the storm, tabulated."""
        return Flows.of(self.scenario, self.storm)

    @cached_property
    def sizes(self) -> Sizes:
        """Each class's sizes on a link."""
        return Sizes.of(self.scenario)

    @cached_property
    def links(self) -> _Links:
        """The links. A server alone counts as the one link, with no server behind it."""
        rates = self.link_rates if self.scenario.aggregators else [self.scenario.server_rate]
        return _Links.of(self.scenario, floats(rates), self.storm)


class _Division(NamedTuple):
    """One way of dividing the links into capped and flowing ones, as the server sees it."""

    capped_rate: float
    amount: Floats
    """The flowing links' traffic together."""
    log_stored: Floats
    """By θ, at least log E e^(θ·bytes) of what all links can hand over beyond those two."""
    own_link: Floats
    """The most of each flow that one flowing link has."""


@dataclass(frozen=True, eq=False)
class _ClassPaths:
    """The ways of one class's packets through the network, for one assumption on phases."""

    bound: Bound
    flows: Flows
    own: int
    _divisions: dict[Roles, list[_Division]] = field(default_factory=dict)

    def slow(self, rows: Ints, seconds: float, matters: float) -> Floats:
        """Bound the share that takes over `seconds` from end to end, at each of these sites."""
        matters = max(matters, _LEAST_CHANCE)
        if not self.bound.scenario.aggregators:
            return np.full(len(rows), self._slow_at_server_alone(seconds, matters))
        least = np.ones(len(rows))
        for at_server, server_share in self._splits(seconds, matters):
            open_ = np.flatnonzero(least > matters)
            on_link = self._slow_on_links(rows[open_], seconds - at_server, matters)
            least[open_] = np.minimum(least[open_], on_link + server_share)
        return least

    def mean(self, rows: Ints, deadline: float, risk: float) -> Floats:
        """Bound the mean latency in all but a share `risk` of deployments.

        The chance of taking longer only falls, so each step of the integral takes that at its
        start. Beyond the last step lies at most a century.
        """
        least = np.full(len(rows), np.inf)
        so_far = np.zeros(len(rows))
        chance = np.ones(len(rows))
        before = 0.0
        for step in _MEAN_STEPS:
            seconds = step * deadline
            so_far += chance * (seconds - before)
            before = seconds
            open_ = np.flatnonzero((so_far <= deadline) & (least > 1.01 * so_far))
            # A chance that is already small is followed down until a century of it is nothing.
            small = chance[open_] < 1e-3
            for chosen, matters in ((open_[~small], 1e-1), (open_[small], deadline / CENTURY)):
                if len(chosen):
                    slow = self.slow(rows[chosen], seconds, matters * risk / 10) / risk
                    chance[chosen] = np.minimum(chance[chosen], slow)
            least = np.minimum(least, so_far + chance * CENTURY)
        return least

    # The links

    @cached_property
    def _link_nodes(self) -> list[tuple[Node, Floats]]:
        """Each way in which a link may treat the class, with its share in each mix."""
        roles = self.bound.precedence.on_links[self.own]
        return [(self._link_node(each), shares) for each, shares in roles.items()]

    def _slow_on_links(self, rows: Ints, seconds: float, matters: float) -> Floats:
        """Bound the share that takes over `seconds` to reach the server, at each of these sites."""
        links = self.bound.links
        group_of = links.group_of[rows]
        mix_of = self.bound.policy.mix_of[rows]
        total = np.zeros(len(rows))
        for node, of_mix in self._link_nodes:
            shares = of_mix[mix_of]
            groups = np.flatnonzero(np.bincount(group_of, shares, len(links.rates)))
            slow = np.zeros(len(links.rates))
            slow[groups] = slow_shares(
                self.flows,
                node,
                links.amounts[groups],
                links.rates[groups],
                seconds - links.delays[groups],
                matters,
            )
            total += shares * slow[group_of]
        scenario = self.bound.scenario
        return np.where(is_stable(scenario.offered[rows], self.bound.link_rates[rows]), total, 1)

    def _slow_at_server_alone(self, seconds: float, matters: float) -> float:
        """With no links, packets reach the server as they are born, and are served whole."""
        links = self.bound.links
        whole = self.bound.sizes._replace(
            mtu=math.inf, fragments=np.ones(len(self.bound.scenario.classes))
        )
        total = 0.0
        for roles, preempts, share in self.bound.precedence.at_server[self.own]:
            node = self._link_node(roles, whole, preempts)
            [slow] = slow_shares(
                self.flows, node, links.amounts, links.rates, np.array([seconds]), matters
            )
            total += share * slow
        return total

    def _link_node(self, roles: Roles, sizes: Sizes | None = None, preempts: bool = False) -> Node:
        """Describe a node at which packets arrive as they are born."""
        flows = self.flows
        sizes = sizes or self.bound.sizes
        role = np.array(roles)[flows.kind]
        sending = self.bound.links.amounts.any(axis=0)
        blocks = sending & (role == BEHIND) & (not preempts)
        log_rest = sizes.log_rest(flows.theta)[:, flows.kind[blocks]]
        all_poisson = (flows.timing[sending & (role != BEHIND)] == POISSON).all()
        packets_a_unit = np.where(flows.timing == POISSON, 1, 1 / flows.every)
        return Node(
            own=self.own,
            role=role,
            last_fragment=0.0 if preempts else float(sizes.last_fragment[self.own]),
            log_blocking=log_rest.max(axis=1, initial=0),
            is_link=True,
            steady=bool(all_poisson and blocks.any() and self.bound.storm is None),
            fragment_rate=packets_a_unit * sizes.fragments[flows.kind],
            log_fragment=floats(sizes.log_fragment(flows.theta)[:, flows.kind]),
        )

    # The server

    def _splits(self, seconds: float, matters: float) -> Iterator[tuple[float, float]]:
        """Offer times for the server, each with the share that takes longer, the longest first."""
        known: dict[float, float] = {}

        def slow(part: float) -> float:
            if part not in known:
                known[part] = self.slow_at_server(part * seconds, (1 - part) * seconds, matters)
            return known[part]

        def suffices(part: float, most: float) -> bool:
            return slow(part) <= most

        last = math.inf
        for chance in _SERVER_CHANCES:
            part = _least_part(partial(suffices, most=chance * matters))
            if part is not None and part < last - _SAME_SPLIT:
                last = part
                yield part * seconds, slow(part)
            if last <= _SAME_SPLIT:
                return
        if last == math.inf:
            # The class cannot be shown to be met, but a mean needs chances of any size.
            for part in (0.5, 0.9):
                if slow(part) < 1:
                    yield part * seconds, slow(part)

    def seconds_at_server(self, deadline: float, on_link: float, share: float) -> float:
        """Find about the least time, within the deadline, that at most this share exceeds here."""
        part = _least_part(
            lambda part: self.slow_at_server(part * deadline, on_link, share) <= share
        )
        return math.inf if part is None else part * deadline

    def slow_at_server(self, seconds: float, on_link: float, matters: float) -> float:
        """Bound the share that spends at most `on_link` on its link, and over `seconds` here."""
        return sum(
            share * self._slow_under(roles, preempts, seconds, on_link, matters)
            for roles, preempts, share in self.bound.precedence.at_server[self.own]
        )

    def _slow_under(
        self, roles: Roles, preempts: bool, seconds: float, on_link: float, matters: float
    ) -> float:
        """`slow_at_server` under one of the server's settings."""
        flows = self.flows
        links = self.bound.links
        rate = self.bound.scenario.server_rate
        role = np.array(roles)[flows.kind]
        sending = links.amounts.any(axis=0)
        blocking = 0.0 if preempts else flows.largest[sending & (role == BEHIND)].max(initial=0)
        overtaken = (sending & (role == AHEAD)).any()

        # With all links capped, nothing is left to chance.
        feeding = links.amounts[:, role != BEHIND].any(axis=1)
        inflow = links.summed_rates[feeding].sum()
        begun = links.members[feeding].sum() * self._partial(role != BEHIND)
        if inflow <= rate and begun + blocking <= (rate - overtaken * inflow) * seconds:
            return 0.0

        if roles not in self._divisions:
            self._divisions[roles] = list(self._divide(role))
        least = 1.0
        for division in self._divisions[roles]:
            longer_window = log_bytes_by_theta(flows, division.own_link, max(on_link, 0))
            # The capped links' bytes after the packet's arrival count only if they can overtake.
            relief = 0.0 if overtaken else division.capped_rate * seconds
            node = Node(
                own=self.own,
                role=role,
                last_fragment=0.0,
                log_blocking=flows.theta * (blocking - relief)
                + division.log_stored
                + longer_window,
                is_link=False,
                steady=False,
                fragment_rate=flows.every,
                log_fragment=flows.log_size,
            )
            spare = np.array([rate - division.capped_rate])
            amount = division.amount[np.newaxis]
            [slow] = slow_shares(flows, node, amount, spare, np.array([seconds]), matters)
            least = min(least, float(slow))
            if least <= _SERVER_CHANCES[0] * matters:
                break
        return least

    def _partial(self, counted: Flags) -> float:
        """The most bytes of these flows that a link can have sent, of packets that it still holds.

        It has begun at most one packet of each class, and with no fragments one in all.
        """
        flows = self.flows
        kinds = np.unique(flows.kind[counted & self.bound.links.amounts.any(axis=0)])
        largest = self.bound.sizes.largest[kinds]
        cut = largest > self.bound.sizes.mtu
        return float(largest[cut].sum() + largest[~cut].max(initial=0))

    def _divide(self, role: Ints) -> Iterator[_Division]:
        """Divide the links in a few ways. The busiest are capped first: that gives up the least."""
        flows = self.flows
        links = self.bound.links
        counted = role != BEHIND
        amount = links.amounts * counted
        feeding = np.flatnonzero(amount.any(axis=1))
        log_held = self._log_held(counted, feeding, pinned=False)

        offered = links.summed_traffic[feeding] @ counted[: links.summed_traffic.shape[1]]
        spare = self.bound.scenario.server_rate - offered.sum()
        extra = links.summed_rates[feeding] - offered
        # A link's backlog is dear where it is large at the θ that the server can use.
        usable = np.isfinite(log_held).sum(axis=1)
        by_gain = np.lexsort((extra / (log_held[:, 0] * links.members[feeding] + 1e-300), usable))
        counts = np.searchsorted(np.cumsum(extra[by_gain]), spare * np.array(_CAPPED_SHARES))
        partial = self._partial(counted)
        fastest = float(self.bound.link_rates.max())
        for count in np.unique(counts).tolist():
            capped = feeding[by_gain[:count]]
            flowing = by_gain[count:]
            division = _Division(
                capped_rate=float(links.summed_rates[capped].sum()),
                amount=links.summed_amounts[feeding[flowing]].sum(axis=0) * counted,
                log_stored=flows.theta * partial * links.members[capped].sum()
                + links.members[feeding[flowing]] @ log_held[flowing],
                own_link=np.zeros(len(counted)),
            )
            # The packet's own link may be one of the flowing. Among many, it is best capped too.
            if fastest <= _SMALL_LINK * (spare - extra[by_gain[:count]].sum()):
                yield division._replace(
                    capped_rate=division.capped_rate + fastest,
                    log_stored=division.log_stored + flows.theta * partial,
                )
                continue
            log_stored = division.log_stored
            if flows.timing[self.own] == PERIODIC:
                # There, one device's phase is known, which may add to the backlog.
                pinned = self._log_held(counted, feeding[flowing], pinned=True)
                with np.errstate(invalid="ignore"):
                    log_stored += np.fmax(pinned - log_held[flowing], 0).max(axis=0, initial=0)
            own_link = amount[feeding[flowing]].max(axis=0, initial=0)
            yield division._replace(log_stored=log_stored, own_link=own_link)

    def _log_held(self, counted: Flags, groups: Ints, pinned: bool) -> Floats:
        """Bound log E e^(θ·bytes) of what each of these links holds of the `counted` flows."""
        flows = self.flows
        links = self.bound.links
        # A stretch must take in all that a link may serve before any of the counted classes.
        taken = counted[: len(self.bound.scenario.classes)]
        while True:
            roles = [
                each
                for own in np.flatnonzero(taken)
                for each in self.bound.precedence.on_links[own]
            ]
            wider = (np.array(roles) != BEHIND).any(axis=0)
            if (wider == taken).all():
                break
            taken = wider
        node = self._link_node(tuple(np.where(taken, LEVEL, BEHIND).tolist()))
        partial = self._partial(node.role != BEHIND)
        return log_backlogs(
            flows, node, links.amounts[groups], links.rates[groups], partial, pinned
        )


def _least_part(suffices: Callable[[float], bool]) -> float | None:
    """Find about the least share of a deadline that is enough for the server, if any is."""
    if suffices(_LEAST_SERVER_TIME):
        return _LEAST_SERVER_TIME
    # The search is on the logarithm of the odds, so it is fine near both ends.
    low = math.log(_LEAST_SERVER_TIME)
    high = -low / 2
    found = None
    for _ in range(_SPLIT_STEPS):
        middle = (low + high) / 2
        part = 1 / (1 + math.exp(-middle))
        if suffices(part):
            high = middle
            found = part
        else:
            low = middle
    return found
