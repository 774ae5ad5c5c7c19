"""Whether a run is long enough for its intervals to hold.

An interval from batches holds once their means are nearly normal. Latency is skewed by what is rare
and large: a long backlog near saturation, a huge packet, or an order that seldom runs and puts the
class last. Each is a part w of the latency that comes with a share γ, and changes every τ seconds.
Their sum has the skew of one part with τ = (Σ γ·w³·τ²)² / (Σ γ·w²·τ)³, and a run must last many.
"""

from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.simulator.memory import Memory
from m2msched.core.simulator.policies import Policy
from m2msched.core.simulator.theory import Orders, ranked_waits

TIME_SCALES_A_RUN = 200
_NEGLIGIBLE = 1e-3
"""A wait that is under this share of the latency cannot spoil an interval."""
_TIMES_AN_ORDER = 10


class Doubts(NamedTuple):
    """What is wrong with a run's length. Rows are the MAs, and last the server."""

    shortfall: Floats
    """For each site and class, how many times longer the run should be; 1 or less is enough."""
    unseen: Floats
    """For each site, the share of bursts that meet an order which the run has hardly tried."""


def _between_large_packets(memory: Memory) -> Floats:
    """Waits follow Σ λ·E[s²], which in T seconds has the relative variance (this time)/T."""
    classes = memory.scenario.classes
    random, cv2 = memory.arrivals * ~classes.timed, classes.cv**2
    second = (classes.size / classes.size.max()) ** 2 * (1 + cv2)
    fourth = second**2 * (1 + 2 * cv2) * (1 + 3 * cv2) / (1 + cv2)
    spread = memory.arrivals @ (fourth - second**2) + random @ second**2
    return np.asarray(spread / np.maximum(memory.arrivals @ second, 1e-150) ** 2)


def _time_scales(memory: Memory, orders: Orders, spare: Floats) -> Floats:
    """For each order and class. A node with one order shields a class from those behind it."""
    node = orders.node
    with np.errstate(divide="ignore", invalid="ignore"):
        own = np.where(spare > 0, orders.sum_ahead(memory.noise[node], level=True), np.inf)
        own = np.fmin(own / spare**2, memory.relaxation[node, np.newaxis])
    alone = (orders.share == 1)[:, np.newaxis]
    relaxation = np.where(alone, own, memory.relaxation[node, np.newaxis])
    return np.asarray(np.minimum(relaxation + _between_large_packets(memory)[node, None], 1e30))


def _with_server(values: Floats) -> Floats:
    """What each site's packets meet: their MA's part and the server's."""
    return np.concatenate([values[:-1] + values[-1], values[-1:]])


def doubts(memory: Memory, policy: Policy, seconds: float, repetitions: int | None) -> Doubts:
    """For a run that counts packets for so many seconds, in so many periods or storms."""
    classes, orders = memory.scenario.classes, Orders.of(policy)
    node, share = orders.node, orders.share[:, np.newaxis]
    wait, spare = ranked_waits(classes, memory.arrivals, memory.rates, orders)
    # Past saturation the formula fails, and only a buffer keeps the wait finite.
    wait = np.where(spare > 0, wait, np.minimum(memory.relaxation[node, np.newaxis], 1e30))
    scale = _time_scales(memory, orders, spare)

    latency = _with_server(orders.by_node(share * wait) + classes.size / memory.rates[:, None])
    sending = np.vstack([memory.arrivals[:-1] > 0, np.full(len(classes), not len(latency) > 1)])
    least = np.where(sending, latency, np.inf).min(axis=0)
    wait = wait * (share * wait > _NEGLIGIBLE * np.vstack([latency[:-1], least])[node])
    second = _with_server(orders.by_node(share * wait**2 * scale))
    third = _with_server(orders.by_node(share * wait**3 * scale**2))
    with np.errstate(divide="ignore", invalid="ignore"):
        needed = TIME_SCALES_A_RUN * np.nan_to_num((third / second) ** 2 / second)
    shortfall = needed / seconds

    unseen = np.zeros(len(memory.rates))
    if repetitions:
        # A burst that swamps a node is one busy period, and so tries one order.
        tries = orders.share * repetitions
        swamped = memory.clearing > 0.1 * memory.clearing.max()
        seldom = swamped[node] & (tries < _TIMES_AN_ORDER) & (orders.share < 0.5)
        unseen = _with_server(orders.by_node(orders.share * seldom))
        lacking = np.where(seldom & (orders.share > _NEGLIGIBLE), _TIMES_AN_ORDER / tries, 0)
        lacking = np.maximum.reduceat(lacking, orders.firsts)
        shortfall = np.maximum(shortfall, np.maximum(lacking, lacking[-1])[:, np.newaxis])
    return Doubts(shortfall * sending, unseen)
