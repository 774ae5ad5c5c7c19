"""What `--wire` counts and how long it takes, against recounts and closed forms."""

import json
import math
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from endpoint_network import Network
from networks import contested, run_locally

import m2msched
from m2msched.actors.channel import Channel, Faults
from m2msched.actors.links import Data, LinkFigures, WiredLinks
from m2msched.actors.wire import Broker, Wire, publication_size
from m2msched.core.framing import Framing
from m2msched.core.scenario import with_framing
from m2msched.deploy.mqtt.transport import packet_size
from m2msched.nodes import signals
from m2msched.protocol.codec import Codec, peek
from m2msched.results.frame_log import read_frames
from m2msched.solving.exchanges import choose_exchange
from m2msched.solving.wires import signal_sizes

NETWORK = contested(7, 5, 4, spare=6)
WIRES = "udp", "mqtt", "mqtts"


def deliveries(folder, names):
    """Each frame of a log with no relays, with the name of its sender and those who hear it."""
    for turn in read_frames(folder)[1]:
        for frame in turn.frames:
            header = peek(frame, Codec().kinds)
            sender = names[header.sender]
            if header.recipient >= -1:
                yield frame, sender, [names[header.recipient]], False
            else:
                yield frame, sender, [name for name in names if name != sender], True


def ip_bytes(wire, mtu, frame, topic):
    """The bytes on one link for one frame."""
    if wire == "udp":
        return len(frame) + 28 * math.ceil(len(frame) / (mtu - 28))
    body = 2 + len(topic.encode()) + 1 + len(frame)
    size = 1 + math.ceil(body.bit_length() / 7) + body + (22 if wire == "mqtts" else 0)
    return size + 2 * 52 * math.ceil(size / (mtu - 52))


@pytest.mark.parametrize("exchange", ["gamma", "price"])
@pytest.mark.parametrize("mtu", [None, 100])
@pytest.mark.parametrize("wire", WIRES)
def test_the_bytes_are_a_recount_of_the_frame_log(wire, mtu, exchange, tmp_path, monkeypatch):
    monkeypatch.setattr("m2msched.figures.convergence.draw_convergence", lambda *_: None)
    network = with_framing(NETWORK, Framing(mtu=mtu))
    result = run_locally(network, wire=wire, exchange=exchange, out=tmp_path, actors=2)
    names = [*network.aggregators, "server"]
    on_links = Counter()
    totals = {key: Counter() for key in result.by_node if key not in ("node", "wire_bytes")}
    for frame, sender, listeners, is_broadcast in deliveries(tmp_path, names):
        audience = "all" if is_broadcast else f"to/{listeners[0]}"
        topic = f"m2msched/default/{sender}/{audience}/{'0' * 16}"
        for name in sender, *listeners:
            on_links[name] += ip_bytes(wire, mtu or 1500, frame, topic)
            way = "sent" if name == sender else "heard"
            totals[f"frames_{way}"][name] += 1
            totals[f"bytes_{way}"][name] += len(frame)

    stages = {stage: cost["wire_bytes"] for stage, cost in result.by_stage.items()}
    assert stages["hello"] + stages["stage_1"] + stages["stage_2"] == on_links.total()
    assert sum(stages.values()) == result.wire["bytes"] == sum(result.by_node["wire_bytes"])
    assert ("joining" in stages) == ("leaving" in stages) == (wire != "udp")
    assert stages.get("joining", 0) < result.by_round["wire_bytes"][0] < result.wire["bytes"]
    assert result.by_node["node"] == names
    for key, total in totals.items():
        assert result.by_node[key] == [total[name] for name in names]
    assert m2msched.load_result(tmp_path).by_node == result.by_node

    ideal = run_locally(network, exchange=exchange)
    assert (result.messages, result.schedules) == (ideal.messages, ideal.schedules)
    assert ideal.wire is None
    assert result.emulated_time > ideal.emulated_time
    assert sum(c["seconds"] for c in result.by_stage.values()) == pytest.approx(
        result.emulated_time
    )


@pytest.mark.parametrize(("exchange", "classes"), [("gamma", 3), ("price", 7)])
def test_the_signals_are_those_of_the_nodes_programs(exchange, classes):
    scenario = m2msched.generate(4, classes=classes)
    programs = Network(scenario, exchange=exchange)
    programs.run()
    sizes = {}
    for publication in programs.published:
        content = np.array(len(publication.topic) + len(publication.payload))
        qos = int(publication.confirmed)
        assert publication_size(content, publication.confirmed) == packet_size(publication, qos)
        if publication.topic.endswith("/signal"):
            sizes[type(signals.unpack(publication.payload)).__name__] = len(publication.payload)
    modelled = signal_sizes(scenario, choose_exchange(exchange).exchange)
    assert modelled.pop("Ready") == pytest.approx(sizes.pop("Ready"), abs=4)  # It holds counts.
    assert modelled == sizes


def test_a_name_counts_as_a_topic_spells_it():
    plain, awkward = (
        run_locally(replace(NETWORK, aggregators=(name, *"bcde")), exchange="price", wire="mqtt")
        for name in ("12345", "é/")
    )
    assert plain.wire == awkward.wire


@pytest.mark.parametrize("options", [{}, {"exchange": "price", "fan_in": 2}])
@pytest.mark.parametrize("wire", ["udp", "mqtts"])
@pytest.mark.parametrize("faults", [{}, {"loss": 0.15, "burst": 2, "delay": 0.01}])
def test_nothing_depends_on_the_packing(wire, options, faults):
    network = replace(with_framing(NETWORK, Framing(mtu=120)), delays=np.linspace(0, 0.004, 5))
    together, apart = (
        run_locally(network, wire=wire, actors=n, **options, **faults) for n in (1, 5)
    )
    for key in ("wire", "emulated_time", "by_round", "by_stage", "by_node", "messages"):
        assert getattr(together, key) == getattr(apart, key)
    assert together.converged
    # TCP makes good its losses, where over UDP the protocol has to.
    assert ("repeat" in together.messages) == (bool(faults) and wire == "udp")


@pytest.mark.parametrize("datagrams", [1, 2, 8])
def test_a_frame_is_lost_with_any_of_its_datagrams(datagrams):
    channel = Channel(Faults(loss=0.1), np.array([0]), np.array([-1]))
    lost = channel.fates(np.zeros(40_000, np.int64), np.full(40_000, datagrams)).lost
    assert lost.mean() == pytest.approx(1 - 0.9**datagrams, abs=0.01)


def test_long_frames_need_more_repeats_over_udp():
    def repeats(mtu):
        network = with_framing(NETWORK, Framing(mtu=mtu))
        result = run_locally(network, wire="udp", exchange="gamma", loss=0.1, rounds=3)
        return result.messages["repeat"]["frames"]

    assert repeats(mtu=50) > 2 * repeats(mtu=1500)


def one_link(wire, rate, data=None):
    figures = LinkFigures.bare(1)._replace(outgoing=data or Data.none(1))
    return WiredLinks(np.array([rate]), np.array([0]), wire, figures, Faults())


def test_tcp_sends_each_lost_segment_again_after_a_time_out():
    broker = Broker(tls=False, name_lengths=np.ones(2), broadcast_topic=0, addressed_topic=0)
    links = one_link(Wire(1500, broker, loss=0.1), rate=1e9)
    count = 40_000
    ready = 1000.0 * np.arange(count)
    ends = links.send(np.zeros(count, np.int64), ready, np.full(count, 48.0), turn=1).ends
    assert links.bytes[0] / count == pytest.approx(100 / 0.9 + 52, rel=0.01)
    # The k-th time-out in a row has the chance p^k, and lasts 0.2 s · 2^(k − 1).
    assert (ends - ready).mean() == pytest.approx(0.2 * 0.1 / (1 - 2 * 0.1), rel=0.08)


@pytest.mark.parametrize("load", [0.3, 0.8])
def test_a_frame_waits_as_it_would_among_packets_that_are_played(load):
    """Lindley's recursion over Poisson packets of 100 B on average, at 1,000 B/s."""
    random = np.random.default_rng(0)
    count = 2_000_000
    slack = np.cumsum(random.exponential(0.1, count) - random.exponential(0.1 / load, count))
    waits = slack - np.minimum.accumulate(np.minimum(slack, 0))

    data = Data(np.array([1000 * load]), np.array([10 * load * 100.0**2]))
    links = one_link(Wire(1500, broker=None), rate=1000.0, data=data)
    row = np.zeros(1, np.int64)
    (end,) = links.send(row, np.zeros(1), np.array([72.0]), turn=1).ends
    assert end == pytest.approx(waits.mean() + 0.1, rel=0.03)

    # Frames that each wait for the one before get only what the data leaves.
    for _ in range(2000):
        (end,) = links.send(row, np.array([end - 0.1]), np.array([72.0]), turn=1).ends
    assert end >= 2000 * 0.1 / (1 - load)


@pytest.mark.parametrize("segments", [1, 2, 3, 30])
@pytest.mark.parametrize("load", [0.3, 0.8])
def test_tcp_lets_data_in_between_the_segments_of_a_long_frame(load, segments):
    """A queue that is played packet by packet. A segment joins it as the last but one leaves."""
    random = np.random.default_rng(0)

    def played():
        now = -60.0  # The data alone fills the queue until time 0.
        free_at = now
        leaves = [0.0, 0.0]
        for _ in range(segments):
            joins = leaves[-2]
            while (now := now + random.exponential(0.1 / load)) < joins:
                free_at = max(free_at, now) + random.exponential(0.1)
            now = joins
            free_at = max(free_at, now) + 1.5
            leaves.append(free_at)
        return free_at

    broker = Broker(tls=False, name_lengths=np.ones(2), broadcast_topic=0, addressed_topic=0)
    data = Data(np.array([1000 * load]), np.array([10 * load * 100.0**2]))
    links = one_link(Wire(1500, broker), rate=1000.0, data=data)
    size = np.array([segments * (1500.0 - 52)])
    (end,) = links.send(np.zeros(1, np.int64), np.zeros(1), size, turn=1).ends
    assert end == pytest.approx(np.mean([played() for _ in range(200)]), rel=0.1)


def one_aggregator(load, **links):
    """Its link carries 1,000 B/s, and the server's is too fast to count."""
    return m2msched.make_scenario(
        [[5 * load, 5 * load]], size=100, server_rate=1e12, rates=[1000], deadline=100, **links
    )


@pytest.mark.parametrize("load", [0.01, 0.5, 0.99])
@pytest.mark.parametrize("delay", [0, 0.25])
def test_a_hello_takes_its_wait_its_length_and_its_delay(load, delay):
    result = run_locally(one_aggregator(load, delay=delay), wire="udp")
    hello = result.by_stage["hello"]
    wait = 0.1 * load / (1 - load)  # That of M/M/1.
    assert hello["seconds"] == pytest.approx(wait + (hello["bytes"] + 28) / 1000 + delay)


@pytest.mark.parametrize("wire", WIRES)
def test_a_run_takes_longer_on_busy_links(wire):
    idle, busy = (run_locally(one_aggregator(load), wire=wire, rounds=2) for load in (0.01, 0.99))
    assert busy.emulated_time > 10 * idle.emulated_time


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"wire": "tcp"}, "--wire"),
        ({"wire": "mqtt", "duplicate": 0.1}, "whole and once"),
        ({"wire": "mqtts", "silence": "ma1@3"}, "a connection that breaks"),
        ({"wire": "mqtt", "loss": 0.5}, "at most 0.4"),
        ({"wire": "mqtt"}, "mtu of 52 B leaves no room"),
    ],
)
def test_what_a_wire_cannot_carry_is_refused(options, words, tmp_path):
    with pytest.raises(m2msched.InputError, match=words):
        run_locally(with_framing(NETWORK, Framing(mtu=52)), out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_the_output_says_what_ideal_links_leave_out(cli):
    command = "run", "smart-metering", "--backend", "local"
    assert "leaves out headers" in " ".join(cli(*command).stdout.split())
    wired = " ".join(cli(*command, "--wire", "mqtts").stdout.split())
    assert "leaves out headers" not in wired
    assert "with TLS, the nodes' links carried" in wired


def test_a_stored_run_keeps_its_wire_and_its_figures():
    folder = Path(__file__).parents[1] / "samples" / "format-1-of-0.3.0" / "run"
    stored = json.loads((folder / "result.json").read_text())
    result = m2msched.load_result(folder)
    for key in ("wire", "by_round", "by_stage", "by_node"):
        assert getattr(result, key) == stored[key] is not None
