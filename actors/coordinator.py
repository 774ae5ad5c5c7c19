"""The coordinator: it starts stages and rounds, and observes. The nodes do all the solving."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from m2msched.actors.conversation import Conversation
from m2msched.actors.methods import Methods
from m2msched.core.arrays import Ints
from m2msched.core.schedule import Mix, Plan, Schedules
from m2msched.core.utility import Utility
from m2msched.protocol.aggregator import Aggregators
from m2msched.protocol.messages import Assignment, Award, Call, Grant
from m2msched.protocol.phases import Cue
from m2msched.protocol.server import Server


class Course(NamedTuple):
    """How the nodes came to agree."""

    converged: bool
    history: list[float]
    """log V at the start, and after each round."""
    grants: list[int]


class Coordinator:
    """Takes a network through stage 1, where it has a spectrum, and stage 2."""

    def __init__(
        self,
        conversation: Conversation,
        methods: Methods,
        progress: Callable[[str, int, int | None], None],
    ) -> None:
        self._talk, self._methods, self._progress = conversation, methods, progress
        self._history: list[float] = []

    def agree(self) -> Course:
        """Run both stages on what the MAs have told the AS, from their last schedules if any."""
        talk, grants = self._talk, []
        self._history = []
        talk.server(Cue.SET_UP)
        if talk.scenario.spectrum is None:
            converged = self._schedule()
        else:
            self._progress("Stage 1: sharing out the subcarriers", 0, None)
            first = talk.server(Cue.ASSIGN)
            self._note_allocation(talk.scenario.fewest)
            if self._methods.allocation == "greedy":
                grants = self._greedy(first.spare if isinstance(first, Assignment) else 0)
                converged = self._schedule()
            else:
                converged = self._by_awards()
        # An AS that has lost every MA stops moving too, but has agreed with nobody.
        deserted = len(talk.air.live) > 0 and not talk.air.live.any()
        return Course(converged and not deserted, self._history, grants)

    def plan(self) -> tuple[Plan, Counter[str]]:
        """What the nodes now do, and the frames that they have refused."""
        talk = self._talk
        groups = talk.crew.by_host(talk.air.listeners())
        answers = talk.crew.ask({h: partial(_own_mixes, rows=rows) for h, rows in groups.items()})
        if gone := [k for host in groups.keys() - answers.keys() for k in groups[host].tolist()]:
            talk.drop(gone)
        lost = np.flatnonzero(~talk.air.live)
        subcarriers, server, last_known, refused = talk.crew.ask_server(partial(_view, lost=lost))
        mixes = dict(zip(lost.tolist(), last_known, strict=True))
        for host, (own, own_refused) in answers.items():
            mixes.update(zip(groups[host].tolist(), own, strict=True))
            refused = refused + own_refused
        schedules = Schedules.of(server, (mixes[k] for k in range(len(mixes))))
        return Plan(subcarriers, schedules), refused + talk.air.refused

    def _greedy(self, spare: int) -> list[int]:
        """The paper's subcarrier algorithm: all bid once, and then only each winner."""
        talk, grants, bidders = self._talk, [], None
        for done in range(spare):
            self._progress("Stage 1: sharing out the subcarriers", done, spare)
            talk.aggregators(Cue.BID, bidders)
            grant = talk.server(Cue.GRANT)
            if not isinstance(grant, Grant):
                break
            grants.append(grant.aggregator)
            bidders = np.array([grant.aggregator])
            talk.air.rates[bidders] += talk.scenario.links[bidders]
        return grants

    def _by_awards(self) -> bool:
        """Alternate between allocating and scheduling, until the AS calls an award final."""
        talk, held, converged = self._talk, None, False
        while True:
            said = talk.server(Cue.CALL if self._methods.allocation == "priced" else Cue.SEARCH)
            while isinstance(said, Call):
                talk.aggregators(Cue.OFFER, np.array(said.bidders) if said.bidders else None)
                said = talk.server(Cue.CLEAR)
            assert isinstance(said, Award)
            if said.subcarriers != held:
                held = said.subcarriers
                self._note_allocation(np.array(held))
                converged = self._schedule()
            if said.final:
                return converged

    def _schedule(self) -> bool:
        """Stage 2: rounds, until the latencies stop moving."""
        talk, scenario = self._talk, self._talk.scenario
        utility = Utility.of(scenario.classes, scenario.totals)
        talk.server(Cue.START)
        latency, settled = talk.latency(), False
        self._history = self._history or [utility.log_value(latency)]
        for _ in range(self._methods.max_rounds):
            talk.round = len(self._history)
            self._progress("Stage 2: agreeing on the schedules", talk.round, None)
            self._round()
            before, latency = latency, talk.latency()
            self._history.append(utility.log_value(latency))
            if settled := utility.settled(before, latency, self._methods.tolerance):
                break
        talk.round = 0
        return settled

    def _round(self) -> None:
        talk, exchange, update = self._talk, self._methods.exchange, self._methods.update
        if exchange == "price":
            talk.server(Cue.PRICE)
        if update == "sequential":
            for aggregator in talk.air.listeners():
                talk.aggregators(Cue.PROPOSE, np.array([aggregator]))
        else:
            talk.aggregators(Cue.PROPOSE)
        if update == "mixed":
            talk.server(Cue.WEIGH)
        if exchange != "price":
            talk.server(Cue.PROPOSE)

    def _note_allocation(self, subcarriers: Ints) -> None:
        self._talk.air.rates = self._talk.scenario.link_rates(subcarriers)


def _own_mixes(node: Aggregators, rows: Ints) -> tuple[list[Mix], Counter[str]]:
    return node.mixes(rows), node.refused


def _view(node: Server, lost: Ints) -> tuple[Ints | None, Mix, list[Mix], Counter[str]]:
    return node.subcarriers(), node.own_mix(), node.mixes(lost), node.refused
