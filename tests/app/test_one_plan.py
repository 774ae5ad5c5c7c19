"""No two MAs that hold a confirmed plan ever have the same subcarrier."""

import json
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import pytest
from endpoint_network import PATIENCE, Network, new_store
from plan_schedules import STATES, FaultyNetwork, Overlap

import m2msched
from m2msched import InfeasibleError, InputError
from m2msched.nodes import signals
from m2msched.nodes.ledger import Block, Handover, Ledger, Memory
from m2msched.nodes.state import AggregatorMemory, ServerMemory, Store, open_store, read_state

pytestmark = pytest.mark.filterwarnings("ignore::m2msched.InputNote")

SAMPLES = Path(__file__).parents[1] / "samples"
METERING = m2msched.load_scenario("smart-metering")
NAMES = METERING.aggregators
EVERY_NODE = "server", *NAMES


def with_traffic(*factors):
    arrivals = METERING.arrivals * [[factor] for factor in factors]
    return replace(METERING, arrivals=arrivals, devices=None)


def with_subcarriers(count):
    return replace(METERING, spectrum=replace(METERING.spectrum, subcarriers=count))


class Gateways:
    """Agreements one after another. The rule is checked at each confirmation."""

    def __init__(self, *with_state):
        self.stores = {name: new_store(name) for name in with_state}
        self.held = {}

    def start(self, scenario=METERING, **options):
        network = Network(scenario, without=EVERY_NODE, stores=self.stores, exchange="price")
        network.released = options.get("released", ())
        network.note_confirmed = self.hold
        for name in ["server", *scenario.aggregators]:
            if name not in options.get("without", ()):
                network.start(name)
        return network

    def hold(self, plan):
        self.held[plan.nodes[0]] = subcarriers_of(plan)
        assert not any(one & other for one, other in combinations(self.held.values(), 2))


def subcarriers_of(plan):
    return set(range(plan.first_subcarrier, plan.first_subcarrier + plan.subcarriers))


def cutting(name, after):
    """A route that loses all that an MA says, from the first signal of a type that it hears."""
    is_cut = []

    def route(publication, listener):
        is_signal = publication.topic.endswith("/signal")
        if listener == name and is_signal and type(signals.unpack(publication.payload)) is after:
            is_cut.append(True)
        return None if is_cut and f"/{name}/to/" in publication.topic else publication

    return route


# Seeded schedules.


def check_schedule(seed, state):
    network = FaultyNetwork(seed, state).play()
    if seed % 4 == 0 and not state.startswith("none"):
        assert all(result.confirmed for result in network.recover())
    return network


@pytest.mark.parametrize("state", STATES)
def test_the_rule_holds_under_random_faults(state):
    assert sum(len(check_schedule(seed, state).confirmations) for seed in range(6))


@pytest.mark.soak
@pytest.mark.parametrize("state", STATES)
@pytest.mark.parametrize("first", range(0, 1000, 100))
def test_the_rule_holds_in_thousands_of_schedules(state, first):
    for seed in range(first, first + 100):
        check_schedule(seed, state)


def forget(store, **changes):
    """Save all but the claims."""
    changes.pop("claims", None)
    store.state = store.state.model_copy(update=changes)


@pytest.mark.parametrize(
    ("state", "owner", "step", "broken"),
    [
        ("server", Ledger, "in_the_way", lambda *_: set()),
        ("server", Store, "save", forget),
        pytest.param("server", Ledger, "confirm", lambda *_: None, marks=pytest.mark.soak),
        pytest.param(
            "aggregators", Ledger, "_is_foreign", lambda *_: False, marks=pytest.mark.soak
        ),
        pytest.param("aggregators", Ledger, "is_majority", lambda *_: True, marks=pytest.mark.soak),
    ],
)
def test_the_schedules_notice_if_a_step_is_left_out(state, owner, step, broken, monkeypatch):
    monkeypatch.setattr(owner, step, broken)
    with pytest.raises(Overlap):
        for seed in range(1000):
            FaultyNetwork(seed, state).play()


# Two servers.


@pytest.mark.parametrize("moment", [0, 6, 20, 40])
def test_a_second_server_is_refused_by_name_and_disturbs_nobody(moment):
    network = Network(METERING).run(until=moment)
    network.start("server", with_subcarriers(36), key="twin")
    with pytest.warns(m2msched.InputNote, match="refused a second server: the twin"):
        network.run()
    network.assert_agrees_with(m2msched.run(METERING, backend="local"))
    assert network.result().restarts == 0
    with pytest.raises(InputError, match="has a server already: the server"):
        network.result("twin")


def test_a_minority_gets_no_new_subcarriers():
    network = Network(METERING, without=NAMES[1:]).run()
    own = network.result("ma1")
    assert own.confirmed is network.result().confirmed is False
    assert "most of the aggregators are absent" in own.advice[0]


# A plan that not all have.


def test_an_aggregator_that_is_cut_off_after_the_offer_is_not_confirmed():
    network, route = Gateways().start(), cutting("ma2", after=signals.Offer)
    while network.programs["ma2"].endpoint._offer is None:
        network.run(until=len(network.published) + 1, route=route)
    network.start("ma1", with_traffic(1.3, 1, 1, 1))

    def deaf_too(publication, listener):
        return None if listener == "ma2" else route(publication, listener)

    network.run(route=deaf_too)
    cut_off, other = network.result("ma2"), network.result("ma1")
    assert subcarriers_of(cut_off) & subcarriers_of(other)
    assert (cut_off.confirmed, other.confirmed) == (False, True)
    assert cut_off.plan_id != other.plan_id

    for source in cut_off, cut_off.to_dict():
        with pytest.raises(InputError, match="not confirmed"):
            m2msched.Dispatcher(source)
    dispatcher = m2msched.Dispatcher(cut_off, unconfirmed=True)
    with pytest.raises(InputError, match="not confirmed"):
        dispatcher.update(cut_off)
    m2msched.Dispatcher(other).update(other)


@pytest.mark.parametrize("keepers", [["server"], NAMES], ids=["server", "aggregators"])
@pytest.mark.parametrize("factors", [(1.5, 1, 1, 0.2), (0.2, 1, 1, 2)])
def test_blocks_move_only_as_neighbours_make_room(keepers, factors):
    gateways = Gateways(*keepers)
    gateways.start().run()
    before, changed = dict(gateways.held), with_traffic(*factors)
    network = gateways.start(changed).run()
    network.assert_agrees_with(m2msched.run(changed, exchange="price", backend="local"))
    assert any(gateways.held[one] & before[other] for one in NAMES for other in {*NAMES} - {one})


def test_nobody_is_confirmed_on_subcarriers_whose_holder_falls_silent():
    gateways = Gateways("server")
    gateways.start().run()
    network = gateways.start(with_traffic(1.5, 1, 1, 0.2))
    server = network.run(route=cutting("ma4", after=signals.Confirm)).result()
    assert (server.confirmed, server.lost) == (False, ["ma4"])
    assert "ma4 may still hold the same subcarriers" in network.result("ma3").advice[0]
    assert gateways.start().run().result().confirmed


# Absent MAs.


@pytest.mark.parametrize("absent", NAMES)
def test_an_absent_aggregator_keeps_its_subcarriers(absent):
    gateways = Gateways("server")
    first = gateways.start().run().result()
    network = gateways.start(with_traffic(1.1, 0.5, 1.2, 0.5), without=[absent]).run()
    second = network.result()
    assert (second.confirmed, second.lost) == (True, [absent])
    assert second.subcarriers[absent] == first.subcarriers[absent]
    assert second.first_subcarrier[absent] == first.first_subcarrier[absent]
    assert set().union(*gateways.held.values()) == set(range(40))
    assert f"for {absent}" in second.advice[-1]


def test_an_aggregator_that_is_lost_midway_keeps_its_subcarriers():
    gateways = Gateways("server")
    first = gateways.start().run().result()
    network = gateways.start(with_traffic(1.3, 0.5, 0.7, 0.2)).run(until=30)
    del network.programs["ma4"]
    second = network.run().result()
    assert (second.confirmed, second.lost) == (True, ["ma4"])
    assert second.subcarriers["ma4"] == first.subcarriers["ma4"]
    assert network.now < 1.5 * PATIENCE, "it was waited for only once"


def test_an_aggregator_moves_past_an_absent_one_if_it_needs_the_room():
    gateways = Gateways("server")
    gateways.start(with_traffic(0.1, 0.5, 1, 1)).run()
    network = gateways.start(with_traffic(1.5, 1, 0.1, 0.1), without=["ma2"]).run()
    assert network.result().confirmed
    assert min(gateways.held["ma1"]) > max(gateways.held["ma2"])


def test_only_release_gives_away_the_subcarriers_of_one_that_is_no_longer_expected():
    gateways = Gateways("server")
    gateways.start().run()
    three = replace(METERING, aggregators=NAMES[:3], arrivals=METERING.arrivals[:3], devices=None)
    three = replace(three, gains=METERING.gains[:3])
    kept = gateways.start(three).run().result()
    assert sum(kept.subcarriers.values()) == 40 - len(gateways.held["ma4"])

    needy = replace(three, arrivals=three.arrivals * 1.4)
    with pytest.raises(InfeasibleError, match=r"the absent ma4 \(subcarriers .*--release"):
        gateways.start(needy).run().result()
    del gateways.held["ma4"]
    assert sum(gateways.start(needy, released=["ma4"]).run().result().subcarriers.values()) == 40


def test_a_server_without_its_state_learns_from_the_others_that_it_lacks_a_plan():
    gateways = Gateways(*NAMES)
    gateways.start().run()
    network = gateways.start(without=["ma2"]).run()
    assert network.result().confirmed is False
    assert (
        "ma2 may hold subcarriers from a plan that this server has no" in network.result().advice[0]
    )


@pytest.mark.parametrize("last_ready_for", ["another server's plan", "our second plan"])
def test_a_block_that_never_arrived_is_not_held_once_another_server_has_planned(last_ready_for):
    ledger = Ledger({}, expected=NAMES)
    ledger.confirm("ma1", Block(0, 10))
    ledger.offer("our second plan", {"ma1": Memory("another server's plan", holds=[])})
    ledger.settle("our second plan", {"ma1": Memory(last_ready_for, holds=[])})
    assert Handover(ledger, {"ma1": Block(0, 10)}).confirm_next() == []


# The files.


def test_the_state_outlives_its_program(tmp_path):
    def agree(**options):
        with (
            open_store(tmp_path, ServerMemory.empty("default")) as server,
            open_store(tmp_path, AggregatorMemory.empty("default", "ma1")) as ma1,
        ):
            return Network(METERING, stores={"server": server, "ma1": ma1}, **options).run()

    first, second = agree(), agree(without=["ma3"])
    assert second.result().first_subcarrier == first.result().first_subcarrier
    kept = json.loads((tmp_path / "aggregator-ma1.json").read_text())["plan"]
    assert kept == second.result("ma1").to_dict()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: "", "damaged: not valid JSON"),
        (lambda text: text[:-9], "damaged: not valid JSON"),
        (lambda text: "[]", "it has no format"),
        (lambda text: text.replace('"format":1', '"format":2'), "Upgrade m2msched"),
        (lambda text: text.replace('"format":1', '"format":0'), "no release writes format 0"),
        (lambda text: text.replace("claims", "clams"), "damaged at 'claims'"),
        (lambda text: text.replace("[[0,", "[[-1,"), "damaged at 'claims.ma1.blocks"),
        (lambda text: text.replace("default", "north"), "in the network 'north'"),
    ],
)
def test_a_damaged_state_is_refused_and_left_alone(damage, message, tmp_path, cli):
    with open_store(tmp_path, ServerMemory.empty("default")) as store:
        Network(METERING, stores={"server": store}, exchange="central").run()
    file = tmp_path / "server.json"
    file.write_text(damaged := damage(file.read_text()))
    server = "node", "server", "smart-metering", "--expect", "ma1", "--broker", "mqtt://127.0.0.1:1"
    done = cli(*server, "--state", tmp_path)
    assert done.status == 2 and message in " ".join(done.stderr.split())
    assert file.read_text() == damaged


def test_two_programs_cannot_share_a_nodes_state(tmp_path):
    with (
        open_store(tmp_path, ServerMemory.empty("default")),
        pytest.raises(InputError, match="already running with this --state, as process"),
    ):
        m2msched.run_server(METERING, broker="mqtt://127.0.0.1:1", expect="a", state=tmp_path)


def test_the_samples_of_both_states_still_open():
    folder = SAMPLES / "format-1-of-0.3.0" / "node-state"
    server = read_state(folder / "server.json", ServerMemory.empty("default"))
    own = read_state(folder / "aggregator-ma2.json", AggregatorMemory.empty("default", "ma2"))
    assert server.claims["ma2"].blocks == [own.block] == [(16, 3)]
    assert server.plan_id == own.plan["plan_id"]
    m2msched.Dispatcher(own.plan)


@pytest.mark.parametrize("command", ["solve", "run"])
def test_an_old_result_gains_its_first_subcarriers(command):
    result = m2msched.load_result(SAMPLES / "format-1-of-0.2.0" / command)
    plant, suburb, _ = result.subcarriers.values()
    expected = {"plant": 0, "suburb": plant, "harbour": plant + suburb}
    assert result.to_dict()["first_subcarrier"] == expected
