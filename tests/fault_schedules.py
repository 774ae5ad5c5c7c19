"""Deterministic simulation: one seed fixes the network, the faults and the order of events."""

import random
import re
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import pytest
from enumeration import counts_of, listed_latency, log_value, nodes, queue_latency, tables
from networks import contested, run_locally

from m2msched.actors.backend import LocalBackend
from m2msched.protocol.node import Heard, ProtocolNode
from m2msched.protocol.tree import Tree, relay_name
from m2msched.results.checkpoint import Checkpoint, SavedRun, read_checkpoint
from m2msched.results.frame_log import FrameLog
from m2msched.solving.distributed import Recorder, agree
from m2msched.solving.settings import Settings


class Killed(Exception):
    pass


class MortalHosts(LocalBackend):
    """Hosts die before or after a step, and the coordinator after `lifetime` steps.

    A host's last attempt is spared, so that all come back.
    """

    def __init__(self, dice, chance, lifetime):
        super().__init__()
        self._dice, self._chance, self._lifetime = dice, chance, lifetime
        self._deaths = 6

    def run(self, calls, attempt):
        self._lifetime -= 1
        if self._lifetime < 0:
            raise Killed
        outcomes = {}
        for host in self._dice.sample(sorted(calls), len(calls)):
            dies = attempt < 3 and self._deaths > 0 and self._dice.random() < self._chance
            if not dies or self._dice.random() < 0.5:
                outcomes |= super().run({host: calls[host]}, attempt)
            if dies:
                self._deaths -= 1
                outcomes.pop(host, None)
                self._slots.pop(host, None)
        return outcomes


@contextmanager
def noise():
    """Nodes get their frames shuffled, among copies, cut frames and frames of earlier turns."""
    receive = ProtocolNode.receive

    def noisy(node, heard):
        if heard.rows is None or not len(heard.rows):
            return receive(node, heard)
        # Its own dice, so that a host that is restarted hears the same again.
        dice, seen = vars(node).setdefault("noise", (random.Random(0), []))
        which = range(len(heard.rows)) if heard.which is None else heard.which
        due = [(heard.frames[at], *rest) for at, *rest in zip(which, *heard[2:], strict=True)]
        for frame, row, time in dice.sample(due, min(len(due), 2)):
            due += [(frame[: dice.randrange(len(frame) + 1)], row, time), (frame, row, time)]
            due += [(*dice.choice(seen), time)] if seen else []
        seen += [(frame, row) for frame, row, _ in due]
        dice.shuffle(due)
        frames, rows, times = zip(*due, strict=True)
        return receive(node, Heard(frames, np.arange(len(due)), np.array(rows), np.array(times)))

    with patch.object(ProtocolNode, "receive", noisy):
        yield


def draw(dice):
    fan_in = dice.choice([None, None, 2, 3])
    count = dice.randint(1, 5 if fan_in is None else 10)
    scenario = contested(
        dice.randrange(2**32),
        count,
        dice.randint(1, 4),
        cv=dice.choice([0.0, 1.0]),
        preemption=dice.choice(["always", "never", "either"]),
        spare=dice.choice([None, 0, 3, 9]),
    )
    methods = {
        "exchange": dice.choice(["alpha", "gamma", "price", "central", "sums"]),
        "local": dice.choice(["io", "exact"]),
        "allocation": dice.choice(["greedy", "priced", "exact"]),
    }
    if fan_in is not None:
        methods["exchange"] = dice.choice(["price", "sums"])
        methods["allocation"] = dice.choice(["greedy", "priced"])
        methods["fan_in"] = fan_in
    if methods["exchange"] in ("alpha", "gamma") and dice.random() < 0.4:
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
    below = subtrees(scenario, Tree(count, fan_in))
    cut = dice.sample(list(below), min(count, dice.choice([0, 0, 1, 1, 2, 5])))
    ends = {name: dice.choice(["", "+0.2"]) for name in cut}
    faults["silence"] = [f"{name}@{dice.randint(1, 25)}{end}" for name, end in ends.items()]
    return scenario, methods, faults, {ma for n, end in ends.items() if not end for ma in below[n]}


def subtrees(scenario, tree):
    """Each MA and relay, with the MAs that are cut off when it is."""
    names = [*scenario.aggregators, *map(relay_name, range(tree.relays))]
    places = [(tier, k) for tier, size in enumerate(tree.sizes) for k in range(size)]
    return {
        name: [names[ma] for ma in tree.below(tier, range(k, k + 1), 0)]
        for name, (tier, k) in zip(names, places, strict=True)
    }


def run_with_faults(dice, scenario, settings):
    saved, death = SavedRun("", settings.deciding()), dice.choice([0, 0.05, 0.3])
    actors = min(settings.actors, settings.tree(scenario).sizes[-1])
    with TemporaryDirectory() as folder, noise():
        for lifetime in [*(dice.randint(0, 40) for _ in range(dice.randint(0, 2))), np.inf]:
            keeping = Recorder(Checkpoint(Path(folder), saved), FrameLog(), saved.turns())
            with suppress(Killed):
                return agree(
                    scenario, settings, (MortalHosts(dice, death, lifetime), actors), keeping
                )
            saved = read_checkpoint(folder, "")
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
    assert result.by_round["round"] == list(range(result.rounds + 1))
    assert None not in result.by_round["log_utility"]
    # Of a lost relay's subtree its parent has only the last sums, which may be out of date.
    knows_all = not any(re.fullmatch(r"relay\d+@\d+", cut) for cut in settings.silence)
    if knows_all or not result.lost:
        assert result.history[-1] == pytest.approx(result.log_utility, abs=1e-9)
    if scenario.spectrum is not None:
        assert (np.array(counts_of(result)) >= scenario.fewest).all()
        unused = scenario.spectrum.subcarriers - sum(counts_of(result))
        assert unused == 0 or (unused > 0 and len(result.lost) == len(scenario.aggregators))
    if not result.lost:
        clean = run_locally(scenario, **methods)
        for key in ("subcarriers", "schedules", "history", "grants", "converged"):
            assert getattr(result, key) == getattr(clean, key)
        assert result.by_round["log_utility"] == clean.by_round["log_utility"]
        assert result.by_round["log_utility"] == pytest.approx(result.history, abs=1e-9, rel=1e-9)
        paper = {k: v for k, v in result.messages.items() if k not in ("ack", "repeat")}
        assert paper == clean.messages
    elif settings.local == "exact" and settings.update == "mixed":
        assert result.converged == (len(result.lost) < len(scenario.aggregators))
        assert not knows_all or loss_of_the_others(result) <= 1e-6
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
