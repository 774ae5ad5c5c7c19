"""Real bytes between an AS and separate MAs, with nothing but a wire and a clock between them."""

import math
from collections import deque

import msgpack
import numpy as np
import pytest
from networks import contested, run_locally

from m2msched.core.solvers import io
from m2msched.protocol import messages as m
from m2msched.protocol.aggregator import Aggregators
from m2msched.protocol.link import Timers
from m2msched.protocol.meter import Meter
from m2msched.protocol.methods import Methods
from m2msched.protocol.node import Heard
from m2msched.protocol.server import DirectAgreement, Server
from m2msched.protocol.server_state import ServerSpec
from m2msched.solving.exchanges import BUILT_IN


class Wire:
    """Hands each frame to its recipients, one at a time. `passes` may drop or replace any."""

    def __init__(self, scenario, exchange="alpha", passes=None, deadline=None, **methods):
        timers, own = Timers(passes is None, deadline=deadline), BUILT_IN[exchange]()
        self.agreement = DirectAgreement(ServerSpec.of(scenario), own, Methods(**methods))
        self.nodes = {m.SERVER_ADDRESS: Server(self.agreement, timers)}
        for k in range(len(scenario.aggregators)):
            figures = scenario.arrivals[[k]], scenario.links[[k]]
            self.nodes[k] = Aggregators(
                scenario.classes, own, k, *figures, reliable=timers.reliable
            )
        self.now, self.meter, self.said = 0.0, Meter(), []
        self._passes, self._queue = passes or (lambda frame, to: [frame]), deque()

    def run(self):
        server, *mas = self.nodes.values()
        for ma in mas:
            self._post(ma.start(self.now))
        for stage in (self.agreement.stage_1(), self.agreement.stage_2()):
            self._post(server.start(stage, self.now))
            while self._queue or not server.idle:
                if self._queue:
                    to, frame = self._queue.popleft()
                    self._post(self.nodes[to].receive(Heard.at(self.now, [frame])))
                else:
                    self.now = float(server.deadlines[0])
                    self._post(server.expire(self.now))
        return self

    def _post(self, sent):
        for each in sent:
            self.meter.count(each)
            for frame, source, target in zip(each.frames, each.sources, each.targets, strict=True):
                self.said.append(msgpack.unpackb(frame))
                for to in [target] if target > m.EVERYONE else self.nodes.keys() - {source}:
                    self._queue += [(to, copy) for copy in self._passes(frame, to)]

    def of(self, message):
        return [parts for parts in self.said if parts[1] == message.tag]


@pytest.mark.parametrize("exchange", BUILT_IN)
@pytest.mark.parametrize("allocation", ["greedy", "priced"])
def test_with_no_coordinator_the_nodes_reach_runs_answer_in_runs_frames(exchange, allocation):
    scenario = contested(3, 4, 3, spare=6)
    result = run_locally(scenario, exchange=exchange, allocation=allocation)
    wire = Wire(scenario, exchange, allocation=allocation, local=result.options["local"]).run()
    assert wire.agreement.history == pytest.approx(result.history, abs=1e-12)
    assert wire.meter.read() == result.messages
    for k, held in enumerate(result.subcarriers.values()):
        assert wire.nodes[k].state.subcarriers == [held] and wire.nodes[k].state.done.converged


def test_stage_1_takes_the_papers_number_of_local_solves(monkeypatch):
    solved, solver = [], io.aggregator_responses
    monkeypatch.setattr(io, "aggregator_responses", lambda *a: solved.append(1) or solver(*a))
    Wire(contested(0, 4, 3, spare=6), "price").run()
    assert len(solved) == 2 * 4 + 6 - 1


def test_a_grant_makes_its_winner_bid_and_done_ends_the_stage():
    wire = Wire(contested(0, 4, 3, spare=6)).run()
    winners = [parts[5] for parts in wire.of(m.Grant)]
    assert [parts[2] for parts in wire.of(m.Bid)] == [0, 1, 2, 3, *winners[:-1]]
    assert wire.of(m.Done) == [wire.said[-1]] and wire.said[-1][5] is True


def test_of_equal_bids_the_first_wins():
    def level(frame, to):
        parts = msgpack.unpackb(frame)
        return [msgpack.packb([*parts[:5], 0.5 if parts[2] else 0.1]) if parts[1] == 4 else frame]

    assert Wire(contested(0, 3, 2, spare=1), passes=level).run().agreement.grants == [1]


def test_an_ma_answers_what_it_has_heard():
    together, in_turn = (
        Wire(contested(0, 3, 3), update=update, max_rounds=1).run().of(m.Alpha)
        for update in ("simultaneous", "sequential")
    )
    assert together[0][5] == in_turn[0][5] and together[1][5] != in_turn[1][5]


def test_with_prices_no_ma_is_sent_anothers_traffic():
    wire = Wire(contested(0, 3, 3), "price").run()
    assert [parts[5:7] for parts in wire.of(m.Roster)] == [[[], []]]
    assert {parts[3] for parts in wire.said if parts[2] >= 0} == {m.SERVER_ADDRESS}


@pytest.mark.parametrize("exchange", ["alpha", "price"])
def test_the_nodes_own_repeats_bring_every_frame_through(exchange):
    scenario, random = contested(0, 3, 3, spare=3), np.random.default_rng(0)
    lossy = Wire(scenario, exchange, lambda frame, to: [frame] * random.choice(3)).run()
    clean = Wire(scenario, exchange).run()
    assert lossy.agreement.history == clean.agreement.history
    counts = lossy.meter.read()
    assert counts.pop("ack")["frames"] and counts.pop("repeat")["frames"]
    assert counts == clean.meter.read()


def test_the_server_notices_silence_by_its_own_timer_and_tells_the_others():
    def cut(frame, to):
        _, _, sender, _, turn, *_ = msgpack.unpackb(frame)
        return [] if turn > 3 and 1 in (sender, to) else [frame]

    wire = Wire(contested(0, 3, 3), passes=cut, deadline=5.0).run()
    assert [parts[5] for parts in wire.of(m.Lost)] == [[1]]
    assert 5.0 <= wire.now < 5.1 and wire.agreement.converged
    assert wire.nodes[0].state.lost.tolist() == [False, True, False]


ROSTER, PROPOSALS, WEIGHTS = 3, 4, 5


@pytest.mark.parametrize(
    ("to", "sender", "turn", "message", "fields", "reason"),
    [
        *[
            (to, sender, turn, m.Alpha, [shares], reason)
            for to in (m.SERVER_ADDRESS, 1)
            for sender, turn, shares, reason in [
                (2, PROPOSALS, [0.5, 0.5, 0.5, 0.6, 0.6], "values"),
                (2, PROPOSALS, [0.5, 0.5], "values"),
                (2, PROPOSALS, [math.nan] * 5, "values"),
                (3, PROPOSALS, [0.1] * 5, "address"),
                (2, 2, [0.1] * 5, "stale"),
            ]
        ],
        (m.SERVER_ADDRESS, 2, PROPOSALS, m.Gamma, [[0.1] * 5], "unexpected"),
        (1, -1, WEIGHTS, m.Weights, [[0.5]], "values"),
        (1, -1, WEIGHTS, m.Weights, [[0.5, 0.6]], "values"),
        (1, -1, WEIGHTS, m.Prices, [[1.0, 1.0, 1.0]], "unexpected"),
        (1, -1, WEIGHTS, m.Lost, [[7]], "values"),
        (1, -1, WEIGHTS, m.Recall, [[], [1.0, 1.0], [0, 0, 1, 0, 1, 2], [1]], "values"),
        (1, -1, WEIGHTS, m.Grant, [9, 0], "values"),
        (1, -1, ROSTER, m.Done, [True], "stale"),
    ],
)
def test_a_node_refuses_and_counts_a_bad_frame_and_carries_on(
    to, sender, turn, message, fields, reason
):
    bad = [msgpack.packb([2, message.tag, sender, m.EVERYONE, turn, *fields])]

    def before_a_good_one(frame, recipient):
        is_due = recipient == to and msgpack.unpackb(frame)[4] == max(turn, PROPOSALS)
        return [bad.pop(), frame] if bad and is_due else [frame]

    scenario = contested(0, 3, 3)
    wire = Wire(scenario, passes=before_a_good_one).run()
    clean = Wire(scenario, passes=lambda frame, _: [frame]).run()
    assert wire.nodes[to].refused - clean.nodes[to].refused == {reason: 1}
    assert wire.said == clean.said
