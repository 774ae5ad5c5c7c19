"""The nodes' endpoints on a broker in memory, which can lose, hold back or kill at any message."""

from collections import deque
from dataclasses import dataclass, field
from functools import cache

import pytest
from paho.mqtt.client import topic_matches_sub

from m2msched.deploy.mqtt.topics import Topics
from m2msched.nodes.aggregator import AggregatorEndpoint
from m2msched.nodes.endpoint import Endpoint
from m2msched.nodes.server import Identity, ServerEndpoint
from m2msched.nodes.state import AggregatorMemory, ServerMemory, Store
from m2msched.scenarios.node_files import load_aggregator, load_server
from m2msched.solving.exchanges import choose_exchange
from m2msched.solving.settings import Settings

TOPICS = Topics("default")
PATIENCE = 60.0

_server_setup = cache(load_server)
_aggregator_setup = cache(load_aggregator)


@dataclass(eq=False)
class Program:
    """One start of a node. Its clock starts with it."""

    endpoint: Endpoint
    started: float
    inbox: deque = field(default_factory=deque)


def new_store(name):
    """A `--state` that outlives its programs, in memory."""
    if name == "server":
        return Store(ServerMemory.empty(TOPICS.network))
    return Store(AggregatorMemory.empty(TOPICS.network, name))


@cache
def subscribes(name, topic):
    """Say whether a node hears a topic."""
    return any(topic_matches_sub(wanted, topic) for wanted in TOPICS.heard_by(name))


class Network:
    """Publications take no time, and go out one by one.

    Args:
        scenario: What each node is started with, unless it is given another.
        without: The nodes that are not started.
        stores: Each node's state, by name, for those that have one.
        released: The server's `--release`.
    """

    def __init__(self, scenario, without=(), stores=(), released=(), patience=PATIENCE, **methods):
        self.scenario, self.stores, self.released = scenario, dict(stores), released
        self.patience, self.methods = patience, methods
        self.programs, self.queue, self.now, self.published = {}, deque(), 0.0, []
        self.confirmations = []
        """Each plan that an MA was given, in order."""
        self._starts = 0
        for name in ["server", *scenario.aggregators]:
            if name not in without:
                self.start(name)

    def start(self, name, scenario=None, key=None, exchange=None):
        """Start a program, in place of any that has this `key`, which is by default its name."""
        scenario, key = scenario or self.scenario, key or name
        self._starts += 1
        if name == "server":
            endpoint = ServerEndpoint(
                _server_setup(scenario),
                scenario.aggregators,
                Settings.of(self.methods | {"backend": "local"}),
                TOPICS,
                self.patience,
                identity=Identity(self._starts, f"the {key}"),
                store=self.stores.get(key),
                released=self.released,
            )
        else:
            endpoint = AggregatorEndpoint(
                _aggregator_setup(scenario, name),
                exchange and choose_exchange(exchange),
                TOPICS,
                self.patience,
                store=self.stores.get(key),
                on_confirmed=self.note_confirmed,
            )
        self.programs[key] = Program(endpoint, self.now)
        self.step(self.programs[key])

    def note_confirmed(self, plan):
        self.confirmations.append(plan)

    def step(self, program, heard=None):
        said = program.endpoint.step(self.now - program.started, heard)
        self.queue += [(program, publication) for publication in said]

    @property
    def running(self):
        return [program for program in self.programs.values() if not program.endpoint.closed]

    def wait(self):
        """Move the clock on to the next deadline of any program."""
        running = self.running
        due = min(program.endpoint.deadline + program.started for program in running)
        self.now = max(self.now, due + 1e-9)
        for program in running:
            self.step(program)

    def run(self, until=None, route=lambda publication, listener: publication):
        """Go on until all have ended, or `until` so many publications have gone out.

        `route` gives a publication as it reaches the node of a name, or None if it is lost.
        """
        while running := self.running:
            if until is not None and len(self.published) >= until:
                break
            if not self.queue:
                self.wait()
                continue
            sender, publication = self.queue.popleft()
            self.published.append(publication)
            for program in running:
                name = program.endpoint.name
                listens = program is not sender and subscribes(name, publication.topic)
                if listens and (heard := route(publication, name)):
                    self.step(program, heard)
        return self

    def drain(self):
        """Go on until nothing is under way, without moving the clock."""
        while self.queue and self.running:
            self.run(until=len(self.published) + 1)
        return self

    def result(self, key="server"):
        return self.programs[key].endpoint.result()

    def assert_agrees_with(self, expected):
        """Check that every node has `run`'s answer, in one confirmed plan."""
        server = self.result()
        assert (server.converged, server.lost, server.confirmed) == (True, [], True)
        for key in ("subcarriers", "first_subcarrier", "grants", "rounds"):
            assert getattr(server, key) == getattr(expected, key)
        assert server.log_utility == pytest.approx(expected.log_utility, abs=1e-12)
        for kind, tally in expected.messages.items():
            assert server.messages[kind] == tally, kind
        mixes = {name: entry["mix"] for entry in expected.schedules for name in entry["nodes"]}
        for name in self.scenario.aggregators:
            own = self.result(name)
            assert (own.plan_id, own.confirmed) == (server.plan_id, True)
            assert own.subcarriers == (expected.subcarriers or {}).get(name)
            assert own.first_subcarrier == (expected.first_subcarrier or {}).get(name)
            assert own.mix == [e | {"share": pytest.approx(e["share"])} for e in mixes[name]]
