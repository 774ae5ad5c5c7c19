"""Seeded random networks of any size."""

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
    """Draw a stable network, and write it into `out` as scenario.toml and aggregators.csv.

    A `contested` network has deadlines near the latencies on offer, so that its optimum mixes
    several orders; in a slack one they are far off. With `spare` the links share a spectrum that
    has this many subcarriers more than stability needs. Without it they have fixed rates.
    """
    classes = whole_number("classes", classes, 1, limits.CLASSES)
    most = min(limits.AGGREGATORS, limits.TABLE_CELLS // (classes + 2))
    aggregators = whole_number("AGGREGATORS", aggregators, 1, most)
    seed = whole_number("seed", seed, 0)
    spare = None if spare is None else whole_number("spare", spare, 0, limits.SUBCARRIERS)
    check_choice("packet_sizes", packet_sizes, PacketSizes)

    random = np.random.default_rng(seed)
    name = f"{'contested' if contested else 'slack'}-{aggregators}x{classes}-seed{seed}"
    with writing("generate", out, SCENARIO_FILES, inputs=[]) as output:
        network = _network(random, (aggregators, classes), spare, SIZE_CV[packet_sizes], name)
        scenario = _with_utilities(random, network, contested)
        if output.folder is not None:
            write_generated(output.folder, scenario)
    return scenario


def _network(
    random: np.random.Generator, shape: tuple[int, int], spare: int | None, cv: float, name: str
) -> Scenario:
    """Traffic and links. All values are rounded, so that the files are short and easy to read."""
    count, width = shape
    size = random.integers(100, 200, width).astype(np.float64)
    arrivals = random.uniform(2, 10, shape)
    rates = gains = subcarriers = None
    if spare is None:
        rates = np.round(arrivals @ size / random.uniform(0.55, 0.8, count))
    else:
        gains = np.round(0.1 + random.exponential(1.0, count), 4)
        # Needs keep clear of whole numbers, so that no link is nearly full on its fewest.
        whole = random.integers(2, 9, count)
        needs = whole + random.uniform(0.1, 0.9, count)
        arrivals *= (needs * _BAND.subcarrier_rates(gains) / (arrivals @ size))[:, None]
        subcarriers = int(whole.sum() + count + spare)
    arrivals.round(3, out=arrivals)
    return make_scenario(
        arrivals,
        size=size,
        size_cv=cv,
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
    """Link rates near the best ones: Kleinrock's rule gives each link slack ∝ √(its need)."""
    if network.spectrum is None:
        return network.links
    need, total = network.offered / network.links, network.spectrum.subcarriers
    root = np.sqrt(need)
    low, high = 0.0, total / root.sum()
    for _ in range(30):
        middle = (low + high) / 2
        shares = np.maximum(network.fewest, need + middle * root)
        low, high = (low, middle) if shares.sum() > total else (middle, high)
    return network.link_rates(shares)


def _with_utilities(random: np.random.Generator, network: Scenario, contested: bool) -> Scenario:
    """Set a, b and β around the latencies of a random mix of the R cyclic orders."""
    classes, totals, width = network.classes, network.totals, len(network.classes)
    queues = Queues.aggregators(network, _likely_rates(network))
    latency = np.zeros(width)
    for shift, share in enumerate(random.dirichlet(np.full(width, 2.0))):
        order = np.roll(np.arange(width), shift).tolist()
        at_server = server_latency(classes, totals, network.server_rate, order, True)
        latency += share * (queues.total(order) + at_server)

    nearest, farthest = (0.95, 1.25) if contested else (5.0, 20.0)
    b = latency * random.uniform(nearest, farthest, width)
    a = random.uniform(5, 10, width) / b
    beta = random.uniform(0.4, 1, width)
    if contested:
        # The cμ rule ranks by price/(λ·s). Where that ties, the mix itself is the optimum.
        balanced = totals * classes.size * (1 + np.exp(a * (b - latency))) / a
        beta = balanced / balanced.max() * random.uniform(0.9, 1, width)
    a, b, beta = (np.array([float(f"{value:.4g}") for value in row]) for row in (a, b, beta))
    return replace(network, classes=replace(classes, a=a, b=b, beta=beta))
