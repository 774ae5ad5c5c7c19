import json
import os
import subprocess
import sys

import pytest

from m2msched import InputError, check, generate, load_scenario
from m2msched.core.queueing.latency import Queues
from m2msched.core.solvers.exact import optimum
from m2msched.core.solvers.orders import ServerQueue
from m2msched.scenarios.document import fingerprint
from m2msched.scenarios.sources import BUNDLED


def edit(path, old, new):
    path.write_text(path.read_text(encoding="utf-8").replace(old, new), encoding="utf-8")


def test_init_writes_a_scenario_with_no_problems(cli, tmp_path):
    assert cli("init", "--out", tmp_path).status == 0
    checked = cli("check", tmp_path / "scenario.toml")
    assert (checked.status, checked.stderr) == (0, "")
    assert "harbour" in checked.stdout


@pytest.mark.parametrize("command", [["init"], ["generate", 3]])
@pytest.mark.parametrize("name", ["scenario.toml", "aggregators.csv"])
def test_an_edited_file_is_moved_aside_and_an_unedited_one_replaced(cli, tmp_path, command, name):
    for _ in range(2):
        assert "backup" not in cli(*command, "--out", tmp_path).stderr
    (tmp_path / name).write_text("mine")
    assert "backup-1" in cli(*command, "--out", tmp_path).stderr
    assert (tmp_path / "backup-1" / name).read_text() == "mine"
    assert check(tmp_path).ok


@pytest.mark.parametrize("name", BUNDLED)
def test_init_copies_a_bundled_scenario_and_leaves_no_stale_table(cli, tmp_path, name):
    cli("init", "--out", tmp_path)
    written = json.loads(cli("init", name, "--out", tmp_path, "--json").stdout)["files"]
    assert written == [str(path) for path in tmp_path.glob("[!.]*")]
    assert fingerprint(load_scenario(tmp_path)) == fingerprint(load_scenario(name))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["smart-meters"], "Did you mean 'smart-metering'"),
        (["mine"], "use --out"),
        (["smart-metering", "--from", "t.csv"], "not both"),
        (["--column", "time=t"], "Add --from"),
    ],
)
def test_init_names_a_wrong_argument_and_writes_nothing(cli, tmp_path, arguments, message):
    done = cli("init", *arguments, "--out", tmp_path / "new")
    assert (done.status, list(tmp_path.iterdir())) == (2, [])
    assert message in done.stderr


def test_check_lists_the_problems_of_the_file_and_its_table_together(cli, tmp_path):
    cli("init", "--out", tmp_path)
    edit(tmp_path / "scenario.toml", '"1 Mbps"', '"1"')
    edit(tmp_path / "scenario.toml", "beta = 0.6", "beat = 0.6")
    edit(tmp_path / "aggregators.csv", "suburb,8,150", "plant,,-150")
    checked = cli("check", tmp_path, "--json")
    faults = json.loads(checked.stdout)["faults"]
    assert checked.status == 2
    for fault, cause in zip(
        faults, ["unit", "'beta'", "repeated", "either a gain or an snr", "negative"], strict=True
    ):
        assert cause in fault
        assert fault in checked.stderr


def test_check_shows_the_loads_of_an_overloaded_network(cli, tmp_path):
    cli("init", "--out", tmp_path)
    edit(tmp_path / "scenario.toml", "subcarriers = 20", "subcarriers = 5")
    checked = cli("check", tmp_path)
    assert checked.status == 2
    assert "harbour" in checked.stdout
    assert "need 13" in checked.stderr
    assert check(tmp_path).spare == -8


def test_loads_are_bytes_offered_over_the_rate():
    loads = check("four-aggregators").loads
    assert loads["ma1"] == pytest.approx((0.05 * 14 + 0.04 * 11 + 0.03 * 8 + 0.01 * 6) / 34)
    assert check("single-server").loads == pytest.approx({"server": 0.6609})


def test_a_note_goes_to_standard_error(cli, tmp_path):
    cli("init", "--out", tmp_path)
    edit(tmp_path / "aggregators.csv", "\n", ",owner\n")
    checked = cli("check", tmp_path, "--json")
    assert json.loads(checked.stdout)["ok"]
    assert checked.stderr.startswith("note: ")
    assert "'owner'" in checked.stderr


def test_a_name_prints_on_a_terminal_that_lacks_its_letters(cli, tmp_path):
    cli("init", "--out", tmp_path)
    edit(tmp_path / "aggregators.csv", "harbour", "Höngg")
    printed = subprocess.check_output(
        [sys.executable, "-m", "m2msched", "check", tmp_path],
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    assert rb"H\xf6ngg" in printed


def test_a_large_network_is_summarised_on_the_terminal_and_whole_in_json(cli, tmp_path):
    assert cli("generate", "3,000", "--out", tmp_path).status == 0
    assert len(cli("check", tmp_path).stdout.splitlines()) < 40
    assert len(json.loads(cli("check", tmp_path, "--json").stdout)["loads"]) == 3001


def test_generated_files_load_back_exactly_and_can_be_made_again(tmp_path):
    for options in ({}, {"spare": 7, "packet_sizes": "constant"}, {"classes": 64}):
        scenario = generate(50, out=tmp_path, **options)
        assert fingerprint(load_scenario(tmp_path)) == fingerprint(scenario)


def test_a_seed_fixes_the_network():
    first, again, other = (fingerprint(generate(5, seed=seed)) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("spare", [0, 13])
def test_a_spectrum_has_just_the_spare_subcarriers_asked_for(spare):
    assert check(generate(2000, spare=spare)).spare == spare


def test_a_contested_optimum_mixes_orders_and_a_slack_one_loses_little():
    def best(**options):
        scenario = generate(30, **options)
        return optimum(ServerQueue.of(scenario), Queues.aggregators(scenario, scenario.links))

    for seed in range(8):
        assert len(best(seed=seed).choices()) >= 3
        assert best(seed=seed, contested=False).bound > -0.05


@pytest.mark.parametrize(
    "options",
    [
        {"aggregators": 0},
        {"aggregators": 10**9},
        {"classes": 65},
        {"seed": -1},
        {"spare": 1.5},
        {"packet_sizes": "x"},
    ],
)
def test_generate_names_a_bad_option(options):
    with pytest.raises(InputError, match="(?i)" + next(iter(options)).replace("_", "-")):
        generate(**{"aggregators": 3} | options)


def test_check_tells_of_timing_targets_and_storms(cli):
    found = check("power-outage")
    assert (found.timing["reading"], found.on_time["answer"]) == ("aligned", 0.95)
    assert found.storms == {"outage": 2800}
    assert "are averages" in cli("check", "power-outage").stdout
