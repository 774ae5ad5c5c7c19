"""Deterministic simulation: one seed fixes the network, the faults and the order of events."""

import random
from collections import deque

import numpy as np
import pytest
from enumeration import counts_of, listed_latency, log_value, nodes, queue_latency, tables
from networks import contested, run_locally

from m2msched.actors.backend import LocalBackend
from m2msched.actors.conversation import Conversation
from m2msched.actors.crew import Crew
from m2msched.solving.distributed import converse
from m2msched.solving.settings import Settings
from m2msched.text.progress import quiet


class Killed(Exception):
    pass


class MortalHosts(LocalBackend):
    """Hosts die before or after an errand. The last attempt is spared, so that all come back."""

    def __init__(self, dice, chance):
        super().__init__()
        self._dice, self._chance = dice, chance

    def run(self, errands, attempt):
        answers = {}
        for host in self._dice.sample(sorted(errands), len(errands)):
            dies = attempt < 3 and self._dice.random() < self._chance
            if not dies or self._dice.random() < 0.5:
                answers |= super().run({host: errands[host]}, attempt)
            if dies:
                answers.pop(host, None)
                self._hosts.pop(host, None)
        return answers


class NoisyCrew(Crew):
    """Nodes get their frames shuffled, among copies, cut frames and frames of earlier turns."""

    def __init__(self, dice, *arguments):
        super().__init__(*arguments)
        self._dice, self._seen = dice, []

    def deliver(self, turn, frames, headers):
        dice, pairs = self._dice, list(zip(frames, headers, strict=True))
        self._seen += frames
        for frame, header in dice.sample(pairs, min(len(pairs), 2)):
            pairs += [(frame[: dice.randrange(len(frame))], header), (frame, header)]
            if (earlier := dice.choice(self._seen)) not in frames:
                pairs.append((earlier, header))
        dice.shuffle(pairs)
        super().deliver(turn, [frame for frame, _ in pairs], [header for _, header in pairs])


class MortalSteps:
    """A checkpoint whose coordinator is killed after some new steps, the last of them unsaved."""

    def __init__(self, saved, lifetime):
        self._saved, self._left, self._lifetime = saved, deque(saved), lifetime

    def recall_or(self, step):
        if self._left:
            return self._left.popleft()
        answer = step()
        self._lifetime -= 1
        if self._lifetime < 0:
            raise Killed
        self._saved.append(answer)
        return answer


def draw(dice):
    count = dice.randint(1, 5)
    scenario = contested(
        dice.randrange(2**32),
        count,
        dice.randint(1, 4),
        cv=dice.choice([0.0, 1.0]),
        preemption=dice.choice(["always", "never", "either"]),
        spare=dice.choice([None, 0, 3, 9]),
    )
    methods = {
        "exchange": dice.choice(["alpha", "gamma", "price"]),
        "local": dice.choice(["io", "exact"]),
        "allocation": dice.choice(["greedy", "priced", "exact"]),
    }
    if methods["exchange"] != "price" and dice.random() < 0.4:
        methods |= {"update": dice.choice(["simultaneous", "sequential"]), "max_rounds": 6}
    faults = {
        "loss": dice.choice([0, 0.1, 0.3]),
        "burst": dice.choice([1, 4]),
        "duplicate": dice.choice([0, 0.1, 0.5]),
        "corrupt": dice.choice([0, 0.1]),
        "delay": dice.choice([0, 0.001, 0.5]),
        "seed": dice.randrange(2**32),
        "actors": dice.randint(1, count),
    }
    cut = dice.sample(scenario.aggregators, min(count, dice.choice([0, 0, 1, 1, 2, 5])))
    ends = {name: dice.choice(["", "+0.2"]) for name in cut}
    faults["silence"] = [f"{name}@{dice.randint(1, 25)}{end}" for name, end in ends.items()]
    return scenario, methods, faults, {name for name, end in ends.items() if not end}


def run_with_faults(dice, scenario, settings):
    saved, death = [], dice.choice([0, 0.05, 0.3])
    for lifetime in [*(dice.randint(0, 20) for _ in range(dice.randint(0, 2))), np.inf]:
        backend = MortalHosts(dice, death)
        crew = NoisyCrew(dice, backend, scenario, settings, settings.actors)
        steps = MortalSteps(saved, lifetime)
        try:
            conversation = Conversation(scenario, crew, settings.faults(scenario), steps)
            return converse(conversation, backend, settings, quiet)
        except Killed:
            continue
    raise AssertionError("the last coordinator is immortal")


def loss_of_the_others(result):
    """A bound on what the nodes that are not lost could still gain, by enumeration."""
    scenario, c = result.scenario, result.scenario.classes
    price = c.beta * c.a / (1 + np.exp(-c.a * (listed_latency(result) - c.b)))
    mixes = {name: s["mix"] for s in result.schedules for name in s["nodes"]}
    network, loss = nodes(scenario, counts_of(result)), 0.0
    for name, table in zip(network, tables(scenario, counts_of(result)), strict=True):
        arrivals, rate, weights, _ = network[name]
        for entry in [] if name in result.lost else mixes[name]:
            order = [c.names.index(kind) for kind in entry["order"]]
            own = weights * queue_latency(c, arrivals, rate, order, entry["preemptive"])
            loss += entry["share"] * (price @ own - (table @ price).min())
    return loss


def check(seed):
    """Play one fault schedule, and return the names of the MAs that it lost."""
    dice = random.Random(seed)
    scenario, methods, faults, cut_for_good = draw(dice)
    settings = Settings.of({"backend": "local", **methods, **faults})
    result = run_with_faults(dice, scenario, settings)

    assert set(result.lost) <= cut_for_good
    assert result.log_utility == pytest.approx(
        log_value(scenario, listed_latency(result)), abs=1e-9
    )
    assert result.history[-1] == pytest.approx(result.log_utility, abs=1e-9)
    if scenario.spectrum is not None:
        assert (np.array(counts_of(result)) >= scenario.fewest).all()
        unused = scenario.spectrum.subcarriers - sum(counts_of(result))
        assert unused == 0 or (unused > 0 and len(result.lost) == len(scenario.aggregators))
    if not result.lost:
        clean = run_locally(scenario, **methods)
        for key in ("subcarriers", "schedules", "history", "grants", "converged"):
            assert getattr(result, key) == getattr(clean, key)
        paper = {k: v for k, v in result.messages.items() if k not in ("ack", "repeat")}
        assert paper == clean.messages
    elif settings.local == "exact" and settings.update == "mixed":
        assert result.converged == (len(result.lost) < len(scenario.aggregators))
        assert loss_of_the_others(result) <= 1e-6
    return result.lost


def check_all(seeds):
    """Return how many of the schedules lost an MA."""
    losses = 0
    for seed in seeds:
        try:
            losses += bool(check(seed))
        except Exception as error:
            error.add_note(f"Replay with: FAULT_SEED={seed} make soak")
            raise
    return losses
