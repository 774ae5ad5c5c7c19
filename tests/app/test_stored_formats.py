"""The samples stand for files that users hold: whatever changes, these must still open."""

import json
import re
import shlex
import shutil
from contextlib import chdir
from pathlib import Path

import jsonschema
import pytest
from networks import untimed
from pages import REPORTED, SAMPLES, Page, blank_plots, file_of, record_of
from samples.make import RUN, SWEEP, make_results
from samples.schemas import FOLDER as SCHEMAS
from samples.schemas import RESULTS

import m2msched
from m2msched.results.stored import from_record, json_schema, model_of
from m2msched.results.upgrades import NO_SITES, upgraded
from m2msched.scenarios.document import fingerprint

SCENARIO = SAMPLES / "scenario.toml"
RELEASED = [command for command in RESULTS if (SAMPLES / command).exists()]
QUICK = [command for command in RELEASED if command not in ("paper", "size", "report")]
LATER = SAMPLES.with_name("format-1-of-0.2.0")
RELEASES = SAMPLES, LATER, SAMPLES.with_name("format-1-of-0.3.0")
STORED = [folder / name for folder in RELEASES for name in RESULTS if (folder / name).exists()]
each_stored_result = pytest.mark.parametrize(
    "folder", STORED, ids=lambda folder: f"{folder.parent.name}/{folder.name}"
)
each_log_format = pytest.mark.parametrize(
    "folder", [SAMPLES, SAMPLES.with_name("format-2")], ids=["1", "2"]
)


@pytest.fixture(scope="module", autouse=True)
def words_only():
    with blank_plots():
        yield


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    """What today's code writes."""
    with chdir(folder := tmp_path_factory.mktemp("fresh")):
        make_results(SCENARIO)
    return folder


def validator(command):
    schema = json.loads((SCHEMAS / f"{command}.schema.json").read_bytes())
    return jsonschema.Draft202012Validator(schema)


def holds(new, old):
    """Whether `new` has all that `old` has. It may have more keys."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


@pytest.mark.parametrize("command", RESULTS)
def test_the_published_schema_is_current(command):
    published = validator(command)
    published.check_schema(published.schema)
    assert published.schema == json_schema(RESULTS[command]), "run tests/samples/schemas.py"


def test_every_kind_of_result_has_a_sample():
    assert {folder.name for folder in STORED} == set(RESULTS)


@each_stored_result
def test_a_released_result_fits_its_schema_and_is_read_whole(folder):
    command = folder.name
    validator(command).validate(record := record_of(folder))
    read = from_record(RESULTS[command], record, command).to_dict()
    assert holds(read | {"version": record["version"]}, record)


@pytest.mark.parametrize("command", QUICK)
def test_real_output_validates_and_has_no_key_that_the_schema_lacks(fresh, command):
    record = record_of(fresh / command)
    validator(command).validate(record)
    model_of(RESULTS[command]).model_validate_json(json.dumps(record), extra="forbid")
    assert json.dumps(from_record(RESULTS[command], record, "").to_dict()) == json.dumps(record)


@pytest.mark.parametrize("command", [command for command in RELEASED if command != "size"])
def test_a_schema_refuses_a_wrong_result(command):
    published, record = validator(command), record_of(SAMPLES / command)
    for key in record:
        assert not published.is_valid({k: v for k, v in record.items() if k != key}), key
        assert not published.is_valid(record | {key: [[True]]}), key
    assert not published.is_valid(record | {"format": 2})
    assert not any(published.is_valid(record_of(SAMPLES / c)) for c in RELEASED if c != command)


@pytest.mark.parametrize("command", QUICK)
def test_the_recorded_scenario_and_options_give_the_same_answer(fresh, command):
    record = record_of(fresh / command)
    scenario = [] if record["scenario"] is None else [file_of(fresh / command)]
    with chdir(fresh):
        again = getattr(m2msched, command)(*scenario, **record["options"])
    assert untimed(json.loads(json.dumps(again.to_dict()))) == untimed(record)


@pytest.mark.parametrize("command", REPORTED)
def test_the_command_on_a_report_gives_the_same_answer(fresh, cli, command):
    text = Page(m2msched.report(fresh / command).file).text
    line = re.search(f"m2msched ({command} result.json.*) --out again", text)[1]
    with chdir(fresh / command):
        done = cli(*shlex.split(line), "--json", *["--workers", 1] * (command == "sweep"))
    assert untimed(json.loads(done.stdout)) == untimed(record_of(fresh / command))


def test_the_scenario_file_and_every_result_load_as_one_network():
    network = m2msched.load_scenario(SCENARIO)
    assert network.aggregators == ("plant", "suburb", "harbour")
    assert network.offered.tolist() == [13_600, 4600, 8000]
    for source in (*REPORTED, "overhead", "lookup/lookup.json"):
        assert fingerprint(m2msched.load_scenario(SAMPLES / source)) == fingerprint(network)


@pytest.mark.parametrize("command", ["run", "solve"])
def test_a_plan_loads_whole_and_can_be_simulated(command):
    record, loaded = record_of(SAMPLES / command), m2msched.load_result(SAMPLES / command).to_dict()
    for key in record.keys() - {"version", "utility", "class_utility"}:
        assert loaded[key] == record[key]
    simulated = m2msched.simulate(SCENARIO, schedule=SAMPLES / command, packets=1000)
    assert simulated.model_log_utility == pytest.approx(record["log_utility"])


@pytest.mark.parametrize("command", REPORTED)
def test_a_result_reports(tmp_path, command):
    page = Page(m2msched.report(SAMPLES / command, out=tmp_path).file)
    unsure = command in ("simulate", "compare", "track")  # They hold no figures for single sites.
    assert page.row("alarm")[0].startswith("Unsure" if unsure else "Met")
    assert ("no figures for single sites" in page.text) == (unsure or command == "sweep")
    assert page.row("server")[1] == "400 kbit/s"


@each_log_format
def test_the_frames_trace_to_the_bytes_that_were_metered(folder):
    turns = m2msched.trace(folder / "run", turns=1000).turns
    drawn = sum(turn.upkeep_bytes + sum(arrow.bytes for arrow in turn.arrows) for turn in turns)
    assert drawn == sum(kind["bytes"] for kind in record_of(folder / "run")["messages"].values())


def test_a_released_log_keeps_its_lanes():
    assert m2msched.trace(SAMPLES / "run", turns=2).lanes == record_of(SAMPLES / "trace")["lanes"]


@each_log_format
def test_the_checkpoint_resumes_to_the_whole_runs_answer(tmp_path, folder):
    assert (folder / "cut-run" / "checkpoint.log").stat().st_size > 0
    resumed = m2msched.run(SCENARIO, resume=folder / "cut-run", backend="local", out=tmp_path)
    whole = record_of(SAMPLES / "run")
    assert (resumed.options["seed"], resumed.grants) == (RUN["seed"], whole["grants"])
    assert resumed.history == pytest.approx(whole["history"])


def test_the_interrupted_sweep_continues(tmp_path):
    whole = record_of(SAMPLES / "sweep")
    shutil.copy(SAMPLES / "cut-sweep" / "sweep.journal", tmp_path)
    result = m2msched.sweep(SCENARIO, **SWEEP, workers=1, out=tmp_path)
    assert result.resumed == 2
    resumed = [point | {"notes": []} for point in result.to_dict()["points"][:4]]
    assert holds(resumed, [point | {"notes": []} for point in whole["points"][:4]])
    # The method's verdict is worked out again. The policy's means alone cannot give one.
    assert [point["verdict"]["alarm"] for point in resumed] == ["met", "unsure"] * 2


@pytest.mark.parametrize("folder", [SAMPLES, LATER], ids=["0.1.0", "0.2.0"])
def test_the_lookup_table_answers(folder):
    options = {"blocks": 8, "threshold": 0.05, "baselines": False, "backend": "local"}
    result = m2msched.track(SCENARIO, lookup=folder / "lookup", **options)
    answers = [list(block.subcarriers.values()) for block in result.blocks if block.looked_up]
    stored = [entry["subcarriers"] for entry in record_of(folder / "lookup")["entries"]]
    assert answers
    assert all(answer in stored for answer in answers)


@pytest.mark.parametrize("folder", [SAMPLES / "size", *(LATER / command for command in REPORTED)])
def test_a_result_of_the_second_release_reports_with_its_own_verdict(tmp_path, folder):
    page = Page(m2msched.report(folder, out=tmp_path).file)
    has_no_sites = folder.name == "track"
    assert page.row("alarm")[0].startswith("Unsure" if has_no_sites else "Met")
    assert ("no figures for single sites" in page.text) == has_no_sites


@pytest.mark.parametrize("command", ["simulate", "compare", "sweep"])
def test_an_upgrade_leaves_a_result_that_has_its_verdict_as_it_is(command):
    result = from_record(RESULTS[command], record_of(LATER / command), command)
    assert upgraded(result).to_dict() == result.to_dict()


def test_the_means_of_an_old_track_can_show_a_miss_but_never_that_all_sites_meet():
    record = record_of(LATER / "track")
    stable = [number for number, block in enumerate(record["blocks"], 1) if block["latency"]]
    record["blocks"][stable[-1] - 1]["latency"]["reading"] = 2.5  # Its deadline is 2 s.
    result = upgraded(from_record(m2msched.Tracking, record, "track"))
    assert result.worst_block["reading"] == stable[-1]
    assert result.worst_site["reading"]["mean"] == 2.5
    assert result.verdict["reading"] == "missed"
    assert result.block_verdicts("reading")["missed"] == 1
    assert result.block_verdicts("alarm")["unsure"] == len(stable)
    assert result.caveats == [NO_SITES]


def test_the_second_releases_plans_serve_a_simulation_and_a_dispatcher():
    for folder in (SAMPLES / "size", LATER / "solve", LATER / "run"):
        simulated = m2msched.simulate(folder, schedule=folder, packets=1000)
        assert simulated.subcarriers == record_of(folder)["subcarriers"]
    dispatcher = m2msched.Dispatcher(record_of(LATER / "node-aggregator"))
    dispatcher.put("packet", "alarm")
    assert dispatcher.get() == "packet"


def test_the_second_releases_sweep_continues(tmp_path):
    shutil.copy(LATER / "cut-sweep" / "sweep.journal", tmp_path)
    result = m2msched.sweep(SCENARIO, **SWEEP, workers=1, out=tmp_path)
    assert result.resumed == 2
    assert holds(result.to_dict()["points"][:4], record_of(LATER / "sweep")["points"][:4])


@pytest.mark.parametrize("folder", [SAMPLES, LATER], ids=["0.1.0", "0.2.0"])
def test_check_gives_all_that_a_release_gave(folder):
    now = json.loads(json.dumps(m2msched.check(SCENARIO).to_dict()))
    assert holds(now, record_of(folder / "check"))


@pytest.mark.parametrize("command", ["init", "generate"])
def test_a_scenario_that_the_first_release_wrote_loads(command):
    network = m2msched.load_scenario(SAMPLES / command)
    rows = (SAMPLES / command / "aggregators.csv").read_text().splitlines()[1:]
    assert list(network.aggregators) == [row.split(",")[0] for row in rows]


@pytest.mark.filterwarnings("ignore::m2msched.InputNote")
@pytest.mark.parametrize("edited", [False, True])
def test_a_released_manifest_tells_its_own_files_from_edited_ones(tmp_path, edited):
    folder = shutil.copytree(SAMPLES / "manifest", tmp_path / "out")
    if edited:
        (folder / "sites.csv").write_text("mine")
    m2msched.solve(SCENARIO, out=folder)
    kept = [path.read_text() for path in folder.glob("backup-*/sites.csv")]
    assert kept == (["mine"] if edited else [])


def test_the_samples_name_no_path_or_address():
    for path in filter(Path.is_file, SAMPLES.parent.glob("format-1*/**/*")):
        assert not re.search(rb'"(/|[A-Z]:\\)\w|\d+\.\d+\.\d+\.\d+', path.read_bytes()), path
    assert {actor["host"] for actor in record_of(SAMPLES / "run")["placement"]} == {"local"}
