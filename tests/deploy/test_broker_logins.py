"""Logging in at a real Mosquitto: passwords, certificates, client ids and the ACL."""

import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
from brokers import FILES, Mosquitto, flags, free_port, needs_mosquitto, running_broker
from real_processes import PATIENCE, wait_for

import m2msched
from m2msched import BrokerError, InputError
from m2msched.deploy.mqtt.client import Connection, Publication
from m2msched.deploy.mqtt.login import BrokerAddress, Login

pytestmark = needs_mosquitto

EXAMPLES = Path(__file__).parents[2] / "examples" / "nodes"
ACL_OF_RELEASE_0_2 = """\
pattern write m2msched/+/%u/#
pattern read m2msched/+/+/all/+
pattern read m2msched/+/+/to/%u/+
"""


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    with running_broker(tmp_path_factory.mktemp("secure"), ["server", "ma1", "ma2"]) as broker:
        yield broker


@pytest.fixture
def plain(tmp_path):
    with running_broker(tmp_path) as broker:
        yield broker


def connection(options, user):
    """Connect, and ask to hear everything."""
    options = dict(options)
    return Connection(Login.of(options.pop("broker"), user, options), ["m2msched/#"], PATIENCE)


def next_heard(connection):
    heard = []
    wait_for(lambda: heard.append(connection.receive(1)) or heard[-1], "a publication")
    return heard[-1].topic


def agree(server, aggregator, name="ma1", file=EXAMPLES / "ma1.toml"):
    """Run a server and one aggregator with these logins. Give the aggregator's subcarriers."""
    with ThreadPoolExecutor(1) as pool:
        served = pool.submit(m2msched.run_server, "smart-metering", expect=[name], **server)
        own = m2msched.run_aggregator(file, **aggregator)
        assert served.result().subcarriers == {name: own.subcarriers}
    return own.subcarriers


def test_the_acl_lets_a_node_speak_only_as_itself_and_hear_only_its_own(secure):
    with ExitStack() as stack:
        server, ma1, ma2 = (
            stack.enter_context(connection(secure.login(user), user))
            for user in ("server", "ma1", "ma2")
        )
        for topic in ("ma2/to/server/x", "server/all/x", "ma1/to/server/x", "ma1/all/x"):
            ma1.publish(Publication(f"m2msched/default/{topic}", b""))
        assert next_heard(server) == "m2msched/default/ma1/to/server/x"
        assert next_heard(ma2) == "m2msched/default/ma1/all/x"


def test_one_networks_credentials_serve_in_no_other(tmp_path):
    broker = Mosquitto(tmp_path, ["server", "ma1"])
    north = broker.add_network("north", ["server", "ma1"])
    with ExitStack() as stack:
        broker.start()
        stack.callback(broker.kill)
        server = stack.enter_context(connection(broker.login("server"), "server"))
        ma1 = stack.enter_context(connection(broker.login("ma1"), "ma1"))
        north_server = stack.enter_context(connection(north["server"], "server"))
        north_ma1 = stack.enter_context(connection(north["ma1"], "ma1"))

        # Each sends in the other's network first, and only then in its own.
        ma1.publish(Publication("m2msched/north/ma1/all/intruder", b""))
        ma1.publish(Publication("m2msched/default/ma1/all/first", b""))
        assert next_heard(server) == "m2msched/default/ma1/all/first"
        north_ma1.publish(Publication("m2msched/default/ma1/all/intruder", b""))
        north_ma1.publish(Publication("m2msched/north/ma1/all/own", b""))
        assert next_heard(north_server) == "m2msched/north/ma1/all/own"
        ma1.publish(Publication("m2msched/default/ma1/all/second", b""))
        assert next_heard(server) == "m2msched/default/ma1/all/second"

        assert agree(north["server"], north["ma1"]) == 40
        astray = broker.login("ma1") | {"broker": north["ma1"]["broker"]}
        with pytest.raises(BrokerError, match="the network's name in --broker"):
            m2msched.run_aggregator(EXAMPLES / "ma1.toml", **astray)


def test_an_acl_that_is_there_keeps_working_and_its_fault_is_told(tmp_path):
    (tmp_path / "broker").mkdir()
    (tmp_path / "broker" / "acl").write_text(ACL_OF_RELEASE_0_2)
    with running_broker(tmp_path, ["server", "ma1"]) as broker:
        north = {"broker": f"{broker.url}/north"}
        assert agree(broker.login("server") | north, broker.login("ma1") | north) == 40
    command = [FILES / "credentials.sh", tmp_path, "127.0.0.1", "ma2"]
    assert "every network" in subprocess.run(command, capture_output=True, text=True).stderr
    assert (tmp_path / "broker" / "acl").read_text().startswith(ACL_OF_RELEASE_0_2)


@pytest.mark.parametrize("name", ["02:00:00:00:00:01", "gw1.north", "50% & #2 + x", "Zürich"])
def test_the_script_makes_credentials_for_any_name(name, tmp_path):
    file = tmp_path / "own.toml"
    file.write_text((EXAMPLES / "ma1.toml").read_text().replace('"ma1"', f'"{name}"'))
    with running_broker(tmp_path, ["server", name]) as broker:
        assert agree(broker.login("server"), broker.login(name), name, file) == 40


def test_the_script_stays_in_its_folder_and_changes_nothing_when_run_again(tmp_path):
    command = [FILES / "credentials.sh", tmp_path / "secrets", "broker", "../up", ".."]
    subprocess.run(command, check=True, capture_output=True)
    kept = [tmp_path / "secrets/broker/acl", *tmp_path.glob("secrets/nodes/*/password")]
    before = [file.read_text() for file in kept]
    subprocess.run(command, check=True, capture_output=True)
    assert [file.read_text() for file in kept] == before
    assert len(kept) == 3
    assert {path.name for path in (tmp_path / "secrets").iterdir()} == {"broker", "nodes"}


def test_a_broker_may_take_only_some_client_ids(fails, tmp_path):
    with running_broker(tmp_path, settings="clientid_prefixes plant-") as broker:
        fails({"broker": broker.url}, "--client-id")
        fails({"broker": broker.url, "client_id": ""}, "--client-id: give some", status=2)
        server = {"broker": broker.url, "client_id": "plant-server"}
        assert agree(server, server | {"client_id": "plant-1"}) == 40


@pytest.fixture
def fails(cli):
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
    with socket.create_server(("127.0.0.1", 0)) as mute:
        causes = {
            f"mqtt://127.0.0.1:{free_port()}": "cannot be reached (Connection refused)",
            secure.url.replace("mqtts", "mqtt"): "give mqtts://",
            plain.url.replace("mqtt", "mqtts"): "that the port is for TLS",
            f"mqtt://127.0.0.1:{mute.getsockname()[1]}": "does not answer as an MQTT 5 broker",
        }
        for url, cause in causes.items():
            fails({"broker": url, "deadline": "0.5"}, cause)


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
