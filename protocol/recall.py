"""A look-up table's plan as a Recall message, for the AS, and back again, for the MAs."""

import numpy as np

from m2msched.core.lookup import Preset
from m2msched.core.schedule import Share
from m2msched.protocol.exchanges.proposals import SUM_TOLERANCE
from m2msched.protocol.messages import Recall


def recall_of(preset: Preset) -> Recall:
    """Flatten a plan into a message. With fixed links it has no subcarriers."""
    entries = (*preset.aggregators, *preset.server)
    return Recall(
        subcarriers=np.array(preset.subcarriers or (), np.int64),
        shares=np.array([entry.share for entry in entries]),
        orders=np.concatenate([entry.order for entry in entries]),
        preemptive=np.array([entry.preemptive for entry in preset.server], np.int64),
    )


def preset_of(recall: Recall, classes: int) -> Preset | None:
    """Rebuild a plan. Return None unless the message holds two schedules of this many classes."""
    # The MAs' entries come first, and only the AS's have a `preemptive` flag.
    split = len(recall.shares) - len(recall.preemptive)
    if split < 0 or len(recall.orders) != classes * len(recall.shares):
        return None
    orders = [tuple(order) for order in recall.orders.reshape(-1, classes).tolist()]
    if any(sorted(order) != list(range(classes)) for order in orders):
        return None

    preemptive = [False] * split + [bool(flag) for flag in recall.preemptive]
    entries = tuple(map(Share, orders, recall.shares.tolist(), preemptive))
    at_aggregators = entries[:split]
    at_server = entries[split:]
    for mix in (at_aggregators, at_server):
        if abs(sum(entry.share for entry in mix) - 1) > SUM_TOLERANCE:
            return None
    subcarriers = tuple(recall.subcarriers.tolist()) or None
    return Preset(subcarriers, server=at_server, aggregators=at_aggregators)
