"""The chance that a packet is slow at one node, and the backlog that a link holds.

Take a node of rate C that never idles while packets wait, and a packet that arrives at time 0. Each
flow is AHEAD of it, LEVEL with it (served by arrival), or BEHIND it. Go back to the last time, −t,
at which nothing ahead or level was there. Since then the node has served only those flows, and what
was left of one fragment from behind. So if the packet has not left by u,

    blocking + its own size + A_level[−t, 0] + A_ahead[−t, u] > C·(t + u)

where A counts bytes. A node that does not preempt lets nothing pass the packet's last fragment, so
there the last window ends that much earlier.

Nobody knows t, so time is cut into *cells*. If t lies in the cell from t₀ to t₁, the inequality
holds with t₁ on its left and t₀ on its right. By Chernoff, for any θ, that has a chance of at most

    exp(log E e^(θ·left side) − θ·C·(t₀ + u))

and the sum over the cells bounds the late share. Any cells and any θ give a true bound, so the
searches for good ones need not be exact. Far out, `flows.envelope` makes the terms a geometric
series, whose sum closes the bound.

At a link two refinements matter, because most cells see no arrival at all:

- A stretch begins with an arrival in its cell. So by Mecke's formula a term may be weighted by the
  packets that the cell expects, each counted with its own size.
- Where all that is ahead or level is Poisson and there is no storm, the node is *steady*: the
  packet comes at a typical moment, and later arrivals do not depend on earlier ones. Fragments from
  behind then start at their mean rate. A stretch is taken to begin with such a start, or else has
  no blocking. That is what lets a large packet once a day count for as little as it should.
"""

import math
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Floats, Ints, called_kernel, kernel
from m2msched.core.bound.flows import (
    POISSON,
    UNIFORM_STORM,
    Flows,
    envelope,
    log_bytes,
    most_packets,
)
from m2msched.core.bound.roles import AHEAD, BEHIND

# A term says how a stretch began. From 0 on, it was with a fragment of the flow of that index.
_ANYHOW, _WITH_ARRIVAL, _UNBLOCKED = -1, -2, -3

_NEGLIGIBLE = 1e-4
"""A term is not worth refining if it is under this share of the chance that matters."""
_WORTH_A_CUT = 0.004
"""A cell is halved if that lowers the sum by this share."""
_NARROWEST = 0.002
"""A cell is at least this share of the stretch and the wait together."""
_MOST_CELLS = 20_000
_WORTH_A_STEP = 0.95
"""A smaller θ is tried while the last one cut a backlog's bound to this share."""
_COARSE = 4
"""Where θ matters little, only every so many of the grid's are tried."""


class Node(NamedTuple):
    """A node as one packet sees it. Arrays have an entry for each θ, or for each flow."""

    own: int
    """The flow of the packet."""
    role: Ints
    """BEHIND, LEVEL or AHEAD."""
    last_fragment: float
    """The bytes at the packet's end that nothing can overtake."""
    log_blocking: Floats
    """At least log E e^(θ·blocking). At the server it also holds what the links have stored up."""
    is_link: bool
    """Whether packets arrive here as they are born, which the two refinements need."""
    steady: bool
    fragment_rate: Floats
    """The fragments a second of one unit of each flow, for a steady node."""
    log_fragment: Floats
    """At least log E e^(θ·size) of each flow's fragments, for a steady node."""


class _Question(NamedTuple):
    """One node's traffic and rate, and the wait that is asked about."""

    amount: Floats
    rate: float
    served: float
    """The bytes that the node serves during the wait, C·u."""
    overtaken_for: float
    """For how long after its arrival the packet can be overtaken."""
    log_negligible: float


@kernel
def slow_shares(
    flows: Flows, node: Node, amounts: Floats, rates: Floats, seconds: Floats, matters: float
) -> Floats:
    """For each of some nodes, bound the chance that the packet spends more than its `seconds`.

    Args:
        flows: The traffic's timing and sizes.
        node: How the nodes treat the packet.
        amounts: How much of each flow each node has.
        rates: Each node's bytes a second.
        seconds: The time that is asked about at each.
        matters: The chance with which the answer will be compared. No work is spent on making the
            bound much smaller than that.
    """
    shares = np.ones(len(rates))
    # The best θ of each sort of term changes little from cell to cell, and from node to node.
    guesses = np.full(len(flows.kind) + 3, len(flows.theta) // 2)
    for index in range(len(rates)):
        overtaken_for = seconds[index] - node.last_fragment / rates[index]
        if overtaken_for > 0:
            question = _Question(
                amounts[index],
                rates[index],
                rates[index] * seconds[index],
                overtaken_for,
                math.log(_NEGLIGIBLE * matters),
            )
            shares[index] = _slow_share(flows, node, question, guesses, matters)
    return shares


@called_kernel
def _slow_share(
    flows: Flows, node: Node, question: _Question, guesses: Ints, matters: float
) -> float:
    """Sum the terms of all cells. Cells grow while they may, and are halved where that pays."""
    end = _last_stretch(flows, node, question)
    if end == math.inf:
        return 1.0
    negligible = math.exp(question.log_negligible)
    total = negligible  # It stands for all stretches beyond the end.
    if node.is_link:
        # The stretch may begin with the packet itself.
        cause = _UNBLOCKED if node.steady else _ANYHOW
        total += _least_term(flows, node, question, guesses, cause, 0.0, 0.0)

    wait = question.served / question.rate
    start = 0.0
    width = wait / 4
    for _ in range(_MOST_CELLS):
        term = _cell(flows, node, question, guesses, start, start + width)
        while term > negligible and width > _NARROWEST * (start + wait):
            middle = start + width / 2
            first = _cell(flows, node, question, guesses, start, middle)
            second = _cell(flows, node, question, guesses, middle, start + width)
            gain = term - first - second
            if term < 0.5 and gain < _WORTH_A_CUT * max(total + term, matters):
                term = min(term, first + second)
                break
            width /= 2
            term = first
        total += term
        start += width
        if total >= 1 or start >= end:
            return min(total, 1.0)
        width *= 2 if term <= negligible else 1.5
    return 1.0


@called_kernel
def _cell(
    flows: Flows, node: Node, question: _Question, guesses: Ints, start: float, stop: float
) -> float:
    """Bound the chance that the packet is slow, with a stretch of `start` to `stop` seconds."""
    if not node.steady:
        cause = _WITH_ARRIVAL if node.is_link else _ANYHOW
        return _least_term(flows, node, question, guesses, cause, start, stop)

    anyhow = _least_term(flows, node, question, guesses, _ANYHOW, start, stop)
    if math.log(anyhow) <= question.log_negligible:
        return anyhow
    by_cause = _least_term(flows, node, question, guesses, _UNBLOCKED, start, stop)
    for flow in range(len(node.role)):
        if node.role[flow] == BEHIND and question.amount[flow] > 0:
            starts = question.amount[flow] * node.fragment_rate[flow] * (stop - start)
            by_cause += starts * _least_term(flows, node, question, guesses, flow, start, stop)
    return min(anyhow, by_cause)


@called_kernel
def _least_term(
    flows: Flows,
    node: Node,
    question: _Question,
    guesses: Ints,
    cause: int,
    start: float,
    stop: float,
) -> float:
    """Search θ for a low Chernoff bound, with steps that double while they gain."""
    at = guesses[cause]
    least = _log_term(flows, node, question, cause, start, stop, at)
    while least == math.inf and at > 0:
        at = max(at - 2 * _COARSE, 0)
        least = _log_term(flows, node, question, cause, start, stop, at)

    step = 1
    failures = 0
    while failures < 2 and least > question.log_negligible - 5:
        other = min(max(at + step, 0), len(flows.theta) - 1)
        value = _log_term(flows, node, question, cause, start, stop, other)
        if value < least:
            at = other
            least = value
            step *= 2
            failures = 0
        elif abs(step) > 1:
            step //= abs(step)
        else:
            step = -step
            failures += 1
    guesses[cause] = at
    return math.exp(min(least, 0.0))


@called_kernel
def _log_term(
    flows: Flows, node: Node, question: _Question, cause: int, start: float, stop: float, at: int
) -> float:
    """The logarithm of Chernoff's bound for one cell, one cause and one θ."""
    value = flows.log_size[at, node.own]
    value -= flows.theta[at] * (question.rate * start + question.served)
    if cause >= 0:
        value += node.log_fragment[at, cause]
    elif cause != _UNBLOCKED:
        value += node.log_blocking[at]

    # The packet's own device is known to have sent at time 0, so its phase is no longer uniform.
    # Until the stretch reaches back to its packet before, it counts for nothing. But a packet of a
    # storm's class may be the storm's, and then all devices count.
    of_storm = flows.timing[-1] >= UNIFORM_STORM and flows.kind[-1] == node.own
    timed = node.is_link and flows.timing[node.own] != POISSON
    alone = stop + flows.spread[node.own] < flows.every[node.own]
    openers = 0.0
    for flow in range(len(node.role)):
        amount = question.amount[flow]
        if node.role[flow] == BEHIND or amount <= 0:
            continue
        if flow == node.own and timed and alone and not of_storm:
            amount -= 1
        window = stop + question.overtaken_for if node.role[flow] == AHEAD else stop
        value += log_bytes(flows, flow, amount, window, at)
        if amount > 0:
            expected = amount * most_packets(flows, flow, stop - start)
            openers += expected * (1 + flows.growth[at, flow])

    weighted = cause in (_WITH_ARRIVAL, _UNBLOCKED) and stop > start
    if weighted and openers < 1 and (alone or not timed):
        value += math.log(openers + 1e-300)
    return float(value) if value == value else math.inf


@called_kernel
def _last_stretch(flows: Flows, node: Node, question: _Question) -> float:
    """Find a length past which all stretches together have a negligible chance."""
    shortest = math.inf
    for at in range(0, len(flows.theta), _COARSE // 2):
        theta = flows.theta[at]
        height = flows.log_size[at, node.own] + node.log_blocking[at] - theta * question.served
        slope = 0.0
        for flow in range(len(node.role)):
            if node.role[flow] != BEHIND:
                burst, rise = envelope(flows, flow, question.amount[flow], at)
                height += burst + (rise * question.overtaken_for if node.role[flow] == AHEAD else 0)
                slope += rise
        if not slope < theta * question.rate:
            break
        length = _geometric_end(height - question.log_negligible, slope, theta * question.rate)
        shortest = min(shortest, length)
    return shortest


@called_kernel
def _geometric_end(height: float, slope: float, service: float) -> float:
    """Find where the terms exp(height + slope·t₁ − service·t₀) of all later cells sum to under 1.

    With cells of the width 1/service, each term is exp(slope/service − 1) times the one before.
    """
    log_sum = 1 - math.log(-math.expm1(slope / service - 1))
    return max(height + log_sum, 0.0) / (service - slope)


# What a link holds


@kernel
def log_backlogs(
    flows: Flows, node: Node, amounts: Floats, rates: Floats, partial: float, pinned: bool
) -> Floats:
    """For each link and θ, bound log E e^(θQ), for the bytes Q that it holds at any given time.

    Q counts whole packets of the flows that are not behind. If their stretch is t old, then

        A[−t, 0] + blocking ≥ C·t     and     Q ≤ A[−t, 0] + blocking − C·t + min(C·t, partial)

    So for any ψ ≥ θ, a cell adds at most E exp(ψ·(A + blocking − C·t₀) + θ·min(C·t₀, partial)) to
    E e^(θQ) − 1. That is convex in θ and zero at 0, which gives all smaller θ from a larger one.

    Args:
        flows: The traffic's timing and sizes.
        node: Which flows count, and the blocking.
        amounts: How much of each flow each link has.
        rates: Each link's bytes a second.
        partial: The most bytes that packets which are still there can have sent.
        pinned: Whether the phase of one device of `node.own` is given, and not uniform.
    """
    logs = np.full((len(rates), len(flows.theta)), math.inf)
    for index in range(len(rates)):
        amount = amounts[index] * (node.role != BEHIND)
        top = _stable_theta(flows, node, amount, rates[index])
        if top < 0:
            continue
        # The least (E e^(θQ) − 1)/θ and log(E e^(θQ))/θ so far. Both can only fall with θ.
        excess = math.inf
        mean = math.inf
        gaining = True
        for at in range(top, -1, -1):
            theta = flows.theta[at]
            if gaining and (top - at) % _COARSE == 0:
                log_sum = _log_excess(flows, node, amount, rates[index], partial, pinned, at, top)
                new_mean = np.logaddexp(0.0, log_sum) / theta
                gaining = new_mean < _WORTH_A_STEP * mean
                excess = min(excess, math.exp(log_sum) / theta)
                mean = min(mean, new_mean)
            logs[index, at] = min(math.log1p(excess * theta), mean * theta)
    return logs


@called_kernel
def _stable_theta(flows: Flows, node: Node, amount: Floats, rate: float) -> int:
    """The index of a large θ at which the link is stable with room to spare, or −1."""
    top = -1
    load = 0.0
    for at in range(len(flows.theta)):
        slope = 0.0
        for flow in range(len(amount)):
            slope += envelope(flows, flow, amount[flow], at)[1]
        seen = slope / (flows.theta[at] * rate)
        load = seen if at == 0 else load
        if not seen < (1 + load) / 2 or node.log_blocking[at] == math.inf:
            break
        top = at
    return top


@called_kernel
def _log_excess(
    flows: Flows,
    node: Node,
    amount: Floats,
    rate: float,
    partial: float,
    pinned: bool,
    at: int,
    top: int,
) -> float:
    """Bound log(E e^(θQ) − 1) for the θ with the index `at`, with the better of two ψ for all."""
    least = math.inf
    for psi_at in (at, min(at + 2 * _COARSE, top)):
        psi = flows.theta[psi_at]
        fixed = node.log_blocking[psi_at] + (flows.log_size[psi_at, node.own] if pinned else 0)
        height = fixed + flows.theta[at] * partial
        slope = 0.0
        for flow in range(len(amount)):
            burst, rise = envelope(flows, flow, amount[flow], psi_at)
            height += burst
            slope += rise
        log_sum = math.log(_NEGLIGIBLE)  # It stands for all stretches beyond the end.
        end = _geometric_end(height - log_sum, slope, psi * rate)

        start = 0.0
        while start < end:
            # Over a cell this wide, the traffic takes at most half of what the cells before gained.
            width = max(0.5 / (psi * rate), start * min((psi * rate / slope - 1) / 2, 1.0) / 2)
            value = fixed - psi * rate * start + flows.theta[at] * min(rate * start, partial)
            openers = 1.0 if pinned else 0.0
            for flow in range(len(amount)):
                if amount[flow] > 0:
                    value += log_bytes(flows, flow, amount[flow], start + width, psi_at)
                    expected = amount[flow] * most_packets(flows, flow, width)
                    openers += expected * (1 + flows.growth[psi_at, flow])
            log_sum = np.logaddexp(log_sum, value + math.log(min(openers, 1.0)))
            start += width
        least = min(least, log_sum)
    return least
