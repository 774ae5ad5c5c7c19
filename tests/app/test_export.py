"""`export`, as far as it goes without a kernel. tests/kernel/test_referee.py runs its scripts."""

import json
import shlex
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import m2msched
from m2msched import InputError, InputNote

SAMPLES = Path(__file__).parents[1] / "samples" / "format-1-of-0.2.0"


def network(classes=("slow", "urgent", "medium"), deadline=(100, 1, 10), **keys):
    return m2msched.make_scenario(
        np.full((2, len(classes)), 0.1),
        size=100,
        deadline=deadline,
        classes=classes,
        gains=[1, 3],
        subcarriers=5,
        bandwidth=8000,
        server_rate=1e5,
        **keys,
    )


@pytest.fixture(scope="module")
def solved():
    return m2msched.solve(network())


def exported(plan, **options):
    return m2msched.export(plan, **{"device": "eth0", "aggregator": "ma2"} | options)


def edited(sample, folder, **changes):
    record = json.loads((SAMPLES / sample / "result.json").read_text())
    (folder / "result.json").write_text(json.dumps(record | changes))
    return folder


def test_the_script_has_the_plans_rate_and_order(solved):
    result = exported(solved)
    assert result.rate == 2000 * solved.subcarriers["ma2"]  # 8 kHz·log2(1 + 3) bit/s each.
    assert result.priorities == [["urgent"], ["medium"], ["slow"]]
    assert result.dscp == {"medium": 3, "slow": 7, "urgent": 11}
    assert f"rate={8 * result.rate}bit\n" in result.script
    assert "\nband 1 11\nband 2 3\nband 3 7\n" in result.script


def test_marks_do_not_follow_the_order(solved):
    other = exported(m2msched.solve(network(deadline=(1, 100, 10))))
    assert other.priorities == [["slow"], ["medium"], ["urgent"]]
    assert other.dscp == exported(solved).dscp


def test_every_source_gives_the_same_script(cli, tmp_path, solved):
    m2msched.run(network(), exchange="price", allocation="priced", backend="local", out=tmp_path)
    options = tmp_path, "--aggregator", "ma2", "--device", "eth0"
    assert cli("export", *options).stdout == exported(solved).script
    assert cli("export", *options, "--out", tmp_path / "a.sh").status == 0
    assert (tmp_path / "a.sh").read_text() == exported(solved).script
    marked = json.loads(cli("export", *options, "--dscp", "urgent=ef", "--json").stdout)
    assert marked["dscp"]["urgent"] == 46


@pytest.mark.parametrize(
    ("policy", "priorities"),
    [
        ("order:slow,urgent", [["slow"], ["urgent"], ["medium"]]),
        ("priority:medium", [["medium"], ["slow", "urgent"]]),
        ("fcfs", [["slow", "urgent", "medium"]]),
    ],
)
def test_a_size_gives_its_own_policy_and_subcarriers(policy, priorities):
    sized = m2msched.size(network(), policy=policy, packets=100_000)
    result = exported(sized)
    assert (result.priorities, result.rate) == (priorities, 2000 * sized.subcarriers["ma2"])


@pytest.mark.parametrize("case", ["mix", "edf", pytest.param("nine", marks=pytest.mark.soak)])
def test_a_refusal_gives_a_size_whose_plan_can_be_exported(cli, tmp_path, monkeypatch, case):
    monkeypatch.chdir(tmp_path)
    names = ("a b", "c,'d'", "$e")
    if case == "mix":
        m2msched.solve(network(names, deadline=10), out="my plan")
    elif case == "edf":
        m2msched.size(network(names), policy="edf", packets=100_000, out="my plan")
    else:
        m2msched.solve(network(list("abcdefghi"), deadline=2.0 ** np.arange(2, 11)), out="my plan")
    options = "--aggregator", "ma1", "--device", "eth0"
    refused = cli("export", "my plan", *options)
    assert (refused.status, refused.stdout) == (2, "")
    command = shlex.split(refused.stderr[refused.stderr.index("m2msched size") :])
    assert cli(*command[1:], "--packets", "100000").status == 0
    assert cli("export", "gateway-plan", *options).status == 0


def test_an_aggregators_own_result_needs_no_name():
    record = json.loads((SAMPLES / "node-aggregator" / "result.json").read_text())
    result = exported(SAMPLES / "node-aggregator", aggregator=None)
    assert (result.rate, result.warnings) == (round(record["rate"]), [])
    assert result.priorities == [[name] for name in record["mix"][0]["order"]]


def test_a_servers_result_gives_the_rate_or_asks_for_it(tmp_path):
    [name] = json.loads((SAMPLES / "node-aggregator" / "result.json").read_text())["nodes"]
    with pytest.raises(InputError, match="--rate: this result does not give"):
        exported(SAMPLES / "node-server", aggregator=name)
    assert exported(SAMPLES / "node-server", aggregator=name, rate="64 kbps").rate == 8000
    assert (
        exported(edited("node-server", tmp_path, link_rates={name: 9.0}), aggregator=name).rate == 9
    )


def test_an_unconfirmed_plan_must_be_asked_for_and_is_marked(cli, tmp_path):
    options = edited("node-aggregator", tmp_path, confirmed=False), "--device", "eth0"
    refused = cli("export", *options)
    assert (refused.status, refused.stdout, "--unconfirmed" in refused.stderr) == (2, "", True)
    taken = cli("export", *options, "--unconfirmed")
    assert (taken.status, "not confirmed" in taken.stderr) == (3, True)
    assert "# WARNING: This plan is not confirmed" in taken.stdout


def test_a_name_never_leaves_its_comment(tmp_path):
    names = ["x\ntouch a", "y\rtouch b\N{LINE SEPARATOR}touch c\\", "$(touch d) @device \0"]
    mix = [{"order": names, "share": 1.0, "preemptive": False}]
    plan = edited("node-aggregator", tmp_path, nodes=["z\ntouch e"], mix=mix)
    script = exported(plan, aggregator=None, device="a';b").script
    assert all(line.startswith("#") for line in script.splitlines() if "touch" in line)
    assert "device='a'\"'\"';b'\n" in script
    subprocess.run(["sh", "-n"], input=script, text=True, check=True)


def test_a_header_that_may_lie_below_ip_is_pointed_out(solved):
    with pytest.warns(InputNote, match="--overhead"):
        exported(replace(solved, scenario=network(header=65)))
    script = exported(replace(solved, scenario=network(header=46, mtu=1518)), overhead=18).script
    assert "\noverhead=18 " in script
    assert "\nmtu=1500 " in script


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"aggregator": None}, "has several: ma1"),
        ({"aggregator": "server"}, "no aggregator 'server'"),
        ({"device": "eth0; reboot"}, "no device's name"),
        ({"device": "a" * 16}, "no device's name"),
        ({"device": ""}, "no device's name"),
        ({"dscp": {"urgnet": 46}}, "Did you mean 'urgent'"),
        ({"dscp": {"urgent": 64}}, "is no DSCP"),
        ({"dscp": {"urgent": "AF51"}}, "is no DSCP"),
        ({"dscp": {"urgent": 3}}, "both have 3"),
        ({"rate": "64"}, "--rate: .*unit"),
        ({"rate": 0.1}, "cannot be shaped"),
        ({"overhead": -1}, "--overhead"),
    ],
    ids=str,
)
def test_a_bad_option_is_named(solved, options, message):
    with pytest.raises(InputError, match=message):
        exported(solved, **options)


@pytest.mark.parametrize(
    ("sample", "changes", "message"),
    [
        ("simulate", {}, "written by simulate"),
        ("node-aggregator", {"mix": []}, "damaged"),
        ("node-aggregator", {"mix": [{"order": [], "share": 1.0, "preemptive": False}]}, "damaged"),
        ("node-aggregator", {"rate": "fast"}, "damaged at 'rate'"),
    ],
)
def test_a_result_with_no_sound_plan_is_refused(tmp_path, sample, changes, message):
    with pytest.raises(InputError, match=message):
        exported(edited(sample, tmp_path, **changes), aggregator=None)
