"""`generate`: seeded random networks of any size, for tests and benchmarks.

A network is drawn in two steps. The first gives it traffic and links, at loads that keep every
queue stable. The second fits the utilities to the latencies that this network can offer. Utilities
drawn blindly would be nearly 0 or nearly 1 under every schedule, which leaves nothing to optimise.

Published figures name only a seed, so the order of the random draws must never change.
"""

import os
from dataclasses import replace

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.choices import PacketSizes
from m2msched.core.queueing.latency import Queues, server_latency
from m2msched.core.scenario import Scenario, Spectrum
from m2msched.scenarios.arrays import make_scenario
from m2msched.scenarios.shorthands import SIZE_CV
from m2msched.scenarios.writer import SCENARIO_FILES, write_generated
from m2msched.storage.outputs import writing
from m2msched.text import limits
from m2msched.text.options import check_choice, whole_number

_SERVER_LOAD = 0.7
_BAND = Spectrum(subcarriers=1, bandwidth=15e3, snr=10.0)
"""The spectrum of every network that has one, but for its count of subcarriers."""
_BISECTIONS = 30


def generate(
    aggregators: int,
    *,
    classes: int = 4,
    seed: int = 0,
    contested: bool = True,
    spare: int | None = None,
    packet_sizes: PacketSizes = "exponential",
    out: str | os.PathLike[str] | None = None,
) -> Scenario:
    """Draw a random network in which every queue can be stable.

    Args:
        aggregators: How many aggregators it has.
        classes: How many classes of packets it has.
        seed: The same seed, with the same other arguments, gives the same network.
        contested: Whether the deadlines are near the latencies on offer, so that the optimum mixes
            several priority orders. Otherwise the network is slack, and they are far off.
        spare: With a number, the links share a spectrum that has this many subcarriers more than
            stability needs. By default they have fixed rates.
        packet_sizes: Whether sizes are "exponential" or "constant".
        out: A folder into which to write the network, as scenario.toml and aggregators.csv.

    Returns:
        The scenario, which the files hold exactly.

    Raises:
        InputError: An argument is out of range, or `out` cannot be written.
    """
    classes = whole_number("classes", classes, 1, limits.CLASSES)
    # Its table must be readable again, with a column for the name, the link and each class.
    most = min(limits.AGGREGATORS, limits.TABLE_CELLS // (classes + 2))
    aggregators = whole_number("AGGREGATORS", aggregators, 1, most)
    seed = whole_number("seed", seed, 0)
    spare = None if spare is None else whole_number("spare", spare, 0, limits.SUBCARRIERS)
    check_choice("packet_sizes", packet_sizes, PacketSizes)

    random = np.random.default_rng(seed)
    name = f"{'contested' if contested else 'slack'}-{aggregators}x{classes}-seed{seed}"
    with writing("generate", out, SCENARIO_FILES, inputs=[]) as output:
        network = _draw_network(
            random, aggregators, classes, spare=spare, size_cv=SIZE_CV[packet_sizes], name=name
        )
        scenario = _with_utilities(random, network, contested=contested)
        if output.folder is not None:
            write_generated(output.folder, scenario)
    return scenario


def _draw_network(
    random: np.random.Generator,
    aggregators: int,
    classes: int,
    *,
    spare: int | None,
    size_cv: float,
    name: str,
) -> Scenario:
    """Draw the traffic and the links. The utilities are only stand-ins.

    All values are rounded, so that the files are short and easy to read.
    """
    size = random.integers(100, 200, classes).astype(np.float64)
    arrivals = random.uniform(2, 10, (aggregators, classes))
    offered = arrivals @ size
    rates = gains = subcarriers = None
    if spare is None:
        loads = random.uniform(0.55, 0.8, aggregators)
        rates = np.round(offered / loads)
    else:
        # Rayleigh fading makes |h|² exponential. The floor keeps every link alive.
        gains = np.round(0.1 + random.exponential(1.0, aggregators), 4)
        # Each MA's traffic is scaled to fill a drawn number of subcarriers. These needs keep clear
        # of whole numbers, so that no link is nearly full on its fewest, which is one more.
        filled = random.integers(2, 9, aggregators)
        needs = filled + random.uniform(0.1, 0.9, aggregators)
        arrivals *= (needs * _BAND.subcarrier_rates(gains) / offered)[:, None]
        subcarriers = int(filled.sum() + aggregators + spare)
    arrivals.round(3, out=arrivals)
    return make_scenario(
        arrivals,
        size=size,
        size_cv=size_cv,
        deadline=1.0,
        server_rate=round(arrivals.sum(axis=0) @ size / _SERVER_LOAD),
        rates=rates,
        gains=gains,
        subcarriers=subcarriers,
        bandwidth=None if spare is None else _BAND.bandwidth,
        snr=_BAND.snr,
        name=name,
    )


def _likely_rates(network: Scenario) -> Floats:
    """Estimate the link rates of the best allocation, without solving for it.

    Kleinrock's square-root rule gives each link its need, and slack in proportion to √need. The
    factor that uses up the spectrum is found by bisection.
    """
    if network.spectrum is None:
        return network.links
    total = network.spectrum.subcarriers
    need = network.offered / network.links
    root = np.sqrt(need)
    low = 0.0
    high = total / root.sum()
    for _ in range(_BISECTIONS):
        factor = (low + high) / 2
        shares = np.maximum(network.fewest, need + factor * root)
        if shares.sum() > total:
            high = factor
        else:
            low = factor
    return network.link_rates(shares)


def _mixed_latency(random: np.random.Generator, network: Scenario) -> Floats:
    """Give each class's mean latency under a random mix of the R cyclic priority orders."""
    classes = network.classes
    queues = Queues.aggregators(network, _likely_rates(network))
    shares = random.dirichlet(np.full(len(classes), 2.0))
    latency = np.zeros(len(classes))
    for shift, share in enumerate(shares):
        order = np.roll(np.arange(len(classes)), shift).tolist()
        at_server = server_latency(
            classes, network.totals, network.server_rate, order, preemptive=True
        )
        latency += share * (queues.total(order) + at_server)
    return latency


def _with_utilities(random: np.random.Generator, network: Scenario, *, contested: bool) -> Scenario:
    """Draw each class's a, b and β around latencies that the network can offer."""
    classes = network.classes
    latency = _mixed_latency(random, network)
    nearest, farthest = (0.95, 1.25) if contested else (5.0, 20.0)
    b = latency * random.uniform(nearest, farthest, len(classes))
    a = random.uniform(5, 10, len(classes)) / b
    beta = random.uniform(0.4, 1, len(classes))
    if contested:
        # The cμ rule ranks classes by price/(λ·s), where a class's price is the slope of its
        # β·log U. These weights make all ranks tie, so that the mix itself is nearly the optimum.
        balanced = network.totals * classes.size * (1 + np.exp(a * (b - latency))) / a
        beta = balanced / balanced.max() * random.uniform(0.9, 1, len(classes))
    fitted = replace(classes, a=_four_digits(a), b=_four_digits(b), beta=_four_digits(beta))
    return replace(network, classes=fitted)


def _four_digits(values: Floats) -> Floats:
    """Round to four significant digits."""
    return np.array([float(f"{value:.4g}") for value in values])
