"""An MA's program: it follows the AS into each new session, and leaves with its schedule."""

import math
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from m2msched.core.errors import DeadlineError, InfeasibleError, InputError
from m2msched.core.scenario import SERVER
from m2msched.nodes.endpoint import Endpoint, Topics, new_token
from m2msched.nodes.results import AggregatorResult
from m2msched.nodes.signals import Notice, SessionOutcome, Status, terms_of
from m2msched.protocol.aggregator import Aggregators
from m2msched.protocol.codec import BadFrame
from m2msched.protocol.meter import FrameTally
from m2msched.protocol.node import Heard
from m2msched.results.plans import list_mix
from m2msched.scenarios.node_files import AggregatorSetup
from m2msched.solving.exchanges import BUILT_IN, ChosenExchange


class AggregatorEndpoint(Endpoint):
    """With no `exchange`, it takes whichever of ours the AS names. Code never comes by wire."""

    _node: Aggregators | None

    def __init__(
        self,
        setup: AggregatorSetup,
        exchange: ChosenExchange | None,
        topics: Topics,
        patience: float,
    ) -> None:
        super().__init__(setup.name, topics, patience)
        self._setup, self._exchange, self._terms = setup, exchange, terms_of(setup, exchange)
        self._incarnations = [new_token()]
        self._past_sessions: set[str] = set()
        self._outcome: SessionOutcome | None = None
        self._last_heard, self._next_status = 0.0, -math.inf

    @property
    def deadline(self) -> float:
        return min(self._next_status, self._last_heard + self._patience)

    @property
    def progress(self) -> tuple[str, int, int | None]:
        if self._node is None:
            return "Waiting for the server", 0, None
        if self._node.state.in_stage_1:
            return "Stage 1: sharing out the subcarriers", 0, None
        if self._node.state.in_stage_2 or self._node.state.done:
            return "Stage 2: agreeing on the schedules", 0, None
        return "Waiting for the other aggregators", 0, None

    def result(self) -> AggregatorResult:
        """Return this MA's plan once it is closed, or raise the reason that it has none."""
        outcome, node = self._outcome, self._node
        if outcome is None:
            silent = "fell silent for" if self._past_sessions else "did not answer within"
            raise DeadlineError(
                f"the server {silent} {self._patience:g} s. Check that `node server` runs with "
                "the same --broker, or raise --deadline."
            )
        if outcome.error is not None:
            raise (InfeasibleError if outcome.infeasible else InputError)(outcome.error)
        if self.name in outcome.lost or node is None or node.state.done is None:
            raise DeadlineError(
                f"the server gave up on {self.name}, which was silent past its --deadline. "
                "Start all nodes again."
            )
        with self._guard():
            (mix,), _ = node.schedules(np.zeros(1, np.int64))
        count = int(node.state.subcarriers[0])
        return AggregatorResult(
            nodes=[self.name],
            mix=list_mix(mix, self._setup.classes.names),
            subcarriers=count if self._setup.shared else None,
            rate=self._setup.link * count,
            converged=outcome.converged,
            lost=outcome.lost,
            messages=self.messages,
            refused=self.refused,
        )

    def _expire(self, now: float) -> None:
        if now >= self._last_heard + self._patience:
            self.closed = True  # If it holds an outcome, only the leave to go was lost.
        else:
            self._tell_status(now)

    def _tell_status(self, now: float) -> None:
        status = Status(incarnation=self._incarnations[-1], terms=self._terms)
        if self._outcome is not None:
            tallies = {kind: FrameTally(**tally) for kind, tally in self.messages.items()}
            status = status.model_copy(update={"finished": self._session, "messages": tallies})
        self._signal(SERVER, status)
        self._next_status = now + self._interval

    def _hear_signal(self, sender: str, payload: bytes, now: float) -> None:
        if sender != SERVER:
            raise BadFrame("address")
        notice = Notice.unpack(payload)
        if notice.incarnation not in (None, self._incarnations[-1]):
            if notice.incarnation not in self._incarnations:
                self._tell_status(now)  # Another program has this name, which the AS is to learn.
            return
        if notice.outcome is None and notice.session != self._session:
            self._join(notice, now)
        self._note_life(now)
        if notice.outcome is not None:
            if notice.session != self._session:
                self._session, self._node = notice.session, None
            is_news = self._outcome != notice.outcome
            self._outcome, self.closed = notice.outcome, notice.closed
            if is_news and not self.closed:
                self._tell_status(now)
            self.closed |= notice.outcome.error is not None  # No new session will mend that.

    def _join(self, notice: Notice, now: float) -> None:
        setup, chosen = self._setup, self._exchange
        if self.name not in notice.aggregators or not (chosen or notice.exchange in BUILT_IN):
            raise BadFrame("values")
        if notice.session in self._past_sessions:
            # What it knew in that session is gone, which is as good as having started again.
            self._incarnations.append(new_token())
            self._tell_status(now)
            return
        exchange = BUILT_IN[notice.exchange]() if chosen is None else chosen.exchange
        own = notice.aggregators.index(self.name), setup.arrivals[None], np.array([setup.link])
        with self._guard():
            node = Aggregators(setup.classes, exchange, *own, reliable=False)
        self._enter(notice.session, node, notice.aggregators)
        self._past_sessions.add(notice.session)
        self._outcome = None
        self._send(node.start(now))

    def _hear_frame(self, sender: str, frame: bytes, now: float) -> None:
        assert self._node is not None
        if sender == SERVER:
            self._note_life(now)
        with self._guard():
            self._send(self._node.receive(Heard.at(now, [frame])))

    def _note_life(self, now: float) -> None:
        self._last_heard, self._next_status = now, now + self._interval

    def _guard(self) -> AbstractContextManager[object]:
        return nullcontext() if self._exchange is None else self._exchange.guard()
