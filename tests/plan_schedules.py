"""Seeded schedules of all that can befall the nodes' programs, against the rule of one plan.

Each program has a queue to the broker and one from it. A step moves one publication, lets time
pass, or brings a fault: a link is cut or stalled one way, a program is killed, or one is started,
perhaps as a second server and with another file. Programs that have ended are started again too, so
a schedule holds several agreements, with gateways still on the earlier ones.

The check knows nothing of the ledger. It sees only the plans that MAs hand to their gateways.
"""

import random
from collections import deque
from dataclasses import replace
from functools import cache

from endpoint_network import Network, new_store, subscribes

import m2msched

STATES = "server", "aggregators", "none, one server", "none, one start"
"""Who has `--state`. With none, the manual promises only the two cases that are named."""

_ATTEMPTS = dict(zip(STATES, (3, 3, 1, 1), strict=True))
_STEPS = 250
"""After so many, the next attempt begins among the programs that are still running."""
_METHODS = {"exchange": "central", "allocation": "exact"}
"""These have the fewest frames, so most faults fall on the signals."""


class Overlap(AssertionError):
    """Two MAs hold the same subcarrier."""


@cache
def files(aggregators):
    """Scenarios of the same MAs, whose traffic and spectrum differ."""
    base = m2msched.generate(aggregators, classes=2, spare=3 * aggregators, seed=aggregators)
    variants = []
    for busy in range(aggregators):
        for fewer in (0, 2):
            arrivals = base.arrivals * 0.3
            arrivals[busy] = base.arrivals[busy]
            spectrum = replace(base.spectrum, subcarriers=base.spectrum.subcarriers - fewer)
            variants.append(replace(base, arrivals=arrivals, spectrum=spectrum, devices=None))
    return variants


class FaultyNetwork(Network):
    """One schedule. `held` has the subcarriers of each MA's last confirmed plan."""

    def __init__(self, seed, state):
        self.chance, self.state = random.Random(seed), state
        self.files = files(self.chance.choice([2, 3, 3, 4]))
        self.held, self.uplinks, self.faults = {}, {}, {}
        names = self.files[0].aggregators
        keepers = ["server"] if state == "server" else []
        if state == "aggregators":
            keepers = [*names, *self.chance.sample(["server", "twin"], self.chance.randint(0, 2))]
        stores = {key: new_store("server" if key == "twin" else key) for key in keepers}
        super().__init__(self.files[0], stores=stores, **_METHODS)
        if self.chance.random() < 0.4:
            self.restart("twin")
            self.break_link()

    def note_confirmed(self, plan):
        super().note_confirmed(plan)
        (name,) = plan.nodes
        own = set(range(plan.first_subcarrier, plan.first_subcarrier + plan.subcarriers))
        self.held[name] = own
        for other, theirs in self.held.items():
            if other != name and own & theirs:
                raise Overlap(f"{name} and {other} both hold {sorted(own & theirs)}")

    def step(self, program, heard=None):
        said = program.endpoint.step(self.now - program.started, heard)
        self.uplinks.setdefault(program, deque()).extend(said)

    def play(self):
        """Try some agreements. Faults are likeliest at the start of each, and at its handover."""
        chance = self.chance
        for attempt in range(_ATTEMPTS[self.state]):
            if attempt:
                self.start_those_that_ended()
            faults_left = chance.choice([0, 1, 2, 3, 6])
            for step in range(_STEPS):
                running = self.running
                if not running:
                    break
                stages = (program.endpoint.progress[0] for program in running)
                is_delicate = step < 2 or "Confirming the plan" in stages
                if faults_left and chance.random() < (0.15 if is_delicate else 0.01):
                    faults_left -= 1
                    chance.choice([self.break_link, self.break_link, self.restart, self.kill])()
                elif chance.random() < 0.005 or not self.move_one():
                    self.wait()
        return self

    def move_one(self):
        """Move some publication to the broker, or from it. Say whether there was one."""
        links = [(program, "up", queue) for program, queue in self.uplinks.items()]
        links += [(program, "down", program.inbox) for program in self.running]
        ready = [link for link in links if link[2] and self.faults.get(link[:2]) != "stalled"]
        if not ready:
            return False
        program, way, queue = self.chance.choice(ready)
        publication = queue.popleft()
        if self.faults.get((program, way)) == "cut":
            return True
        if way == "down":
            self.step(program, publication)
            return True
        for listener in self.running:
            is_apart = self.faults.get(listener, 0) * self.faults.get(program, 0) < 0
            hears = subscribes(listener.endpoint.name, publication.topic)
            if hears and listener is not program and not is_apart:
                listener.inbox.append(publication)
        return True

    def break_link(self, kind=None):
        """Cut or stall a link one way, split the broker in two as a cluster may, or mend."""
        kind = kind or self.chance.choice(["cut", "cut", "stalled", "split", "mend"])
        if kind == "mend":
            self.faults.clear()
        elif kind == "split":
            self.faults |= {program: self.chance.choice([-1, 1]) for program in self.running}
        elif self.running:
            self.faults[self.chance.choice(self.running), self.chance.choice(["up", "down"])] = kind

    def kill(self, key=None):
        """Kill a program. What it has sent may still be on its way."""
        program = self.programs.get(key or self.chance.choice(list(self.programs)))
        if program is not None:
            program.endpoint.closed = True
            if self.chance.random() < 0.5:
                self.uplinks[program].clear()

    def restart(self, key=None):
        key = key or self.chance.choice(["server", "twin", "twin", *self.scenario.aggregators])
        is_server = key in ("server", "twin")
        # A second server cannot have the first one's state, which is locked.
        if key == "twin" and self.state in ("server", "none, one server"):
            return
        if self.state == "none, one server" and is_server:
            return
        if self.state == "none, one start" and not is_server:
            return
        if self.state == "server" and not is_server and self.chance.random() < 0.3:
            self.stores[key] = self.chance.choice([None, new_store(key)])
        self.kill(key)
        self.start("server" if is_server else key, self.chance.choice(self.files), key=key)

    def start_those_that_ended(self):
        self.faults.clear()
        for key in ["server", "twin", *self.scenario.aggregators]:
            if self.chance.random() < (0.4 if key == "twin" else 0.85):
                self.restart(key)
        if self.chance.random() < 0.3:
            self.break_link("split")

    def recover(self):
        """Start all anew on sound links, and give their results."""
        self.programs, self.uplinks, self.faults = {}, {}, {}
        for name in ["server", *self.scenario.aggregators]:
            self.start(name)
        while self.running:
            if not self.move_one():
                self.wait()
        return [self.result(name) for name in self.programs]
