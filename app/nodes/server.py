"""The AS's program: it admits the MAs, plays a session with them, and hands over the plan.

                 the last frame               all are ready
    playing  ------------------>  offered  ------------------>  handing over  --->  closed
       ^  |                          |
       +--+--------------------------+
         an MA has started anew, or one that is lost holds subcarriers which the plan gives away

An MA that starts anew has lost its part of the protocol's state. The protocol is brief, so all
play it again, in a new session. From the first confirmation on, the plan is final.

In each phase the AS waits for some MAs, under one `Watch`. `signals` shows what is said, `delivery`
how losses are mended, and `ledger` when an MA may be confirmed.
"""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from m2msched.core.errors import DeadlineError, InfeasibleError, InputError
from m2msched.core.scenario import SERVER
from m2msched.deploy.mqtt.topics import Origin, Topics, new_token
from m2msched.nodes import signals as s
from m2msched.nodes.agreement import OpenAgreement
from m2msched.nodes.delivery import Backlog, Watch, answer_size
from m2msched.nodes.endpoint import Endpoint
from m2msched.nodes.ledger import Block, Handover, Ledger, Memory
from m2msched.nodes.results import ServerResult, absence, server_result
from m2msched.nodes.state import ServerMemory, Store
from m2msched.nodes.terms import VERSION_ONLY, objection, terms_of
from m2msched.protocol.codec import BadFrame, Header
from m2msched.protocol.link import HELLO_TURN, Timers
from m2msched.protocol.messages import EVERYONE, SERVER_ADDRESS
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

_LONGEST_QUIET = 60.0
_BEATS_IN_PATIENCE = 5
"""An MA gives up only after it has missed about so many beats."""


class Identity(NamedTuple):
    """What a server tells a second one of itself."""

    started: float
    """The time on its wall clock."""
    description: str


@dataclass
class Member:
    """An MA that has been admitted."""

    incarnation: str
    memory: Memory
    turn: int = HELLO_TURN + 1
    """It has had every frame before this turn."""
    mended_at: int = 0
    """The last probe that was sent before its last repeat. Answers to those are out of date."""


class ServerEndpoint(Endpoint):
    """The AS on a broker.

    Args:
        setup: What its file says.
        expected: The MAs' names, in the order of their addresses.
        settings: The methods.
        topics: Those of its network.
        patience: The seconds of an MA's silence after which to give up on it.
        identity: Decides which of two servers goes on, and names this one to the other.
        store: Keeps the ledger from run to run.
        released: The MAs that the user says hold nothing.
    """

    _node: Server

    def __init__(
        self,
        setup: ServerSetup,
        expected: Sequence[str],
        settings: Settings,
        topics: Topics,
        patience: float,
        *,
        identity: Identity,
        store: Store[ServerMemory] | None = None,
        released: Collection[str] = (),
    ) -> None:
        super().__init__(SERVER, topics, patience)
        self._setup = setup
        self._settings = settings
        self._terms = terms_of(setup, settings.exchange)
        self._expected = list(expected)
        self._addresses = {name: address for address, name in enumerate(expected)}
        self._identity = identity
        self._incarnation = new_token()
        self._rivals: set[str] = set()
        self._has_state = store is not None
        self._store = store or Store(ServerMemory.empty(topics.network))
        self._ledger = Ledger(self._store.state.claims, expected, released)

        self._members: dict[str, Member] = {}
        self._given_up: set[str] = set()
        """The MAs that were lost in an earlier session, and are not waited for again."""
        self._objections: dict[str, str] = {}
        self._restarts = Counter[str]()
        self._sessions = 0
        self._error: InputError | DeadlineError | None = None

        self._watch = Watch(patience)
        self._probes = 0
        self._longest_quiet = min(patience / _BEATS_IN_PATIENCE, _LONGEST_QUIET)
        self._last_broadcast = 0.0
        self._begin(now=0.0)
        self._beat(now=0.0, receipt=True)

    @property
    def deadline(self) -> float:
        next_beat = self._last_broadcast + self._longest_quiet
        return min(next_beat, self._watch.ask_at, self._watch.give_up_at)

    @property
    def progress(self) -> tuple[str, int, int | None]:
        agreement = self._agreement
        if self._offers is not None:
            holding = 0 if self._handover is None else len(self._handover.holding)
            return "Confirming the plan", holding, len(self._offers)
        if agreement.history:
            return "Stage 2: agreeing on the schedules", len(agreement.history) - 1, None
        if agreement.spare:
            return "Stage 1: sharing out the subcarriers", len(agreement.grants), agreement.spare
        return "Waiting for the aggregators", len(self._members), len(self._expected)

    def result(self) -> ServerResult:
        """Return the agreed plan once it is closed, or raise the reason that there is none."""
        absent = self._agreement.absent
        why_absent = absence(absent, self._objections, self._patience) if absent else None
        if isinstance(self._error, DeadlineError):
            raise DeadlineError(why_absent)
        if self._error is not None:
            raise self._error
        assert self._handover is not None
        with self._settings.exchange.guard():
            plan = self._agreement.plan()
        own = {kind: FrameTally(**tally) for kind, tally in self.messages.items()}
        return server_result(
            self._agreement,
            plan,
            self._settings,
            plan_id=self._session,
            handover=self._handover,
            absence=why_absent,
            has_state=self._has_state,
            tallies=[own, *self._ready.values()],
            refused=self.refused,
            restarts=self._restarts.total(),
        )

    # Admitting MAs.

    def _hear_signal(self, origin: Origin, signal: s.Signal, now: float) -> None:
        name = origin.sender
        if name == SERVER:
            self._hear_server(signal, now)
        elif isinstance(signal, s.Join):
            self._hear_join(name, signal, now)
        elif not isinstance(signal, s.Position | s.Ready | s.Holding):
            raise BadFrame("unexpected")
        elif signal.session != self._session or name not in self._members:
            raise BadFrame("stale")
        elif isinstance(signal, s.Position):
            self._mend(name, signal, now)
        elif isinstance(signal, s.Ready):
            self._hear_ready(name, signal, now)
        else:
            self._hear_holding(name, now)

    def _hear_join(self, name: str, join: s.Join, now: float) -> None:
        member = self._members.get(name)
        is_known = member is not None and member.incarnation == join.incarnation
        if name not in self._addresses:
            self._turn_away(name, join, f"--expect has only {some_names(self._expected, 12)}.")
        elif join.terms == VERSION_ONLY:
            if not is_known:  # Otherwise it has only waited in line behind the MA's full request.
                self._signal(name, self._new_beat())
        elif reason := objection(self._terms, join.terms):
            self._objections[name] = reason
            self._turn_away(name, join, reason)
        elif self._handover is not None:
            # It is too late for this plan, so it goes on waiting for the next server.
            if not is_known and name in self._handover.confirmed:
                self._stop_awaiting(name, now)
        elif is_known and not self._is_lost(name):
            self._welcome(name)
        else:
            self._admit(name, join, now)

    def _turn_away(self, name: str, join: s.Join, reason: str) -> None:
        note(f"refused {quoted(name)}: {reason}")
        outcome = s.Reason(error=f"the server refuses {quoted(name)}: {reason}")
        refusal = s.Refusal(
            incarnation=join.incarnation, session=self._incarnation, outcome=outcome
        )
        self._signal(name, refusal)

    def _admit(self, name: str, join: s.Join, now: float) -> None:
        is_in_time = self._node.last_turn == HELLO_TURN and name not in self._members
        patience = join.patience or self._patience
        self._members[name] = Member(join.incarnation, join.memory)
        self._longest_quiet = min(self._longest_quiet, patience / _BEATS_IN_PATIENCE)
        self._objections.pop(name, None)
        self._given_up.discard(name)
        if is_in_time:
            self._welcome(name)
            self._watch.begin(now, [name], measured=False)
            return

        self._restarts[name] += 1
        if self._restarts[name] <= MOST_RESTARTS:
            note(f"{quoted(name)} has started anew, so all begin again.")
            self._begin_again(now, lost=set(self._agreement.lost_names()) - {name})
        else:
            problem = (
                f"{quoted(name)} has started anew over {MOST_RESTARTS} times. Check that it does "
                "not keep failing, and that no two aggregators have this name."
            )
            self._fail(InputError(problem))

    def _welcome(self, name: str) -> None:
        welcome = s.Welcome(
            incarnation=self._members[name].incarnation,
            server=self._incarnation,
            session=self._session,
            serial=self._sessions,
            address=self._addresses[name],
            exchange=self._terms.exchange or "",
            aggregators=self._expected if self._agreement.exchange.shared else [],
        )
        self._signal(name, welcome)

    def _hear_server(self, signal: s.Signal, now: float) -> None:
        """Settle with a second server which of the two goes on: the one that started first."""
        started, description = self._identity
        if not isinstance(signal, s.Beat | s.Rival) or signal.server == self._incarnation:
            return
        own = s.Rival(signal.server, started, self._incarnation, description)
        if isinstance(signal, s.Rival):
            if signal.to != self._incarnation:
                return
            if (signal.started, signal.server) < (started, self._incarnation):
                self._signal(SERVER, own)
                self.closed = True
                self._error = InputError(
                    f"the network {quoted(self.topics.network)} has a server already: "
                    f"{signal.description}. Wait for it to end, or stop it. To keep two networks "
                    "apart, add /NAME to --broker."
                )
                return
            if signal.server not in self._rivals:
                self._rivals.add(signal.server)
                note(f"refused a second server: {signal.description}.")
        self._signal(SERVER, own)
        self._beat(now)  # Our MAs have heard the other too, and are to know that we are still here.

    # Playing a session.

    def _begin(self, now: float) -> None:
        with self._settings.exchange.guard():
            self._agreement = OpenAgreement(
                self._setup, self._expected, self._settings, self._holdings
            )
        node = Server(self._agreement, Timers(reliable=True))
        self._enter(new_token(), node, self._expected)
        self._sessions += 1
        self._backlog = Backlog()
        self._awaited: set[str] = set()
        """The MAs whose answer, readiness or holding is awaited."""
        self._first_probe = 0
        """The first probe of the present wait. Earlier ones did not travel behind its frames."""
        self._offers: dict[str, s.Offer] | None = None
        self._ready: dict[str, dict[str, FrameTally]] = {}
        """The MAs that are ready for the plan, and what each of them has sent."""
        self._handover: Handover | None = None

        for name, member in self._members.items():
            member.turn = HELLO_TURN + 1
            self._welcome(name)
        self._play(lambda: node.start(self._agreement.both_stages(), now), now)

    def _begin_again(self, now: float, lost: set[str]) -> None:
        """Begin a new session, which does not wait for these MAs."""
        self._given_up |= lost
        for name in lost:
            self._members.pop(name, None)
        self._begin(now)

    def _holdings(self, present: Collection[str]) -> dict[str, list[Block]]:
        return self._ledger.holdings(self._memories(present))

    def _memories(self, names: Collection[str]) -> dict[str, Memory]:
        return {name: self._members[name].memory for name in names}

    def _is_lost(self, name: str) -> bool:
        return bool(self._agreement.lost[self._addresses[name]])

    def _hear_frame(self, header: Header, frame: bytes, now: float) -> None:
        name = self._names.get(header.sender, "")
        if self._offers is not None or name not in self._members:
            raise BadFrame("stale")
        turn = self._node.last_turn

        def receive() -> list[Sent]:
            sent = self._node.receive(Heard.at(now, [frame]))
            is_answered = self._node.last_turn > turn or header.sender not in self._node.awaited
            if name in self._awaited and is_answered:
                self._awaited.remove(name)
                self._members[name].turn = turn + 1
                if header.recipient == EVERYONE:
                    self._backlog.add(frame, turn=turn, sender=header.sender, target=EVERYONE)
                    self._watch.note_broadcast(frame)
                self._watch.note_answer(name, now, len(frame))
            return sent

        self._play(receive, now)

    def _play(self, move: Callable[[], list[Sent]], now: float) -> None:
        """Let the node make a move, publish what it says, and wait for what it then awaits."""
        node = self._node
        turn = node.last_turn
        try:
            with self._settings.exchange.guard():
                frames = move()
        except (InputError, DeadlineError) as error:
            self._fail(error)
            return
        for sent in frames:
            self._send(sent)
            for frame, target in zip(sent.frames, sent.targets.tolist(), strict=True):
                self._backlog.add(frame, turn=sent.turn, sender=SERVER_ADDRESS, target=target)
                if target <= EVERYONE:
                    self._watch.note_broadcast(frame)
                    self._last_broadcast = now

        if node.idle:
            self._offer(now)
            return
        if node.last_turn > turn:
            names = [self._expected[address] for address in node.awaited.tolist()]
            size = answer_size(self._agreement.exchange, self._setup.classes) * len(names)
            self._await(names, now, size if self._agreement.round else 0)
            live = (member for name, member in self._members.items() if not self._is_lost(name))
            self._backlog.forget_before(min((member.turn for member in live), default=0))
        if self._awaited <= self._given_up:
            self._give_up(now)

    def _await(self, names: Collection[str], now: float, answer_size: int = 0) -> None:
        self._awaited = set(names)
        self._first_probe = self._probes + 1
        # The MAs say hello whenever they happen to start, so that takes no round trip.
        self._watch.begin(now, names, answer_size, measured=self._node.last_turn > HELLO_TURN)

    def _fail(self, error: InputError | DeadlineError) -> None:
        self._error = error
        self.closed = True
        if isinstance(error, InputError):
            reason = s.Reason(
                error=f"the server has stopped: {error}",
                infeasible=isinstance(error, InfeasibleError),
            )
            refusal = s.Refusal(incarnation=None, session=self._incarnation, outcome=reason)
            self._signal(None, refusal, receipt=True)

    # Handing over the plan.

    def _offer(self, now: float) -> None:
        """Offer the plan to all MAs that have played to the end."""
        lost = self._agreement.lost_names()
        present = [name for name in self._members if not self._is_lost(name)]
        if self._must_plan_without(set(lost), now):
            return
        self._ledger.offer(self._session, self._memories(present))
        self._store.save(claims=self._ledger.claims)

        blocks = self._agreement.blocks()
        self._offers = {}
        for name in present:
            self._offers[name] = s.Offer(
                session=self._session,
                turn=self._node.last_turn + 1,
                block=blocks.get(name),
                converged=self._agreement.converged,
                lost=lost,
            )
            self._signal(name, self._offers[name])
        self._await(present, now)
        if not present:
            self._hand_over(now)

    def _must_plan_without(self, lost: set[str], now: float) -> bool:
        """Begin again if an MA was lost midway that cannot now make room for another."""
        blocks = self._agreement.blocks()
        silent = lost - set(self._agreement.absent)
        held = self._holdings(silent)
        in_the_way = [
            name
            for name in sorted(silent)
            for own in held[name]
            if any(own.overlaps(block) for other, block in blocks.items() if other not in lost)
        ]
        if in_the_way:
            note(
                f"lost {some_names(in_the_way)}, so the others begin again around its subcarriers."
            )
            self._begin_again(now, lost)
        return bool(in_the_way)

    def _hear_ready(self, name: str, ready: s.Ready, now: float) -> None:
        if self._offers is None or self._handover is not None or name not in self._awaited:
            return
        self._ready[name] = {kind: FrameTally(*tally) for kind, tally in ready.messages.items()}
        self._awaited.remove(name)
        self._watch.note_answer(name, now)
        if not self._awaited:
            self._hand_over(now)

    def _hand_over(self, now: float) -> None:
        """Make the plan final, for the MAs that are ready."""
        assert self._offers is not None
        if self._must_plan_without(set(self._expected) - self._ready.keys(), now):
            return
        self._ledger.settle(self._session, self._memories(self._ready))
        blocks = {name: self._offers[name].block for name in self._ready}
        self._handover = Handover(self._ledger, blocks)
        self._awaited = set()
        self._confirm_next(now)

    def _confirm_next(self, now: float) -> None:
        """Confirm the MAs whose way is free, or close if there is nobody left to wait for."""
        assert self._handover is not None
        if free := self._handover.confirm_next():
            self._store.save(claims=self._ledger.claims, plan_id=self._session)
            for name in free:
                self._signal(name, s.Confirm(self._session))
            self._await([*self._awaited, *free], now)
        if not self._awaited:
            self._close()

    def _hear_holding(self, name: str, now: float) -> None:
        handover = self._handover
        if handover is None or not (name in handover.confirmed or name in handover.holding):
            raise BadFrame("unexpected")
        self._signal(name, s.Farewell(self._session, why_unconfirmed=None))
        if name in handover.confirmed:
            handover.note_holding(name)
            self._watch.note_answer(name, now)
            self._stop_awaiting(name, now)

    def _stop_awaiting(self, name: str, now: float) -> None:
        self._awaited.discard(name)
        self._confirm_next(now)

    def _close(self) -> None:
        """Tell the MAs that are not confirmed why, and end."""
        handover = self._handover
        assert handover is not None
        self._store.save(claims=self._ledger.claims)
        for name in self._members:
            if name in handover.waiting:
                self._signal(name, s.Farewell(self._session, handover.obstacle([name])))
            elif name not in handover.holding:
                why = f"the server gave up on {name}, which was silent past its --deadline."
                self._signal(name, s.Farewell(self._session, f"{why} Start all nodes again."))
        self.closed = True

    # Silence and losses.

    def _expire(self, now: float) -> None:
        if now >= self._watch.give_up_at:
            self._give_up(now)
            return
        asked = []
        if now >= self._watch.ask_at:
            self._watch.note_question(now)
            asked = sorted(self._addresses[name] for name in self._awaited & self._members.keys())
        if asked:
            self._probes += 1
        if asked or now >= self._last_broadcast + self._longest_quiet:
            self._beat(now, asked)

    def _give_up(self, now: float) -> None:
        """Go on without the MAs that are awaited."""
        if self._offers is None:
            # The node knows nothing of our timers. It gives up when told that its own has run out.
            self._play(lambda: self._node.expire(float(self._node.deadlines[0])), now)
        elif self._handover is None:
            self._hand_over(now)
        else:
            self._close()

    def _new_beat(self, asked: Sequence[int] = ()) -> s.Beat:
        return s.Beat(self._incarnation, self._session, self._probes, list(asked))

    def _beat(self, now: float, asked: Sequence[int] = (), *, receipt: bool = False) -> None:
        self._signal(None, self._new_beat(asked), receipt=receipt)
        self._last_broadcast = now
        # A broker that takes a dot for a slash loses all that such an MA says. The MA finds that
        # out from a topic with its name in it.
        if self._node.last_turn == HELLO_TURN:
            for name in self._expected:
                if "." in name and name not in self._members:
                    self._signal(name, self._new_beat())

    def _mend(self, name: str, position: s.Position, now: float) -> None:
        """Send again what an MA's position shows to be lost, and nothing that is on its way."""
        member = self._members[name]
        if self._is_lost(name):
            return
        if position.probe is not None:
            is_current = position.probe >= max(self._first_probe, member.mended_at + 1)
            if not is_current or name not in self._awaited:
                return
        member.mended_at = self._probes
        self._watch.note_repeat(now)

        if position.turn <= self._node.last_turn:
            for frame in self._backlog.missed_by(self._addresses[name], position.turn):
                self._repeat(name, frame)
        if name not in self._awaited:
            return
        if self._handover is not None:
            self._signal(name, s.Confirm(self._session))
        elif self._offers is not None:
            self._signal(name, self._offers[name])
        elif position.turn > self._node.last_turn:
            self._signal(name, s.Again(self._session))
