"""The event loop. At one instant departures come first, then all arrivals, then every choice."""

import math

import numpy as np

from m2msched.core.arrays import Floats, Ints, lean_kernel
from m2msched.core.simulator.node import admit, release, serve
from m2msched.core.simulator.state import Arrivals, Struct, Structs

SAME_INSTANT = 1 + 1e-15
"""Times within this ratio are one instant, so that 0.1 + 0.2 is not after 0.3."""
# Shifting out the bits that drew an MA's order leaves an independent lot for the server.
_LOT_SHIFT = 2.0**26


def new_calendar(aggregators: int) -> Ints:
    """A tournament tree whose root, at 1, is the MA that finishes first; on a tie, the first MA.

    Its leaves are padded to a power of two with the last MA. With no MAs the one leaf is the
    server, which does no harm, since the loop looks at the server first.
    """
    leaves = 1 << max(aggregators - 1, 0).bit_length()
    calendar = np.zeros(2 * leaves, np.int64)
    calendar[leaves:] = np.minimum(np.arange(leaves), max(aggregators - 1, 0))
    for place in range(leaves - 1, 0, -1):
        calendar[place] = calendar[2 * place]
    return calendar


@lean_kernel
def _rebook(calendar: Ints, nodes: Structs, aggregator: int) -> None:
    """Replay an MA's matches after its finish time has changed."""
    place = len(calendar) // 2 + aggregator
    while place > 1:
        place //= 2
        left, right = calendar[2 * place], calendar[2 * place + 1]
        calendar[place] = right if nodes[right].finish < nodes[left].finish else left


@lean_kernel
def _create(packet: Struct, arrivals: Arrivals, index: int, number: int, lot: float) -> None:
    packet.number, packet.lot, packet.kind = number, lot, arrivals.kind[index]
    packet.born, packet.length = arrivals.time[index], arrivals.size[index]


@lean_kernel
def _record(departure: Struct, packet: Struct, now: float) -> None:
    departure.number, departure.kind = packet.number, packet.kind
    departure.born, departure.joined, departure.left = packet.born, packet.joined, now


@lean_kernel
def _mark(nodes: Structs, aggregator: int, undecided: Ints, waiting: int) -> int:
    """List an MA, once, among those that choose at the end of this instant. Returns their count."""
    if nodes[aggregator].undecided:
        return waiting
    nodes[aggregator].undecided, undecided[waiting] = True, aggregator
    return waiting + 1


@lean_kernel
def advance(
    arrivals: Arrivals,
    lots: Floats,
    first_number: int,
    drain: bool,
    nodes: Structs,
    queues: Structs,
    settings: Structs,
    weights: Floats,
    calendar: Ints,
    undecided: Ints,
    pool: Structs,
    free: Ints,
    spare: int,
    departed: Structs,
) -> int:
    """Run to the last of `arrivals`, or with `drain` until the network is empty.

    Returns how many packets left the server, which are recorded in `departed`. The first `spare`
    entries of `free` are the pool's unused slots.
    """
    last = len(nodes) - 1
    server, server_queues = nodes[last], queues[last]
    taken = gone = 0
    born = arrivals.time[0]
    while drain or taken < len(lots):
        now = min(server.finish, nodes[calendar[1]].finish)
        now = born if born <= now * SAME_INSTANT else now
        if now == math.inf:
            break
        instant, waiting = now * SAME_INSTANT, 0

        if server.finish <= instant:
            slot = release(server, server_queues, pool)
            _record(departed[gone], pool[slot], now)
            free[spare] = slot
            gone, spare = gone + 1, spare + 1

        while nodes[calendar[1]].finish <= instant:
            index = calendar[1]
            slot = release(nodes[index], queues[index], pool)
            _rebook(calendar, nodes, index)
            waiting = _mark(nodes, index, undecided, waiting)
            shifted = pool[slot].lot * _LOT_SHIFT
            pool[slot].lot = shifted - int(shifted)
            admit(server, server_queues, pool, slot, now, settings, weights)

        while born <= instant:
            spare -= 1
            slot, index = free[spare], arrivals.entry[taken]
            _create(pool[slot], arrivals, taken, first_number + taken, lots[taken])
            admit(nodes[index], queues[index], pool, slot, now, settings, weights)
            if index != last:
                waiting = _mark(nodes, index, undecided, waiting)
            taken += 1
            born = arrivals.time[taken] if taken < len(lots) else math.inf

        for place in range(waiting):
            index = undecided[place]
            nodes[index].undecided = False
            if serve(nodes[index], queues[index], pool, now):
                _rebook(calendar, nodes, index)
        serve(server, server_queues, pool, now)
    return gone
