"""An MA's program: it follows a server into each new session, and leaves with its plan.

              Welcome               Offer              Confirm              Farewell
    joining ---------> playing ------------> ready -------------> holding ----------> closed
       ^                  ^                    |
       |                  +--------------------+  a Welcome to the same server's next session
       +-----------------------------------------  its server is silent, and another is not

Each incarnation takes the word of one server only, so an MA draws a new one to change servers.

While it plays, the AS keeps the time, and the MA only answers. It repeats a signal by itself just
when it has no server, and at the very end.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np

from m2msched.core.errors import DeadlineError, InfeasibleError, InputError
from m2msched.core.scenario import SERVER
from m2msched.deploy.mqtt.topics import Origin, Topics, new_token
from m2msched.nodes import signals as s
from m2msched.nodes.delivery import SLOWEST_RATE, RoundTrip, answer_size, backed_off
from m2msched.nodes.endpoint import Endpoint
from m2msched.nodes.ledger import Memory
from m2msched.nodes.results import AggregatorResult
from m2msched.nodes.state import AggregatorMemory, Store
from m2msched.nodes.terms import VERSION_ONLY, terms_of
from m2msched.protocol.aggregator import Aggregators
from m2msched.protocol.codec import BadFrame, Header
from m2msched.protocol.messages import SERVER_ADDRESS, Missing
from m2msched.protocol.node import Heard, Sent
from m2msched.results.plans import list_mix
from m2msched.scenarios.node_files import AggregatorSetup
from m2msched.solving.exchanges import BUILT_IN, ChosenExchange

_FIRST_KNOCK = 5.0
_LONGEST_KNOCK = 60.0
"""The seconds between joins while there is no server. One that starts calls the MAs by itself."""
_MOST_HOLDINGS = 4
"""How often an MA says that it holds the plan, before it leaves with no farewell."""
_SHARE_OF_LINK = 0.25
"""The least of its link that an MA counts on for frames, beside its data."""
_LEAST_DOUBT = 3.0
"""The seconds that an MA gives its server to show itself, once it has heard another."""


class AggregatorEndpoint(Endpoint):
    """One MA on a broker.

    Args:
        setup: What its file says.
        exchange: The only exchange to accept. With None, it takes whichever of ours the AS names.
            Code never comes by wire.
        topics: Those of its network.
        patience: The seconds of the AS's silence after which to give up.
        store: Keeps what it holds from run to run.
        on_confirmed: Is given the confirmed plan, before the AS is told that the old one is free.
    """

    _node: Aggregators | None

    def __init__(
        self,
        setup: AggregatorSetup,
        exchange: ChosenExchange | None,
        topics: Topics,
        patience: float,
        *,
        store: Store[AggregatorMemory] | None = None,
        on_confirmed: Callable[[AggregatorResult], object] | None = None,
    ) -> None:
        super().__init__(setup.name, topics, patience)
        self._setup = setup
        self._exchange = exchange
        self._terms = terms_of(setup, exchange)
        self._has_state = store is not None
        self._store = store or Store(AggregatorMemory.empty(topics.network, setup.name))
        self._on_confirmed = on_confirmed

        # Its server.
        self._incarnation = new_token()
        self._server: str | None = None
        self._has_heard_server = False
        self._last_heard = 0.0
        self._leave_at = math.inf
        """When to leave its server for another that it has heard."""
        self._round_trip = RoundTrip()
        self._joined_at = 0.0
        self._first_knock = min(_FIRST_KNOCK, patience / 4)

        # The session.
        self._serial = 0
        self._address = 0
        self._transfer = 0.0
        """The seconds for which one long frame may hold up all that the AS says."""
        self._last_answer: bytes | None = None
        self._gap_at: int | None = None
        """The turn at which it last reported a gap."""

        # Its end.
        self._offer: s.Offer | None = None
        self.confirmed: AggregatorResult | None = None
        """The plan, once it holds it."""
        self._why_unconfirmed: str | None = None
        self._refusal: s.Reason | None = None

        self._tries = 0
        self._retry_at = math.inf
        self._join(now=0.0)

    @property
    def deadline(self) -> float:
        return min(self._retry_at, self._leave_at, self._give_up_at)

    @property
    def progress(self) -> tuple[str, int, int | None]:
        if self._node is None:
            return "Waiting for the server", 0, None
        if self._offer is not None:
            return "Confirming the plan", 0, None
        if self._node.state.in_stage_1:
            return "Stage 1: sharing out the subcarriers", 0, None
        if self._node.state.in_stage_2 or self._node.state.done:
            return "Stage 2: agreeing on the schedules", 0, None
        return "Waiting for the other aggregators", 0, None

    def result(self) -> AggregatorResult:
        """Return this MA's plan once it is closed, or raise the reason that it has none."""
        if self.confirmed is not None:
            return self.confirmed
        if self._refusal is not None:
            raise (InfeasibleError if self._refusal.infeasible else InputError)(self._refusal.error)
        if self._server is not None:
            silence = f"the server fell silent for {self._patience:g} s."
        elif self._has_heard_server:
            silence = f"the server did not let {self.name} join: it was ending, or cannot hear it."
        else:
            silence = f"the server did not answer within {self._patience:g} s."
        why = self._why_unconfirmed or (
            f"{silence} Check that `node server` runs with the same --broker, or raise --deadline."
        )
        if self._offer is None:
            raise DeadlineError(why)
        advice = f"This plan is not confirmed, so keep to the last one that was: {why}"
        return replace(self._plan(), advice=[advice])

    @property
    def _give_up_at(self) -> float:
        return self._last_heard + self._transfer + self._patience

    def _expire(self, now: float) -> None:
        if now >= self._give_up_at:
            self.closed = True
        elif self.confirmed is not None:
            self._say_holding(now)
        elif now >= self._leave_at:
            self._leave_server(now)
        else:
            self._join(now, in_full=False)

    # Joining.

    def _join(self, now: float, *, in_full: bool = True) -> None:
        """Ask for a place. Unless `in_full`, only ask whether there is a server of this version."""
        join = s.Join(incarnation=self._incarnation, terms=VERSION_ONLY)
        if in_full:
            state = self._store.state
            holds = [] if state.block is None else [state.block]
            memory = Memory(state.ready_for, holds if self._has_state else None)
            join = s.Join(
                incarnation=self._incarnation,
                terms=self._terms,
                memory=memory,
                patience=self._patience,
            )
            self._joined_at = now
        self._signal(SERVER, join, receipt=in_full)
        if self._server is None:
            wait = self._first_knock * 2.0 ** min(self._tries, 16)
            self._retry_at = now + min(wait, _LONGEST_KNOCK)
            self._tries += 1

    def _leave_server(self, now: float) -> None:
        self._enter("", None, [])
        self._incarnation = new_token()
        self._server = None
        self._serial = 0
        self._offer = None
        self._leave_at = math.inf
        self._last_heard = now
        self._tries = 0
        self._join(now)

    def _hear_signal(self, origin: Origin, signal: s.Signal, now: float) -> None:
        if origin.sender != SERVER:
            raise BadFrame("address")
        if origin.was_split and not self.topics.hides_dots:
            self.topics = self.topics._replace(hides_dots=True)
            if self._server is None:
                self._join(now)
        match signal:
            case s.Beat():
                self._hear_beat(signal, now)
            case s.Refusal():
                self._hear_refusal(signal)
            case s.Welcome():
                self._hear_welcome(signal, now)
            case s.Again() | s.Offer() | s.Confirm() | s.Farewell():
                if signal.session != self._session:
                    raise BadFrame("stale")
                self._note_life(now)
                self._hear_in_session(signal, now)
            case _:
                raise BadFrame("unexpected")

    def _hear_beat(self, beat: s.Beat, now: float) -> None:
        self._has_heard_server = True
        if self._server not in (None, beat.server):
            # This is a second server, which ours will refuse, or else ours has been started anew.
            if self.confirmed is None:
                doubt = min(max(2 * self._round_trip.timeout, _LEAST_DOUBT), self._patience / 4)
                self._leave_at = min(self._leave_at, now + doubt)
            return
        self._note_life(now)
        if beat.session == self._session:
            if self._address in beat.asked:
                self._tell_position(beat.probe)
        elif now >= self._joined_at + self._first_knock:  # Otherwise the two may have crossed.
            self._join(now)

    def _hear_refusal(self, refusal: s.Refusal) -> None:
        is_for_us = refusal.incarnation in (None, self._incarnation)
        if is_for_us and self._server in (None, refusal.session):
            self._refusal = refusal.outcome
            self.closed = True

    def _hear_welcome(self, welcome: s.Welcome, now: float) -> None:
        is_ours = self._server in (None, welcome.server)
        if is_ours and welcome.incarnation != self._incarnation and self._server is not None:
            self._join(now)  # Another program has this name, which the AS is to learn.
            return
        is_new = welcome.incarnation == self._incarnation and welcome.serial > self._serial
        if not (is_ours and is_new) or self.confirmed is not None:
            return

        setup = self._setup
        if self._exchange is None and welcome.exchange not in BUILT_IN:
            self._refusal = s.Reason(
                error=f"the server uses the exchange {welcome.exchange}, which this version lacks. "
                "Install the same m2msched on both."
            )
            self.closed = True
            return
        exchange = (
            BUILT_IN[welcome.exchange]() if self._exchange is None else self._exchange.exchange
        )
        with self._guard():
            node = Aggregators(
                setup.classes,
                exchange,
                first=welcome.address,
                arrivals=setup.arrivals[None],
                links=np.array([setup.link]),
                delays=np.array([setup.delay]),
            )
            least_rate = max(_SHARE_OF_LINK * setup.link, SLOWEST_RATE)
            self._transfer = answer_size(exchange, setup.classes) / least_rate
        if self._server is None:
            self._round_trip.measure(now - self._joined_at)
        self._enter(welcome.session, node, welcome.aggregators)
        self._server = welcome.server
        self._serial = welcome.serial
        self._address = welcome.address
        self._offer = None
        self._gap_at = None
        self._retry_at = math.inf
        self._note_life(now)
        self._answer(node.start(now))

    def _note_life(self, now: float) -> None:
        self._last_heard = now
        self._leave_at = math.inf

    # Playing.

    def _hear_frame(self, header: Header, frame: bytes, now: float) -> None:
        assert self._node is not None
        self._note_life(now)
        if header.sender == SERVER_ADDRESS and header.turn > self._node.awaited_turn:
            self._report_gap()
            return
        with self._guard():
            self._answer(self._node.receive(Heard.at(now, [frame])))

    def _answer(self, frames: list[Sent]) -> None:
        for sent in frames:
            if sent.tag == Missing.tag:
                self._report_gap()
            else:
                self._send(sent)
                (self._last_answer,) = sent.frames

    def _report_gap(self) -> None:
        """Say once that a frame is missing. If that is lost too, the AS will ask."""
        assert self._node is not None
        if self._gap_at != self._node.awaited_turn:
            self._gap_at = self._node.awaited_turn
            self._tell_position(probe=None)

    def _tell_position(self, probe: int | None) -> None:
        assert self._node is not None
        self._signal(SERVER, s.Position(self._session, self._node.awaited_turn, probe))

    def _guard(self) -> AbstractContextManager[object]:
        return nullcontext() if self._exchange is None else self._exchange.guard()

    # Taking the plan.

    def _hear_in_session(
        self, signal: s.Again | s.Offer | s.Confirm | s.Farewell, now: float
    ) -> None:
        match signal:
            case s.Again() if self._last_answer is not None:
                self._repeat(SERVER, self._last_answer)
            case s.Offer():
                self._hear_offer(signal)
            case s.Confirm() if self._offer is not None:
                self._hold(self._offer, now)
            case s.Farewell():
                self._why_unconfirmed = signal.why_unconfirmed
                self.closed = True

    def _hear_offer(self, offer: s.Offer) -> None:
        node = self._node
        assert node is not None
        if node.awaited_turn < offer.turn:
            self._report_gap()
            return
        count = int(node.state.subcarriers[0]) if self._setup.shared else None
        if node.state.done is None or count != (offer.block and offer.block.size):
            raise BadFrame("values")
        if self._offer is None:
            self._store.save(ready_for=offer.session)
            self._offer = offer
        tallies = {
            kind: (tally["frames"], tally["values"], tally["bytes"], tally["deliveries"])
            for kind, tally in self.messages.items()
            if tally["frames"]
        }
        self._signal(SERVER, s.Ready(self._session, tallies))

    def _hold(self, offer: s.Offer, now: float) -> None:
        """Take up the plan. Only then is the AS told, which gives the old subcarriers away."""
        if self.confirmed is None:
            plan = replace(self._plan(), confirmed=True)
            self._store.save(block=offer.block, plan=plan.to_dict())
            self.confirmed = plan
            if self._on_confirmed is not None:
                self._on_confirmed(plan)
        self._tries = 0
        self._say_holding(now)

    def _say_holding(self, now: float) -> None:
        if self._tries == _MOST_HOLDINGS:
            self.closed = True
            return
        self._signal(SERVER, s.Holding(self._session))
        self._retry_at = now + backed_off(self._round_trip.timeout, self._tries, self._patience)
        self._tries += 1

    def _plan(self) -> AggregatorResult:
        """Put together the plan that has been offered, as yet unconfirmed."""
        node = self._node
        offer = self._offer
        assert node is not None and offer is not None
        with self._guard():
            (mix,), _ = node.schedules(np.zeros(1, np.int64))
        block = offer.block
        return AggregatorResult(
            nodes=[self.name],
            mix=list_mix(mix, self._setup.classes.names),
            subcarriers=None if block is None else block.size,
            rate=self._setup.link * (1 if block is None else block.size),
            converged=offer.converged,
            lost=offer.lost,
            messages=self.messages,
            refused=self.refused,
            first_subcarrier=None if block is None else block.first,
            plan_id=offer.session,
            confirmed=False,
        )
