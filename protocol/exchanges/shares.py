"""The paper's stage 2: each node broadcasts its best answer to the schedules of all the others."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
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


class Encoding(ABC):
    """Shares in groups that each sum to 1, which start at `starts` and end with `count`."""

    def __init__(self, classes: int, starts: Ints, count: int) -> None:
        self.lattice = lattice_of(classes)
        self._starts, self._lasts = starts, np.append(starts[1:], count) - 1
        self._sent = np.delete(np.arange(count), self._lasts)
        self.size = len(self._sent)
        """The values in an MA's frame."""

    @abstractmethod
    def _shares(self, alpha: Floats) -> Floats: ...

    @abstractmethod
    def _flows(self, shares: Floats) -> Floats: ...

    def encode(self, alpha: Floats) -> Floats:
        """The values for each row of α."""
        return self._shares(alpha)[:, self._sent]

    def decode(self, values: Floats) -> Floats:
        """The flow for each row of values."""
        shares = self._with_gaps(values)
        shares[:, self._lasts] = without_dust(1 - np.add.reduceat(shares, self._starts, axis=1))
        return self._flows(shares)

    def accepts(self, values: Floats) -> Flags:
        """Which rows leave no share below 0, stated or implied."""
        sums = np.add.reduceat(self._with_gaps(values), self._starts, axis=1)
        return np.asarray((sums <= 1 + SUM_TOLERANCE).all(axis=1) & (values >= 0).all(axis=1))

    def encode_server(self, flows: Floats) -> Floats:
        """An AS that may or may not preempt sends both schedules, then the first one's share."""
        parts = flows[:, self.lattice.first[-2] :].sum(axis=1)
        return np.append(self.encode(alpha_from_flow(self.lattice, flows)), parts[:-1])

    def decode_server(self, values: Floats) -> Floats:
        shares, parts = self._split(values)
        return without_dust(np.append(parts, 1 - parts.sum()))[:, None] * self.decode(shares)

    def accepts_server(self, values: Floats, disciplines: int) -> bool:
        if len(values) != disciplines * (self.size + 1) - 1:
            return False
        shares, parts = self._split(values)
        return bool(self.accepts(shares).all() and 0 <= parts.sum() <= 1 + SUM_TOLERANCE)

    def _split(self, values: Floats) -> tuple[Floats, Floats]:
        disciplines = (len(values) + 1) // (self.size + 1)
        shares, parts = np.split(values, [disciplines * self.size])
        return shares.reshape(disciplines, self.size), parts

    def _with_gaps(self, values: Floats) -> Floats:
        shares = np.zeros((len(values), self.size + len(self._lasts)))
        shares[:, self._sent] = values
        return shares


class ShareLedger:
    """Every node's flow over the lattice, and the weighted latencies that follow from it."""

    def __init__(self, encoding: Encoding, view: ServerView, last: "ShareLedger | None") -> None:
        """Start from the schedules of the `last` ledger, or from uniform shares."""
        self.encoding, self.view = encoding, view
        self._lattice = lattice = encoding.lattice
        self.server_tables = io.server_tables(view.queue)
        if last is None:
            uniform = flow_from_alpha(lattice, uniform_alpha(lattice)[None])
            disciplines = len(view.queue.disciplines)
            flows = np.repeat(uniform, view.aggregators, axis=0)
            self._server_flows = np.repeat(uniform, disciplines, axis=0) / disciplines
        else:
            flows, self._server_flows = last._flows.mixed(), last._server_flows
        self._flows: Proposals = Proposals(flows)
        self.latency = Proposals(flow_latency(lattice, view.queues, flows, False))

    def enter(self, rows: Ints, values: Floats) -> None:
        """Record these MAs' broadcasts: as a new round's proposals, or as what they now do."""
        if self.view.update == "mixed" and self.view.aggregators:
            self._flows.open_round()
            self.latency.open_round()
        flows, queues = self.encoding.decode(values), self.view.queues.select(rows)
        self._flows.rounds[-1][rows] = flows
        self.latency.rounds[-1][rows] = flow_latency(self._lattice, queues, flows, False)

    def enter_server(self, values: Floats) -> None:
        self._server_flows = self.encoding.decode_server(values)

    def reweigh(self, weights: Floats) -> None:
        self._flows.weights = self.latency.weights = weights

    def freeze(self, rows: Ints) -> None:
        self._flows.freeze(rows)
        self.latency.freeze(rows)

    @property
    def rounds(self) -> int:
        return len(self.latency.rounds)

    def end_to_end(self) -> Floats:
        by_edge = (self._server_flows * self.server_tables).sum(axis=0)
        return np.asarray(np.bincount(self._lattice.leader, by_edge) + self.latency.total())

    def offsets(self, rows: Ints) -> Floats:
        """ψ: what all other nodes add to the latencies, for each of these MAs."""
        return self.end_to_end() - self.latency.mixed(rows)

    def server_mix(self) -> Mix:
        flows, disciplines = self._server_flows, self.view.queue.disciplines
        return mix_from_flows(self._lattice, flows, self.server_tables, disciplines)

    def mixes(self, rows: Ints) -> list[Mix]:
        lattice = self._lattice
        return [
            mix_from_flow(lattice, flow, edge_latency(lattice, self.view.queues, row, False))
            for row, flow in zip(rows.tolist(), self._flows.mixed(rows), strict=True)
        ]


_PATIENT_ROUNDS = 4
"""After this many mixed rounds an MA proposes its one best order at the present prices.

Where the AS preempts and sizes are not exponential, the MAs and the AS have to move against each
other. Best answers then shrink to tiny steps and take hundreds of rounds. A pure order is the
longest step that there is, and the AS's weights shorten it to fit.
"""


class ShareExchange(Exchange):
    """The AS broadcasts its own schedule in the same message as the MAs do."""

    shared = True

    def __init__(self) -> None:
        self.announcements = self.answer, Weights

    @abstractmethod
    def encoding(self, classes: int) -> Encoding: ...

    def pack(self, shares: Floats) -> NDArray[Any]:
        """What goes on the wire for each row of shares, which lie between 0 and 1."""
        return shares

    def unpack(self, packed: NDArray[Any]) -> Floats:
        """The shares again. None may have grown, since those that are implied must stay ≥ 0."""
        return packed

    @property
    def lossless(self) -> bool:
        return type(self).pack is ShareExchange.pack

    def width(self, classes: int) -> int:
        return int(self.pack(np.zeros((1, self.encoding(classes).size))).shape[1])

    def accepts(self, answers: NDArray[Any], classes: int) -> Flags:
        return self.encoding(classes).accepts(self.unpack(answers))

    def server(self, view: ServerView, last: "ShareServer | None") -> "ShareServer":
        return ShareServer(self, self._ledger(view, last))

    def aggregators(self, view: AggregatorView, last: "ShareAggregators | None") -> AggregatorSide:
        assert view.network is not None
        return ShareAggregators(self, self._ledger(view.network, last), view)

    def _ledger(
        self, view: ServerView, last: "ShareServer | ShareAggregators | None"
    ) -> ShareLedger:
        return ShareLedger(self.encoding(view.classes), view, last.ledger if last else None)

    def shares_in(self, message: Message) -> Floats:
        (name,) = message.fields
        return np.asarray(self.unpack(getattr(message, name)[None])[0])


class ShareServer(ServerSide):
    def __init__(self, exchange: ShareExchange, ledger: ShareLedger) -> None:
        self._exchange, self.ledger = exchange, ledger
        self._live = np.ones(ledger.view.aggregators, bool)

    def enter(self, aggregators: Ints, answers: NDArray[Any]) -> None:
        self.ledger.enter(aggregators, self._exchange.unpack(answers))

    def decide(self) -> Sequence[Message]:
        exchange, ledger, said = self._exchange, self.ledger, list[Message]()
        if ledger.view.update == "mixed":
            ledger.reweigh(exact.best_weights(ledger.view.queue, ledger.latency.totals()))
            said.append(Weights(ledger.latency.weights))
        values = ledger.encoding.encode_server(self._best_flows())
        own = exchange.answer(exchange.pack(values[None])[0])  # type: ignore[call-arg]
        ledger.enter_server(exchange.shares_in(own))  # As the MAs will hear it.
        return [*said, own]

    def _best_flows(self) -> Floats:
        """The AS's best answer to the MAs' schedules."""
        ledger, view = self.ledger, self.ledger.view
        if view.local == "io":
            offset = ledger.latency.total()
            return io.server_response(view.queue.utility, ledger.server_tables, offset)
        mix = view.best_mix(ledger.latency.total())
        return flows_from_mix(ledger.encoding.lattice, mix, view.queue.disciplines)

    def gap(self) -> float:
        """Small steps can stall short of the optimum, so ask for proof where it can be reached."""
        view = self.ledger.view
        is_exact = view.local == "exact" or (
            view.update == "mixed" and not view.queue.needs_subsets
        )
        if not (is_exact and self._exchange.lossless):
            return 0.0
        live, lost = np.flatnonzero(self._live), np.flatnonzero(~self._live)
        fixed = self.ledger.latency.mixed(lost).sum(axis=0)
        # The lost MAs' latencies are constants, which is the same as earlier deadlines.
        classes = view.queue.classes
        queue = replace(view.queue, classes=replace(classes, b=classes.b - fixed))
        return exact.gap(queue, view.queues.select(live), self.latency() - fixed)

    def latency(self) -> Floats:
        return self.ledger.end_to_end()

    def own_mix(self) -> Mix:
        return self.ledger.server_mix()

    def mixes(self, aggregators: Ints) -> Sequence[Mix]:
        return self.ledger.mixes(aggregators)

    def freeze(self, aggregators: Ints) -> None:
        self._live[aggregators] = False
        self.ledger.freeze(aggregators)


class ShareAggregators(AggregatorSide):
    def __init__(self, exchange: ShareExchange, ledger: ShareLedger, view: AggregatorView) -> None:
        self._exchange, self.ledger, self._view = exchange, ledger, view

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
        exchange, shares = self._exchange, self.ledger.encoding.encode(self._best_alpha(rows))
        if exchange.lossless:
            return shares
        return checked_answers(
            exchange, exchange.pack, exchange.pack(shares), len(rows), self._view.classes
        )

    def _best_alpha(self, rows: Ints) -> Floats:
        """Each MA's best answer to the schedules that it has heard."""
        ledger, view = self.ledger, self._view
        lattice, utility = ledger.encoding.lattice, ledger.view.queue.utility
        if ledger.rounds > _PATIENT_ROUNDS:
            order = view.best_order(ledger.view.price(ledger.end_to_end()))
            flow = flows_from_mix(lattice, (Share(order, 1.0),), (False,))
            return np.repeat(alpha_from_flow(lattice, flow), len(rows), axis=0)
        queues, offsets = view.queues.select(rows), ledger.offsets(rows + view.first)
        if ledger.view.local == "io":
            return io.aggregator_responses(lattice, utility, queues, offsets)[0]
        ranks = worth(view.table, view.totals)
        orders, shares, _ = exact.aggregator_responses(utility, queues, offsets, ranks)
        orders[shares == 0] = np.arange(view.classes)  # An unused place holds no order.
        return alpha_from_flow(lattice, flow_from_paths(lattice, paths(lattice, orders), shares))

    def enter(self, aggregators: Ints, answers: NDArray[Any]) -> None:
        self.ledger.enter(aggregators, self._exchange.unpack(answers))

    def freeze(self, aggregators: Ints) -> None:
        self.ledger.freeze(aggregators)

    def mixes(self, rows: Ints) -> Sequence[Mix]:
        return self.ledger.mixes(rows + self._view.first)


class AlphaEncoding(Encoding):
    """Σ_r C(R, r)·(r − 1) values."""

    def __init__(self, classes: int) -> None:
        first = lattice_of(classes).first
        super().__init__(classes, first[1:-1], int(first[-1]))

    def _shares(self, alpha: Floats) -> Floats:
        return alpha

    def _flows(self, shares: Floats) -> Floats:
        return flow_from_alpha(self.lattice, shares)


_encoding = cache(AlphaEncoding)


class AlphaExchange(ShareExchange):
    """The α exchange. To send α in another form, set `answer` and give `pack` and `unpack`."""

    name = "alpha"
    answer: type[Message] = Alpha

    def encoding(self, classes: int) -> Encoding:
        return _encoding(classes)


class GammaEncoding(Encoding):
    """R! − 1 values."""

    def __init__(self, classes: int) -> None:
        super().__init__(classes, np.zeros(1, np.int64), math.factorial(classes))

    def _shares(self, alpha: Floats) -> Floats:
        return gamma_from_alpha(self.lattice, alpha)

    def _flows(self, shares: Floats) -> Floats:
        return flow_from_paths(self.lattice, all_paths(self.lattice.classes), shares)


_gamma_encoding = cache(GammaEncoding)


class GammaExchange(ShareExchange):
    name, answer = "gamma", Gamma

    def encoding(self, classes: int) -> Encoding:
        return _gamma_encoding(classes)
