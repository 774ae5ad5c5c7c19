"""Brokers that are late, strict or failing: Mosquitto where it can be set so, and else a script."""

import os
import resource
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

import pytest
from brokers import Mosquitto, needs_mosquitto, running_broker
from real_processes import PATIENCE, wait_for

import m2msched
from m2msched import BrokerError
from m2msched.deploy.mqtt.client import Connection, Publication
from m2msched.deploy.mqtt.login import Login

CONNECT, PUBLISH, SUBSCRIBE, DISCONNECT = 1, 3, 8, 14
QUOTA_EXCEEDED, SERVER_BUSY, TAKEN_OVER = 0x97, 0x89, 0x8E


def connect(url, patience=PATIENCE, on_trouble=lambda _: None):
    return Connection(Login.of(url, "node", {}), ["t/#"], patience, on_trouble)


def listen_until(connection, condition):
    wait_for(lambda: connection.receive(0.01) is None and condition(), "the broker")


def agree(url, **options):
    """Run all five nodes of smart-metering. Give the server's result."""
    names = ["ma1", "ma2", "ma3", "ma4"]
    with ThreadPoolExecutor(4) as pool:
        for name in names:
            pool.submit(m2msched.run_aggregator, "smart-metering", name=name, broker=url, **options)
        return m2msched.run_server("smart-metering", broker=url, expect=names, **options)


@needs_mosquitto
@pytest.mark.parametrize("settings", ["max_qos 0", "max_inflight_messages 1"])
def test_the_nodes_agree_within_mosquittos_limits(settings, tmp_path):
    with running_broker(tmp_path, settings=settings) as broker:
        result = agree(broker.url)
    assert result.subcarriers == m2msched.run("smart-metering", backend="local").subcarriers
    assert (tmp_path / "broker/log").read_text().count("New client connected") == 5


@needs_mosquitto
def test_a_packet_over_the_brokers_limit_is_an_error_that_gives_both_sizes(tmp_path):
    with (
        running_broker(tmp_path, settings="max_packet_size 300") as broker,
        connect(broker.url) as hearer,
        connect(broker.url) as sender,
    ):
        # 1 for the type, 2 for the length, 5 for the topic and 1 for the properties.
        sender.publish(Publication("t/x", bytes(291)))
        wait_for(lambda: hearer.receive(0.1), "the largest packet")
        sender.publish(Publication("t/x", bytes(292)))
        with pytest.raises(BrokerError, match="up to 300 B, and this node has one of 301 B"):
            listen_until(sender, lambda: False)


@needs_mosquitto
def test_a_node_may_start_before_the_broker(tmp_path):
    broker, told = Mosquitto(tmp_path), []
    with ExitStack() as stack:
        stack.callback(broker.kill)
        late = threading.Timer(4.5, broker.start)
        late.start()
        stack.callback(late.join)
        connection = stack.enter_context(connect(broker.url, on_trouble=told.append))
        assert connection.online and connection.clock < 1
    (only,) = told
    assert "cannot be reached (Connection refused)" in only and "Trying for up to" in only


@needs_mosquitto
def test_a_program_may_have_many_files_open(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    with running_broker(tmp_path) as broker, ExitStack() as stack:
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(limits[0], 2048), limits[1]))
        stack.callback(resource.setrlimit, resource.RLIMIT_NOFILE, limits)
        for _ in range(1100):
            stack.callback(os.close, os.open(os.devnull, os.O_RDONLY))
        hearer = stack.enter_context(connect(broker.url))
        stack.enter_context(connect(broker.url)).publish(Publication("t/x", b"heard"))
        wait_for(lambda: hearer.receive(0.1), "a publication")


class Peer:
    """The broker's end of one connection, with MQTT's packets written out from its standard."""

    def __init__(self, link):
        self.link = link

    def send(self, first_byte, body):
        self.link.sendall(bytes([first_byte, len(body)]) + body)

    def read(self, kind):
        first_byte, length = self.link.recv(2, socket.MSG_WAITALL)
        assert first_byte >> 4 == kind
        return self.link.recv(length, socket.MSG_WAITALL)

    def answer_login(self, reason=0, properties=b""):
        self.read(CONNECT)
        self.send(0x20, bytes([0, reason, len(properties)]) + properties)

    def admit(self, properties=b""):
        self.answer_login(properties=properties)
        self.send(0x90, self.read(SUBSCRIBE)[:2] + b"\0\0")

    def take(self):
        """Read a publication of QoS 1 on "t/x". Give its id and its payload."""
        body = self.read(PUBLISH)
        return body[5:7], body[8:]

    def confirm(self, packet_id, reason=0):
        self.send(0x40, packet_id + bytes([reason]))

    def is_quiet(self):
        time.sleep(0.05)
        with suppress(BlockingIOError):
            return not self.link.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)
        return True


@contextmanager
def scripted_broker(*scripts):
    """Play one script for each connection, and the last for all later ones. Gives the URL."""

    def serve(listener):
        with suppress(OSError, ValueError):  # The listener is closed, or the node has hung up.
            for turn in range(10_000):
                with listener.accept()[0] as link:
                    scripts[min(turn, len(scripts) - 1)](Peer(link))

    with ThreadPoolExecutor(1) as pool, socket.create_server(("127.0.0.1", 0)) as listener:
        served = pool.submit(serve, listener)
        try:
            yield f"mqtt://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            listener.shutdown(socket.SHUT_RDWR)
        served.result()


def reason_string(text):
    return b"\x1f" + len(text).to_bytes(2) + text.encode()


def publish_numbers(connection, count):
    for number in range(count):
        connection.publish(Publication("t/x", bytes([number]), confirmed=True))


def test_no_more_await_confirmation_than_the_receive_maximum():
    taken = []

    def script(peer):
        peer.admit(b"\x21\x00\x02")
        for _ in range(3):
            pair = [peer.take(), peer.take()]
            assert peer.is_quiet()
            for packet_id, payload in pair:
                taken.append(payload[0])
                peer.confirm(packet_id)
        peer.read(DISCONNECT)

    with scripted_broker(script) as url, connect(url) as connection:
        publish_numbers(connection, 6)
        connection.flush()
    assert taken == [0, 1, 2, 3, 4, 5]


def test_what_is_over_the_quota_is_offered_again_in_order():
    taken, told = [], []

    def script(peer):
        peer.admit()
        for reason in (QUOTA_EXCEEDED, QUOTA_EXCEEDED, 0):
            for packet_id, payload in [peer.take(), peer.take()]:
                peer.confirm(packet_id, reason)
                taken.extend(payload if reason == 0 else b"")
        peer.read(DISCONNECT)

    def refuse_login(peer):
        peer.answer_login(QUOTA_EXCEEDED)

    with scripted_broker(refuse_login, script) as url, connect(url, 9, told.append) as connection:
        publish_numbers(connection, 2)
        listen_until(connection, lambda: taken == [0, 1] and connection.online)
    assert ["(Quota exceeded)" in text for text in told] == [True, True]


def test_what_was_not_confirmed_goes_again_after_an_outage():
    taken = []

    def vanish(peer):
        peer.admit()
        peer.confirm(peer.take()[0])
        peer.take()

    def stay(peer):
        peer.admit()
        packet_id, payload = peer.take()
        peer.confirm(packet_id)
        taken.extend(payload)
        peer.read(DISCONNECT)

    with scripted_broker(vanish, stay) as url, connect(url) as connection:
        publish_numbers(connection, 2)
        listen_until(connection, lambda: taken and connection.reconnections)
    assert (taken, connection.reconnections) == ([1], 1)


def throw_out(reason, properties=b""):
    def script(peer):
        peer.admit()
        time.sleep(0.05)
        peer.send(0xE0, bytes([reason, len(properties)]) + properties)

    return script


def hang_up(peer):
    peer.admit()
    time.sleep(0.05)


def never_any_quota(peer):
    peer.admit()
    while True:
        body = peer.link.recv(11, socket.MSG_WAITALL)
        if len(body) < 11:
            return
        peer.confirm(body[7:9], QUOTA_EXCEEDED)


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        (throw_out(SERVER_BUSY, reason_string("backup")), r"0\.5 s.*\(Server busy: 'backup'\)"),
        (hang_up, r"0\.5 s.*gave no reason"),
        (never_any_quota, r"0\.5 s.*\(Quota exceeded\)"),
        (throw_out(TAKEN_OVER), "Session taken over.*--client-id"),
        (throw_out(0x95), "Packet too large.*--exchange price"),
        (lambda peer: peer.answer_login(0x85), "refuses the client id"),
        (lambda peer: peer.answer_login(0x8A, reason_string("unpaid")), r"\(Banned: 'unpaid'\)"),
    ],
)
def test_a_broker_that_never_lets_us_work_is_given_up_in_its_own_words(script, cause):
    with (
        scripted_broker(script) as url,
        pytest.raises(BrokerError, match=cause),
        connect(url, patience=0.5) as connection,
    ):
        publish_numbers(connection, script is never_any_quota)
        listen_until(connection, lambda: False)
