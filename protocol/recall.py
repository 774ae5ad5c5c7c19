"""A look-up table's plan as a message, and back."""

import numpy as np

from m2msched.core.lookup import Preset
from m2msched.core.schedule import Share
from m2msched.protocol.exchanges.proposals import SUM_TOLERANCE
from m2msched.protocol.messages import Recall


def recall_of(preset: Preset) -> Recall:
    entries = (*preset.aggregators, *preset.server)
    return Recall(
        np.array(preset.subcarriers or (), np.int64),
        np.array([entry.share for entry in entries]),
        np.concatenate([entry.order for entry in entries]),
        np.array([entry.preemptive for entry in preset.server], np.int64),
    )


def preset_of(recall: Recall, classes: int) -> Preset | None:
    """None unless the message holds two schedules of this many classes."""
    split = len(recall.shares) - len(recall.preemptive)
    if split < 0 or len(recall.orders) != classes * len(recall.shares):
        return None
    orders = list(map(tuple, recall.orders.reshape(-1, classes).tolist()))
    flags = [False] * split + [bool(flag) for flag in recall.preemptive]
    entries = tuple(map(Share, orders, recall.shares.tolist(), flags))
    mixes = entries[split:], entries[:split]
    ordered = all(sorted(order) == list(range(classes)) for order in orders)
    whole = all(abs(sum(entry.share for entry in mix) - 1) <= SUM_TOLERANCE for mix in mixes)
    subcarriers = tuple(recall.subcarriers.tolist()) or None
    return Preset(subcarriers, *mixes) if ordered and whole else None
