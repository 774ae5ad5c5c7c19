"""The event loop. At one instant departures come first, then all arrivals, then every choice.

A float has too few digits for a microsecond's service in a run of years, so the loop keeps a local
clock. `call.epoch` is the run's time at its zero, and `origin[0]` the arrivals' time there.
"""

import math

import numpy as np

from m2msched.core.arrays import Floats, Ints, lean_kernel
from m2msched.core.simulator.node import admit, has_room, release, serve
from m2msched.core.simulator.prefetch import prefetch
from m2msched.core.simulator.state import BOOKING, Arrivals, Marks, Struct, Structs

SAME_INSTANT = 1 + 1e-15
"""Times within this ratio are one instant, so that 0.1 + 0.2 is not after 0.3."""
# Shifting out the bits that drew an MA's order leaves an independent lot for the server.
_LOT_SHIFT = 2.0**26

# An empty network restarts its clock once that reads so many times the next packet's service.
_SERVICES_A_CLOCK = 2.0**24
_SLOTS_AHEAD = 8


def new_calendar(aggregators: int) -> Structs:
    """A tournament tree whose root, at 1, is the MA that finishes first; on a tie, the first MA."""
    calendar = np.zeros(2 << max(aggregators - 1, 0).bit_length(), BOOKING)
    calendar["finish"] = math.inf
    return calendar


@lean_kernel
def _rebook(calendar: Structs, aggregator: int, finish: float) -> None:
    """Replay an MA's matches with its new finish time."""
    place, winner = np.uint64(len(calendar) // 2 + aggregator), aggregator
    one = np.uint64(1)  # Unsigned, which spares Numba a test for counting from the end.
    while True:
        calendar[place].finish, calendar[place].node = finish, winner
        if place == one:
            break
        rival = calendar[place ^ one]
        time, node = rival.finish, rival.node
        beaten = (time < finish) | ((time == finish) & (node < winner))
        winner += (node - winner) * beaten  # A branch here would be mispredicted half the time.
        finish, place = time if time < finish else finish, place >> one


@lean_kernel
def _create(packet: Struct, arrivals: Arrivals, marks: Marks, index: int) -> None:
    packet.kind, packet.entry = arrivals.kind[index], arrivals.entry[index]
    packet.length = arrivals.size[index]
    packet.batch, packet.phase = marks.batch[index], marks.phase[index]


@lean_kernel
def _record(departure: Struct, packet: Struct, joined: float, left: float) -> None:
    departure.number, departure.kind, departure.entry = packet.number, packet.kind, packet.entry
    departure.length, departure.batch, departure.phase = packet.length, packet.batch, packet.phase
    departure.born, departure.joined, departure.left = packet.born, joined, left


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
    marks: Marks,
    lots: Floats,
    first_number: int,
    drain: bool,
    origin: Floats,
    calls: Structs,
    nodes: Structs,
    queues: Structs,
    settings: Structs,
    parameters: Floats,
    calendar: Structs,
    undecided: Ints,
    pool: Structs,
    free: Ints,
    spare: int,
    departed: Structs,
) -> int:
    """Run to the last of `arrivals`, or with `drain` until the network is empty.

    Returns how many packets left the server or were dropped, which are recorded in `departed`.
    The first `spare` entries of `free` are the pool's unused slots.
    """
    call, first, last = calls[0], calendar[1], len(nodes) - 1
    server, server_queues = nodes[last], queues[last]
    taken = gone = 0
    offset = origin[0]
    born = arrivals.time[0] - offset if len(lots) else math.inf
    while drain or taken < len(lots):
        now = min(server.finish, first.finish)
        if now == math.inf:
            if born == math.inf:
                break
            fastest = max(server.rate, nodes[arrivals.entry[taken]].rate)
            if born * fastest > _SERVICES_A_CLOCK * (arrivals.size[taken] + 1):
                call.epoch += born
                offset, born = arrivals.time[taken], 0.0
        # An arrival's time was rounded before the offset was taken from it.
        rounding = max(offset, 0.0) * (SAME_INSTANT - 1)
        instant, waiting = now * SAME_INSTANT, 0
        if born <= instant + rounding:
            now, instant = born, born * SAME_INSTANT + rounding

        if server.finish <= instant:
            slot = release(server, server_queues, pool)
            _record(departed[gone], pool[slot], pool[slot].joined, now)
            free[spare] = slot
            gone, spare = gone + 1, spare + 1

        while first.finish <= instant:
            index = first.node
            slot = release(nodes[index], queues[index], pool)
            _rebook(calendar, index, math.inf)
            waiting = _mark(nodes, index, undecided, waiting)
            shifted = pool[slot].lot * _LOT_SHIFT
            pool[slot].lot = shifted - int(shifted)
            if has_room(server, server_queues, pool, pool[slot].length):
                admit(call, server, server_queues, pool, slot, now, settings, parameters)
            else:
                _record(departed[gone], pool[slot], now, math.inf)
                free[spare] = slot
                gone, spare = gone + 1, spare + 1

        while born <= instant:
            slot, index = free[spare - 1], arrivals.entry[taken]
            packet = pool[slot]
            prefetch(pool[free[max(spare - _SLOTS_AHEAD, 0)]])
            _create(packet, arrivals, marks, taken)
            packet.number, packet.lot, packet.born = first_number + taken, lots[taken], born
            if has_room(nodes[index], queues[index], pool, packet.length):
                spare -= 1
                admit(call, nodes[index], queues[index], pool, slot, now, settings, parameters)
                if index != last:
                    waiting = _mark(nodes, index, undecided, waiting)
            else:
                _record(departed[gone], packet, now, math.inf)
                gone += 1
            taken += 1
            born = arrivals.time[taken] - offset if taken < len(lots) else math.inf

        for place in range(waiting):
            index = undecided[place]
            nodes[index].undecided = False
            if serve(call, nodes[index], queues[index], pool, now):
                _rebook(calendar, index, nodes[index].finish)
        serve(call, server, server_queues, pool, now)
    origin[0] = offset
    return gone
