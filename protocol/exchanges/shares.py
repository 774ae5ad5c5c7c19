"""The paper's exchanges: each node broadcasts its best answer to the schedules of all the others.

In a round each MA takes what all other nodes add to the latencies, ψ, as fixed, and finds its own
best schedule by Algorithm 1. It broadcasts that schedule as shares of time. The AS then does the
same, in answer to the MAs. The paper gives two ways to write the shares down:

    case 1, α    For each subset of the classes, the share for which each member is served first.
    case 2, γ    The share of each of the R! priority orders.

Algorithm 1 itself is in `core.solvers.io`. With `--local exact`, an exact solver takes its place.
With `--update mixed`, the MAs' answers are proposals that the AS weighs (see `proposals`).

Inside a node, a schedule is a *flow* over the lattice of subsets (see `core.solvers.lattice`): for
each subset and member, the share of all time in which that subset is still to be ordered and that
member comes next. Latencies are linear in flows, though not in α, so it is flows that are mixed.

The parts, in order:

    Encoding            Turns α into the values of a frame, and those values into flows.
    ShareLedger         Every node's schedule. Each node keeps one, and all of them agree.
    ShareAggregators    The MAs' side, which answers from its ledger.
    ShareServer         The AS's side, which does too.
    ShareExchange       Puts them together. `AlphaExchange` and `GammaExchange` choose the encoding.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.schedule import Mix, Share
from m2msched.core.solvers import exact, io
from m2msched.core.solvers.lattice import (
    all_paths,
    alpha_from_flow,
    edge_latency,
    flow_from_alpha,
    flow_from_paths,
    flow_latency,
    flows_from_mix,
    gamma_from_alpha,
    lattice_of,
    mix_from_flow,
    mix_from_flows,
    paths,
    uniform_alpha,
    without_dust,
)
from m2msched.core.solvers.orders import worth
from m2msched.protocol.exchanges.checks import checked_answers
from m2msched.protocol.exchanges.interface import (
    AggregatorSide,
    AggregatorView,
    Exchange,
    ServerSide,
    ServerView,
)
from m2msched.protocol.exchanges.proposals import SUM_TOLERANCE, Proposals, are_weights
from m2msched.protocol.messages import Alpha, Gamma, Message, Weights

_PATIENT_ROUNDS = 4
"""After this many mixed rounds an MA proposes its one best order at the present prices.

Where the AS preempts and sizes are not exponential, the MAs and the AS have to move against each
other. Best answers then shrink to tiny steps and take hundreds of rounds. A pure order is the
longest step that there is, and the AS's weights shorten it to fit.
"""


class Encoding(ABC):
    """A schedule as the values of a frame.

    The shares come in groups that each add up to 1. As in the paper's count of the overhead, the
    last share of each group is implied by the others, and is not sent.

    Args:
        classes: The number of classes.
        starts: The index of each group's first share.
        count: The number of shares in all groups.
    """

    def __init__(self, classes: int, starts: Ints, count: int) -> None:
        self.lattice = lattice_of(classes)
        self._starts = starts
        self._implied = np.append(starts[1:], count) - 1
        self._sent = np.delete(np.arange(count), self._implied)
        self.size = len(self._sent)
        """The number of values in an MA's frame."""

    @abstractmethod
    def _shares(self, alpha: Floats) -> Floats:
        """Return all the shares of this encoding, for each row of α."""

    @abstractmethod
    def _flows(self, shares: Floats) -> Floats:
        """Return the flow for each row of shares."""

    def encode(self, alpha: Floats) -> Floats:
        """Return the values to send for each row of α."""
        return self._shares(alpha)[:, self._sent]

    def decode(self, values: Floats) -> Floats:
        """Return the flow for each row of values."""
        shares = self._spread(values)
        stated = np.add.reduceat(shares, self._starts, axis=1)
        shares[:, self._implied] = without_dust(1 - stated)
        return self._flows(shares)

    def accepts(self, values: Floats) -> Flags:
        """Flag the rows that leave no share below 0, be it stated or implied."""
        stated = np.add.reduceat(self._spread(values), self._starts, axis=1)
        leaves_room = (stated <= 1 + SUM_TOLERANCE).all(axis=1)
        return np.asarray(leaves_room & (values >= 0).all(axis=1))

    def _spread(self, values: Floats) -> Floats:
        """Put each value in its place among all the shares, with 0 for those that are implied."""
        shares = np.zeros((len(values), self.size + len(self._implied)))
        shares[:, self._sent] = values
        return shares

    # The AS has a flow for each of its disciplines. If it may both preempt and not, it sends both
    # schedules, and then the share of time that the first one gets.

    def encode_server(self, flows: Floats) -> Floats:
        """Return the values to send for the AS's flows."""
        # All of a flow passes through the last subset, which is that of all classes.
        time_shares = flows[:, self.lattice.first[-2] :].sum(axis=1)
        schedules = self.encode(alpha_from_flow(self.lattice, flows))
        return np.append(schedules, time_shares[:-1])

    def decode_server(self, values: Floats) -> Floats:
        """Return the AS's flows, each scaled by its share of the time."""
        schedules, stated = self._split_server(values)
        time_shares = without_dust(np.append(stated, 1 - stated.sum()))
        return time_shares[:, None] * self.decode(schedules)

    def accepts_server(self, values: Floats, disciplines: int) -> bool:
        """Say whether these values are the schedules of an AS with this many disciplines."""
        if len(values) != disciplines * (self.size + 1) - 1:
            return False
        schedules, stated = self._split_server(values)
        return bool(self.accepts(schedules).all() and 0 <= stated.sum() <= 1 + SUM_TOLERANCE)

    def _split_server(self, values: Floats) -> tuple[Floats, Floats]:
        """Split the AS's values into a row for each discipline, and the stated shares of time."""
        disciplines = (len(values) + 1) // (self.size + 1)
        schedules, stated = np.split(values, [disciplines * self.size])
        return schedules.reshape(disciplines, self.size), stated


class AlphaEncoding(Encoding):
    """The paper's case 1. Each subset is a group, which makes Σ_r C(R, r)·(r − 1) values."""

    def __init__(self, classes: int) -> None:
        first = lattice_of(classes).first
        super().__init__(classes, starts=first[1:-1], count=int(first[-1]))

    def _shares(self, alpha: Floats) -> Floats:
        return alpha

    def _flows(self, shares: Floats) -> Floats:
        return flow_from_alpha(self.lattice, shares)


class GammaEncoding(Encoding):
    """The paper's case 2. All the orders are one group, which makes R! − 1 values."""

    def __init__(self, classes: int) -> None:
        super().__init__(classes, starts=np.zeros(1, np.int64), count=math.factorial(classes))

    def _shares(self, alpha: Floats) -> Floats:
        return gamma_from_alpha(self.lattice, alpha)

    def _flows(self, shares: Floats) -> Floats:
        return flow_from_paths(self.lattice, all_paths(self.lattice.classes), shares)


_alpha_encoding = cache(AlphaEncoding)
_gamma_encoding = cache(GammaEncoding)


class ShareLedger:
    """What a node knows of every node's schedule, and the latencies that follow from them.

    A schedule enters only as the values of its frame, even at the node that sent it. So all ledgers
    agree, whatever an exchange's `pack` rounds away. Here an MA's row is its address.

    Args:
        encoding: Reads the frames' values.
        view: The whole network.
        last: The ledger of the stage 2 before, whose schedules to start from. With None, they are
            those of `--start`, or else every order gets the same share, as in the paper.
    """

    def __init__(self, encoding: Encoding, view: ServerView, last: "ShareLedger | None") -> None:
        lattice = encoding.lattice
        self.encoding = encoding
        self.view = view
        self._lattice = lattice
        self.server_tables = io.server_tables(view.queue)
        """The latency at the AS along each edge of the lattice, for each of its disciplines."""

        if last is None and view.start == "listed":
            listed = flows_from_mix(lattice, view.start_mix(), disciplines=(False,))
            flows = np.repeat(listed, view.aggregators, axis=0)
            server_flows = flows_from_mix(lattice, view.own_start_mix(), view.queue.disciplines)
        elif last is None:
            uniform = flow_from_alpha(lattice, uniform_alpha(lattice)[None])
            disciplines = len(view.queue.disciplines)
            flows = np.repeat(uniform, view.aggregators, axis=0)
            server_flows = np.repeat(uniform, disciplines, axis=0) / disciplines
        else:
            flows = last._flows.mixed()
            server_flows = last._server_flows
        self._server_flows: Floats = server_flows
        self._flows: Proposals = Proposals(flows)
        self.latency = Proposals(flow_latency(lattice, view.queues, flows, preemptive=False))
        """The MAs' weighted latencies, round by round in step with their flows."""

    @property
    def rounds(self) -> int:
        """How many proposals each MA has, counting its starting schedule."""
        return len(self.latency.rounds)

    def enter(self, rows: Ints, values: Floats) -> None:
        """Record MAs' broadcasts: with mixed updates as proposals, or else as what they now do."""
        if self.view.update == "mixed" and self.view.aggregators:
            self._flows.open_round()
            self.latency.open_round()
        flows = self.encoding.decode(values)
        queues = self.view.queues.select(rows)
        self._flows.rounds[-1][rows] = flows
        self.latency.rounds[-1][rows] = flow_latency(self._lattice, queues, flows, preemptive=False)

    def enter_server(self, values: Floats) -> None:
        """Record the AS's broadcast."""
        self._server_flows = self.encoding.decode_server(values)

    def reweigh(self, weights: Floats) -> None:
        """Put in force the AS's weights for the proposals of all rounds."""
        self._flows.weights = weights
        self.latency.weights = weights

    def freeze(self, rows: Ints) -> None:
        """Keep these MAs' schedules as they are now, whatever weights follow."""
        self._flows.freeze(rows)
        self.latency.freeze(rows)

    def end_to_end(self) -> Floats:
        """Return each class's mean latency from end to end."""
        by_edge = (self._server_flows * self.server_tables).sum(axis=0)
        at_server = np.bincount(self._lattice.leader, weights=by_edge)
        return np.asarray(at_server + self.latency.total())

    def offsets(self, rows: Ints) -> Floats:
        """Return the paper's ψ_im for each of these MAs: what all other nodes add to latency."""
        return self.end_to_end() - self.latency.mixed(rows)

    def server_mix(self) -> Mix:
        """Return the AS's schedule as a list of orders."""
        disciplines = self.view.queue.disciplines
        return mix_from_flows(self._lattice, self._server_flows, self.server_tables, disciplines)

    def mixes(self, rows: Ints) -> list[Mix]:
        """Return these MAs' schedules as lists of orders."""
        mixes = []
        for row, flow in zip(rows.tolist(), self._flows.mixed(rows), strict=True):
            table = edge_latency(self._lattice, self.view.queues, row, preemptive=False)
            mixes.append(mix_from_flow(self._lattice, flow, table))
        return mixes


class ShareAggregators(AggregatorSide):
    """The MAs' side: the paper's optimization at the m-th MA, for each MA of the view."""

    def __init__(
        self, exchange: "ShareExchange", ledger: ShareLedger, view: AggregatorView
    ) -> None:
        self.ledger = ledger
        self._exchange = exchange
        self._view = view

    def accepts(self, message: Message) -> bool:
        ledger = self.ledger
        if isinstance(message, Weights):
            return are_weights(message.weights, ledger.rounds)
        disciplines = len(ledger.view.queue.disciplines)
        return ledger.encoding.accepts_server(self._exchange.shares_in(message), disciplines)

    def hear(self, message: Message) -> None:
        if isinstance(message, Weights):
            self.ledger.reweigh(message.weights)
        else:
            self.ledger.enter_server(self._exchange.shares_in(message))

    def answer(self, rows: Ints) -> NDArray[Any]:
        """Find these MAs' best answers to the schedules that they have heard, and encode them."""
        exchange = self._exchange
        if self.ledger.rounds > _PATIENT_ROUNDS:
            alpha = self._cheapest_order(rows)
        elif self.ledger.view.local == "io":
            alpha = self._algorithm_1(rows)
        else:
            alpha = self._solve_exactly(rows)
        shares = self.ledger.encoding.encode(alpha)
        if exchange.lossless:
            return shares
        packed = exchange.pack(shares)
        classes = self._view.classes
        return checked_answers(exchange, exchange.pack, packed, rows=len(rows), classes=classes)

    def _algorithm_1(self, rows: Ints) -> Floats:
        """Return each MA's α by the paper's Algorithm 1, with its ψ held fixed."""
        ledger = self.ledger
        queues = self._view.queues.select(rows)
        offsets = ledger.offsets(rows + self._view.first)
        utility = ledger.view.queue.utility
        alpha, _ = io.aggregator_responses(ledger.encoding.lattice, utility, queues, offsets)
        return alpha

    def _solve_exactly(self, rows: Ints) -> Floats:
        """Return the α of each MA's best mix of orders, with its ψ held fixed."""
        view = self._view
        lattice = self.ledger.encoding.lattice
        utility = self.ledger.view.queue.utility
        queues = view.queues.select(rows)
        offsets = self.ledger.offsets(rows + view.first)
        ranks = worth(view.table, view.totals)
        orders, shares, _ = exact.aggregator_responses(utility, queues, offsets, ranks)
        orders[shares == 0] = np.arange(view.classes)  # An unused place holds no valid order.
        flows = flow_from_paths(lattice, paths(lattice, orders), shares)
        return alpha_from_flow(lattice, flows)

    def _cheapest_order(self, rows: Ints) -> Floats:
        """Return the α of the one order that is best at the present prices, for each MA."""
        ledger = self.ledger
        lattice = ledger.encoding.lattice
        order = self._view.best_order(ledger.view.price(ledger.end_to_end()))
        flow = flows_from_mix(lattice, (Share(order, 1.0),), disciplines=(False,))
        return np.repeat(alpha_from_flow(lattice, flow), len(rows), axis=0)

    def enter(self, aggregators: Ints, answers: NDArray[Any]) -> None:
        self.ledger.enter(aggregators, self._exchange.unpack(answers))

    def freeze(self, aggregators: Ints) -> None:
        self.ledger.freeze(aggregators)

    def mixes(self, rows: Ints) -> Sequence[Mix]:
        return self.ledger.mixes(rows + self._view.first)


class ShareServer(ServerSide):
    """The AS's side: the paper's optimization at the AS, and the weights of mixed updates."""

    def __init__(self, exchange: "ShareExchange", ledger: ShareLedger) -> None:
        self.ledger = ledger
        self._exchange = exchange
        self._live = np.ones(ledger.view.aggregators, bool)

    def enter(self, aggregators: Ints, answers: NDArray[Any]) -> None:
        self.ledger.enter(aggregators, self._exchange.unpack(answers))

    def decide(self) -> Sequence[Message]:
        """Weigh the proposals if updates are mixed, and then answer the MAs' schedules."""
        exchange = self._exchange
        ledger = self.ledger
        announcements: list[Message] = []
        if ledger.view.update == "mixed":
            weights = exact.best_weights(ledger.view.queue, ledger.latency.totals())
            ledger.reweigh(weights)
            announcements.append(Weights(weights))

        flows = self._algorithm_1() if ledger.view.local == "io" else self._solve_exactly()
        values = ledger.encoding.encode_server(flows)
        (packed,) = exchange.pack(values[None])
        own = exchange.answer(packed)  # type: ignore[call-arg]
        ledger.enter_server(exchange.shares_in(own))  # It is entered as the MAs will hear it.
        announcements.append(own)
        return announcements

    def _algorithm_1(self) -> Floats:
        """Return the AS's flows by the paper's Algorithm 1, with the MAs' latencies held fixed."""
        ledger = self.ledger
        offset = ledger.latency.total()
        return io.server_response(ledger.view.queue.utility, ledger.server_tables, offset)

    def _solve_exactly(self) -> Floats:
        """Return the flows of the AS's best mix of orders, with the MAs' latencies held fixed."""
        ledger = self.ledger
        mix = ledger.view.best_mix(ledger.latency.total())
        return flows_from_mix(ledger.encoding.lattice, mix, ledger.view.queue.disciplines)

    def gap(self) -> float:
        """Bound what log V could still gain, but only where the method can reach the optimum.

        Elsewhere no number of rounds would close the gap, so the stage ends when it stops moving.
        """
        view = self.ledger.view
        mixing_suffices = view.update == "mixed" and not view.queue.needs_subsets
        reaches_optimum = view.local == "exact" or mixing_suffices
        if not (reaches_optimum and self._exchange.lossless):
            return 0.0

        fixed = self.ledger.latency.mixed(np.flatnonzero(~self._live)).sum(axis=0)
        live_queues = view.queues.select(np.flatnonzero(self._live))
        return exact.gap_around(view.queue, live_queues, self.latency(), fixed)

    def latency(self) -> Floats:
        return self.ledger.end_to_end()

    def own_mix(self) -> Mix:
        return self.ledger.server_mix()

    def mixes(self, aggregators: Ints) -> Sequence[Mix]:
        return self.ledger.mixes(aggregators)

    def freeze(self, aggregators: Ints) -> None:
        self._live[aggregators] = False
        self.ledger.freeze(aggregators)


class ShareExchange(Exchange):
    """An exchange in which every node broadcasts its shares, the AS in the MAs' own message."""

    shared = True

    def __init__(self) -> None:
        self.announcements = self.answer, Weights

    @abstractmethod
    def encoding(self, classes: int) -> Encoding:
        """Return the way in which a schedule is written as shares.

        Args:
            classes: The number of classes.
        """

    def pack(self, shares: Floats) -> NDArray[Any]:
        """Return what goes on the wire. By default that is the shares themselves.

        Args:
            shares: A row for each node, of numbers between 0 and 1.
        """
        return shares

    def unpack(self, packed: NDArray[Any]) -> Floats:
        """Return the shares again. None may have grown, since the implied ones must stay ≥ 0.

        Args:
            packed: What `pack` gave, with a row for each node.
        """
        return packed

    @property
    def lossless(self) -> bool:
        """Whether the shares go on the wire as they are, with no `pack` of a subclass."""
        return type(self).pack is ShareExchange.pack

    def shares_in(self, message: Message) -> Floats:
        """Return the shares that one node has broadcast.

        Args:
            message: A message of the type `answer`.
        """
        (field,) = message.fields
        packed = getattr(message, field)
        return np.asarray(self.unpack(packed[None])[0])

    def width(self, classes: int) -> int:
        one_row = np.zeros((1, self.encoding(classes).size))
        return int(self.pack(one_row).shape[1])

    def accepts(self, answers: NDArray[Any], classes: int) -> Flags:
        return self.encoding(classes).accepts(self.unpack(answers))

    def server(self, view: ServerView, last: ShareServer | None) -> ShareServer:
        ledger = ShareLedger(self.encoding(view.classes), view, last.ledger if last else None)
        return ShareServer(self, ledger)

    def aggregators(self, view: AggregatorView, last: ShareAggregators | None) -> AggregatorSide:
        network = view.network
        assert network is not None
        ledger = ShareLedger(self.encoding(view.classes), network, last.ledger if last else None)
        return ShareAggregators(self, ledger, view)


class AlphaExchange(ShareExchange):
    """The exchange that the paper chooses, its case 1: every node broadcasts its α.

    To send α in another form, a subclass sets `name` and `answer`, and gives `pack` and `unpack`.
    examples/quantised.py does so with one byte a value.
    """

    name = "alpha"
    answer: type[Message] = Alpha

    def encoding(self, classes: int) -> Encoding:
        return _alpha_encoding(classes)


class GammaExchange(ShareExchange):
    """The paper's case 2: every node broadcasts its γ, the share of time for each order."""

    name = "gamma"
    answer = Gamma

    def encoding(self, classes: int) -> Encoding:
        return _gamma_encoding(classes)
