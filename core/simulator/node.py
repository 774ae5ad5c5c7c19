"""One node: a FIFO queue for each class, and a link or processor that serves one packet."""

import math

import numpy as np

from m2msched.core.arrays import Floats, lean_kernel
from m2msched.core.simulator.calling import ChoiceError, call_choose, call_stamp
from m2msched.core.simulator.prefetch import prefetch
from m2msched.core.simulator.state import NONE, Struct, Structs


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
