"""Real bytes between an AS and separate MAs, with no coordinator."""

import math

import numpy as np
import pytest
from networks import contested

from m2msched.core import io
from m2msched.protocol import messages as m
from m2msched.protocol.aggregator import Aggregators
from m2msched.protocol.codec import decode, encode, peek
from m2msched.protocol.node import Turn
from m2msched.protocol.phases import Cue, OutOfTurn
from m2msched.protocol.server import Server, Site


class Network:
    def __init__(self, scenario, exchange="alpha", update="simultaneous"):
        self.server = Server(Site.of(scenario), exchange, update, "io")
        self.mas = [
            Aggregators(scenario.classes, k, scenario.arrivals[[k]], scenario.links[[k]])
            for k in range(len(scenario.aggregators))
        ]
        self.turn = 0
        self.mas_say(Cue.HELLO)
        self.server_says(Cue.SET_UP)

    def send(self, frames):
        self.server.hear(Turn(self.turn, frames))
        for k, ma in enumerate(self.mas):
            ma.hear(Turn(self.turn, [f for f in frames if peek(f).recipient in (k, m.EVERYONE)]))
        return [decode(frame).message for frame in frames]

    def mas_say(self, cue, only=None):
        self.turn += 1
        speakers = range(len(self.mas)) if only is None else [only]
        return self.send([self.mas[k].speak(cue, self.turn, np.array([k]))[0] for k in speakers])

    def server_says(self, cue):
        self.turn += 1
        return self.send(self.server.speak(cue, self.turn, np.empty(0, int)))


def in_stage_2(**options):
    network = Network(contested(0, 3, 3), **options)
    network.server_says(Cue.START)
    return network


def test_stage_1_takes_the_papers_number_of_local_solves(monkeypatch):
    solved, solver = [], io.aggregator_responses
    monkeypatch.setattr(io, "aggregator_responses", lambda *a: solved.append(1) or solver(*a))
    network = Network(contested(0, 4, 3, spare=6))
    network.server_says(Cue.ASSIGN)
    winner = None
    for _ in range(6):
        network.mas_say(Cue.BID, winner)
        winner = network.server_says(Cue.GRANT)[0].aggregator
    assert len(solved) == 2 * 4 + 6 - 1


def test_of_equal_bids_the_first_wins():
    network = Network(contested(0, 3, 2, spare=2))
    network.server_says(Cue.ASSIGN)
    bids = [
        encode(k, m.SERVER_ADDRESS, 4, m.Bid(gain)) for k, gain in [(2, 0.5), (1, 0.5), (0, 0.1)]
    ]
    network.turn += 1
    network.send(bids)
    assert network.server_says(Cue.GRANT) == [m.Grant(1, 1)]


def test_an_ma_answers_what_it_has_heard():
    told, untold = in_stage_2(), in_stage_2()
    told.mas_say(Cue.PROPOSE, only=1)
    untold.turn += 1
    assert told.mas_say(Cue.PROPOSE, only=0) != untold.mas_say(Cue.PROPOSE, only=0)


def test_with_prices_no_ma_is_sent_anothers_traffic():
    network = Network(contested(0, 3, 3), "price", "mixed")
    (roster,) = network.server_says(Cue.START)
    assert roster.arrivals == roster.rates == ()
    network.server_says(Cue.PRICE)
    assert [(q.route, len(q.latency)) for q in network.mas_say(Cue.PROPOSE)] == [
        (m.Route.UP, 3)
    ] * 3


@pytest.mark.parametrize(
    ("sender", "turn", "message", "reason"),
    [
        (0, 4, m.Alpha((0.5, 0.5, 0.5, 0.6, 0.6)), "values"),
        (0, 4, m.Alpha((0.5, 0.5)), "values"),
        (0, 4, m.Alpha((math.nan,) * 5), "values"),
        (0, 4, m.Gamma((0.1,) * 5), "values"),
        (3, 4, m.Alpha((0.1,) * 5), "address"),
        (0, 2, m.Alpha((0.1,) * 5), "stale"),
        (-1, 4, m.Weights((0.5,)), "values"),
        (-1, 4, m.Weights((0.5, 0.5)), "values"),
        (-1, 4, m.Prices((1.0, 1.0, 1.0)), "values"),
        (-1, 4, m.Lost((7,)), "values"),
        (-1, 4, m.Recall((), (1.0, 1.0), (0, 0, 1, 0, 1, 2), (1,)), "values"),
        (-1, 4, m.Grant(0, 0), "unexpected"),
    ],
)
def test_a_node_refuses_and_counts_a_bad_frame_and_carries_on(sender, turn, message, reason):
    network, clean = in_stage_2(), in_stage_2()
    network.turn = clean.turn = 4
    for node in (network.server, *network.mas):
        node.hear(Turn(4, [encode(sender, m.EVERYONE, turn, message)]))
        assert node.refused == {reason: 1}
    assert network.mas_say(Cue.PROPOSE) == clean.mas_say(Cue.PROPOSE)
    assert network.server_says(Cue.PROPOSE) == clean.server_says(Cue.PROPOSE)


def test_a_cue_out_of_turn_is_our_own_fault():
    with pytest.raises(OutOfTurn):
        Network(contested(0, 2, 2)).mas_say(Cue.PROPOSE)
