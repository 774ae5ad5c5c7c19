"""What `size` spends, how it stops, the headroom that it leaves, and the risk that it runs."""

import json
import math
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import m2msched
from m2msched.sizing import effort, sampling, theory
from m2msched.sizing.questions import with_headroom

CASES = Path(__file__).parents[1] / "cases"


def mm1_links(loads, deadline=2.0, on_time=0.99, **more):
    """Each link is an M/M/1 queue that serves one packet a second on each subcarrier."""
    options = {"size": 1000, "server_rate": 1e9, "gains": 1.0, "bandwidth": 8000} | more
    arrivals = np.array(loads, float)[:, np.newaxis]
    return m2msched.make_scenario(
        arrivals, deadline=deadline, on_time=on_time, subcarriers=1000, **options
    )


def needed(load, deadline=2.0):
    """A share exp(−(μ − λ)·deadline) is late."""
    return math.ceil(load + math.log(100) / deadline)


@pytest.fixture
def runs(monkeypatch):
    """The scenario, length and confidence of every simulation."""
    made = []
    judge = sampling.judge

    def recording(scenario, link_rates, **options):
        made.append((scenario, options["packets"], options["confidence"]))
        return judge(scenario, link_rates, **options)

    monkeypatch.setattr(sampling, "judge", recording)
    return made


LOADS = [0.2, 1.1, 2.3, 2.3, 3.2]


def test_packets_tighten_the_bound_to_the_closed_form_one_link_at_a_time(runs):
    sized = m2msched.size(mm1_links(LOADS), policy="wrr", packets=400_000)
    assert list(sized.subcarriers.values()) == list(map(needed, LOADS))
    assert sized.safe_amount > sized.amount == sized.best_possible
    assert sized.stopped is None
    *search, (check, _, _) = runs
    assert {len(scenario.aggregators) for scenario, _, _ in search} == {1}
    assert len(check.aggregators) == len(LOADS)
    # The two sites that are alike share their runs.
    assert len({scenario.aggregators for scenario, _, _ in search}) < len(LOADS)


def test_links_that_a_busy_server_couples_are_simulated_together(runs):
    scenario = mm1_links(LOADS, server_rate=1000 * (sum(LOADS) + 8))
    sized = m2msched.size(scenario, policy="wrr", packets=100_000)
    assert {len(scenario.aggregators) for scenario, _, _ in runs} == {len(LOADS)}
    assert sized.amount > sum(map(needed, LOADS))


def test_all_runs_together_keep_to_the_packets_and_to_the_risk(runs):
    loads = np.linspace(0.69, 0.7, 30)  # All are so near their limit that no run settles them.
    sized = m2msched.size(mm1_links(loads), policy="wrr", packets=100_000)
    *search, _ = runs
    assert max(packets for _, packets, _ in runs) <= 100_000
    assert sum(packets for _, packets, _ in search) <= effort.RUNS * 100_000
    assert sum((1 - confidence) / 2 for _, _, confidence in search) <= 0.05 + 1e-12
    assert sized.stopped == "effort"
    assert sized.best_possible <= sum(map(needed, loads)) <= sized.amount
    assert f"the least could be {sized.best_possible} subcarriers" in sized.caveats[0]


@pytest.mark.soak
def test_many_looks_at_many_sites_do_not_add_up_to_a_false_met():
    """On 3 subcarriers every site is late 1.02% to 1.04% of the time, and so needs 4."""
    loads = np.linspace(0.7075, 0.717, 20)
    assert set(map(needed, loads)) == {4}
    for seed in range(10):
        sized = m2msched.size(mm1_links(loads), policy="wrr", packets=1_000_000, seed=seed)
        assert min(sized.subcarriers.values()) >= 4


@pytest.mark.parametrize("server_rate", [1e9, 17_000], ids=["apart", "together"])
def test_one_seed_gives_one_answer_on_any_number_of_cores(monkeypatch, server_rate):
    scenario = mm1_links(LOADS, server_rate=server_rate)
    monkeypatch.setattr(sampling, "_LEAST_FOR_TWO_THREADS", 50_000)

    def record(cores):
        monkeypatch.setattr(effort, "usable_cores", lambda: cores)
        monkeypatch.setattr(sampling, "usable_cores", lambda: cores)
        return m2msched.size(scenario, policy="wrr", packets=50_000, seed=5).to_dict()

    assert record(1) == record(3)


def test_a_time_limit_gives_the_safe_size_and_how_much_lower_the_least_could_be(cli, tmp_path):
    m2msched.solve(mm1_links(LOADS), out=tmp_path / "network")
    out = tmp_path / "out"
    done = cli("size", tmp_path / "network", "--policy", "wrr", "--time-limit", 0, "--out", out)
    sized = json.loads((out / "result.json").read_bytes())
    assert (done.status, sized["stopped"], sized["packets_simulated"]) == (0, "time", 0)
    assert sized["best_possible"] <= sum(map(needed, LOADS)) <= sized["amount"]
    assert "time limit" in done.stderr
    assert "The least could be" in done.stdout


def test_ctrl_c_gives_and_writes_the_best_size_so_far(tmp_path):
    pressed = []

    def press(stage, done=0, total=None):
        if done and not pressed:
            pressed.append(signal.raise_signal(signal.SIGINT))

    sized = m2msched.size(mm1_links(LOADS), policy="wrr", out=tmp_path, progress=press)
    assert (sized.found, sized.stopped) == (True, "interrupt")
    assert all(np.array(list(sized.subcarriers.values())) >= list(map(needed, LOADS)))
    assert json.loads((tmp_path / "result.json").read_bytes())["amount"] == sized.amount
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_size_that_is_seen_to_miss_is_withdrawn_whatever_the_formulas_say(monkeypatch):
    by_formulas = theory.Theory.by_formulas

    def flattering(self, entrant, candidate):
        faster = replace(candidate, subcarriers=candidate.subcarriers + 2)
        return by_formulas(self, entrant, faster)

    monkeypatch.setattr(theory.Theory, "by_formulas", flattering)
    monkeypatch.setattr(theory.Theory, "with_late_shares", lambda *given: given[-1])
    sized = m2msched.size(mm1_links(LOADS), policy="order:c1", packets=400_000)
    assert sized.safe_amount < sum(map(needed, LOADS)) <= sized.amount


@pytest.mark.parametrize("headroom", ["50%", "0.5", 0.5])
def test_headroom_sizes_for_that_much_more_traffic(headroom):
    sized = m2msched.size(mm1_links(LOADS), headroom=headroom, packets=2000)
    assert list(sized.subcarriers.values()) == [needed(1.5 * load) for load in LOADS]
    assert sized.scenario.totals == pytest.approx([sum(LOADS)])
    assert (sized.headroom, "room for 50% more traffic" in sized.answer) == (0.5, True)


def test_headroom_comes_on_top_of_the_most_devices_and_of_the_servers_load():
    options = {"size": 100, "server_rate": 1000, "deadline": 2, "on_time": 0.99}
    scenario = m2msched.make_scenario(devices=[300], every=100, **options)
    most = 100 * (10 - math.log(100) / 2) / 1.25
    devices = m2msched.size(scenario, "devices", headroom="25%", packets=2000).devices["c1"]
    assert devices <= most < devices + 3
    server = m2msched.size(scenario, headroom="25%", packets=2000).amount
    assert server == pytest.approx(100 * (3.75 + math.log(100) / 2), rel=3e-3)


def test_headroom_rounds_devices_up_so_that_it_is_never_less_than_was_asked():
    grown = with_headroom(m2msched.load_scenario(CASES / "daily-upload"), 0.001)
    assert grown.devices.tolist() == [[501, 2]]
    assert grown.totals == pytest.approx([50.05, 2 / 86400])


def test_a_size_says_that_it_has_no_headroom_and_no_header(cli):
    done = cli("size", CASES / "typed" / "plain.toml", "--packets", 2000)
    assert "That leaves no headroom" in done.stdout
    assert "No header is counted" in done.stderr


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"headroom": 20}, "--headroom: 20 will not do"),
        ({"headroom": "-5%"}, "--headroom"),
        ({"headroom": "20 kB"}, "--headroom"),
        ({"headroom": math.nan}, "--headroom"),
        ({"headroom": True}, "--headroom"),
        ({"headroom": "20%", "trace": "x.csv"}, "does not say what more traffic"),
        ({"time_limit": "soon"}, "--time-limit"),
        ({"time_limit": -1}, "--time-limit"),
        ({"as_given": True}, "--as-given"),
    ],
)
def test_bad_options_are_refused_by_name(options, words):
    with pytest.raises(m2msched.InputError, match=words):
        m2msched.size(mm1_links([1]), **options)


def test_headroom_that_overloads_the_server_is_refused_with_its_cause():
    with pytest.raises(m2msched.InfeasibleError, match="with 100% more traffic"):
        m2msched.size(mm1_links([1], server_rate=1500), headroom="100%")
