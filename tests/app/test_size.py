"""`size`, against closed forms, exhaustive search and fresh simulations."""

import csv
import json
import math
import re
from dataclasses import replace
from itertools import permutations, product
from pathlib import Path

import numpy as np
import pytest

import m2msched
from m2msched.core.queueing.late import predicted
from m2msched.core.schedule import Schedules, Share
from m2msched.core.simulator.policies import baseline, ordered
from m2msched.core.simulator.runs import replay
from m2msched.core.verdict import MET, deadlines, site_verdicts
from m2msched.results.stored import from_record
from m2msched.sizing.bisection import least
from m2msched.traces.trace import read_trace

CASES = Path(__file__).parents[1] / "cases"
FEW = 320_000


def small_network(seed, classes=3, **more):
    """Three sites on a few subcarriers each, where the order matters."""
    random = np.random.default_rng(seed)
    size = random.uniform(200, 2000, classes)
    options = {
        "size": size,
        "size_cv": random.choice([0, 0.5, 1], classes),
        "deadline": random.uniform(1, 4, classes),
        "on_time": random.choice([0.9, 0.98], classes),
        "server_rate": 1e7,
        "gains": random.uniform(0.3, 2, 3),
        "subcarriers": 12,
        "bandwidth": 15e3,
        "snr": 1.0,
        "preemption": ("always", "never")[seed % 2],
    } | more
    if "devices" in more:
        return m2msched.make_scenario(**options, feasible=False)
    arrivals = random.uniform(200, 1000, (3, classes)) / size
    return m2msched.make_scenario(arrivals, **options, feasible=False)


def met_by_formulas(scenario, counts, order):
    server = Share(order, 1.0, scenario.preemption != "never")
    schedules = Schedules.shared((server,), (Share(order, 1.0),), len(counts))
    figures = predicted(scenario, scenario.link_rates(np.array(counts)), schedules)
    return site_verdicts(scenario.classes, figures).max() <= MET


def fewest_of_all(scenario, policies, passes):
    """Tries every allocation, in order of its total."""
    spares = sorted(product(range(8), repeat=3), key=sum)
    allocations = (scenario.fewest + spare for spare in spares)
    return next(int(n.sum()) for n in allocations if any(passes(n, p) for p in policies))


def order_of(name, scenario):
    return tuple(map(scenario.classes.names.index, name.removeprefix("order:").split(",")))


@pytest.mark.parametrize(
    "seed", [1, 2, *(pytest.param(n, marks=pytest.mark.soak) for n in (3, 4, 5))]
)
def test_the_best_order_is_that_of_exhaustive_search(seed):
    scenario = small_network(seed)
    orders = list(permutations(range(3)))
    expected = fewest_of_all(scenario, orders, lambda n, o: met_by_formulas(scenario, n, o))
    sized = m2msched.size(scenario, packets=FEW)
    by_orders = [t for t in sized.tried if t["confirmed"] and t["policy"] != "edf"]
    assert expected > scenario.fewest.sum()
    assert min(tried["amount"] for tried in by_orders) == expected >= sized.amount


@pytest.mark.parametrize("seed", range(3))
def test_on_a_trace_it_equals_exhaustive_search_with_edf_too(seed, tmp_path):
    scenario, random = small_network(seed), np.random.default_rng(seed)
    rows = zip(np.sort(random.uniform(0, 40, 240)), *random.integers(0, 3, (2, 240)), strict=True)
    lines = (f"{t},{scenario.classes.names[i]},{scenario.aggregators[k]}\n" for t, i, k in rows)
    (path := tmp_path / "trace.csv").write_text("time,class,aggregator\n" + "".join(lines))
    trace, due = read_trace(path, scenario).arrivals, deadlines(scenario.classes)

    def passes(counts, policy):
        _, left = replay(scenario, scenario.link_rates(counts), policy, trace, 0)
        cell = 3 * trace.entry + trace.kind
        on_time = np.bincount(cell, left - trace.time <= due[trace.kind]) / np.bincount(cell)
        return (on_time.reshape(3, 3) >= scenario.classes.on_time).all()

    policies = [ordered(order, scenario) for order in permutations(range(3))]
    expected = fewest_of_all(scenario, [*policies, baseline("edf", scenario)], passes)
    sized = m2msched.size(scenario, trace=path)
    assert sized.amount == expected > scenario.fewest.sum()
    assert (sized.conditions[0]["basis"], sized.measured) == ("replay", [])
    assert sized.trace["packets"] == 240


def mm1(**more):
    """Its latency is exponential, with the rate μ − λ."""
    options = {"size": 100, "server_rate": 1000, "deadline": 2, "on_time": 0.99} | more
    return m2msched.make_scenario(devices=[300], every=100, **options, feasible=False)


def test_the_least_server_is_that_of_the_closed_form_to_three_digits():
    sized = m2msched.size(mm1(server_rate=10), policy="fcfs", packets=FEW)
    assert 8 * sized.server_rate == 10 * math.ceil(80 * (3 + math.log(100) / 2)) == 4250
    assert sized.scenario.server_rate == sized.amount
    assert [(e["amount"], e["outcome"]) for e in sized.one_step_less] == [(4240 / 8, "missed")]


@pytest.mark.parametrize(("rate", "factor", "more"), [(1000, 2.56, 468), (400, 0.566, -131)])
def test_the_most_devices_are_those_of_the_closed_form(rate, factor, more):
    sized = m2msched.size(mm1(server_rate=rate), "devices", packets=FEW)
    limit = 100 * (rate / 100 - math.log(100) / 2)
    assert 300 + more <= limit < 300 + more + 3
    assert (sized.amount, sized.more_devices) == (factor, {"c1": more})
    assert sized.scenario.totals == pytest.approx([(300 + more) / 100])


def test_aligned_devices_need_a_far_faster_server_than_random_ones():
    """Thirty at once take 15.5 services on average, which must fit in 10 s."""
    options = {"size": 100, "size_cv": 0, "server_rate": 100, "deadline": 10, "every": 100}
    scenario = m2msched.make_scenario(devices=[30], timing="aligned", **options)
    sized = m2msched.size(scenario, packets=50_000)
    assert 155 <= sized.amount <= 155 * 1.02
    assert sized.conditions[0]["basis"] == "simulation"
    assert m2msched.size(scenario, "devices", packets=50_000).devices == {"c1": 19}


@pytest.mark.parametrize("sized_for", ["server", "devices"])
def test_a_spectrum_is_shared_out_anew_for_the_other_questions(sized_for):
    scenario = small_network(1, 2, server_rate=1e6)
    sized = m2msched.size(scenario, sized_for, policy="order:c1,c2", packets=2000)
    assert sum(sized.subcarriers.values()) == 12
    assert met_by_formulas(sized.scenario, list(sized.subcarriers.values()), (0, 1))
    less = sized.one_step_less[0]["amount"]
    assert less == pytest.approx(sized.amount, rel=0.02)
    beyond = replace(scenario, server_rate=less)
    if sized_for == "devices":
        beyond = replace(scenario, arrivals=scenario.arrivals * less)
    splits = (
        n for n in product(range(1, 11), repeat=3) if sum(n) == 12 and all(n >= beyond.fewest)
    )
    assert not any(met_by_formulas(beyond, counts, (0, 1)) for counts in splits)


def test_the_valley_needs_44_subcarriers_for_99_percent(cli, tmp_path):
    valley = m2msched.load_scenario(CASES / "valley")
    valley = replace(valley, classes=replace(valley.classes, on_time=np.full(4, 0.99)))
    listed = "order:alarm,ondemand,read,fwlog"
    sized = m2msched.size(valley, policy=listed, packets=FEW, out=tmp_path)
    assert (sized.amount, sized.given, set(sized.verdict.values())) == (44, 27, {"met"})
    assert sized.conditions[0]["basis"] == "formulas"
    assert len(sized.one_step_less) == 25
    assert sized.one_step_less[0]["class_name"] == "alarm"
    with (tmp_path / "sites.csv").open() as file:
        assert {
            r["aggregator"]: int(r["subcarriers"]) for r in csv.DictReader(file)
        } == sized.subcarriers
    record = json.loads((tmp_path / "result.json").read_bytes())
    assert from_record(m2msched.Sizing, record, "").to_dict() == record


def test_simulate_runs_the_answers_policy_and_subcarriers(cli, tmp_path):
    town = CASES / "town" / "aligned.toml"
    done = cli("size", town, "--policy", "edf", "--packets", 3e5, "--out", tmp_path)
    assert "meets its deadline in normal traffic" in done.stdout
    sized = json.loads((tmp_path / "result.json").read_bytes())
    assert sized["amount"] in (48, 49)
    again = m2msched.simulate(town, schedule=tmp_path, packets=300_000, seed=7)
    assert (again.policy, again.subcarriers) == ("edf", sized["subcarriers"])
    assert "missed" not in again.verdict.values()


def test_the_answer_itself_serves_as_a_plan_though_its_policy_has_no_orders():
    sized = m2msched.size(small_network(1), policy="edf", packets=20_000)
    again = m2msched.simulate(sized.scenario, schedule=sized, packets=1000)
    assert (again.policy, again.subcarriers) == ("edf", sized.subcarriers)


def test_a_users_own_policy_is_sized_and_recorded():
    example = Path(__file__).parents[2] / "examples" / "shortest_first.py"
    sized = m2msched.size(small_network(1), policy=f"{example}:policy", packets=FEW)
    assert sized.found
    assert (sized.code["name"], sized.schedules, sized.proven) == ("policy", None, [])


def test_a_server_that_alone_makes_a_class_late_is_named():
    scenario = small_network(1)
    scenario = replace(scenario, server_rate=1.02 * scenario.offered.sum())
    sized = m2msched.size(scenario, packets=FEW)
    assert (sized.found, sized.amount, sized.subcarriers) == (False, None, None)
    assert "The bottleneck is server" in sized.answer
    assert "--" not in sized.answer
    assert "`size --for server`" in sized.caveats[0]


def test_a_link_that_no_server_can_make_up_for_is_named(cli, tmp_path):
    done = cli("size", CASES / "slow-site", "--packets", FEW, "--out", tmp_path)
    assert done.status == 3
    assert "No server is fast enough" in done.stdout
    assert "The bottleneck is Ridge" in done.stdout
    with pytest.raises(m2msched.InputError, match="holds no plan"):
        m2msched.simulate(CASES / "slow-site", schedule=tmp_path)


def test_what_no_simulation_can_show_is_left_to_the_bound():
    sized = m2msched.size(mm1(on_time=1 - 1e-7, timing="periodic"), packets=20_000)
    assert sized.conditions[0]["basis"] == "bound"
    # Even a packet that never waits is late if it is longer than two seconds' worth.
    assert math.exp(-2 * sized.amount / 100) < 1e-7


def test_what_neither_the_bound_nor_packets_can_show_is_not_claimed():
    sized = m2msched.size(mm1(on_time=1 - 1e-7, server_buffer=1e6), packets=20_000)
    assert (sized.found, sized.amount, sized.proven) == (False, None, [])
    assert sized.verdict == {"c1": "unsure"}
    assert "More `--packets`" in sized.caveats[0]
    with pytest.raises(m2msched.InputError, match="class 'c1', on_time: no formula or simul"):
        m2msched.size(mm1(on_time=1))


def test_the_site_that_cannot_be_judged_is_named_and_not_one_that_more_room_would_mend():
    scenario = small_network(1, 1, on_time=0.999, server_buffer=1e9)
    scenario = replace(scenario, arrivals=scenario.arrivals * [[1e-4], [1], [1]])
    sized = m2msched.size(scenario, policy="edf", packets=3000)
    assert not sized.found
    assert re.search(r"Even with \d+ subcarriers at (ma.), class c1 is unsure at \1", sized.answer)


@pytest.mark.parametrize("sized_for", ["server", "devices"])
def test_a_class_that_the_short_runs_never_saw_still_decides_the_answer(sized_for):
    """Its one packet in a million must be served in a second, which takes 1,000 B/s or more."""
    options = {"size": [1, 1000], "size_cv": 0, "deadline": [100, 1], "server_rate": 500}
    scenario = m2msched.make_scenario([1, 1e-6], **options)
    sized = m2msched.size(scenario, sized_for, policy="edf", packets=FEW)
    if sized_for == "server":
        assert sized.found
        assert 1000 <= sized.amount <= 1100
    else:
        assert sized.answer.startswith("No cut in devices suffices")


def test_a_mean_with_dropped_packets_is_answered_with_on_time_and_not_with_more_packets():
    sized = m2msched.size(mm1(on_time=None, server_buffer=0), packets=20_000)
    assert (sized.found, sized.answer.endswith("Give the class an on_time.")) == (False, True)


@pytest.mark.soak
def test_the_outage_gets_no_subcarrier_that_its_worst_moment_does_not_need():
    sized = m2msched.size("power-outage")
    assert sized.subcarriers == {"centre": 5, "suburb": 5, "village": 4}
    assert {(e["class_name"], e["outcome"]) for e in sized.one_step_less} == {("alarm", "missed")}


def test_with_many_classes_it_finds_the_order_by_swaps():
    """The listed order is by deadline, but the last class is the only one with a strict target."""
    on_time, deadline = [0.5] * 6 + [0.9999], np.linspace(1, 1.06, 7)
    scenario = m2msched.make_scenario(
        [1] * 7, size=1, server_rate=99, deadline=deadline, on_time=on_time
    )
    sized = m2msched.size(scenario, packets=2000)
    assert sized.policy.startswith("order:c7,")
    assert any("too many orders" in caveat for caveat in sized.caveats)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"for_": "subcarriers"}, r"no \[spectrum\]"),
        ({"for_": "sever"}, "--for: 'sever' is unknown"),
        ({"for_": "devices", "trace": "x.csv"}, "does not say what more devices"),
        ({"trace": "x.csv", "packets": 5}, "replayed whole"),
        ({"columns": {"time": "t"}}, "Add --trace"),
        ({"packets": 0}, "--packets"),
        ({"policy": "order:c9"}, "no class is named"),
    ],
)
def test_bad_options_are_refused_by_name(options, words):
    with pytest.raises(m2msched.InputError, match=words):
        m2msched.size(mm1(), **options)


def test_an_overload_of_what_is_not_being_sized_is_refused():
    with pytest.raises(m2msched.InfeasibleError, match="server: overloaded"):
        m2msched.size(small_network(1, server_rate=10))
    with pytest.raises(m2msched.InfeasibleError, match="subcarriers are too few"):
        m2msched.size(small_network(1, subcarriers=2), "server")


def test_the_search_finds_every_threshold_from_every_start():
    floor, ceiling = np.array([2, 1]), np.array([9, 1])
    for needed, start, below in product(range(12), range(12), (math.inf, 6)):
        found = least(
            lambda at, _, n=needed: (at >= [n, 0], 1), np.full(2, start), floor, ceiling, below
        )
        expected = [max(needed, 2), 1] if needed <= 9 and max(needed, 2) + 1 < below else None
        assert (None if found is None else found.tolist()) == expected


@pytest.mark.soak
@pytest.mark.parametrize(("name", "most"), [("random", 16), ("storm", 23), ("aligned", 49)])
def test_the_town_needs_no_more_than_is_known_to_suffice(name, most):
    sized = m2msched.size(CASES / "town" / f"{name}.toml")
    assert sized.found
    assert most - 1 <= sized.amount <= most


@pytest.mark.soak
def test_at_most_one_plan_in_twenty_fails_a_fresh_and_longer_simulation():
    """A plan fails if any site's late share is past its limit."""

    def fails(sized, packets, seed):
        again = m2msched.simulate(sized.scenario, schedule=sized, packets=packets, seed=seed)
        late = np.array(list(again.sites["late"].values())).T
        return "missed" in again.verdict.values() or np.any(
            late > 1 - sized.scenario.classes.on_time
        )

    failures = []
    for seed in range(72):
        more = {}
        if seed % 4 >= 2:
            more = {"devices": np.full((3, 2), 20), "every": 30, "timing": ["random", "periodic"]}
        scenario = small_network(seed, 2, **more)
        sized_for = "server" if seed % 8 == 7 else ("subcarriers", "devices")[seed % 3 > 0]
        sized = m2msched.size(scenario, sized_for, packets=200_000, seed=seed)
        if not sized.found:
            continue
        failed = fails(sized, 3_000_000, seed + 99)
        # The formulas can put a plan within 1% of its limit, which is less than that run's noise.
        if failed and sized.conditions[0]["basis"] == "formulas":
            failed = fails(sized, 60_000_000, seed + 999)
        failures.append(failed)
    assert len(failures) >= 60
    assert np.mean(failures) <= 0.05
