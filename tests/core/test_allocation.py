import numpy as np
import pytest
from enumeration import all_allocations, certified_range, counts_of
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import VALUES, contested, reference, smart_metering
from scipy.optimize import minimize_scalar

import m2msched
from m2msched.core.allocation.auction import Auction, cheapest_allocation
from m2msched.core.allocation.greedy import algorithm_2
from m2msched.core.conditions import Conditions

METERING = VALUES["smart-metering, exponential sizes, by the percentage of enhanced meters at MA 2"]


def on_fixed_links(scenario, subcarriers):
    c = scenario.classes
    return m2msched.make_scenario(
        scenario.arrivals,
        size=c.size,
        size_cv=c.cv,
        a=c.a,
        b=c.b,
        beta=c.beta,
        server_rate=scenario.server_rate,
        preemption=scenario.preemption,
        rates=scenario.links * subcarriers,
    )


def best_by_enumeration(scenario):
    allocations = all_allocations(scenario.fewest, scenario.spare)
    ranges = [certified_range(m2msched.solve(on_fixed_links(scenario, n))) for n in allocations]
    low, high = np.max(ranges, axis=0)
    assert high - low <= 1e-7
    return low


@pytest.mark.parametrize(
    ("scenario", "known"),
    [(smart_metering(int(percent)), known) for percent, known in METERING.items()]
    + [(reference("greedy-loses"), VALUES["greedy-loses"])],
)
def test_allocations_are_the_known_ones(scenario, known):
    assert scenario.fewest.tolist() == known["fewest"]
    assert [k + 1 for k in algorithm_2(scenario)[1]] == known["greedy"]["grants"]
    for allocation, case in (("greedy", "greedy"), ("exact", "best"), ("priced", "best")):
        result = m2msched.solve(scenario, allocation=allocation)
        assert counts_of(result) == known[case]["subcarriers"]
        assert result.log_utility == pytest.approx(known[case]["log_utility"], abs=1e-8)
    assert m2msched.solve(scenario, allocation="relaxed").log_utility > known["best"]["log_utility"]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.builds(
        contested,
        st.integers(0, 2**32),
        st.integers(1, 4),
        st.integers(1, 3),
        cv=st.sampled_from([0.0, 1.0]),
        preemption=st.sampled_from(["always", "either"]),
        spare=st.integers(0, 4),
        steep=st.sampled_from([2, 8, 100]),
    )
)
def test_branch_and_bound_matches_enumeration_and_no_bound_is_false(scenario):
    best = best_by_enumeration(scenario)
    names = "relaxed", "exact", "priced", "greedy"
    relaxed, exact, *others = (m2msched.solve(scenario, allocation=name) for name in names)
    assert exact.log_utility == pytest.approx(best, abs=1e-7)
    assert exact.bound == pytest.approx(best, abs=1e-7)
    assert relaxed.log_utility >= best - 1e-9
    for result in (relaxed, exact, *others):
        assert sum(counts_of(result)) == pytest.approx(scenario.spectrum.subcarriers)
        assert result.bound >= best - 1e-9
    assert all(other.log_utility <= exact.log_utility + 1e-9 for other in others)


def split_interests(seed):
    """Each MA carries mostly one class, so that sharing time between allocations would pay."""
    random = np.random.default_rng(seed)
    return m2msched.make_scenario(
        random.uniform(20, 60, 4) * (np.eye(4) + 0.02),
        size=100.0,
        a=900.0,
        b=random.uniform(0.008, 0.02, 4),
        server_rate=1e6,
        gains=random.uniform(0.1, 0.4, 4),
        subcarriers=13,
        bandwidth=15e3,
        snr=10,
    )


def test_branching_is_exact_and_a_search_cut_short_says_so():
    cut_short = 0
    for scenario in map(split_interests, range(4)):
        best = best_by_enumeration(scenario)
        whole, hasty = m2msched.solve(scenario), m2msched.solve(scenario, time_limit=0)
        assert not whole.stopped_early
        assert [whole.log_utility, whole.bound] == pytest.approx([best, best], abs=1e-7)
        assert hasty.log_utility <= best + 1e-9 <= hasty.bound + 2e-9
        cut_short += hasty.stopped_early
    assert cut_short


@pytest.mark.parametrize("seed", range(3))
def test_the_relaxation_of_two_mas_matches_a_search_along_the_split(seed):
    scenario = contested(seed, 2, 3, spare=3)
    total, need = scenario.spectrum.subcarriers, scenario.offered / scenario.links

    def loss(first):
        split = np.array([first, total - first])
        return -m2msched.solve(on_fixed_links(scenario, split)).log_utility

    search = minimize_scalar(loss, bounds=(need[0], total - need[1]), options={"xatol": 1e-8})
    result = m2msched.solve(scenario, allocation="relaxed")
    assert [result.log_utility, result.bound] == pytest.approx([-search.fun] * 2, abs=1e-8)
    assert counts_of(result)[0] == pytest.approx(search.x, abs=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_the_auction_finds_the_largest_savings(seed):
    random = np.random.default_rng(seed)
    savings = random.lognormal(0, 3, (8, 1)) / np.arange(1, 201) ** 2
    room, spare = random.integers(0, 100, 8), int(random.integers(0, 100))
    auction = Auction(room, spare)
    while len(auction.bidders):
        auction.take(savings[auction.bidders, auction.start : auction.start + auction.count])
    allowed = np.where(np.arange(200) < room[:, None], savings, 0)
    winners = np.argsort(-allowed, axis=None)[:spare] // 200
    assert auction.won.tolist() == np.bincount(winners, minlength=8).tolist()


@pytest.mark.parametrize("sample", [1, 4, 99, 100])
@pytest.mark.parametrize("kind", ["varied", "identical", "one giant", "no price"])
def test_a_sampled_threshold_never_changes_the_cheapest_allocation(monkeypatch, sample, kind):
    """Of 400 MAs, a sample of 1 or 4 often misleads, and one of 100 is not taken."""
    monkeypatch.setattr("m2msched.core.allocation.auction._SAMPLE", sample)
    point = Conditions.of(m2msched.generate(400, spare=0))
    rows = np.zeros(400, int) if kind == "identical" else np.arange(400)
    queues, low = point.per_subcarrier.select(rows), point.fewest[rows]
    queues.weight[7] *= 1e6 if kind == "one giant" else 1
    order, price = (2, 0, 3, 1), np.array([1, 0.2, 3, 0.5]) * (kind != "no price")
    cost = np.array([queues.scaled(low + more).latency(order) @ price for more in range(61)])
    largest = np.sort(-np.diff(cost, axis=0), axis=None)[::-1]
    for spare in (0, 1, 37, 400, 3000, 23_999, 24_000):
        won = cheapest_allocation(queues, order, price, low, low + 60, low.sum() + spare) - low
        assert (won.sum(), won.min() >= 0) == (spare, True)
        saved = (cost[0] - cost[won, np.arange(400)]).sum()
        assert saved == pytest.approx(largest[:spare].sum(), rel=1e-12)
        if kind in ("identical", "no price"):
            assert (np.diff(won) <= 0).all(), "a tie goes to the first MA"
