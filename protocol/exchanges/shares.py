"""The paper's stage 2: each node broadcasts its best answer to the schedules of all the others."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.schedule import Mix, Share
from m2msched.core.solvers import exact, io
from m2msched.core.solvers.lattice import alpha_from_flow, flow_from_paths, flows_from_mix, paths
from m2msched.core.solvers.orders import worth
from m2msched.protocol.exchanges.checks import checked_answers
from m2msched.protocol.exchanges.encoding import Encoding
from m2msched.protocol.exchanges.interface import AggregatorSide, Exchange, ServerSide
from m2msched.protocol.exchanges.proposals import are_weights
from m2msched.protocol.exchanges.share_ledger import ShareLedger
from m2msched.protocol.exchanges.views import AggregatorView, ServerView
from m2msched.protocol.messages import Message, Weights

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
