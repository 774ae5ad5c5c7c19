"""One node: a FIFO queue for each class, and a link or processor that serves one packet."""

import math

from m2msched.core.arrays import Floats, lean_kernel
from m2msched.core.simulator.schedulers import choose, stamp
from m2msched.core.simulator.state import NONE, Struct, Structs


@lean_kernel
def _open_busy_period(
    node: Struct, queues: Structs, lot: float, settings: Structs, weights: Floats
) -> None:
    """Draw a setting from the node's mix, and have the scheduler start afresh."""
    row = node.mix
    while lot >= settings[row].below:
        row += 1
    node.preemptive = settings[row].preemptive
    node.turn, node.virtual_time, node.updated = 0, 0.0, 0.0
    for kind in range(len(queues)):
        queues[kind].weight, queues[kind].credit = weights[row, kind], 0.0


@lean_kernel
def has_room(node: Struct, queues: Structs, pool: Structs, length: float) -> bool:
    """Whether a packet fits in the buffer. If it does, the node's peak backlog allows for it."""
    if node.held + length <= node.peak or not node.packets:
        return True
    if node.serving != NONE:
        in_service = pool[queues[node.serving].first].length
    else:
        # The node has yet to choose at this instant, and may take its shortest candidate.
        in_service = math.inf
        for kind in range(len(queues)):
            if queues[kind].packets:
                in_service = min(in_service, pool[queues[kind].first].length)
    waiting = node.held + length - in_service
    if waiting > node.buffer * (1 + 1e-9):  # Sums of sizes round.
        return False
    node.peak = max(node.peak, waiting)
    return True


@lean_kernel
def admit(
    node: Struct,
    queues: Structs,
    pool: Structs,
    slot: int,
    now: float,
    settings: Structs,
    weights: Floats,
) -> None:
    """Put a packet at the back of its class's queue."""
    packet = pool[slot]
    if not node.packets:
        _open_busy_period(node, queues, packet.lot, settings, weights)
    packet.joined, packet.work = now, packet.length / node.rate
    packet.tag = stamp(node, queues, packet)
    queue = queues[packet.kind]
    if queue.packets:
        pool[queue.last].behind = slot
    else:
        queue.first, queue.tag = slot, packet.tag
    queue.last = slot
    queue.packets += 1
    node.packets += 1
    node.held += packet.length


@lean_kernel
def release(node: Struct, queues: Structs, pool: Structs) -> int:
    """Let the packet in service go, and return its slot."""
    queue = queues[node.serving]
    slot = int(queue.first)
    queue.packets -= 1
    if queue.packets:
        queue.first = pool[slot].behind
        queue.tag = pool[queue.first].tag
    else:
        queue.tag = math.inf
    node.packets -= 1
    node.held = node.held - pool[slot].length if node.packets else 0.0
    node.serving, node.finish = NONE, math.inf
    return slot


@lean_kernel
def serve(node: Struct, queues: Structs, pool: Structs, now: float) -> bool:
    """Start on the scheduler's choice, if the node is free to, and tell whether it did.

    A packet that is displaced keeps the work done on it.
    """
    if not node.packets or (node.serving != NONE and not node.preemptive):
        return False
    kind = choose(node, queues)
    if kind == node.serving:
        return False
    if node.serving != NONE:
        pool[queues[node.serving].first].work = node.finish - now
    node.serving, node.finish = kind, now + pool[queues[kind].first].work
    return True
