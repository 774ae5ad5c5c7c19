"""The nodes as real Ray actors, killed and frozen for real."""

import os
import signal

import pytest
from networks import contested, run_locally

import m2msched
from m2msched.actors.backend import ActorCall

pytestmark = [pytest.mark.ray, pytest.mark.usefixtures("ray_cluster")]
SAME = "latency", "subcarriers", "schedules", "history", "grants", "messages", "emulated_time"


def assert_same(result, other):
    for key in SAME:
        assert getattr(result, key) == getattr(other, key)


def test_smart_metering_has_an_actor_a_node_and_the_local_result():
    result = m2msched.run("smart-metering")
    nodes = [actor["nodes"] for actor in result.placement]
    assert nodes == [["server"], ["ma1"], ["ma2"], ["ma3"], ["ma4"]]
    assert result.restarts == 0
    assert_same(result, run_locally("smart-metering"))


def listed_during(scenario, **options):
    """The class and the name of each of a run's actors, as Ray lists them in stage 2."""
    import ray
    from ray._private.state import actors

    earlier, listed = set(actors()), {}

    def look(stage, *_):
        if stage.startswith("Stage 2") and not listed:
            new = [actor for key, actor in actors().items() if key not in earlier]
            listed.update({actor["Name"]: actor["ActorClassName"] for actor in new})
            named = ray.util.list_named_actors(all_namespaces=True)
            assert listed.keys() <= {actor["name"] for actor in named}

    m2msched.run(scenario, progress=look, **options)
    return listed


def test_ray_lists_each_actor_by_its_class_and_its_nodes():
    scenario = contested(0, 3, 2)
    first, second, third = scenario.aggregators
    assert listed_during(scenario, actors=2) == {
        "AS": "ServerActor",
        f"MA {first}": "AggregatorActor",
        f"MAs {second} to {third}": "AggregatorActor",
    }


def test_packed_actors_on_a_bad_network_give_the_local_result():
    scenario = contested(0, 30, 3, spare=40)
    options = {"exchange": "price", "allocation": "priced", "loss": 0.3, "duplicate": 0.1}
    result = m2msched.run(scenario, **options)
    assert len(result.placement) < 31
    assert_same(result, run_locally(scenario, **options))


@pytest.fixture
def sabotage(monkeypatch):
    """Send signals to our own actors, by process id, as {call number: (host, signal)}."""
    from m2msched.actors.ray_backend import RayBackend

    plan, calls, frozen, run = {}, [], [], RayBackend.run

    def sabotaged(backend, due, attempt):
        calls.append(due)
        if len(calls) in plan:
            host, signum = plan[len(calls)]
            pid = run(backend, {host: ActorCall(None, lambda *_: (os.getpid(), None))}, 3)[
                host
            ].answer
            os.kill(pid, signum)
            frozen.extend([pid] * (signum == signal.SIGSTOP))
        return run(backend, due, attempt)

    monkeypatch.setattr(RayBackend, "run", sabotaged)
    yield plan
    for pid in filter(lambda pid: os.path.exists(f"/proc/{pid}"), frozen):  # noqa: PTH110
        os.kill(pid, signal.SIGKILL)


def test_killed_actors_come_back_with_their_state_in_both_stages(sabotage):
    scenario = contested(1, 4, 4, spare=4)
    sabotage |= {5: (0, signal.SIGKILL), 8: (2, signal.SIGKILL)}
    sabotage |= {19: (0, signal.SIGKILL), 22: (1, signal.SIGKILL)}
    result = m2msched.run(scenario, actors=2)
    assert (result.restarts, result.lost) == (4, [])
    assert_same(result, run_locally(scenario))


@pytest.mark.cluster
def test_a_killed_relay_comes_back_and_the_coordinator_opens_no_frame(sabotage, monkeypatch):
    scenario = contested(1, 20, 3, spare=30)
    options = {"exchange": "price", "allocation": "priced", "fan_in": 3}
    local = run_locally(scenario, **options)
    sabotage[15] = 2, signal.SIGKILL
    monkeypatch.setattr("m2msched.solving.placement.warm_up_run", lambda *_: None)
    monkeypatch.setattr("m2msched.protocol.codec.Codec.read", None)
    monkeypatch.setattr("m2msched.actors.radio.Flight", None)  # So none can be unpickled here.
    result = m2msched.run(scenario, actors=2, **options)
    assert (result.restarts, result.lost) == (1, [])
    assert_same(result, local)
    assert all(actor["processor_time"] > 0 for actor in result.placement)


@pytest.mark.cluster
def test_a_frozen_actor_is_replaced_at_the_timeout(sabotage):
    scenario = contested(1, 2, 3)
    sabotage[5] = 1, signal.SIGSTOP
    result = m2msched.run(scenario, actors=1, timeout=8)
    assert result.restarts >= 1
    assert_same(result, run_locally(scenario))


@pytest.mark.cluster
def test_tracking_keeps_its_actors_and_gives_the_local_blocks():
    options = {"blocks": 60, "drift": 0.02, "baselines": False, "actors": 2}
    result = m2msched.track(contested(2, 4, 3), **options)
    assert result.restarts == 0
    assert result.blocks == m2msched.track(contested(2, 4, 3), backend="local", **options).blocks
