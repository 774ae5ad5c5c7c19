"""A program written against a release keeps working. `test_stored_formats` opens what it stored."""

import hashlib
import json
from pathlib import Path

import pytest
from pages import SAMPLES
from samples.interface import flag_facts, output_facts, python_facts

import m2msched

RELEASED = [
    fact for path in SAMPLES.parent.glob("interface-*.txt") for fact in path.read_text().split("\n")
]
# These default to None now, so that a stored plan or a trace can decide. A test below holds them.
DECIDED_LATER = {
    "python: Dispatcher has the default node='server'",
    "python: compare has the default packets=1000000",
    "python: simulate has the default policy='optimal'",
}
# --exchange takes a file as well now, so it lists no choices. A test below holds these too.
EXCHANGES = "alpha", "gamma", "price"
UNLISTED = {f"flags: m2msched {c} --exchange {e}" for c in ("run", "track") for e in EXCHANGES}


def broken(released, now):
    """What was dropped, and what an old function or command has come to need."""
    needs = {fact for fact in {*released, *now} if " needs " in fact}
    dropped = set(released) - set(now) - needs - DECIDED_LATER - UNLISTED
    added = {fact for fact in needs - set(released) if fact.partition(" needs ")[0] in released}
    return sorted(dropped | added)


@pytest.mark.parametrize(
    ("kind", "facts"), [("python", python_facts), ("flags", flag_facts), ("output", output_facts)]
)
def test_all_that_a_release_offered_is_still_there(monkeypatch, kind, facts):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    released = {fact for fact in RELEASED if fact.startswith(f"{kind}: ")}
    assert len(released) > 100
    assert broken(released, set(facts())) == []


def test_a_dropped_argument_and_a_new_need_are_both_noticed():
    released = {"f", "f takes a", "f takes b", "f needs b"}
    now = {"f", "f takes b", "f needs c", "g", "g needs a"}
    assert broken(released, now) == ["f needs c", "f takes a"]


def test_the_defaults_that_became_none_mean_what_they_meant():
    assert m2msched.simulate("single-server", packets=1000).policy == "optimal"
    assert m2msched.compare("single-server", policies=["fcfs"]).packets == 1_000_000
    with pytest.raises(m2msched.InputError, match="the schedule of 'server' preempts"):
        m2msched.Dispatcher(m2msched.solve("four-aggregators"))


@pytest.mark.parametrize("exchange", EXCHANGES)
@pytest.mark.parametrize("command", ["run", "track --blocks 1"])
def test_the_exchanges_keep_their_names(cli, command, exchange):
    done = cli(*f"{command} smart-metering --backend local --exchange {exchange} --json".split())
    assert json.loads(done.stdout)["options"]["exchange"] == exchange


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("format-1", "966d3aa34c292173"),
        ("format-1-of-0.2.0", "bada6940abbc78fd"),
        ("format-1-of-0.3.0", "91c949ccd451be85"),
        ("format-2", "0f10bf579a1d5c0f"),
    ],
)
def test_the_released_samples_never_change(name, expected):
    folder = SAMPLES.with_name(name)
    digest = hashlib.sha256()
    for path in sorted(filter(Path.is_file, folder.rglob("*"))):
        digest.update(path.relative_to(folder).as_posix().encode() + path.read_bytes())
    assert digest.hexdigest()[:16] == expected
