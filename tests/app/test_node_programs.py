"""`node server` and `node aggregator` through a real Mosquitto."""

import json
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
from brokers import free_port, needs_mosquitto, running_broker
from real_processes import M2MSCHED, PATIENCE, answer, finish, new_machine, wait_for

import m2msched
from m2msched import BrokerError, InputError
from m2msched.deploy.mqtt import client
from m2msched.deploy.mqtt.client import Connection, Publication
from m2msched.deploy.mqtt.login import BrokerAddress, Login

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


def flags(options):
    return [
        part for key, value in options.items() for part in (f"--{key.replace('_', '-')}", value)
    ]


def connection(broker, user, *subscriptions):
    options = broker.login(user)
    return Connection(Login.of(options.pop("broker"), user, options), subscriptions, PATIENCE)


def next_heard(connection):
    heard = []
    wait_for(lambda: heard.append(connection.receive(1)) or heard[-1], "a publication")
    return heard[-1]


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
    assert server.messages["repeat"]["frames"] and restarted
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


def test_the_acl_lets_a_node_speak_only_as_itself_and_hear_only_its_own(secure):
    with ExitStack() as stack:
        server, ma1, ma2 = (
            stack.enter_context(connection(secure, user, "m2msched/acl/#"))
            for user in ("server", "ma1", "ma2")
        )
        for topic in ("ma2/to/server/x", "server/all/x", "ma1/to/server/x", "ma1/all/x"):
            ma1.publish(Publication(f"m2msched/acl/{topic}", b""))
        assert next_heard(server).topic == "m2msched/acl/ma1/to/server/x"
        assert next_heard(ma2).topic == "m2msched/acl/ma1/all/x"


@pytest.fixture
def fails(cli, monkeypatch):
    monkeypatch.setattr(client, "_CONNECT_SECONDS", 1.0)

    def check(options, message, status=1):
        done = cli("node", "aggregator", EXAMPLES / "ma1.toml", *flags({"deadline": 5} | options))
        assert (done.status, done.stdout) == (status, "") and message in done.stderr, done.stderr
        assert "hunter2" not in done.stderr

    return check


def test_a_wrong_password_or_user_is_named(secure, fails, monkeypatch):
    login = secure.login("ma1")
    fails(secure.login("ma2") | {"username": "ma2"}, "refuses to let the user 'ma2' publish as")
    del login["password_file"]
    fails(login, "refuses the user 'ma1' with no password")
    monkeypatch.setenv("M2MSCHED_BROKER_PASSWORD", "hunter2 ")
    fails(login, "refuses the user 'ma1' with that password, which starts or ends with a space")
    monkeypatch.setenv("M2MSCHED_BROKER_PASSWORD", password_of(secure, "ma1"))
    fails(login | {"deadline": "0.1"}, "the server did not answer", status=3)


def password_of(broker, user):
    return broker.login(user)["password_file"].read_text().strip()


def test_a_wrong_certificate_is_named(secure, fails, tmp_path):
    login = secure.login("ma1")
    fails(login | {"ca_file": self_signed(tmp_path)}, "certificate that cannot be trusted")
    fails(login | {"broker": secure.url.replace("127.0.0.1", "localhost")}, "Hostname mismatch")
    fails(login | {"ca_file": login["password_file"]}, "holds no PEM certificate", status=2)
    fails({"broker": secure.url}, "certificate that cannot be trusted")


def self_signed(folder):
    """A certificate, with its key in the same file."""
    file = folder / "own.pem"
    command = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=ma1 -keyout /dev/stdout"
    file.write_bytes(subprocess.check_output(command.split(), stderr=subprocess.DEVNULL))
    return file


def test_a_broker_may_ask_for_a_nodes_certificate(fails, tmp_path):
    own = self_signed(tmp_path)
    with running_broker(tmp_path, ["ma1"], f"cafile {own}\nrequire_certificate true") as broker:
        fails(broker.login("ma1"), "--cert-file")
        login = broker.login("ma1") | {"cert_file": own, "deadline": "0.1"}
        fails(login, "the server did not answer", status=3)


def test_a_wrong_address_is_named(secure, plain, fails):
    fails({"broker": f"mqtt://127.0.0.1:{free_port()}"}, "cannot be reached (Connection refused)")
    fails({"broker": secure.url.replace("mqtts", "mqtt")}, "give mqtts://")
    fails({"broker": plain.url.replace("mqtt", "mqtts")}, "that the port is for TLS")
    with socket.create_server(("127.0.0.1", 0)) as mute:
        url = f"mqtt://127.0.0.1:{mute.getsockname()[1]}"
        fails({"broker": url}, "does not answer as an MQTT 5 broker")


def test_a_password_is_never_taken_from_the_command_line(plain, fails):
    fails({"broker": plain.url.replace("//", "//ma1:hunter2@")}, "no user or password", status=2)
    fails({"broker": plain.url, "password": "hunter2"}, "No such option", status=2)
    fails({"broker": plain.url, "password_file": "hunter2"}, "No such file", status=2)


@pytest.mark.parametrize(
    ("url", "parts"),
    [
        ("mqtt://broker", ("mqtt", "broker", 1883, "default")),
        ("MQTTS://[::1]/north%20side/", ("mqtts", "::1", 8883, "north side")),
        ("broker:1883", None),
        ("http://broker:80", None),
        ("mqtt://broker:99999", None),
        ("mqtt://a..b", None),
        ("mqtt://:1883", None),
    ],
)
def test_addresses(url, parts):
    if parts is None:
        with pytest.raises(InputError, match="give mqtt://HOST:PORT"):
            BrokerAddress.parse(url)
    else:
        assert BrokerAddress.parse(url) == parts
