"""The event loop. At one instant departures come first, then all arrivals, then every choice.

A float has too few digits for a microsecond's service in a run of years, so the loop keeps a local
clock. `call.epoch` is the run's time at its zero, and `origin[0]` the arrivals' time there.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir  # Numba's own back end, in which its intrinsics are written.
from numba import types
from numba.extending import intrinsic

from m2msched.core.arrays import Floats, Ints, lean_kernel
from m2msched.core.simulator.scheduler_calls import ChoiceError, call_choose, call_stamp
from m2msched.core.simulator.state import BOOKING, NONE, Arrivals, Marks, Struct, Structs

_CACHE_LINE = 64


def _prefetch(_: Any, record: Any) -> tuple[Any, Callable[..., Any]]:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], shape)
        start = builder.bitcast(values[0], pointer)
        for offset in (*range(0, record.size, _CACHE_LINE), record.size - 1):
            # The three numbers ask for writing, in every level of the cache, as data.
            builder.call(hint, [builder.gep(start, [word(offset)]), word(1), word(3), word(1)])
        return context.get_dummy_value()

    return types.void(record), generate


prefetch = intrinsic(_prefetch)
"""Start to load a record that a kernel will soon need."""


@lean_kernel
def _open_busy_period(
    node: Struct, queues: Structs, packet: Struct, settings: Structs, parameters: Floats
) -> None:
    """Draw a setting from the node's mix."""
    row = node.mix
    while packet.lot >= settings[row].below:
        row += 1
    node.opened, node.choices = packet.joined, 0
    if row != node.setting:
        node.setting, node.preemptive = row, settings[row].preemptive
        for kind in range(len(queues)):
            queues[kind].rank, queues[kind].weight = (
                parameters[row, 0, kind],
                parameters[row, 1, kind],
            )


@lean_kernel
def _show(call: Struct, node: Struct, queues: Structs, pool: Structs, now: float) -> None:
    """Bring what a scheduler sees up to date. The loop reads none of it back."""
    call.now, call.busy_for, call.choices = call.epoch + now, now - node.opened, node.choices
    call.packets, call.rate, call.state = node.packets, node.rate, node.state
    if call.timed:
        for kind in range(len(queues)):
            queue = queues[kind]
            if queue.length:
                oldest = pool[queue.first]
                queue.waited, queue.age = now - oldest.joined, now - oldest.born


@lean_kernel
def _lead(queue: Struct, pool: Structs, slot: int) -> None:
    """Make this packet the oldest of its queue."""
    packet = pool[slot]
    queue.first, queue.size, queue.ticket, queue.tag = (
        slot,
        packet.length,
        packet.ticket,
        packet.tag,
    )


@lean_kernel
def has_room(node: Struct, queues: Structs, pool: Structs, length: float) -> bool:
    """Whether a packet fits in the buffer. If it does, the node's peak backlog allows for it."""
    if node.held + length <= node.peak or not node.packets:
        return True
    if node.serving != NONE:
        in_service = pool[queues[node.serving].first].length
    else:
        # The node has yet to choose at this instant, and may take its shortest candidate.
        in_service = length
        for kind in range(len(queues)):
            if queues[kind].length:
                in_service = min(in_service, pool[queues[kind].first].length)
    waiting = node.held + length - in_service
    if waiting > node.buffer * (1 + 1e-9):  # Sums of sizes round.
        return False
    node.peak = max(node.peak, waiting)
    return True


@lean_kernel
def admit(
    call: Struct,
    node: Struct,
    queues: Structs,
    pool: Structs,
    slot: int,
    now: float,
    settings: Structs,
    parameters: Floats,
) -> None:
    """Put a packet at the back of its class's queue."""
    packet = pool[slot]
    packet.joined, packet.work, packet.ticket = now, packet.length / node.rate, node.admitted
    if not node.packets:
        _open_busy_period(node, queues, packet, settings, parameters)
    if call.stamp:
        _show(call, node, queues, pool, now)
        call.kind, call.length = packet.kind, packet.length
        packet.tag = call_stamp(call.stamp, (node.state, call, queues, call.kind, call.length))
        call.kind = NONE
    queue = queues[packet.kind]
    if queue.length:
        pool[queue.last].behind = slot
    else:
        _lead(queue, pool, slot)
    queue.last = slot
    queue.length = queue.packets = queue.length + 1
    node.packets += 1
    node.newest = packet.kind
    node.admitted += 1
    node.held += packet.length


@lean_kernel
def release(node: Struct, queues: Structs, pool: Structs) -> int:
    """Let the packet in service go, and return its slot."""
    queue = queues[node.serving]
    slot = int(queue.first)
    queue.length = queue.packets = queue.length - 1
    if queue.length:
        _lead(queue, pool, pool[slot].behind)
        prefetch(pool[pool[queue.first].behind])
    else:
        queue.size, queue.waited, queue.age, queue.ticket, queue.tag = 0.0, 0.0, 0.0, 0, 0.0
    node.packets -= 1
    node.held = node.held - pool[slot].length if node.packets else 0.0
    node.serving, node.finish = NONE, math.inf
    return slot


@lean_kernel
def serve(call: Struct, node: Struct, queues: Structs, pool: Structs, now: float) -> bool:
    """Start on the scheduler's choice, if the node is free to, and tell whether it did.

    A packet that is displaced keeps the work done on it.
    """
    if not node.packets:
        return False
    if node.serving != NONE and not (node.preemptive and node.admitted > node.considered):
        return False
    if call.pure and node.packets == queues[node.newest].length:
        kind = np.int64(node.newest)  # There is nothing to choose.
    else:
        _show(call, node, queues, pool, now)
        kind = call_choose(call.choose, (node.state, call, queues))
        if not (0 <= kind < len(queues) and queues[kind].length):
            call.answer = kind
            raise ChoiceError
    node.choices, node.considered = node.choices + 1, node.admitted
    if kind == node.serving:
        return False
    if node.serving != NONE:
        pool[queues[node.serving].first].work = node.finish - now
    node.serving, node.finish = kind, now + pool[queues[kind].first].work
    return True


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
