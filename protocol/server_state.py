"""All that the AS knows, and how a stage plays a turn.

The stages are generators, so that they read as the paper's algorithms do and not as callbacks. A
stage yields a `Turn`, which is what the AS says and what it expects in answer. It is resumed with
the `Replies` once every child has answered or has been given up on:

    replies = yield from state.play(Turn(Grant(winner, left), Expected(Bid)))
    yield from state.announce_losses()

Frames, repeats and timers all happen between the yield and the resumption, in `server.Server`. Of a
bad network, a stage sees only that some MAs are lost.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.choices import Preemption
from m2msched.core.scenario import Classes, Scenario
from m2msched.core.solvers.orders import ServerQueue
from m2msched.protocol import messages as m
from m2msched.protocol.exchanges.interface import Exchange, ServerSide
from m2msched.protocol.link import Answers, Expected
from m2msched.protocol.methods import Methods
from m2msched.protocol.tree import Children


@dataclass(frozen=True, eq=False)
class ServerSpec:
    """The AS's own part of a scenario, which is all that it knows before any frame."""

    classes: Classes
    rate: float
    preemption: Preemption
    aggregators: int
    """The number of MAs."""
    subcarriers: int | None
    """The number of subcarriers to share out, or None where the links are fixed."""
    own_arrivals: Floats | None = None
    """The traffic of a server that has no MAs."""

    @classmethod
    def of(cls, scenario: Scenario) -> "ServerSpec":
        """Take the AS's part from a whole scenario."""
        return cls(
            classes=scenario.classes,
            rate=scenario.server_rate,
            preemption=scenario.preemption,
            aggregators=len(scenario.aggregators),
            subcarriers=scenario.spectrum.subcarriers if scenario.spectrum else None,
            own_arrivals=scenario.server_arrivals,
        )

    def queue(self, totals: Floats) -> ServerQueue:
        """Return the AS's queue when the MAs send it these arrivals in all."""
        if self.own_arrivals is not None:
            totals = np.array(self.own_arrivals, float)
        return ServerQueue(self.classes, totals, self.rate, self.preemption)


class Turn(NamedTuple):
    """A frame of the AS, and the answers that it polls for."""

    message: m.Message | None
    """It is None where the MAs speak first."""
    expected: Expected | None = None
    """It is None where the frame is not a poll."""
    round: int = 0
    """The round of stage 2 under which a log shows the frame, or 0 outside the rounds."""
    assigned: Ints | None = None
    """Every MA's subcarriers, for an Assignment, of which each MA gets its own."""
    quorum: int | None = None
    """How many replies close the turn, or None if it waits for all."""


class Replies(NamedTuple):
    """What came of a turn."""

    children: Ints
    """The children that answered, in order."""
    columns: list[Any]
    """The fields of their answers. The list is empty if none answered."""
    given_up: Ints
    """The AS's own children that it gave up on in this turn."""
    silent: Ints
    """The MAs that were given up on in this turn, at any depth."""

    @classmethod
    def of(cls, answers: Sequence[Answers], given_up: Ints, silent: Ints) -> "Replies":
        """Join answers in the children's order, so that their order of arrival changes nothing."""
        if not answers:
            return cls(np.empty(0, np.int64), [], given_up, silent)
        children = np.concatenate([part.children for part in answers])
        order = np.argsort(children, kind="stable")
        fields = zip(*(part.columns for part in answers), strict=True)
        columns = [np.concatenate(pieces)[order] for pieces in fields]
        return cls(children[order], columns, given_up, silent)


_T = TypeVar("_T")
Steps: TypeAlias = Generator[Turn, Replies, _T]
"""A stage or a part of one: it yields each turn, and is resumed once all replies are in."""

ANY_SUM = Expected(m.Message)
"""Marks a poll through relays, where `relay.Subtotals` works out what is expected."""


class ServerState:
    """What the AS knows so far. The stages read and write it, and speak through it.

    Args:
        spec: What the AS knows from the start.
        children: Its children, which are the MAs or the top tier of relays.
        exchange: What the nodes say in stage 2.
        methods: The AS's other choices.
    """

    def __init__(
        self, spec: ServerSpec, children: Children, exchange: Exchange, methods: Methods
    ) -> None:
        self.spec = spec
        self.children = children
        self.exchange = exchange
        self.methods = methods

        # The network.
        self.queue = spec.queue(np.zeros(len(spec.classes)))
        """The AS's own queue, under the traffic that the MAs have reported."""
        self.lost = np.zeros(spec.aggregators, bool)
        """Which MAs have been announced as lost."""
        self._silent: list[int] = []
        """The MAs that have been given up on, but not yet announced."""

        # Stage 1.
        self.spare = 0
        """Ñ, the subcarriers that are left once every MA has its fewest."""
        self.grants: list[int] = []
        """The winner of each spare subcarrier under Algorithm 2, in order."""
        self.subcarriers: Ints | None = None
        """Each MA's subcarriers. It stays None with fixed links, and behind relays."""

        # Stage 2.
        self.side: ServerSide | None = None
        """The AS's side of the exchange, which holds the schedules."""
        self.round = 0
        """The round under way, counted from 1, or 0 outside the rounds."""
        self.history: list[float] = []
        """log V at the start, and after each round."""
        self.converged = False
        self.after_round: Callable[[int], None] | None = None
        """An observer, which is told the number of each round that ends, and 0 at the start."""

    def rounds_left(self) -> int:
        """Return the most rounds that a stage 2 may play from here."""
        if self.methods.rounds is None:
            return self.methods.max_rounds
        return self.methods.rounds - max(len(self.history) - 1, 0)

    def end_round(self, log_utility: float) -> None:
        """Record what the AS takes log V to be after a round, or at the start."""
        self.history.append(log_utility)
        if self.after_round is not None:
            self.after_round(len(self.history) - 1)

    def given_up(self) -> Ints:
        """Return the addresses of the MAs that are lost, whether or not that was announced."""
        return np.union1d(np.flatnonzero(self.lost), np.array(self._silent, np.int64))

    def play(self, turn: Turn) -> Steps[Replies]:
        """Play one turn. MAs that fall silent in it are noted for `announce_losses`."""
        replies = yield turn
        self._silent += replies.silent.tolist()
        return replies

    def tell(self, message: m.Message) -> Steps[None]:
        """Broadcast a message that needs no answer, and then announce any losses."""
        yield from self.play(Turn(message))
        yield from self.announce_losses()

    def poll_sum(self, message: m.Message) -> Steps[tuple[list[Any], bool]]:
        """Poll the MAs through relays, and then announce any losses.

        Returns:
            The fields of the one answer that all of theirs add up to, and whether any MA was lost.
        """
        replies = yield from self.play(Turn(message, ANY_SUM, round=self.round))
        any_lost = yield from self.announce_losses()
        return [column[0] for column in replies.columns], any_lost

    def announce_losses(self) -> Steps[bool]:
        """Tell the others of MAs that have fallen silent, and return whether there were any."""
        any_lost = False
        while self._silent:  # More may fall silent during the announcement itself.
            silent = np.unique(self._silent)
            self._silent = []
            newly_lost = silent[~self.lost[silent]]
            if len(newly_lost):
                any_lost = True
                self._lose(newly_lost)
                yield from self.play(Turn(m.Lost(newly_lost), round=self.round))
        return any_lost

    def _lose(self, aggregators: Ints) -> None:
        """Mark MAs as lost. From now on they keep their subcarriers and schedules."""
        self.lost[aggregators] = True
        if self.side is not None:
            self.side.freeze(aggregators)
