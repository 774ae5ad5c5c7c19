"""Stage 1: the AS shares out the subcarriers among the MAs.

Every MA starts on its *minimally feasible* assignment, the fewest subcarriers on which its queue is
stable. That leaves Ñ spare, and there are three ways to give them away:

greedy
    The paper's Algorithm 2. Each MA solves its own problem, DO-k, with one more subcarrier, and
    bids the gain ΔZ. The best bid wins one subcarrier, and only the winner bids again. DO-k takes
    the latency at all other nodes to be zero, so the result need not be the best.

priced
    An auction. The AS names a price for each class's latency from end to end, and the MAs offer
    what more subcarriers would save at those prices. The Ñ best offers win at once. The right
    prices depend on the schedules, so auctions and stage 2 take turns until nothing improves.

exact
    The paper's centralized allocation. The AS searches by itself, on what the hellos said.

The AS's half is an `Allocator`. A `DirectAllocator` hears each MA. A `RelayedAllocator` hears only
what relays can combine, and so asks in other words: for the best bid of all, and for the number of
offers above a threshold. The MAs' half, which answers both, is the `Bidder`.

A lost MA keeps the subcarriers that it last had, since it cannot be told of a change.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from m2msched.core.allocation.auction import AllocationHistory, Auction, savings
from m2msched.core.allocation.branch_and_bound import Allocations
from m2msched.core.allocation.greedy import Bidders
from m2msched.core.allocation.thresholds import Ladder, passing
from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.conditions import Conditions
from m2msched.core.queueing.latency import Queues
from m2msched.core.queueing.stability import fewest_subcarriers
from m2msched.core.scenario import Classes, Scenario
from m2msched.core.solvers.orders import ranked
from m2msched.protocol import messages as m
from m2msched.protocol.link import Expected
from m2msched.protocol.server_state import Replies, ServerState, Steps, Turn

STAGE_1_MESSAGES = m.Grant, m.Call, m.Award, m.Spare, m.Thresholds, m.Clearing
"""The broadcasts of the AS that a `Bidder` follows."""

NO_BID = -1.0
"""Stands for a lost MA's bid. Every real bid beats it."""

_ALL_STEPS = -1
"""The `within` of a Thresholds call that every MA is to answer."""
_SEARCH_EFFORT = 20_000
"""Limits the exact search, so that it ends well within an actor's timeout."""

SubcarrierLookup: TypeAlias = Callable[[Ints, Scenario], Ints]
"""Gives the subcarriers that some MAs of a scenario had when the AS last heard them."""


class Allocator(ABC):
    """The AS's half of stage 1: what is the same whether it hears each MA or only sums."""

    def __init__(self, state: ServerState) -> None:
        self._state = state
        self._tried = AllocationHistory(state.queue.utility)
        """The allocations that auctions have found, with what stage 2 then reached on each."""
        self._in_force = np.empty(0, np.int64)
        """The allocation of the last award, in the form that `_auction` returns."""

    def allocate(self) -> Steps[None]:
        """Share out the subcarriers, starting from the minimally feasible assignment."""
        state = self._state
        self._tried = AllocationHistory(state.queue.utility)
        yield from self._assign()
        if state.methods.allocation == "priced":
            self._in_force = yield from self._auction(self._tried.price())
            yield from self._award(self._in_force, final=not state.spare)

    def reallocate(self, latency: Floats) -> Steps[tuple[bool, bool]]:
        """Hold another auction, now that stage 2 has reached these latencies.

        Once auctions stop improving or come round in a circle, the best of them is awarded.

        Returns:
            Whether any subcarrier has moved, and whether this award is final.
        """
        self._tried = self._tried.after(self._in_force, latency)
        final = self._tried.finished()
        if not final:
            allocation = yield from self._auction(self._tried.price())
            final = self._tried.has_tried(allocation)
        if final:
            allocation = self._tried.best()
        moved = not np.array_equal(allocation, self._in_force)
        self._in_force = allocation
        yield from self._award(allocation, final)
        return moved, final

    def note_loss(self, aggregators: Ints) -> None:
        """Forget what was tried, since going back to it could move a lost MA's subcarriers."""
        self._tried = AllocationHistory(self._state.queue.utility)

    @abstractmethod
    def last_subcarriers(self) -> SubcarrierLookup:
        """Return a way to find lost MAs' subcarriers, which can be sent to another process."""

    @abstractmethod
    def _assign(self) -> Steps[None]:
        """Start each MA on its fewest subcarriers, and share out the spare unless by auction."""

    @abstractmethod
    def _auction(self, price: Floats) -> Steps[Ints]:
        """Find the cheapest allocation at these prices."""

    @abstractmethod
    def _award(self, allocation: Ints, final: bool) -> Steps[None]:
        """Put in force an allocation that `_auction` has returned."""


class DirectAllocator(Allocator):
    """Stage 1 at an AS that hears each MA, and so knows every MA's subcarriers.

    Args:
        state: What the AS knows.
        conditions: Gives the MAs' traffic and links, as they last reported them.
    """

    def __init__(self, state: ServerState, conditions: Callable[[], Conditions]) -> None:
        super().__init__(state)
        self._conditions = conditions

    def last_subcarriers(self) -> SubcarrierLookup:
        state = self._state
        held = (
            np.ones(len(state.lost), np.int64) if state.subcarriers is None else state.subcarriers
        )
        return lambda aggregators, _: held[aggregators]

    def _assign(self) -> Steps[None]:
        state = self._state
        subcarriers = self._conditions().fewest.copy()
        state.subcarriers = subcarriers
        state.spare = self._left_over(subcarriers)

        # Under Algorithm 2 the assignment also polls for the first bids.
        is_greedy = state.methods.allocation == "greedy" and state.spare > 0
        assignment = Turn(
            m.Assignment(subcarriers=0, spare=state.spare),
            expected=Expected(m.Bid) if is_greedy else None,
            assigned=subcarriers,
        )
        first_bids = yield from state.play(assignment)
        yield from state.announce_losses()

        if is_greedy:
            yield from self._algorithm_2(subcarriers, first_bids)
        elif state.methods.allocation == "exact":
            yield from self._award(self._search(), final=True)

    def _algorithm_2(self, subcarriers: Ints, replies: Replies) -> Steps[None]:
        """Grant the spare subcarriers one by one, each to the MA with the largest ΔZ.

        This is the paper's Algorithm 2. All MAs have bid in `replies`, and from then on only each
        winner bids again. That makes Ñ grants and M + Ñ − 1 bids.
        """
        state = self._state
        bids = np.zeros(len(subcarriers))
        for left in reversed(range(state.spare)):
            if state.lost.all():
                return
            if replies.columns:
                bids[replies.children] = replies.columns[0]
            winner = int(np.argmax(np.where(state.lost, NO_BID, bids)))  # Of equals, the first.
            subcarriers[winner] += 1
            state.grants.append(winner)

            only_winner = np.arange(len(bids)) == winner
            next_bid = Expected(m.Bid, speakers=only_winner) if left else None
            replies = yield from state.play(Turn(m.Grant(winner, left), next_bid))
            yield from state.announce_losses()

    def _search(self) -> Ints:
        """Find the paper's centralized allocation, by branch and bound on what the hellos said."""
        state = self._state
        least, room = self._limits()
        # If every MA is lost, none can take the spare subcarriers, which then stay unused.
        total = (state.spec.subcarriers or 0) if room.any() else int(least.sum())
        queues = self._conditions().per_subcarrier
        allocations = Allocations(state.queue, queues, least, least + room, total)
        return allocations.search(_SEARCH_EFFORT)[0]

    def _auction(self, price: Floats) -> Steps[Ints]:
        """Call on all MAs for offers, and again on those whose offers have all won so far."""
        state = self._state
        least, room = self._limits()
        auction = Auction(room, self._left_over(least))
        while len(auction.bidders):
            if auction.start:
                named = auction.bidders
                speakers = np.isin(np.arange(len(least)), named)
            else:  # The first call is for all, and saves the bytes of naming them.
                named = np.empty(0, np.int64)
                speakers = None
            call = m.Call(price, start=auction.start, count=auction.count, bidders=named)
            offers = Expected(m.Offer, widths=(auction.count,), speakers=speakers)
            replies = yield from state.play(Turn(call, offers))

            any_lost = yield from state.announce_losses()
            if any_lost:  # The lost keep what they have, so start again with what is left.
                least, room = self._limits()
                auction = Auction(room, self._left_over(least))
            else:
                auction.take(replies.columns[0])
        return least + auction.won

    def _award(self, allocation: Ints, final: bool) -> Steps[None]:
        self._state.subcarriers = allocation
        yield from self._state.tell(m.Award(allocation, final))

    def _limits(self) -> tuple[Ints, Ints]:
        """Return the least that each MA gets, and how many more it may get."""
        state = self._state
        assert state.subcarriers is not None
        least = np.where(state.lost, state.subcarriers, self._conditions().fewest)
        room = np.where(state.lost, 0, self._left_over(least))
        return least, room

    def _left_over(self, held: Ints) -> int:
        """Count the subcarriers that remain when the MAs hold these."""
        return (self._state.spec.subcarriers or 0) - int(held.sum())


class _Cutoff(NamedTuple):
    """What an auction by thresholds came to: the winning offers are those that pass this step."""

    price: Floats
    ladder: Ladder
    step: int


class RelayedAllocator(Allocator):
    """Stage 1 at an AS that hears only what relays can combine.

    Lists of offers do not add up, but counts do. So an auction searches for the threshold that
    just Ñ offers pass. Each MA remembers what it won in every auction, and the AS never learns it.
    An allocation is therefore held as the number of its auction, in an array of one.
    """

    def __init__(self, state: ServerState) -> None:
        super().__init__(state)
        self._auctions: list[_Cutoff] = []
        self._awarded = -1
        """The number of the auction in force, or −1 before the first."""
        self._awarded_when_lost: list[tuple[Ints, int]] = []

    def note_loss(self, aggregators: Ints) -> None:
        super().note_loss(aggregators)
        self._awarded_when_lost.append((aggregators, self._awarded))

    def last_subcarriers(self) -> SubcarrierLookup:
        state = self._state
        return _AwardRecord(
            grants=state.grants,
            auctions=self._auctions,
            awarded=self._awarded,
            awarded_when_lost=self._awarded_when_lost,
            totals=state.queue.totals,
            spare=state.spare,
        )

    def _assign(self) -> Steps[None]:
        if self._state.methods.allocation == "greedy":
            yield from self._algorithm_2()
        else:
            yield from self._state.tell(m.Spare(self._state.spare))

    def _algorithm_2(self) -> Steps[None]:
        """Run the paper's Algorithm 2, with each relay passing up only its subtree's best bid."""
        state = self._state
        news: m.Message = m.Spare(state.spare)
        for left in reversed(range(state.spare)):
            (_, winner), any_lost = yield from state.poll_sum(news)
            while any_lost:  # The best bid may be that of an MA which is now lost.
                (_, winner), any_lost = yield from state.poll_sum(m.Poll(np.empty(0, np.int64)))
            if state.lost.all():
                return
            state.grants.append(int(winner))
            news = m.Grant(int(winner), left)
        yield from state.tell(news)

    def _auction(self, price: Floats) -> Steps[Ints]:
        cutoff = None
        while cutoff is None:
            cutoff = yield from self._find_cutoff(price)
        self._auctions.append(cutoff)
        return np.array([len(self._auctions) - 1])

    def _find_cutoff(self, price: Floats) -> Steps[_Cutoff | None]:
        """Narrow down the threshold that just Ñ offers pass. Return None if a loss spoils it."""
        state = self._state
        addresses = len(state.lost)
        live = int((~state.lost).sum())

        # The first call finds a range that holds the threshold. If each MA made only its even
        # share of offers, those would already be enough, so it is not below the least of them.
        ladder = Ladder.whole()
        even_share = -(-state.spare // max(live, 1))
        call = m.Thresholds(price, ladder.thresholds, ladder.ties, even_share, within=_ALL_STEPS)
        (counts, highest, lowest), any_lost = yield from state.poll_sum(call)

        step = 0
        within = _ALL_STEPS
        while not any_lost:
            if counts[step] == state.spare or not live:
                return _Cutoff(price, ladder, step)
            ladder = ladder.narrowed(step, float(highest), float(lowest), addresses)
            if within == _ALL_STEPS:
                ladder.thresholds[-1] = lowest
                ladder.ties[-1] = addresses
            call = m.Thresholds(price, ladder.thresholds, ladder.ties, state.spare, within)
            (counts, highest, lowest), any_lost = yield from state.poll_sum(call)
            # Go on from the lowest threshold that at most Ñ offers pass.
            step = int(np.searchsorted(counts, state.spare, side="right")) - 1
            within = step
        return None

    def _award(self, allocation: Ints, final: bool) -> Steps[None]:
        self._awarded = int(allocation[0])
        step = self._auctions[self._awarded].step
        yield from self._state.tell(m.Clearing(threshold=step, auction=self._awarded, final=final))


@dataclass(frozen=True, eq=False)
class _AwardRecord:
    """What an AS behind relays has awarded. With the scenario, it gives any MA's subcarriers."""

    grants: list[int]
    auctions: list[_Cutoff]
    awarded: int
    """The number of the auction in force."""
    awarded_when_lost: list[tuple[Ints, int]]
    """Each group of lost MAs, with the auction that was in force when they were lost."""
    totals: Floats
    spare: int

    def __call__(self, aggregators: Ints, scenario: Scenario) -> Ints:
        """Work out these MAs' subcarriers as they did themselves, from their own figures."""
        held = scenario.fewest + np.bincount(self.grants, minlength=len(scenario.fewest))
        auction_of = np.full(len(held), self.awarded)
        for lost, auction in self.awarded_when_lost:
            auction_of[lost] = auction
        for auction, (price, ladder, step) in enumerate(self.auctions):
            rows = aggregators[auction_of[aggregators] == auction]
            arrivals = scenario.arrivals[rows]
            queues = Queues.of(scenario.classes, arrivals, scenario.links[rows], self.totals)
            order = np.array(ranked(scenario.classes, self.totals, price))
            counts, _, _ = passing(queues, rows, held[rows], order, price, ladder, self.spare)
            held[rows] += counts[:, step]
        return np.asarray(held[aggregators])


class ThresholdCounts:
    """What some MAs or subtrees remember of the auctions by thresholds, with a row for each."""

    def __init__(self, count: int) -> None:
        self.counts = np.zeros((count, 0), np.int64)
        """How many of each row's offers pass each threshold of the last call."""
        self._won: list[Ints] = []
        """The spare subcarriers that each row won, for every auction so far."""

    def accepts(self, message: m.Thresholds | m.Clearing) -> bool:
        """Say whether a message refers only to thresholds and auctions that there have been."""
        steps = self.counts.shape[1]
        if isinstance(message, m.Thresholds):
            is_ladder = len(message.ties) == len(message.thresholds) > 1
            return is_ladder and message.within < max(steps - 1, 0)
        is_new = message.auction == len(self._won) and message.threshold < steps
        return is_new or message.auction < len(self._won)

    def open(self, call: m.Thresholds) -> Flags:
        """Start on a call, and flag the rows that are to answer it.

        A row with no offer in the range that is left has the same count at all the new thresholds.
        Its parent knows that too, so it need not answer.
        """
        if call.within < 0:
            known = np.zeros(len(self.counts), np.int64)
            asked = np.ones(len(self.counts), bool)
        else:
            known = self.counts[:, call.within]
            asked = known != self.counts[:, call.within + 1]
        self.counts = np.repeat(known[:, None], len(call.ties), axis=1)
        return asked

    def clear(self, clearing: m.Clearing) -> Ints:
        """Return the spare subcarriers that each row won in the auction that is awarded."""
        if clearing.auction == len(self._won):
            self._won.append(self.counts[:, clearing.threshold].copy())
        return self._won[clearing.auction]


class Bidder:
    """The MAs' half of one stage 1: what they hold, and what they would give for more.

    Args:
        classes: The class table.
        addresses: The MAs' addresses, which are consecutive.
        arrivals: Each MA's own traffic.
        links: The rate of one subcarrier at each MA, or of its fixed link.
        delays: The delay of each MA's link.
        setup: The frame with which the AS opened this stage.
    """

    def __init__(
        self,
        classes: Classes,
        addresses: Ints,
        arrivals: Floats,
        links: Floats,
        delays: Floats,
        setup: m.Setup,
    ) -> None:
        self._classes = classes
        self._addresses = addresses
        self._arrivals = arrivals
        self._links = links
        self._setup = setup
        self.queues = Queues.of(classes, arrivals, links, setup.totals, delays)
        """The MAs' queues on one subcarrier each. A fixed link counts as one subcarrier."""
        self._fewest = np.ones(len(links), np.int64)
        self._local_problems = Bidders(classes, self.queues, setup.totals, setup.local)
        """Solves DO-k for Algorithm 2."""
        self._thresholds = ThresholdCounts(len(links))
        self._call: m.Call | m.Thresholds | None = None
        """The call of an auction that is to be answered, or None if a bid is due."""

    def accepts(self, message: m.Message) -> bool:
        """Say whether a message's values fit this network."""
        classes = len(self._classes)
        aggregators = self._setup.aggregators
        match message:
            case m.Grant(aggregator=winner):
                return winner < aggregators
            case m.Call(price=price, count=count, bidders=bidders):
                return len(price) == classes and count > 0 and bool((bidders < aggregators).all())
            case m.Award(subcarriers=subcarriers):
                return len(subcarriers) == aggregators and bool(subcarriers.all())
            case m.Thresholds(price=price):
                return len(price) == classes and self._thresholds.accepts(message)
            case m.Clearing():
                return self._thresholds.accepts(message)
        return True

    def assign(self, rows: Ints, fewest: Ints) -> None:
        """Note these MAs' minimally feasible assignments, from which their offers count."""
        self._fewest[rows] = fewest

    def follow(self, message: m.Message, subcarriers: Ints) -> Flags | None:
        """Act on a broadcast of the AS, and bring `subcarriers` up to date in place.

        Returns:
            The MAs that are to answer if the frame is a poll, or None for all.
        """
        self._call = message if isinstance(message, m.Call | m.Thresholds) else None
        match message:
            case m.Spare():
                offered = self._classes.offered(self._arrivals)
                self._fewest[:] = fewest_subcarriers(offered, self._links)
                subcarriers[:] = self._fewest
            case m.Grant(aggregator=winner):
                won: Flags = self._addresses == winner
                subcarriers += won
                return won
            case m.Call(bidders=bidders) if len(bidders):
                return np.isin(self._addresses, bidders)
            case m.Award(subcarriers=awarded):
                subcarriers[:] = awarded[self._addresses]
            case m.Thresholds():
                return self._thresholds.open(message)
            case m.Clearing():
                subcarriers[:] = self._fewest + self._thresholds.clear(message)
        return None

    @property
    def answer_type(self) -> type[m.Message]:
        """The message that answers the AS's last frame."""
        if self._call is None:
            return m.Bid
        return m.Offer if isinstance(self._call, m.Call) else m.Passing

    def answer(self, rows: Ints, subcarriers: Ints) -> list[Any]:
        """Work out the columns of these MAs' answers. `subcarriers` has what all of them hold."""
        call = self._call
        if call is None:
            return [self._local_problems.gains(rows, subcarriers[rows])]

        order = ranked(self._classes, self._setup.totals, call.price)
        queues = self.queues.select(rows)
        fewest = self._fewest[rows]
        if isinstance(call, m.Call):
            return [savings(queues, order, call.price, fewest + call.start, call.count)]

        ladder = Ladder(call.thresholds, call.ties)
        counts, highest, lowest = passing(
            queues, self._addresses[rows], fewest, np.array(order), call.price, ladder, call.most
        )
        self._thresholds.counts[rows] = counts
        return [counts, highest, lowest]
