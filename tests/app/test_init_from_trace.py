from pathlib import Path

import numpy as np
import pytest

from m2msched import InputError, InputNote, check, init, load_scenario
from m2msched.storage.files import write_csv
from m2msched.traces.dispersion import dispersion
from m2msched.traces.trace import read_trace

pytestmark = pytest.mark.filterwarnings("ignore::m2msched.InputNote")
HEADER = ["time", "class", "aggregator", "size"]
CASE = Path(__file__).parents[1] / "cases" / "other-formats"


@pytest.fixture
def scenario_of(tmp_path):
    def made(rows, header=HEADER, **options):
        write_csv(tmp_path / "packets.csv", header, rows)
        return load_scenario(init(tmp_path / "made", trace=tmp_path / "packets.csv", **options))

    return made


def test_a_scenarios_own_packets_give_back_its_rates_and_sizes(scenario_of):
    source, random, span = load_scenario("four-aggregators"), np.random.default_rng(1), 50_000
    rows = [
        (time, kind, site, random.exponential(source.classes.size[i]))
        for k, site in enumerate(source.aggregators)
        for i, kind in enumerate(source.classes.names)
        for time in random.uniform(0, span, random.poisson(source.arrivals[k, i] * span))
    ]
    with pytest.warns(InputNote) as notes:
        made = scenario_of(sorted(rows))
    sites = [made.aggregators.index(name) for name in source.aggregators]
    kinds = [made.classes.names.index(name) for name in source.classes.names]
    error = made.arrivals[np.ix_(sites, kinds)] - source.arrivals
    assert (abs(error) < 4 * np.sqrt(source.arrivals / span)).all()
    assert made.classes.size[kinds] == pytest.approx(source.classes.size, rel=0.05)
    assert made.classes.cv == pytest.approx(1, abs=0.06)
    assert sum("close to Poisson" in str(note.message) for note in notes) == 4


def test_stand_ins_are_noted_until_their_marks_are_gone(cli, tmp_path):
    (tmp_path / "t.csv").write_text("at,kind\n0,a\n2,a\n4,a\n")
    columns = "--column", "time=at", "--column", "class=kind"
    assert cli("init", "--from", tmp_path / "t.csv", *columns, "--out", tmp_path).status == 0
    assert check(tmp_path).classes["a"]["arrivals"] == 0.5
    assert "still marked FILL IN" in cli("check", tmp_path).stderr
    file = tmp_path / "scenario.toml"
    assert file.read_text().count("# FILL IN") == 3
    file.write_text(file.read_text().replace("# FILL IN", ""))
    assert cli("check", tmp_path).stderr == ""


@pytest.mark.parametrize(
    "name", ["rate", "Name", "b devices", "B", "b (s)", "devices", "=1+1", 'a"\\', "1,5", "total"]
)
def test_any_name_comes_through_and_the_trace_fits_its_scenario(scenario_of, tmp_path, name):
    rows = [(0, "b", "x", 10), *((step, name, name, 30) for step in (0.2, 0.4, 0.6))]
    made = scenario_of(rows)
    found = {
        (made.aggregators[k], made.classes.names[i]): made.arrivals[k, i]
        for k, i in np.argwhere(made.arrivals)
    }
    assert found == pytest.approx({("x", "b"): 1.25, (name, name): 3.75})
    packets = read_trace(tmp_path / "packets.csv", made)
    assert [made.classes.names[i] for i in packets.kind] == ["b", name, name, name]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(5, "a", "x", 1)], "shows no rate"),
        ([(5, "a", "x", 1)] * 2, "shows no rate"),
        ([(0, "a", "x", 1), (1e-320, "a", "x", 1)], "shows no rate"),
        ([(0, "a", "x", 1), (1, "a", "x", 1e30)], "no link carries so many bytes"),
        ([(i, f"c{i}", "x", 1) for i in range(65)], "65 classes.*--column class="),
    ],
)
def test_a_trace_that_no_scenario_can_describe_is_refused(scenario_of, tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        scenario_of(rows)
    assert not (tmp_path / "made").exists()


def test_only_a_bursty_class_has_its_timing_marked(scenario_of, tmp_path):
    bursts = [(100 * burst, "bursty", "x", 1) for burst in range(8) for _ in range(50)]
    scenario_of(sorted(bursts + [(time, "steady", "x", 1) for time in range(1, 800)]))
    sections = (tmp_path / "made/scenario.toml").read_text().split("[[class]]")[1:]
    assert ['timing = "random"  # FILL IN' in section for section in sections] == [True, False]


def test_a_long_silence_is_noted(scenario_of):
    rows = [(time, "a", "x", 1) for time in (*range(30), *range(69, 99))]
    with pytest.warns(InputNote, match="no packet comes for 40 s after the first 30 .* is 40% of"):
        scenario_of(rows)


def test_a_trace_is_never_written_over(tmp_path):
    (trace := tmp_path / "aggregators.csv").write_text("time,class\n0,a\n1,a\n")
    with pytest.raises(InputError, match="would write over it"):
        init(tmp_path, trace=trace)


def test_poisson_traffic_is_seldom_called_anything_else():
    random = np.random.default_rng(0)
    sizes = random.integers(50, 2000, 500)
    kinds = [dispersion(np.sort(random.random(size)), 1).kind for size in sizes]
    assert kinds.count("poisson") >= 498


def test_bursts_and_timers_are_told_from_poisson():
    random = np.random.default_rng(0)
    # Poisson batches of 10 packets have an index of 10 at every window length.
    batches = dispersion(np.repeat(np.sort(random.random(20_000)), 10), 1)
    assert (batches.kind, batches.ratio >= 9.7) == ("bursty", True)
    aligned = (np.arange(8)[:, None] + random.uniform(0, 0.1, (8, 100))).ravel()
    assert dispersion(np.sort(aligned), 8).kind == "bursty"
    periodic = (np.arange(100)[:, None] + random.random(20)).ravel()
    assert dispersion(np.sort(periodic), 100).kind == "regular"
    assert dispersion(np.arange(49.0), 49).kind == "unknown"


@pytest.mark.parametrize("name", ["two.pcap", "two.jsonl", "own-names.csv"])
def test_a_trace_in_place_of_a_scenario_is_sent_to_init(name):
    with pytest.raises(InputError, match="init --from"):
        load_scenario(CASE / name)


def test_a_scenario_in_place_of_a_trace_is_named_as_one(tmp_path):
    with pytest.raises(InputError, match="this is a scenario and no trace"):
        init(tmp_path, trace=CASE / "scenario.toml")
