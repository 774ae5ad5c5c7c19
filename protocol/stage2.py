"""Stage 2: with the subcarriers fixed, the MAs and the AS agree on their schedules.

This is the paper's distributed optimization, and a *round* is one of its iterations:

1. The AS asks its question, if the exchange has one.
2. Each MA answers with what is best for it, given what it has heard. All answer at once, or with
   sequential updates one after another. An exchange may ask only some, or wait only for a quorum.
3. The AS decides on its own schedule, and announces what the MAs need to know.

What the questions, answers and announcements hold is up to the exchange. With the paper's, each
node runs Algorithm 1 and broadcasts its α: see `exchanges.shares`. This module has the rest, which
is the same for every exchange: who speaks when, what a loss does, and when to stop.

The AS's half is `Rounds`. It holds back the last frame of each round until it knows whether there
is to be another, so that the same frame can poll for it. The MAs' half is mostly their side of the
exchange, with `PeerAnswers` for where they hear each other.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.errors import InputError
from m2msched.core.queueing.latency import Queues
from m2msched.core.solvers import exact
from m2msched.protocol import messages as m
from m2msched.protocol.exchanges.checks import (
    checked_asked,
    checked_latency,
    checked_messages,
    checked_mixes,
    checked_quorum,
    no_answers,
)
from m2msched.protocol.exchanges.interface import ServerSide, ServerView
from m2msched.protocol.link import Expected
from m2msched.protocol.server_state import ServerState, Steps, Turn

_ROUNDING = 1e-12
"""The share of p·l that is lost to rounding, so that no solver can prove a smaller gap."""
_LEAST_STALL = 1e-6
"""The least gap in log V for which the AS takes an exchange that stands still to have stalled."""


class Rounds(ABC):
    """The AS's half of stage 2: what is the same whether it hears each MA or only sums."""

    def __init__(self, state: ServerState) -> None:
        self._state = state
        self._heard_all = True
        """Whether the last round asked every MA."""

    def run(self, until_converged: bool = True) -> Steps[None]:
        """Play the rounds that are left, or until they converge, and end the stage with Done."""
        state = self._state
        classes = len(state.spec.classes)
        utility = state.queue.utility

        unsent = yield from self._open()
        side = state.side
        assert side is not None
        latency = np.full(classes, np.nan)
        knows_start = side.knows_latency()
        if knows_start:
            latency = checked_latency(side.latency, classes)
        state.converged = False
        if not state.history:  # After another auction, the history goes on from the last stage 2.
            state.end_round(utility.log_value(latency) if knows_start else np.nan)

        for _ in range(state.rounds_left()):
            state.round = len(state.history)
            yield from self._gather_answers(side, unsent)
            if not knows_start:  # The first answers have told it, and nothing has moved yet.
                knows_start = True
                latency = checked_latency(side.latency, classes)
                if state.round == 1:
                    state.history[0] = utility.log_value(latency)
            announcements = checked_messages(state.exchange, side.decide, side.decide())
            unsent = [Turn(message, round=state.round) for message in announcements]

            before = latency
            latency = checked_latency(side.latency, classes)
            state.end_round(utility.log_value(latency))
            state.converged = self._has_converged(side, before, latency)
            if state.converged and until_converged:
                break

        for turn in unsent:
            yield from state.play(turn)
        state.round = 0
        yield from state.announce_losses()
        yield from state.tell(m.Done(state.converged))

    def _has_converged(self, side: ServerSide, before: Floats, latency: Floats) -> bool:
        """Say whether the last round barely moved the latencies, and no more is to be gained.

        Small steps alone prove nothing, since a method can stall, or ask no MA that would move. So
        a bound on what log V could still gain must be within the tolerance too.
        """
        by_own_rule = side.has_converged()
        if by_own_rule is not None:
            return bool(by_own_rule)
        utility = self._state.queue.utility
        tolerance = self._state.methods.tolerance
        if not utility.settled(before, latency, tolerance):
            return False
        if type(side).gap is ServerSide.gap:
            return self._is_near_optimum(side, latency, max(tolerance, _LEAST_STALL))
        cost = float(utility.price(latency) @ latency)
        least_provable = _ROUNDING * max(cost, 1.0)
        return bool(side.gap() <= max(tolerance, least_provable))

    def _gather_answers(self, side: ServerSide, unsent: list[Turn]) -> Steps[None]:
        """Send the frames that were held back and the round's question, and hear the MAs."""
        state = self._state
        turns = list(unsent)
        question = side.question()
        if question is not None:
            checked_messages(state.exchange, side.question, [question])
            turns.append(Turn(question, round=state.round))

        last_said = turns[-1].message if turns else None
        asked = checked_asked(state.exchange, last_said, np.arange(state.spec.aggregators))
        self._heard_all = asked is None or bool(asked.all())
        asks_nobody = asked is not None and not asked.any()
        if asks_nobody or state.methods.update == "sequential":
            for turn in turns:
                yield from state.play(turn)
            if asks_nobody:
                yield from self._announce_losses(side)
            else:
                yield from self._poll_one_by_one(side, asked)
            return

        quorum = self._quorum(side, asked)
        if not turns:
            turns.append(Turn(m.Poll(np.empty(0, np.int64)), round=state.round))
        for turn in turns[:-1]:
            yield from state.play(turn._replace(quorum=quorum))
        expected = self._expected()._replace(speakers=asked)
        yield from self._poll(side, turns[-1]._replace(expected=expected, quorum=quorum))

    def _quorum(self, side: ServerSide, asked: Flags | None) -> int | None:
        """Return how many answers close this round, or None if it waits for all."""
        state = self._state
        speakers = ~state.lost if asked is None else asked & ~state.lost
        quorum = checked_quorum(side.quorum_of, int(np.count_nonzero(speakers)))
        if quorum is None:
            return None
        if state.children.are_relays:
            raise InputError(
                f"--fan-in: a relay waits for all its children, so {state.exchange.name} cannot "
                "have a quorum. Leave out one of the two."
            )
        if state.exchange.shared:
            raise InputError(
                f"--exchange {state.exchange.name}: with `shared`, all MAs must take the same "
                "answers, so it cannot have a quorum."
            )
        return quorum

    def _poll_one_by_one(self, side: ServerSide, asked: Flags | None) -> Steps[None]:
        """Poll each MA alone, so that it answers what those before it have just said."""
        state = self._state
        expected = self._expected()
        addresses = np.arange(state.spec.aggregators)
        for address in (addresses if asked is None else addresses[asked]).tolist():
            if state.lost[address]:
                continue
            alone = expected._replace(speakers=addresses == address)
            yield from self._poll(side, Turn(m.Poll(np.array([address])), alone, state.round))

    def _poll(self, side: ServerSide, poll: Turn) -> Steps[None]:
        """Play a turn that polls, and hand the answers to the exchange."""
        state = self._state
        replies = yield from state.play(poll)
        if replies.columns:
            (answers,) = replies.columns
        else:
            answers = no_answers(state.exchange, len(state.spec.classes))
        side.enter(replies.children, answers)
        yield from self._announce_losses(side)

    def _announce_losses(self, side: ServerSide) -> Steps[None]:
        """Announce any losses, and survey the MAs if the exchange cannot go on without."""
        any_lost = yield from self._state.announce_losses()
        if any_lost and side.wants_survey():
            yield from self._survey(side)

    def _expected(self) -> Expected:
        """Describe the answers of the exchange."""
        exchange = self._state.exchange
        classes = len(self._state.spec.classes)
        return Expected(
            exchange.answer,
            widths=(exchange.width(classes),),
            accepts=lambda columns: exchange.accepts(columns[0], classes),
            shared=exchange.shared,
        )

    @abstractmethod
    def _open(self) -> Steps[list[Turn]]:
        """Set `state.side` for a new stage 2, and return the turns that are held back."""

    @abstractmethod
    def _survey(self, side: ServerSide) -> Steps[None]:
        """Tell the exchange the sum of the MAs' present latencies."""

    @abstractmethod
    def _is_near_optimum(self, side: ServerSide, latency: Floats, tolerance: float) -> bool:
        """Judge an exchange that has stopped moving, and gives no bound of its own."""


class DirectRounds(Rounds):
    """Stage 2 at an AS that hears each MA.

    Args:
        state: What the AS knows.
        view: Gives the network on the present subcarriers, as the exchange is to see it.
    """

    def __init__(self, state: ServerState, view: Callable[[], ServerView]) -> None:
        super().__init__(state)
        self._view = view

    def _open(self) -> Steps[list[Turn]]:
        yield from ()  # Nothing is sent yet, because the roster can poll for the first round.
        state = self._state
        view = self._view()
        state.side = state.exchange.server(view, state.side)
        state.side.freeze(np.flatnonzero(state.lost))
        if state.side.wants_survey():
            yield from self._survey(state.side)
        return [Turn(_roster(state, view.queues if state.exchange.shared else None))]

    def _survey(self, side: ServerSide) -> Steps[None]:
        yield from ()
        survey_from_hellos(side, self._view())

    def _is_near_optimum(self, side: ServerSide, latency: Floats, tolerance: float) -> bool:
        """Bound the gap from the hellos, with the lost MAs' latencies as constants."""
        view = self._view()
        lost = self._state.lost
        fixed = present_latency(side.mixes, view.queues, np.flatnonzero(lost)).sum(axis=0)
        live = view.queues.select(np.flatnonzero(~lost))
        return exact.gap_around(view.queue, live, latency, fixed, enough=tolerance) <= tolerance


class RelayedRounds(Rounds):
    """Stage 2 at an AS that hears only sums, for an exchange whose answers add up."""

    def _open(self) -> Steps[list[Turn]]:
        state = self._state
        classes = state.spec.classes
        methods = state.methods
        no_arrivals = np.empty((0, len(classes)))
        view = ServerView(
            queue=state.queue,
            queues=Queues.of(classes, no_arrivals, np.empty(0), state.queue.totals),
            update=methods.update,
            local=methods.local,
            start=methods.start,
            behind_relays=state.spec.aggregators,
        )
        side = state.exchange.server(view, state.side)
        state.side = side
        side.freeze(np.flatnonzero(state.lost))
        roster = _roster(state, listed=None)
        # With no round to come, only a survey can tell the latencies at the start.
        if not side.wants_survey() and (side.knows_latency() or state.rounds_left()):
            return [Turn(roster)]
        yield from state.tell(roster)
        yield from self._survey(side)
        return []

    def _survey(self, side: ServerSide) -> Steps[None]:
        any_lost = True
        while any_lost:
            (total,), any_lost = yield from self._state.poll_sum(m.Survey())
        side.enter_survey(total)

    def _is_near_optimum(self, side: ServerSide, latency: Floats, tolerance: float) -> bool:
        """Sums of hellos prove nothing, so all that can be asked is that every MA stood still."""
        return self._heard_all


def survey_from_hellos(side: ServerSide, view: ServerView) -> None:
    """Answer a side's survey with no frame, as an AS can that knows every MA's queue."""
    everyone = np.arange(view.aggregators)
    side.enter_survey(present_latency(side.mixes, view.queues, everyone).sum(axis=0))


def present_latency(mixes: Callable[[Ints], Any], queues: Queues, rows: Ints) -> Floats:
    """Return some MAs' weighted latencies under the schedules that a side's `mixes` gives."""
    classes = queues.arrivals.shape[1]
    distinct, which = checked_mixes(mixes, rows, classes)
    latency = np.empty((len(rows), classes))
    by_mix = np.argsort(which, kind="stable")
    ends = np.cumsum(np.bincount(which))
    for mix, users in zip(distinct, np.split(by_mix, ends), strict=False):
        latency[users] = queues.select(rows[users]).mixed(mix)
    return latency


def _roster(state: ServerState, listed: Queues | None) -> m.Roster:
    """Make the frame that opens stage 2, with the MAs' queues if all are to know them."""
    return m.Roster(
        arrivals=np.empty(0) if listed is None else listed.arrivals.ravel(),
        rates=np.empty(0) if listed is None else listed.rates,
        server_rate=float(state.spec.rate),
        preemption=state.spec.preemption,
        delays=listed.delays if listed is not None and listed.delays.any() else np.empty(0),
    )


class PeerAnswers:
    """The answers that the MAs broadcast to each other in one turn, as some of them hear these.

    The answers take effect only with the AS's next frame, which says whose never came. An MA that
    has missed any other asks for it first. So all MAs take the same answers as the AS did.

    Args:
        speakers: Flags the MAs of the whole network that are to answer.
        listeners: How many members listen. On a reliable link, one stands for all.
        like: An array with the width and the type of the answers.
    """

    def __init__(self, speakers: Flags, listeners: int, like: NDArray[Any]) -> None:
        self.speakers = speakers
        self.taken = False
        """Whether the answers have been handed to the exchange."""
        self._heard = np.zeros((listeners, len(speakers)), bool)
        self._answers = np.zeros((len(speakers), like.shape[1]), like.dtype)

    def add(self, senders: Ints, rows: Ints, answers: NDArray[Any]) -> None:
        """Note that member `rows[i]` has heard `answers[i]` from `senders[i]`."""
        self._answers[senders] = answers
        listeners = rows if len(self._heard) > 1 else 0
        self._heard[listeners, senders] = True

    def missing(self, rows: Ints, lost: Ints) -> Flags:
        """Flag the MAs that each of these members has yet to hear. One row may stand for all."""
        listeners = rows if len(self._heard) > 1 else [0]
        missing = self.speakers & ~self._heard[listeners]
        missing[:, lost] = False
        return missing

    def take(self, lost: Ints) -> tuple[Ints, NDArray[Any]]:
        """Return the speakers that are not lost, and their answers."""
        self.speakers[lost] = False
        self.taken = True
        senders = np.flatnonzero(self.speakers)
        return senders, self._answers[senders]
