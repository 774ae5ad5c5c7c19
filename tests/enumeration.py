"""The model written out plainly, over all R! orders. It shares no code with the solvers."""

from itertools import combinations, permutations

import numpy as np


def queue_latency(classes, arrivals, rate, order, preemptive):
    service = classes.size / rate
    load = arrivals * service
    residual = load * service * (1 + classes.cv**2) / 2
    latency = np.zeros(len(order))
    for place, i in enumerate(order):
        ahead = list(order[:place])
        u = 1 - load[ahead].sum()
        v = u - load[i]
        if preemptive:
            latency[i] = service[i] / u + (residual[ahead].sum() + residual[i]) / (u * v)
        else:
            latency[i] = service[i] + residual.sum() / (u * v)
    return latency


def nodes(scenario, subcarriers=None):
    """{name: (arrivals, rate, weights, disciplines)}."""
    totals = scenario.arrivals.sum(axis=0) if scenario.aggregators else scenario.server_arrivals
    rates = scenario.rates
    if spectrum := scenario.spectrum:
        bits = spectrum.bandwidth * np.log2(1 + scenario.gains * spectrum.snr)
        rates = np.array(subcarriers) * bits / 8
    disciplines = {"always": [True], "never": [False], "either": [True, False]}[scenario.preemption]
    found = {"server": (totals, scenario.server_rate, 1.0 * (totals > 0), disciplines)}
    for k, name in enumerate(scenario.aggregators):
        own = scenario.arrivals[k]
        found[name] = own, rates[k], own / np.where(totals > 0, totals, 1), [False]
    return found


def tables(scenario, subcarriers=None):
    """For each node, the weighted latencies of all that it can do, a row each."""
    orders = list(permutations(range(len(scenario.classes))))
    return [
        np.array(
            [
                weights * queue_latency(scenario.classes, arrivals, rate, order, preemptive)
                for preemptive in disciplines
                for order in orders
            ]
        )
        for arrivals, rate, weights, disciplines in nodes(scenario, subcarriers).values()
    ]


def log_value(scenario, latency):
    c = scenario.classes
    by_class = np.logaddexp(0, -c.a * c.b) - np.logaddexp(0, c.a * (latency - c.b))
    return float((c.beta * by_class)[scenario.totals > 0].sum())


def counts_of(result):
    return result.subcarriers and list(result.subcarriers.values())


def listed_latency(result):
    """The latencies of the schedules that a result lists, by name."""
    scenario, total, seen = result.scenario, 0.0, []
    network = nodes(scenario, counts_of(result))
    for schedule in result.schedules:
        assert abs(sum(entry["share"] for entry in schedule["mix"]) - 1) < 1e-12
        for name in schedule["nodes"]:
            seen.append(name)
            arrivals, rate, weights, disciplines = network[name]
            for entry in schedule["mix"]:
                assert entry["share"] > 0
                assert entry["preemptive"] in disciplines
                order = [scenario.classes.names.index(c) for c in entry["order"]]
                own = queue_latency(scenario.classes, arrivals, rate, order, entry["preemptive"])
                total = total + entry["share"] * weights * own
    assert sorted(seen) == sorted(network)
    return total


def certified_range(result):
    """Bounds on the best log V on a result's subcarriers: its own, and its tangent's best."""
    scenario, latency = result.scenario, listed_latency(result)
    c = scenario.classes
    price = c.beta * c.a * np.exp(-np.logaddexp(0, c.a * (c.b - latency)))
    cheapest = sum((table @ price).min() for table in tables(scenario, counts_of(result)))
    value = log_value(scenario, latency)
    return value, value + price @ latency - cheapest


def all_allocations(fewest, spare):
    """Stars and bars."""
    slots = spare + len(fewest) - 1
    for bars in combinations(range(slots), len(fewest) - 1):
        yield np.array(fewest) + np.diff([-1, *bars, slots]) - 1


def cvxpy_problem(scenario, node_tables):
    """The paper's centralized problem, over every node's shares."""
    import cvxpy as cp

    c, counted = scenario.classes, scenario.totals > 0
    latency, constraints = 0, []
    for group in (node_tables[:1], node_tables[1:]):
        if group:
            shares = cp.Variable((len(group), len(group[0])), nonneg=True)
            latency += np.vstack(group).T @ cp.vec(shares, order="C")
            constraints.append(cp.sum(shares, axis=1) == 1)
    by_class = np.logaddexp(0, -c.a * c.b) - cp.logistic(cp.multiply(c.a, latency - c.b))
    return cp.Problem(cp.Maximize((c.beta * counted) @ by_class), constraints)


def cvxpy_optimum(scenario, subcarriers=None):
    return cvxpy_problem(scenario, tables(scenario, subcarriers)).solve(solver="CLARABEL")
