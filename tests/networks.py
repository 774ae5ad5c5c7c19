"""Networks for tests: the known answers, and random ones in which the classes really compete."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
from enumeration import nodes, queue_latency

import m2msched

REFERENCE = Path(__file__).parent / "reference"
CASES = Path(__file__).parent / "cases"
VALUES = json.loads((REFERENCE / "values.json").read_text())


def reference(name):
    return m2msched.load_scenario(REFERENCE / f"{name}.toml")


def with_classes(scenario, **arrays):
    return replace(scenario, classes=replace(scenario.classes, **arrays))


def smart_metering(percent):
    """With this percentage of enhanced meters among MA 2's hundred."""
    scenario = m2msched.load_scenario("smart-metering")
    arrivals = scenario.arrivals.copy()
    arrivals[1, 0] = percent
    return replace(scenario, arrivals=arrivals)


def contested(seed, aggregators=3, classes=3, *, cv=1.0, preemption="always", spare=None, steep=8):
    """Deadlines at the latencies of a random mix, and weights at which all classes nearly tie."""
    random = np.random.default_rng(seed)
    size = random.uniform(50, 200, classes)
    arrivals = random.uniform(0.1, 1, (aggregators, classes) if aggregators else classes) * 100
    offered = arrivals @ size
    links, held = {}, None
    if aggregators and spare is None:
        links = {"rates": offered / random.uniform(0.4, 0.9, aggregators)}
    elif aggregators:
        gains = random.uniform(0.2, 3, aggregators)
        fewest = (offered / (15e3 * np.log2(1 + 10 * gains) / 8)).astype(int) + 1
        links = {"gains": gains, "subcarriers": int(fewest.sum()) + spare}
        links |= {"bandwidth": 15e3, "snr": 10.0}
        held = fewest + spare / aggregators
    scenario = m2msched.make_scenario(
        arrivals,
        size=size,
        server_rate=offered.sum() / random.uniform(0.5, 0.9),
        deadline=1.0,
        size_cv=cv,
        preemption=preemption,
        **links,
    )
    latency = 0.0
    for share in random.dirichlet(np.ones(2 * classes)):
        order = random.permutation(classes)
        for own, rate, weights, disciplines in nodes(scenario, held).values():
            at_node = queue_latency(scenario.classes, own, rate, order, disciplines[0])
            latency = latency + share * weights * at_node
    a = steep / latency
    beta = scenario.totals * size / a * random.uniform(0.8, 1.25, classes)
    return with_classes(scenario, a=a, b=latency, beta=beta / beta.max())


def untimed(record):
    """A result's JSON without the processor times, which no two runs share."""
    if "placement" not in record:
        return record
    placement = [actor | {"processor_time": None} for actor in record["placement"]]
    return record | {"placement": placement, "processor_time": None}


def run_locally(scenario, **options):
    return m2msched.run(scenario, backend="local", **options)
