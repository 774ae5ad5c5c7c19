"""The AS's program: it admits the MAs, plays a session with them, and begins anew if one does."""

from collections import Counter
from collections.abc import Callable, Sequence

from m2msched.core.errors import DeadlineError, InfeasibleError, InputError
from m2msched.core.scenario import SERVER
from m2msched.nodes.agreement import OpenAgreement
from m2msched.nodes.endpoint import Endpoint, Topics, new_token
from m2msched.nodes.results import ServerResult, absence, server_result
from m2msched.nodes.signals import Notice, SessionOutcome, Status, objection, terms_of
from m2msched.protocol.link import Timers
from m2msched.protocol.meter import FrameTally
from m2msched.protocol.node import Heard, Sent
from m2msched.protocol.server import Server
from m2msched.scenarios.node_files import ServerSetup
from m2msched.solving.settings import Settings
from m2msched.text.formatting import some_names
from m2msched.text.notes import note
from m2msched.text.problems import quoted

MOST_RESTARTS = 20
"""Of one MA. Two programs under one name would take turns for ever."""


class ServerEndpoint(Endpoint):
    """An MA that starts again has lost its state. The protocol is brief, so all play it again."""

    _node: Server

    def __init__(
        self,
        setup: ServerSetup,
        expected: Sequence[str],
        settings: Settings,
        topics: Topics,
        patience: float,
    ) -> None:
        super().__init__(SERVER, topics, patience)
        self._setup, self._settings, self._expected = setup, settings, list(expected)
        self._terms = terms_of(setup, settings.exchange)
        self._members: dict[str, str] = {}
        """The incarnation of each MA that was admitted."""
        self._objections: dict[str, str] = {}
        self._restarts = Counter[str]()
        self._error: InputError | DeadlineError | None = None
        self._begin(0.0)

    @property
    def deadline(self) -> float:
        return float(self._node.deadlines[0]) if self._outcome is None else self._closing_time

    @property
    def progress(self) -> tuple[str, int, int | None]:
        agreement, members = self._agreement, len(self._members)
        if agreement.history:
            return "Stage 2: agreeing on the schedules", len(agreement.history) - 1, None
        if agreement.spare:
            return "Stage 1: sharing out the subcarriers", len(agreement.grants), agreement.spare
        return "Waiting for the aggregators", members, len(self._expected)

    def result(self) -> ServerResult:
        """Return the agreed plan once it is closed, or raise the reason that there is none."""
        if isinstance(self._error, DeadlineError):
            raise DeadlineError(absence(self._agreement.absent, self._objections, self._patience))
        if self._error is not None:
            raise self._error
        with self._settings.exchange.guard():
            plan = self._agreement.plan()
        own = {kind: FrameTally(**tally) for kind, tally in self.messages.items()}
        absent = self._agreement.absent
        return server_result(
            self._agreement,
            plan,
            self._settings,
            unconfirmed=self._unconfirmed(),
            absence=absence(absent, self._objections, self._patience) if absent else None,
            tallies=[own, *self._finished.values()],
            refused=self.refused,
            restarts=self._restarts.total(),
        )

    @property
    def _has_failed(self) -> bool:
        return isinstance(self._error, InputError)

    def _begin(self, now: float) -> None:
        timers = Timers(reliable=False, timeout=self._interval, deadline=self._patience)
        with self._settings.exchange.guard():
            self._agreement = OpenAgreement(self._setup, self._expected, self._settings)
        self._enter(new_token(), Server(self._agreement, timers), self._expected)
        self._outcome: SessionOutcome | None = None
        self._finished: dict[str, dict[str, FrameTally]] = {}
        """The MAs that hold the outcome, and what each of them sent."""
        self._closing_time, self._error = 0.0, None
        self._notify(*self._members)
        self._play(lambda: self._node.start(self._agreement.both_stages(), now), now)

    def _play(self, move: Callable[[], list[Sent]], now: float) -> None:
        try:
            with self._settings.exchange.guard():
                self._send(move())
        except (InputError, DeadlineError) as error:
            self._end(now, error)
        else:
            if self._node.idle:
                self._end(now)

    def _end(self, now: float, error: InputError | DeadlineError | None = None) -> None:
        self._error, self._closing_time = error, now + self._patience
        self._outcome = SessionOutcome(
            converged=self._agreement.converged,
            lost=self._agreement.lost_names(),
            error=f"the server has stopped: {error}" if self._has_failed else None,
            infeasible=isinstance(error, InfeasibleError),
        )
        self.closed = not self._unconfirmed()
        self._notify(*self._members)

    def _close(self) -> None:
        self.closed = True
        self._notify(*self._members)

    def _unconfirmed(self) -> list[str]:
        excused = {*self._finished, *self._agreement.lost_names()}
        return [name for name in self._members if name not in excused]

    def _expire(self, now: float) -> None:
        if self._outcome is None:
            self._play(lambda: self._node.expire(now), now)
        else:
            self._close()

    def _hear_frame(self, sender: str, frame: bytes, now: float) -> None:
        if self._outcome is None:
            self._play(lambda: self._node.receive(Heard.at(now, [frame])), now)

    def _hear_signal(self, sender: str, payload: bytes, now: float) -> None:
        status = Status.unpack(payload)
        if sender not in self._expected:
            self._turn_away(sender, status, f"--expect has only {some_names(self._expected, 12)}.")
        elif reason := objection(self._terms, status.terms):
            self._objections[sender] = reason
            self._turn_away(sender, status, reason)
        elif status.incarnation != self._members.get(sender) and not self._has_failed:
            self._admit(sender, status.incarnation, now)
        elif self._outcome is not None and status.finished == self._session:
            is_news, self._finished[sender] = sender not in self._finished, status.messages
            if not self._unconfirmed():
                self._close()
            elif not is_news:
                self._notify(sender)
        else:
            self._notify(sender)

    def _admit(self, name: str, incarnation: str, now: float) -> None:
        missed_the_start = name in self._members or name in self._agreement.lost_names()
        self._members[name] = incarnation
        self._objections.pop(name, None)
        if not missed_the_start:
            self._notify(name)
            return
        self._restarts[name] += 1
        if self._restarts[name] <= MOST_RESTARTS:
            note(f"{quoted(name)} has started anew, so all begin again.")
            self._begin(now)
        else:
            problem = (
                f"{quoted(name)} has started anew over {MOST_RESTARTS} times. Check that it does "
                "not keep failing, that no two aggregators have this name, and that no two "
                "servers have this --broker."
            )
            self._end(now, InputError(problem))

    def _turn_away(self, name: str, status: Status, reason: str) -> None:
        refusal = SessionOutcome(error=f"the server refuses {quoted(name)}: {reason}")
        note(f"refused {quoted(name)}: {reason}")
        notice = Notice(
            incarnation=status.incarnation, session=new_token(), outcome=refusal, closed=True
        )
        self._signal(name, notice)

    def _notify(self, *names: str) -> None:
        for name in names:
            notice = Notice(
                incarnation=None if self._has_failed else self._members[name],
                session=self._session,
                aggregators=self._expected if self._outcome is None else [],
                exchange=self._terms.exchange or "",
                outcome=self._outcome,
                closed=self.closed,
            )
            self._signal(name, notice)
