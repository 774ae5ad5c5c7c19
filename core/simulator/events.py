"""The event loop, and what a node does at each event. All of it is compiled.

Every node has a FIFO queue for each class, and a link or processor that serves one packet. So
there are only three sorts of event: the server finishes a packet, an MA finishes one, or a new one
is born. Births come in order of time, the server's finish is one number, and the MAs' finishes
are kept in a *calendar*, whose root is the earliest. `advance` takes the least of these three.

Timers make many events fall on one instant, and their order must not decide who is served. So an
instant is played in four steps:

1. The server's packet leaves.
2. The MAs' packets leave their links, and join the server's queues.
3. New packets join the queues of their MAs.
4. Each node whose queues have changed chooses what to serve, now that it has seen them all.

A link with an MTU serves one *fragment* at a time, and chooses again after each. The packet moves
on with its last. If links have delays, it then joins its MA's *flight*, a FIFO whose next landing
is in the calendar too, and reaches the server in step 2 of a later instant.

The paper's schedule is a mix of priority orders, each of which runs for a share of the time. A node
draws one whenever a packet finds it empty, and keeps it for that busy period. No order changes
when busy periods begin or end, so each class's mean latency is then the mix of the orders' means.

A float has too few digits for a microsecond's service in a run of years, so the loop keeps a local
clock, which restarts when the network is empty. `call.epoch` is the run's time at that clock's
zero, and `origin[0]` is the arrivals' time there.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir  # Numba's own back end, in which its intrinsics are written.
from numba import types
from numba.extending import intrinsic

from m2msched.core.arrays import Floats, Ints, lean_kernel
from m2msched.core.framing import JUST_FITS
from m2msched.core.simulator.scheduler_calls import (
    ChoiceError,
    call_choose,
    call_stamp,
    choose_by_rank,
)
from m2msched.core.simulator.state import BOOKING, NONE, Arrivals, Marks, Struct, Structs

SAME_INSTANT = 1 + 1e-15
"""Times within this ratio are one instant, so that 0.1 + 0.2 is not after 0.3."""

# Shifting out the bits that drew an MA's order leaves an independent lot for the server.
_LOT_SHIFT = 2.0**26
# An empty network restarts its clock once that reads so many times the next packet's service.
_SERVICES_A_CLOCK = 2.0**24
# Sums of sizes round, which must not make an exact fit overflow its buffer.
_BUFFER_MARGIN = 1 + 1e-9
# A free slot is fetched from memory so many births before it is used.
_SLOTS_AHEAD = 8
_CACHE_LINE_BYTES = 64


# The loop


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
    flights: Structs,
    settings: Structs,
    parameters: Floats,
    calendar: Structs,
    undecided: Ints,
    pool: Structs,
    free: Ints,
    spare: int,
    departed: Structs,
) -> int:
    """Run the network up to the last of some arrivals.

    Args:
        arrivals: The packets that are born, in order of time. Their sizes include all headers.
        marks: What the statistics will need to know of each.
        lots: A uniform random number for each.
        first_number: How many packets came before them.
        drain: Whether to go on until the network is empty.
        origin: One number, the arrivals' time at the zero of the loop's clock. It is updated.
        calls: The network's one CALL.
        nodes: A NODE for each MA, and last for the server.
        queues: A QUEUE for each node and class.
        flights: A FLIGHT for each MA, or none at all if no link has a delay.
        settings: A SETTING for each entry of each mix.
        parameters: For each of those, a row of ranks and a row of weights.
        calendar: When each MA finishes and each flight lands, as `new_calendar` lays it out.
        undecided: Room to list the MAs that must choose at one instant.
        pool: The PACKETs, with a free slot for each arrival.
        free: A stack of the pool's unused slots.
        spare: The height of that stack.
        departed: Room for a DEPARTURE for every packet, old or new.

    Returns:
        How many packets left the server or were dropped. They are the first of `departed`.
    """
    call = calls[0]
    next_link = calendar[1]  # A view of the root, which follows every rebooking.
    server_index = len(nodes) - 1
    server = nodes[server_index]
    server_queues = queues[server_index]
    taken = 0
    gone = 0
    offset = origin[0]
    born = arrivals.time[0] - offset if len(lots) else math.inf

    while drain or taken < len(lots):
        # Find the next instant.
        now = min(server.finish, next_link.finish)
        if now == math.inf:
            if born == math.inf:
                break
            # The network is empty, so its clock can restart if it has grown coarse.
            fastest = max(server.rate, nodes[arrivals.entry[taken]].rate)
            if born * fastest > _SERVICES_A_CLOCK * (arrivals.size[taken] + 1):
                call.epoch += born
                offset = arrivals.time[taken]
                born = 0.0
        # An arrival's time was rounded before the offset was taken from it.
        rounding = max(offset, 0.0) * (SAME_INSTANT - 1)
        instant_end = now * SAME_INSTANT
        if born <= instant_end + rounding:
            now = born
            instant_end = born * SAME_INSTANT + rounding
        choosing = 0

        # 1. The server's packet leaves.
        if server.finish <= instant_end:
            slot = _release(server, server_queues, pool)
            _record(departed[gone], pool[slot], pool[slot].joined, now)
            gone += 1
            free[spare] = slot
            spare += 1

        # 2. Packets pass from their links to the server.
        while next_link.finish <= instant_end:
            index = next_link.node
            if index >= server_index:
                slot = _land(flights[index - server_index], pool, calendar, index)
            else:
                node = nodes[index]
                _rebook(calendar, index, math.inf)
                choosing = _list_undecided(nodes, index, undecided, choosing)
                if queues[index, node.serving].following:
                    _release_fragment(node, queues[index, node.serving], pool)
                    continue
                slot = _release(node, queues[index], pool)
                if len(flights):
                    _take_off(flights[index], pool, slot, now, calendar, server_index + index)
                    continue
            shifted = pool[slot].lot * _LOT_SHIFT
            pool[slot].lot = shifted - int(shifted)
            if _has_room(server, server_queues, pool[slot].length):
                _admit(call, server, server_queues, pool, slot, now, settings, parameters)
            else:
                _record(departed[gone], pool[slot], now, math.inf)
                gone += 1
                free[spare] = slot
                spare += 1

        # 3. New packets are born.
        while born <= instant_end:
            index = arrivals.entry[taken]
            slot = free[spare - 1]
            packet = pool[slot]
            _prefetch(pool[free[max(spare - _SLOTS_AHEAD, 0)]])
            _create(packet, arrivals, marks, taken)
            packet.number = first_number + taken
            packet.lot = lots[taken]
            packet.born = born
            if _has_room(nodes[index], queues[index], packet.length):
                spare -= 1
                _admit(call, nodes[index], queues[index], pool, slot, now, settings, parameters)
                if index != server_index:
                    choosing = _list_undecided(nodes, index, undecided, choosing)
            else:
                _record(departed[gone], packet, now, math.inf)
                gone += 1
            taken += 1
            born = arrivals.time[taken] - offset if taken < len(lots) else math.inf

        # 4. The nodes choose.
        for place in range(choosing):
            index = undecided[place]
            nodes[index].undecided = False
            if _serve(call, nodes[index], queues[index], pool, now):
                _rebook(calendar, index, nodes[index].finish)
        _serve(call, server, server_queues, pool, now)

    origin[0] = offset
    return gone


@lean_kernel
def _create(packet: Struct, arrivals: Arrivals, marks: Marks, index: int) -> None:
    """Copy an arrival into a slot of the pool."""
    packet.kind = arrivals.kind[index]
    packet.entry = arrivals.entry[index]
    packet.length = arrivals.size[index]
    packet.batch = marks.batch[index]
    packet.phase = marks.phase[index]


@lean_kernel
def _record(departure: Struct, packet: Struct, joined: float, left: float) -> None:
    """Copy a packet out of the pool, so that its slot can be used again."""
    departure.number = packet.number
    departure.kind = packet.kind
    departure.entry = packet.entry
    departure.length = packet.length
    departure.batch = packet.batch
    departure.phase = packet.phase
    departure.born = packet.born
    departure.joined = joined
    departure.left = left


@lean_kernel
def _list_undecided(nodes: Structs, aggregator: int, undecided: Ints, count: int) -> int:
    """List an MA, once, among those that choose at this instant. Return how many are listed."""
    if nodes[aggregator].undecided:
        return count
    nodes[aggregator].undecided = True
    undecided[count] = aggregator
    return count + 1


# The calendar


def new_calendar(entries: int) -> Structs:
    """Make the calendar of so many idle MAs and empty flights.

    It is a tournament tree. The second half of the array has a leaf for each, and entry i holds
    the earlier of entries 2i and 2i + 1. So the root, at 1, is the one that finishes first. On a
    tie it is that with the lowest index.
    """
    leaves = 1 << max(entries - 1, 0).bit_length()
    calendar = np.zeros(2 * leaves, BOOKING)
    calendar["finish"] = math.inf
    return calendar


@lean_kernel
def _rebook(calendar: Structs, entry: int, finish: float) -> None:
    """Give an entry a new finish time, and replay its matches from its leaf up to the root."""
    one = np.uint64(1)  # Unsigned, which spares Numba a test for counting from the end.
    place = np.uint64(len(calendar) // 2 + entry)
    winner = entry
    while True:
        calendar[place].finish = finish
        calendar[place].node = winner
        if place == one:
            break
        sibling = calendar[place ^ one]
        rival_finish = sibling.finish
        rival = sibling.node
        beaten = (rival_finish < finish) | ((rival_finish == finish) & (rival < winner))
        winner += (rival - winner) * beaten  # A branch here would be mispredicted half the time.
        finish = rival_finish if rival_finish < finish else finish
        place = place >> one


# Between a link and the server


@lean_kernel
def _take_off(
    flight: Struct, pool: Structs, slot: int, now: float, calendar: Structs, entry: int
) -> None:
    """Put the packet in `slot` at the back of a flight, which has this `entry` in the calendar."""
    pool[slot].joined = now + flight.delay
    if flight.packets:
        pool[flight.last].behind = slot
    else:
        flight.first = slot
        _rebook(calendar, entry, pool[slot].joined)
    flight.last = slot
    flight.packets += 1


@lean_kernel
def _land(flight: Struct, pool: Structs, calendar: Structs, entry: int) -> int:
    """Take the first packet out of a flight, book the next one's landing, and return the slot."""
    slot = int(flight.first)
    flight.first = pool[slot].behind
    flight.packets -= 1
    _rebook(calendar, entry, pool[flight.first].joined if flight.packets else math.inf)
    return slot


# One node


@lean_kernel
def _has_room(node: Struct, queues: Structs, length: float) -> bool:
    """Tell whether a packet fits in the buffer. If it does, raise the peak backlog to hold it.

    The buffer holds all that waits, which is all but the packet or fragment in service. A packet
    is taken whole or not at all.
    """
    if node.held + length <= node.peak or not (node.packets or _is_cut(node, length)):
        return True
    if node.serving != NONE:
        in_service = queues[node.serving].fragment
    else:
        # The node has yet to choose at this instant, and may take its shortest candidate.
        in_service = node.mtu if _is_cut(node, length) else length
        for kind in range(len(queues)):
            if queues[kind].length:
                in_service = min(in_service, queues[kind].fragment)
    waiting = node.held + length - in_service
    if waiting > node.buffer * _BUFFER_MARGIN:
        return False
    node.peak = max(node.peak, waiting)
    return True


@lean_kernel
def _admit(
    call: Struct,
    node: Struct,
    queues: Structs,
    pool: Structs,
    slot: int,
    now: float,
    settings: Structs,
    parameters: Floats,
) -> None:
    """Let the scheduler stamp the packet in `slot`, and put it at the back of its class's queue."""
    packet = pool[slot]
    packet.joined = now
    packet.work = packet.length / node.rate
    packet.ticket = node.admitted
    if not node.packets:
        _open_busy_period(node, queues, packet, settings, parameters)
    if call.stamp:
        _show(call, node, queues, pool, now)
        call.kind = packet.kind
        call.length = packet.length
        packet.tag = call_stamp(call.stamp, (node.state, call, queues, call.kind, call.length))
        call.kind = NONE

    queue = queues[packet.kind]
    if queue.length:
        pool[queue.last].behind = slot
    else:
        _put_first(node, queue, packet, slot)
    fragments = _count_fragments(node, packet.length) if _is_cut(node, packet.length) else 1
    queue.last = slot
    queue.length += fragments
    queue.packets = queue.length
    node.packets += fragments
    node.newest = packet.kind
    node.admitted += 1
    node.held += packet.length


@lean_kernel
def _open_busy_period(
    node: Struct, queues: Structs, packet: Struct, settings: Structs, parameters: Floats
) -> None:
    """Draw a setting from the node's mix, by the lot of the packet that found the node empty."""
    node.opened = packet.joined
    node.choices = 0
    row = node.mix
    while packet.lot >= settings[row].below:
        row += 1
    if row != node.setting:
        node.setting = row
        node.preemptive = settings[row].preemptive
        for kind in range(len(queues)):
            queues[kind].rank = parameters[row, 0, kind]
            queues[kind].weight = parameters[row, 1, kind]


@lean_kernel
def _release(node: Struct, queues: Structs, pool: Structs) -> int:
    """Take the packet in service, or its last fragment, out of its queue. Return its slot."""
    queue = queues[node.serving]
    slot = int(queue.first)
    _end_service(node, queue)
    if queue.length:
        behind = pool[slot].behind
        _put_first(node, queue, pool[behind], behind)
        _prefetch(pool[pool[queue.first].behind])
    else:
        queue.size = 0.0
        queue.waited = 0.0
        queue.age = 0.0
        queue.ticket = 0
        queue.tag = 0.0
    return slot


@lean_kernel
def _release_fragment(node: Struct, queue: Struct, pool: Structs) -> None:
    """Take the fragment in service out of its queue, where more of its packet follow."""
    _end_service(node, queue)
    queue.following -= 1
    _cut_fragment(node, queue, pool[queue.first])


@lean_kernel
def _end_service(node: Struct, queue: Struct) -> None:
    """Take what was in service off the counts, and leave the node free."""
    queue.length -= 1
    queue.packets = queue.length
    node.packets -= 1
    # An empty node holds exactly nothing, so rounding does not build up over a run.
    node.held = node.held - queue.fragment if node.packets else 0.0
    node.serving = NONE
    node.finish = math.inf


@lean_kernel
def _put_first(node: Struct, queue: Struct, packet: Struct, slot: int) -> None:
    """Make the packet in `slot` the oldest of its queue, which is the one a scheduler sees."""
    queue.first = slot
    queue.fragment = packet.length
    queue.size = packet.length
    queue.ticket = packet.ticket
    queue.tag = packet.tag
    if _is_cut(node, packet.length):
        queue.following = _count_fragments(node, packet.length) - 1
        _cut_fragment(node, queue, packet)


@lean_kernel
def _is_cut(node: Struct, length: float) -> bool:
    """Tell whether a packet of so many bytes, with its headers, needs several fragments."""
    return bool(length * JUST_FITS > node.mtu)


@lean_kernel
def _count_fragments(node: Struct, length: float) -> int:
    """Count the fragments that `Framing.cut` made of a packet. All but the last fill the MTU."""
    mtu: float = node.mtu
    return math.ceil(length * JUST_FITS / mtu)


@lean_kernel
def _cut_fragment(node: Struct, queue: Struct, packet: Struct) -> None:
    """Put first that fragment of a queue's oldest packet which has `queue.following` after it."""
    last = packet.length - (_count_fragments(node, packet.length) - 1) * node.mtu
    if queue.following:
        queue.fragment = node.mtu
        queue.rest = last + (queue.following - 1) * node.mtu
    else:
        queue.fragment = last
        queue.rest = 0.0
    queue.size = queue.fragment
    packet.work = queue.fragment / node.rate


@lean_kernel
def _serve(call: Struct, node: Struct, queues: Structs, pool: Structs, now: float) -> bool:
    """Start on the scheduler's choice, if the node is free to. Tell whether it started a packet.

    A busy node is free to choose if it preempts, and has taken a packet since its last choice. A
    packet that is displaced keeps the work done on it, as in the paper's preemptive resume.
    """
    if not node.packets:
        return False
    if node.serving != NONE and not (node.preemptive and node.admitted > node.considered):
        return False

    if call.pure and node.packets == queues[node.newest].length:
        kind = np.int64(node.newest)  # Only one queue holds packets, so there is nothing to ask.
    elif call.by_rank:
        kind = choose_by_rank(node.state, call, queues)
    else:
        _show(call, node, queues, pool, now)
        kind = call_choose(call.choose, (node.state, call, queues))
        if not (0 <= kind < len(queues) and queues[kind].length):
            call.answer = kind
            raise ChoiceError
    node.choices += 1
    node.considered = node.admitted

    if kind == node.serving:
        return False
    if node.serving != NONE:
        pool[queues[node.serving].first].work = node.finish - now
    node.serving = kind
    node.finish = now + pool[queues[kind].first].work
    return True


@lean_kernel
def _show(call: Struct, node: Struct, queues: Structs, pool: Structs, now: float) -> None:
    """Bring what a scheduler sees up to date. The loop reads none of it back."""
    call.now = call.epoch + now
    call.busy_for = now - node.opened
    call.choices = node.choices
    call.packets = node.packets
    call.rate = node.rate
    call.state = node.state
    if call.timed:
        for kind in range(len(queues)):
            queue = queues[kind]
            if queue.length:
                oldest = pool[queue.first]
                queue.waited = now - oldest.joined
                queue.age = now - oldest.born


# A hint to the processor


def _define_prefetch(_: Any, record: Any) -> tuple[Any, Callable[..., Any]]:
    """Give Numba the signature of `_prefetch` for this type of record, and a way to emit it."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        word = ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], shape)
        start = builder.bitcast(values[0], pointer)
        # A record need not start where a cache line does, so its last byte is fetched too.
        for offset in (*range(0, record.size, _CACHE_LINE_BYTES), record.size - 1):
            byte = builder.gep(start, [word(offset)])
            # The three numbers ask for writing, in every level of the cache, as data.
            builder.call(hint, [byte, word(1), word(3), word(1)])
        return context.get_dummy_value()

    return types.void(record), generate


_prefetch = intrinsic(_define_prefetch)
"""Start to load a record. A backlog of a million packets lies scattered far beyond the cache."""
