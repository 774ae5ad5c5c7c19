"""The nodes' programs on a broker in memory, which can lose or kill at every single message."""

import random
from dataclasses import replace
from pathlib import Path

import msgpack
import numpy as np
import pytest
from endpoint_network import PATIENCE, Network

import m2msched
from m2msched import DeadlineError, InfeasibleError, InputError
from m2msched.core.framing import Framing
from m2msched.core.scenario import with_framing
from m2msched.deploy.mqtt.client import Publication
from m2msched.nodes.signals import Position, unpack

pytestmark = pytest.mark.filterwarnings("ignore::m2msched.InputNote")

METERING = m2msched.load_scenario("smart-metering")
GRADIENT = f"{Path(__file__).parents[2]}/examples/gradient.py:Gradient"


def network_of(scenario=METERING, **options):
    return Network(scenario, **options)


def losing(share, seed):
    chance = random.Random(seed)
    return lambda publication, _: None if chance.random() < share else publication


def run(scenario=METERING, **methods):
    return m2msched.run(scenario, backend="local", **methods)


@pytest.mark.parametrize("scenario", ["smart-metering", "four-aggregators"])
@pytest.mark.parametrize(
    "methods",
    [
        {},
        {"exchange": "gamma", "local": "exact", "allocation": "exact"},
        {"exchange": "price", "allocation": "priced"},
        {"exchange": "central", "allocation": "exact"},
        {"exchange": "sums", "allocation": "priced"},
        {"update": "sequential"},
    ],
    ids=str,
)
def test_the_answer_and_the_counts_are_those_of_run(scenario, methods):
    scenario = m2msched.load_scenario(scenario)
    network, expected = network_of(scenario, **methods).run(), run(scenario, **methods)
    network.assert_agrees_with(expected)
    server = network.result()
    assert server.advice == expected.advice
    assert server.messages.keys() - expected.messages.keys() == {"signal", "ack"}
    assert server.messages["ack"]["frames"] == 0
    frames = [each.payload for each in network.published if not each.topic.endswith("/signal")]
    del server.messages["signal"]
    assert sum(tally["bytes"] for tally in server.messages.values()) == sum(map(len, frames))
    assert network.now < 1e-6, "nobody waited for a timer"


@pytest.mark.parametrize("victim", ["server", "ma2"])
def test_a_node_may_be_killed_at_any_message(victim):
    scenario = m2msched.generate(2, spare=2, seed=1)
    scenario = replace(scenario, aggregators=("ma1", "ma2"))
    expected, total = run(scenario), len(network_of(scenario).run().published)
    for moment in range(total):
        network = network_of(scenario).run(until=moment)
        if network.programs["server"].endpoint._handover is not None:
            break  # The plan is final.
        if victim != "server" and network.programs[victim].endpoint._offer:
            break  # It has said that it is ready, and so the plan is about to be.
        del network.programs[victim]
        network.drain().start(victim)
        network.run().assert_agrees_with(expected)
    assert moment >= total - 9


@pytest.mark.parametrize("seed", range(4))
def test_a_broker_may_lose_a_third_of_all_deliveries(seed):
    network = network_of(patience=600).run(route=losing(1 / 3, seed))
    assert network.result().messages["repeat"]["frames"]
    network.assert_agrees_with(run())


def test_an_aggregator_that_comes_back_with_other_traffic_gets_the_answer_for_that():
    busier = replace(METERING, arrivals=METERING.arrivals * [[1], [2], [1], [1]], devices=None)
    network = network_of().run(until=40)
    network.start("ma2", busier)
    network.run().assert_agrees_with(run(busier))
    assert network.result().subcarriers != run().subcarriers
    assert network.result().restarts == 1


@pytest.mark.parametrize("scenario", ["smart-metering", "four-aggregators"])
def test_the_others_finish_without_an_aggregator_that_never_comes(scenario):
    scenario = m2msched.load_scenario(scenario)
    network = network_of(scenario, without=["ma3"]).run()
    idle = replace(scenario, arrivals=scenario.arrivals * [[1], [1], [0], [1]], devices=None)
    server = network.result()
    assert server.lost == network.result("ma1").lost == ["ma3"]
    assert "ma3 never came within 60 s" in server.advice[0]
    assert server.log_utility == pytest.approx(run(idle).log_utility, abs=1e-9)
    assert PATIENCE <= network.now < PATIENCE + 2


def test_an_aggregator_that_is_late_but_not_too_late_is_let_in():
    network = network_of(without=["ma3"])
    while network.now < PATIENCE:
        network.run(until=len(network.published) + 1)
    network.run(until=len(network.published) + 10).start("ma3")
    network.run().assert_agrees_with(run())


def test_an_aggregator_that_dies_for_good_keeps_what_it_had():
    network = network_of().run(until=45)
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
        network_of(without=without).run().result(name)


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
    network = network_of(without=["ma2"])
    network.start("ma2", scenario, exchange=exchange)
    with pytest.warns(m2msched.InputNote, match=message):
        network.run(until=30)
    with pytest.raises(InputError, match=message):
        network.result("ma2")
    network.start("ma2")
    network.run().assert_agrees_with(run())


def test_an_aggregator_that_is_not_expected_is_told_so():
    network = network_of()
    network.start("ma5", replace(METERING, aggregators=("ma5", "a", "b", "c")))
    network.run().assert_agrees_with(run())
    with pytest.raises(InputError, match="--expect has only ma1, ma2, ma3, ma4"):
        network.result("ma5")


def test_two_aggregators_under_one_name_are_an_error():
    network = network_of(without=["ma4"])
    network.start("ma2", key="twin")
    network.run(until=20_000)
    assert not network.running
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
    network = network_of(scenario).run()
    for name in network.programs:
        with pytest.raises(InfeasibleError) as found:
            network.result(name)
        assert str(found.value).endswith(str(expected.value))


def test_an_aggregator_may_have_no_traffic():
    idle = replace(METERING, arrivals=METERING.arrivals * [[1], [0], [1], [1]], devices=None)
    network_of(idle).run().assert_agrees_with(run(idle))


def test_names_may_hold_what_topics_reserve():
    odd = replace(METERING, aggregators=("a/b", "#", "all", "Süd +50%25"))
    network_of(odd).run().assert_agrees_with(run(odd))


def test_a_users_exchange_must_be_given_to_every_node():
    network = network_of(without=METERING.aggregators[1:], exchange=GRADIENT).drain()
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
    network = network_of().run(until=13)  # All are in the session, and their hellos on the way.
    session = network.programs["server"].endpoint._session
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
    network = network_of().run(until=30)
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
        "exchange": chance.choice(["alpha", "gamma", "price", "central", "sums"]),
        "allocation": chance.choice(["greedy", "priced", "exact"]),
    }
    route = losing(chance.choice([0, 0.1, 0.3]), seed)
    network = network_of(scenario, patience=600, **methods)
    for _ in range(3):
        network.run(len(network.published) + chance.randrange(60), route)
        if network.programs["server"].endpoint._offers is None:
            network.start(chance.choice(list(network.programs)))
    network.run(route=route).assert_agrees_with(run(scenario, **methods))


def test_headers_and_delays_reach_the_server():
    classes = replace(METERING.classes, framing=Framing(header=2))
    scenario = replace(METERING, classes=classes, delays=np.array([0, 0.3, 0.02, 0]))
    network, expected = network_of(scenario).run(), run(scenario)
    network.assert_agrees_with(expected)
    assert network.result().latency == pytest.approx(expected.latency)
    rates = scenario.link_rates(expected.plan.subcarriers).tolist()
    assert list(network.result().link_rates.values()) == rates


def test_the_header_the_mtu_and_each_delay_reach_the_nodes():
    plain = replace(METERING, delays=np.array([0.3, 0.0, 0.02, 0.1]))
    scenario = with_framing(plain, Framing(header=28, mtu=1500))
    network = network_of(scenario, without=["ma2"])
    network.start("ma2", plain)
    with pytest.raises(InputError, match=r"a header of 0 B and no MTU, .* 28 B .* 1500 B"):
        network.drain().result("ma2")
    network.start("ma2")
    network.run().assert_agrees_with(run(scenario))
    assert run().log_utility > run(plain).log_utility > network.result().log_utility


@pytest.mark.parametrize("splits_at_dots", [False, True])
def test_a_name_with_dots_is_escaped_only_for_a_broker_that_needs_it(splits_at_dots):
    def as_rabbitmq(publication, listener):
        sender = publication.topic.split("/")[2]
        if "." in sender:  # It would be two levels, which no `+` matches.
            return None
        return publication._replace(topic=publication.topic.replace(".", "/"))

    named = replace(METERING, aggregators=("gw1.north", "10.0.0.2", "02:00:00:00:00:01", "gw1"))
    network = network_of(named)
    network.run(route=as_rabbitmq) if splits_at_dots else network.run()
    network.assert_agrees_with(run(named))
    senders = {each.topic.split("/")[2] for each in network.published}
    assert ("gw1%2Enorth" in senders) == splits_at_dots
    assert network.now < 1e-6, "nobody waited for a timer"


def test_nodes_of_release_0_2_0_are_told_that_the_versions_differ():
    """These are the keys that it sends, and that it needs in order to read a signal."""
    terms = {"protocol": 2, "classes": [], "bandwidth": 15e3, "exchange": None}
    status = {"incarnation": "0" * 16, "terms": terms, "format": 1}
    network = network_of(without=["ma1"])
    old = Publication("m2msched/default/ma1/to/server/signal", msgpack.packb(status))
    network.queue.append((None, old))
    sent = {each.topic: msgpack.unpackb(each.payload) for each in network.drain().published}

    notice = sent["m2msched/default/server/to/ma1/signal"]
    assert (notice["format"], notice["incarnation"], notice["closed"]) == (1, "0" * 16, True)
    assert "speaks version 2 of the protocol, and the server 3" in notice["outcome"]["error"]

    for join in network_of(without=["server"]).run().published:
        fields = msgpack.unpackb(join.payload)
        assert fields.keys() >= status.keys() and fields["terms"].keys() >= terms.keys()
        assert (fields["format"], fields["terms"]["protocol"]) == (1, 3)


@pytest.mark.parametrize("exchange", ["alpha", "price", "sums", "central"])
def test_a_frame_that_is_only_slow_is_asked_after_and_never_repeated(exchange):
    network = network_of(exchange=exchange)
    while network.running:
        # Each publication takes longer than any first timeout.
        network.now += 4 * bool(network.queue and "/signal" not in network.queue[0][1].topic)
        for program in network.running:
            network.step(program)
        network.run(until=len(network.published) + 1)
    network.assert_agrees_with(run(exchange=exchange))
    assert "repeat" not in network.result().messages
    signals_sent = (each.payload for each in network.published if each.topic.endswith("/signal"))
    assert any(isinstance(unpack(payload), Position) for payload in signals_sent)
