"""The nodes' programs on a broker in memory, which can lose or kill at every single message."""

import random
from collections import deque
from dataclasses import replace
from functools import partial
from pathlib import Path

import msgpack
import numpy as np
import pytest
from paho.mqtt.client import topic_matches_sub

import m2msched
from m2msched import DeadlineError, InfeasibleError, InputError
from m2msched.deploy.mqtt.client import Publication
from m2msched.nodes.aggregator import AggregatorEndpoint
from m2msched.nodes.endpoint import Topics
from m2msched.nodes.server import ServerEndpoint
from m2msched.scenarios.node_files import load_aggregator, load_server
from m2msched.solving.exchanges import choose_exchange
from m2msched.solving.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::m2msched.InputNote")

TOPICS, PATIENCE = Topics("default"), 60.0
METERING = m2msched.load_scenario("smart-metering")
GRADIENT = f"{Path(__file__).parents[2]}/examples/gradient.py:Gradient"


class Network:
    """Each program has its own clock, which starts with it."""

    def __init__(self, scenario=METERING, without=(), **methods):
        self.scenario, self.methods = scenario, methods
        self.programs, self.queue, self.now, self.published = {}, deque(), 0.0, []
        for name in ["server", *scenario.aggregators]:
            if name not in without:
                self.start(name)

    def start(self, name, scenario=None, key=None, exchange=None):
        scenario = scenario or self.scenario
        if name == "server":
            settings = Settings.of(self.methods | {"backend": "local"})
            make = partial(ServerEndpoint, load_server(scenario), scenario.aggregators, settings)
        else:
            chosen = exchange and choose_exchange(exchange)
            make = partial(AggregatorEndpoint, load_aggregator(scenario, name), chosen)
        self.programs[key or name] = make(TOPICS, PATIENCE), self.now

    def run(self, until=None, arrives=lambda: True):
        """Go on until all have ended, or `until` so many publications have gone out."""
        while running := [pair for pair in self.programs.values() if not pair[0].closed]:
            if until is not None and len(self.published) >= until:
                break
            sender = heard = None
            if self.queue:
                sender, heard = self.queue.popleft()
                self.published.append(heard)
            else:
                due = min(program.deadline + start for program, start in running)
                self.now = max(self.now, due + 1e-9)
            for program, start in running:
                hears = heard and program is not sender and subscribes(program, heard.topic)
                said = program.step(self.now - start, heard if hears and arrives() else None)
                self.queue += [(program, publication) for publication in said]
        return self

    def result(self, name="server"):
        return self.programs[name][0].result()

    def assert_agrees_with(self, expected):
        server = self.result()
        assert (server.converged, server.lost) == (True, [])
        for key in ("subcarriers", "grants", "rounds"):
            assert getattr(server, key) == getattr(expected, key)
        assert server.log_utility == pytest.approx(expected.log_utility, abs=1e-12)
        for kind, tally in expected.messages.items():
            assert server.messages[kind] == tally, kind
        mixes = {name: entry["mix"] for entry in expected.schedules for name in entry["nodes"]}
        for name in self.scenario.aggregators:
            own = self.result(name)
            assert own.subcarriers == (expected.subcarriers or {}).get(name)
            assert own.mix == [e | {"share": pytest.approx(e["share"])} for e in mixes[name]]


def subscribes(program, topic):
    return any(topic_matches_sub(wanted, topic) for wanted in TOPICS.heard_by(program.name))


def run(scenario=METERING, **methods):
    return m2msched.run(scenario, backend="local", **methods)


@pytest.mark.parametrize("scenario", ["smart-metering", "four-aggregators"])
@pytest.mark.parametrize(
    "methods",
    [
        {},
        {"exchange": "gamma", "local": "exact", "allocation": "exact"},
        {"exchange": "price", "allocation": "priced"},
        {"update": "sequential"},
    ],
    ids=str,
)
def test_the_answer_and_the_counts_are_those_of_run(scenario, methods):
    scenario = m2msched.load_scenario(scenario)
    network, expected = Network(scenario, **methods).run(), run(scenario, **methods)
    network.assert_agrees_with(expected)
    server = network.result()
    assert server.advice == expected.advice
    assert server.messages.keys() - expected.messages.keys() == {"ack", "signal"}
    frames = [each.payload for each in network.published if not each.topic.endswith("/signal")]
    del server.messages["signal"]
    assert sum(tally["bytes"] for tally in server.messages.values()) == sum(map(len, frames))
    assert network.now < 1e-6, "nobody waited for a timer"


@pytest.mark.parametrize("victim", ["server", "ma2"])
def test_a_node_may_be_killed_at_any_message(victim):
    scenario = m2msched.generate(2, spare=2, seed=1)
    scenario = replace(scenario, aggregators=("ma1", "ma2"))
    expected, total = run(scenario), len(Network(scenario).run().published)
    for moment in range(total):
        network = Network(scenario).run(until=moment)
        program, _ = network.programs[victim]
        if program.closed or (victim != "server" and program._outcome):
            break  # It holds its result, and has said so.
        del network.programs[victim]
        network.run(until=moment + 8).start(victim)
        network.run().assert_agrees_with(expected)
    assert moment >= total - 6


@pytest.mark.parametrize("seed", range(4))
def test_a_broker_may_lose_a_third_of_all_deliveries(seed):
    chance = random.Random(seed)
    network = Network().run(arrives=lambda: chance.random() > 1 / 3)
    assert network.result().messages["repeat"]["frames"]
    network.assert_agrees_with(run())


def test_an_aggregator_that_comes_back_with_other_traffic_gets_the_answer_for_that():
    busier = replace(METERING, arrivals=METERING.arrivals * [[1], [2], [1], [1]], devices=None)
    network = Network().run(until=50)
    network.start("ma2", busier)
    network.run().assert_agrees_with(run(busier))
    assert network.result().subcarriers != run().subcarriers
    assert network.result().restarts == 1


@pytest.mark.parametrize("scenario", ["smart-metering", "four-aggregators"])
def test_the_others_finish_without_an_aggregator_that_never_comes(scenario):
    scenario = m2msched.load_scenario(scenario)
    network = Network(scenario, without=["ma3"]).run()
    idle = replace(scenario, arrivals=scenario.arrivals * [[1], [1], [0], [1]], devices=None)
    server = network.result()
    assert server.lost == network.result("ma1").lost == ["ma3"]
    assert "ma3 never came within 60 s" in server.advice[0]
    assert server.log_utility == pytest.approx(run(idle).log_utility, abs=1e-9)
    assert PATIENCE <= network.now < PATIENCE + 2


def test_an_aggregator_that_is_late_but_not_too_late_is_let_in():
    network = Network(without=["ma3"])
    while network.now < PATIENCE:
        network.run(until=len(network.published) + 1)
    network.run(until=len(network.published) + 30).start("ma3")
    network.run().assert_agrees_with(run())


def test_an_aggregator_that_dies_for_good_keeps_what_it_had():
    network = Network().run(until=70)
    del network.programs["ma2"]
    server = network.run().result()
    assert server.lost == ["ma2"] and "Lost ma2" in server.advice[0]
    assert server.subcarriers == run().subcarriers


@pytest.mark.parametrize(
    ("without", "name", "message"),
    [
        (METERING.aggregators, "server", "ma1, ma2, ma3, ma4 never came"),
        (["server"], "ma1", "the server did not answer within 60 s"),
    ],
)
def test_a_node_that_stays_alone_has_no_result(without, name, message):
    with pytest.raises(DeadlineError, match=message):
        Network(without=without).run().result(name)


def with_classes(**changes):
    return replace(METERING, classes=replace(METERING.classes, **changes))


@pytest.mark.parametrize(
    ("scenario", "exchange", "message"),
    [
        (with_classes(size=METERING.classes.size + 1), None, "'esm' has size = 2501, and at"),
        (with_classes(b=METERING.classes.b * [1, 2, 1, 1]), None, "'pricing' has b = 10"),
        (with_classes(names=METERING.classes.names[::-1]), None, "its classes are regular, "),
        (replace(METERING, spectrum=replace(METERING.spectrum, bandwidth=3e4)), None, "30 kHz"),
        (METERING, "price", "it has the exchange price, and the server alpha"),
    ],
)
def test_an_aggregator_of_another_network_is_refused_and_can_be_put_right(
    scenario, exchange, message
):
    network = Network(without=["ma2"])
    network.start("ma2", scenario, exchange=exchange)
    with pytest.warns(m2msched.InputNote, match=message):
        network.run(until=30)
    with pytest.raises(InputError, match=message):
        network.result("ma2")
    network.start("ma2")
    network.run().assert_agrees_with(run())


def test_an_aggregator_that_is_not_expected_is_told_so():
    network = Network()
    network.start("ma5", replace(METERING, aggregators=("ma5", "a", "b", "c")))
    network.run().assert_agrees_with(run())
    with pytest.raises(InputError, match="--expect has only ma1, ma2, ma3, ma4"):
        network.result("ma5")


@pytest.mark.parametrize("name", ["ma2", "server"])
def test_two_programs_under_one_name_are_an_error(name):
    network = Network(without=["ma4"])
    network.start(name, key="twin")
    network.run(until=20_000)
    assert all(program.closed for program, _ in network.programs.values())
    with pytest.raises(InputError, match="no two aggregators have this name"):
        network.result("ma1")


@pytest.mark.parametrize(
    "scenario",
    [
        replace(METERING, server_rate=1e5, server_unit=""),
        replace(METERING, spectrum=replace(METERING.spectrum, subcarriers=20)),
    ],
)
def test_every_node_gives_runs_error_for_an_infeasible_network(scenario):
    with pytest.raises(InfeasibleError) as expected:
        run(scenario)
    network = Network(scenario).run()
    for name in network.programs:
        with pytest.raises(InfeasibleError) as found:
            network.result(name)
        assert str(found.value).endswith(str(expected.value))


def test_an_aggregator_may_have_no_traffic():
    idle = replace(METERING, arrivals=METERING.arrivals * [[1], [0], [1], [1]], devices=None)
    Network(idle).run().assert_agrees_with(run(idle))


def test_names_may_hold_what_topics_reserve():
    odd = replace(METERING, aggregators=("a/b", "#", "all", "Süd +50%25"))
    Network(odd).run().assert_agrees_with(run(odd))


def test_a_users_exchange_must_be_given_to_every_node():
    network = Network(without=METERING.aggregators[1:], exchange=GRADIENT).run(until=3)
    with pytest.raises(InputError, match="no --exchange, and the server Gradient"):
        network.result("ma1")
    for name in METERING.aggregators:
        network.start(name, exchange=GRADIENT)
    network.run().assert_agrees_with(run(exchange=GRADIENT))


@pytest.mark.parametrize(
    ("topic", "sender", "hearer"),
    [
        ("ma1/to/server/{}", 1, "server"),
        ("m%612/to/server/{}", 1, "server"),
        ("ma1/to/ma2/{}", -1, "ma2"),
        ("stranger/all/{}", 0, "ma2"),
    ],
)
def test_a_frame_whose_sender_is_not_its_topics_is_refused(topic, sender, hearer):
    network = Network().run(until=8)  # All are in the session, and their hellos on the way.
    session = network.programs["server"][0]._session
    wrong_hello = msgpack.packb([2, 1, sender, -1, 1, np.ones(4).tolist(), 1e5])
    forged = Publication(f"m2msched/default/{topic.format(session)}", wrong_hello)
    network.queue.appendleft((None, forged))
    network.run().assert_agrees_with(run())
    assert network.result(hearer).refused == {"address": 1}


@pytest.mark.parametrize(
    ("payload", "reason"),
    [(b"", "malformed"), (b"\x93\x01", "malformed"), (msgpack.packb({"format": 2}), "version")],
)
def test_a_damaged_signal_is_counted_and_changes_nothing(payload, reason):
    network = Network().run(until=30)
    for topic in ("ma1/to/server", "server/to/ma1"):
        network.queue.append((None, Publication(f"m2msched/default/{topic}/signal", payload)))
    network.run().assert_agrees_with(run())
    assert network.result().refused == network.result("ma1").refused == {reason: 1}


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(300))
def test_any_mix_of_kills_and_losses_ends_with_runs_answer(seed):
    chance = random.Random(seed)
    scenario = m2msched.generate(chance.randint(1, 5), seed=seed, spare=chance.choice([None, 0, 4]))
    methods = {
        "exchange": chance.choice(["alpha", "gamma", "price"]),
        "allocation": chance.choice(["greedy", "priced", "exact"]),
    }
    loss = chance.choice([0, 0.1, 0.3])
    network = Network(scenario, **methods)

    def arrives():
        return chance.random() >= loss

    for _ in range(3):
        network.run(len(network.published) + chance.randrange(60), arrives)
        if network.programs["server"][0]._outcome is None:
            network.start(chance.choice(list(network.programs)))
    network.run(arrives=arrives).assert_agrees_with(run(scenario, **methods))
