"""`node server` and `node aggregator` through a real Mosquitto."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from brokers import flags, needs_mosquitto, running_broker
from real_processes import M2MSCHED, PATIENCE, answer, finish, new_machine

import m2msched
from m2msched import BrokerError

pytestmark = needs_mosquitto

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples" / "nodes"
AGGREGATORS = ["ma1", "ma2", "ma3", "ma4"]


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    with running_broker(tmp_path_factory.mktemp("secure"), ["server", *AGGREGATORS]) as broker:
        yield broker


@pytest.fixture
def plain(tmp_path):
    with running_broker(tmp_path) as broker:
        yield broker


@pytest.fixture(scope="module")
def expected():
    return m2msched.run("smart-metering", backend="local")


@pytest.fixture
def threads():
    with ThreadPoolExecutor(5) as pool:
        yield pool


def test_five_programs_of_which_one_is_killed_end_with_runs_answer(secure, expected):
    with new_machine() as machine:

        def start(name):
            role = ["server", "--expect", ",".join(AGGREGATORS)] if name == "server" else []
            options = *flags(secure.login(name)), "--json", "--deadline", PATIENCE
            file = EXAMPLES / f"{name}.toml"
            return machine.start(*M2MSCHED, "node", *(role or ["aggregator"]), file, *options)

        nodes = {name: start(name) for name in ("ma3", "server", "ma2", "ma1")}
        assert "Waiting for the other aggregators\n" in iter(nodes["ma2"].stderr.readline, "")
        nodes["ma2"].kill()
        nodes["ma2"] = start("ma2")
        assert any("'ma2' has started anew" in line for line in nodes["server"].stderr)
        nodes["ma4"] = start("ma4")
        results = {name: answer(finish(node)) for name, node in nodes.items()}

    server = results.pop("server")
    assert server["subcarriers"] == expected.subcarriers
    assert server["log_utility"] == pytest.approx(expected.log_utility, abs=1e-9)
    assert (server["rounds"], server["converged"]) == (expected.rounds, True)
    assert {kind: server["messages"][kind] for kind in expected.messages} == expected.messages
    mixes = {name: entry["mix"] for entry in expected.schedules for name in entry["nodes"]}
    for name, own in results.items():
        assert (own["nodes"], own["mix"]) == ([name], mixes[name])
        assert own["subcarriers"] == expected.subcarriers[name]


def start_aggregators(threads, names, **options):
    return {
        name: threads.submit(m2msched.run_aggregator, EXAMPLES / f"{name}.toml", **options)
        for name in names
    }


def test_the_broker_may_die_in_the_middle(plain, threads, expected):
    restarted = []

    def restart_broker(stage, done=0, total=None):
        if stage.startswith("Stage 1") and done == 2 and not restarted:
            plain.kill()
            restarted.append(threading.Timer(0.3, plain.start))
            restarted[0].start()

    nodes = start_aggregators(threads, AGGREGATORS, broker=plain.url)
    server = m2msched.run_server(
        EXAMPLES / "server.toml", broker=plain.url, expect=AGGREGATORS, progress=restart_broker
    )
    assert restarted
    assert server.subcarriers == expected.subcarriers
    assert server.log_utility == pytest.approx(expected.log_utility, abs=1e-9)
    assert {name: node.result().subcarriers for name, node in nodes.items()} == server.subcarriers


def test_the_guides_gateway_sends_in_the_agreed_order(plain, threads, monkeypatch):
    guide = (ROOT / "docs/guides/broker.md").read_text()
    assert (ROOT / "deploy/mqtt/acl").read_text().endswith(fenced(guide, "text"))
    monkeypatch.chdir(ROOT)
    server = threads.submit(m2msched.run_server, "smart-metering", broker=plain.url, expect="ma1")
    names = {}
    exec(fenced(guide, "py").replace("mqtt://127.0.0.1:1884", plain.url), names)
    ((share,),) = (entry["mix"] for entry in server.result().schedules if entry["nodes"] == ["ma1"])
    assert share["order"].index("pricing") < share["order"].index("regular")
    assert names["first"] == b"a price"


def fenced(page, language):
    return page.partition(f"```{language}\n")[2].partition("```")[0] or None


def test_an_aggregator_that_never_comes_is_named_and_the_status_is_3(plain, threads, cli):
    nodes = start_aggregators(threads, ["ma1"], broker=plain.url)
    server = "node", "server", EXAMPLES / "server.toml", "--broker", plain.url
    done = cli(*server, "--expect", "ma1,ghost", "--deadline", "3s", "--json")
    assert done.status == 3 and "ghost never came within 3 s" in done.stderr
    assert json.loads(done.stdout)["lost"] == nodes["ma1"].result().lost == ["ghost"]

    done = cli(*server, "--expect", "ghost", "--deadline", "0.2s", "--json")
    assert (done.status, done.stdout) == (3, "") and "ghost never came" in done.stderr


def test_another_class_table_is_refused_and_then_the_right_one_gets_its_schedule(
    plain, threads, cli, tmp_path
):
    url, other = f"{plain.url}/north", tmp_path / "other.toml"
    other.write_text((EXAMPLES / "ma1.toml").read_text().replace('"25 B"', '"26 B"'))
    server = threads.submit(m2msched.run_server, "smart-metering", broker=url, expect="ma1")
    done = cli("node", "aggregator", other, "--broker", url)
    assert done.status == 2 and "'pricing' has size = 26, and at the server 25" in done.stderr
    done = cli("node", "aggregator", "smart-metering", "--name", "ma1", "--broker", url)
    assert done.status == 0 and "ma1: 40 subcarriers" in done.stdout
    assert server.result().subcarriers == {"ma1": 40}


def test_an_outage_past_the_deadline_is_the_brokers_fault(plain):
    def kill(stage, done=0, total=None):
        if stage == "Waiting for the server":
            plain.kill()

    with pytest.raises(BrokerError, match=r"has been away for 0\.5 s"):
        m2msched.run_aggregator(
            EXAMPLES / "ma1.toml", broker=plain.url, deadline=0.5, progress=kill
        )
