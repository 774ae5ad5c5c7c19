"""The MA's state machine."""

from collections.abc import Iterable, Sequence

import numpy as np

from m2msched.core import exact, io
from m2msched.core.arrays import Floats, Ints
from m2msched.core.auction import savings
from m2msched.core.flows import flows_from_mix
from m2msched.core.greedy import Bidders
from m2msched.core.latency import Queues
from m2msched.core.lattice import alpha_from_flow, flow_from_paths, paths
from m2msched.core.orders import ServerQueue, ranked, worth
from m2msched.core.scenario import Classes
from m2msched.core.schedule import Share
from m2msched.protocol import messages as m
from m2msched.protocol.codec import encode
from m2msched.protocol.messages import EVERYONE, SERVER_ADDRESS, Envelope, Message
from m2msched.protocol.node import Node, column
from m2msched.protocol.phases import Cue, OutOfTurn
from m2msched.protocol.price_ledger import PriceLedger
from m2msched.protocol.share_ledger import ShareLedger
from m2msched.protocol.shares import ENCODINGS

_PATIENT_ROUNDS = 4
"""After this many mixed rounds an MA proposes its one best order at the present prices.

Where the AS preempts and sizes are not exponential, the MAs and the AS have to move against each
other. Best answers then shrink to tiny steps and take hundreds of rounds. A pure order is the
longest step that there is, and the AS's weights shorten it to fit.
"""


class Aggregators(Node[PriceLedger]):
    """One MA, or several with consecutive addresses from `first`, a row each.

    Each is built from the class table and its own traffic and link, and sends its own frames. They
    share only the decoding of broadcasts, so no answer depends on how MAs are grouped.
    """

    def __init__(self, classes: Classes, first: int, arrivals: Floats, links: Floats) -> None:
        super().__init__(classes, None)
        self._first = first
        self._arrivals, self._links = np.array(arrivals), np.array(links)
        # A fixed link counts as one subcarrier.
        self._fewest, self._subcarriers = np.ones((2, len(links)), np.int64)
        self._call: m.Call | None = None
        self._bidders: Bidders | None = None

    def measure(self, arrivals: Floats, links: Floats) -> None:
        """Take new readings of these MAs' own traffic and links."""
        self._arrivals, self._links = np.array(arrivals), np.array(links)

    def speak(self, cue: Cue, turn: int, aggregators: Ints) -> list[bytes]:
        messages = list(self._say(cue, aggregators - self._first))
        recipient = EVERYONE if messages[0].route is m.Route.SHARED else SERVER_ADDRESS
        pairs = zip(aggregators.tolist(), messages, strict=True)
        return [encode(sender, recipient, turn, message) for sender, message in pairs]

    def _say(self, cue: Cue, rows: Ints) -> Iterable[Message]:
        ledger = self._ledger
        match cue:
            case Cue.HELLO | Cue.REPORT:
                message = m.Hello if cue is Cue.HELLO else m.Change
                return map(message, self._arrivals[rows].tolist(), self._links[rows].tolist())
            case Cue.BID if self._bidders:
                return map(m.Bid, self._bidders.gains(rows, self._subcarriers[rows]).tolist())
            case Cue.OFFER if self._call:
                return map(m.Offer, self._offers(self._call, rows).tolist())
            case Cue.PROPOSE if isinstance(ledger, PriceLedger):
                queues = self._per_subcarrier(rows).scaled(self._subcarriers[rows])
                return map(m.Quote, queues.latency(ledger.orders[-1]).tolist())
            case Cue.PROPOSE if isinstance(ledger, ShareLedger):
                values = ledger.encoding.encode(self._best_alpha(ledger, rows))
                return map(ledger.encoding.message, values.tolist())
        raise OutOfTurn(f"an MA in {self.phase} cannot answer {cue}")

    def _per_subcarrier(self, rows: Ints) -> Queues:
        return Queues.of(self.classes, self._arrivals[rows], self._links[rows], self.totals)

    def _offers(self, call: m.Call, rows: Ints) -> Floats:
        price = np.array(call.price)
        order, held = ranked(self.classes, self.totals, price), self._fewest[rows] + call.start
        return savings(self._per_subcarrier(rows), order, price, held, call.count)

    def _best_alpha(self, ledger: ShareLedger, rows: Ints) -> Floats:
        """Each MA's best answer to the schedules that it has heard."""
        lattice, utility = ledger.encoding.lattice, ledger.server.utility
        if ledger.rounds > _PATIENT_ROUNDS:
            order = ranked(self.classes, self.totals, utility.relative_price(ledger.end_to_end()))
            flow = flows_from_mix(lattice, (Share(order, 1.0),), (False,))
            return np.repeat(alpha_from_flow(lattice, flow), len(rows), axis=0)
        queues = self._per_subcarrier(rows).scaled(self._subcarriers[rows])
        offsets = ledger.offsets(rows + self._first)
        if self.setup.local == "io":
            return io.aggregator_responses(lattice, utility, queues, offsets)[0]
        ranks = worth(self.classes, self.totals)
        orders, shares, _ = exact.aggregator_responses(utility, queues, offsets, ranks)
        orders[shares == 0] = np.arange(len(self.classes))  # An unused place holds no order.
        return alpha_from_flow(lattice, flow_from_paths(lattice, paths(lattice, orders), shares))

    def _is_for_me(self, envelope: Envelope) -> bool:
        return envelope.recipient == EVERYONE or self._is_mine(envelope.recipient)

    def _is_mine(self, address: int) -> bool:
        return 0 <= address - self._first < len(self._links)

    def _is_listed(self, counts: m.Counts) -> bool:
        return len(counts) >= self._first + len(self._links)

    def _receive(self, batch: Sequence[Envelope]) -> None:
        match batch[0].message:
            case m.Setup(local=local):
                own = self._arrivals, self._links
                self._bidders = Bidders(self.classes, *own, self.totals, local)
            case m.Assignment():
                rows = [envelope.recipient - self._first for envelope in batch]
                self._fewest[rows] = self._subcarriers[rows] = column(batch, "subcarriers")
            case m.Grant(aggregator) if self._is_mine(aggregator):
                self._subcarriers[aggregator - self._first] += 1
            case m.Call() as call:
                self._call = call
            case m.Award(subcarriers) | m.Recall(subcarriers) if self._is_listed(subcarriers):
                self._subcarriers[:] = subcarriers[self._first : self._first + len(self._links)]
            case m.Roster() as roster:
                self._ledger = self._open_ledger(roster)
                self._ledger.freeze(np.array(sorted(self._lost), np.int64))

    def _open_ledger(self, roster: m.Roster) -> ShareLedger | PriceLedger:
        classes, last = self.classes, self._ledger
        if self.setup.exchange == "price":
            return PriceLedger(len(classes), last if isinstance(last, PriceLedger) else None)
        server = ServerQueue(classes, self.totals, roster.server_rate, roster.preemption)
        arrivals = np.array(roster.arrivals).reshape(-1, len(classes))
        queues = Queues.of(classes, arrivals, np.array(roster.rates), self.totals)
        if isinstance(last, ShareLedger):
            return last.under(server, queues)
        return ShareLedger(ENCODINGS[self.setup.exchange](len(classes)), server, queues, None)
