"""A look-up table's plan as a message, and back."""

from itertools import chain

from m2msched.core.presets import Preset
from m2msched.core.schedule import Share
from m2msched.protocol.messages import Recall
from m2msched.protocol.shares import SUM_TOLERANCE


def recall_of(preset: Preset) -> Recall:
    entries = (*preset.aggregators, *preset.server)
    return Recall(
        preset.subcarriers or (),
        tuple(entry.share for entry in entries),
        tuple(chain.from_iterable(entry.order for entry in entries)),
        tuple(int(entry.preemptive) for entry in preset.server),
    )


def preset_of(recall: Recall, classes: int) -> Preset | None:
    """None unless the message holds two schedules of this many classes."""
    split = len(recall.shares) - len(recall.preemptive)
    if split < 0 or len(recall.orders) != classes * len(recall.shares):
        return None
    orders = [recall.orders[at : at + classes] for at in range(0, len(recall.orders), classes)]
    flags = [False] * split + [bool(flag) for flag in recall.preemptive]
    entries = tuple(map(Share, orders, recall.shares, flags))
    mixes = entries[split:], entries[:split]
    ordered = all(sorted(order) == list(range(classes)) for order in orders)
    whole = all(abs(sum(entry.share for entry in mix) - 1) <= SUM_TOLERANCE for mix in mixes)
    return Preset(recall.subcarriers or None, *mixes) if ordered and whole else None
