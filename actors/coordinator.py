"""The coordinator: it builds the actors, starts each stage, and collects the plan.

The paper's method has no coordinator. The AS leads both stages, and the MAs answer it. Ours only
stands in for the air between them, by letting the actors take steps in turn:

    the MAs' actors say hello
    for stage 1 (the subcarriers), and then for stage 2 (the schedules):
        until the AS has finished the stage:
            the AS's actor hears the MAs' parcels, and sends its own
            the MAs' actors, all at once, hear that parcel and send theirs

It hands on references to the parcels and never opens one, so on Ray the frames go straight from
actor to actor. It reads no frame, and decides nothing for a node. It runs in the caller's process.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from m2msched.actors.actor import Emulation, StepReport
from m2msched.actors.aggregator import AggregatorActor
from m2msched.actors.backend import SERVER_ACTOR, Backend
from m2msched.actors.plans import LostPlan, join_plan, lost_plan
from m2msched.actors.radio import NodeTotals
from m2msched.actors.server import ServerActor
from m2msched.actors.sessions import aggregator_figures, server_figures
from m2msched.actors.supervisor import ActorStep, ParcelId, Supervisor
from m2msched.core.arrays import Floats, Ints
from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Mix, Plan
from m2msched.protocol.meter import Meter
from m2msched.protocol.server import Agreement
from m2msched.protocol.tree import Tree


class RunHistory(NamedTuple):
    """How the nodes came to agree."""

    converged: bool
    log_utilities: list[float]
    """log V at the start of stage 2, and after each of its rounds."""
    grants: list[int]
    """The address of the MA that won each subcarrier of a greedy stage 1, in order."""
    lost: Ints
    """The addresses of the MAs that fell silent, or whose actor could not be brought back."""


def share_out_children(tree: Tree, actors: int) -> dict[int, range]:
    """Give each of the MAs' actors, numbered from 1, an even run of the AS's children."""
    bounds = np.linspace(0, tree.sizes[-1], actors + 1).astype(np.int64).tolist()
    runs = [range(start, stop) for start, stop in pairwise(bounds)]
    return dict(enumerate(runs, start=SERVER_ACTOR + 1))


class Coordinator:
    """Takes one network's actors through the protocol, and adds up what they report.

    Args:
        backend: Where the actors run.
        scenario: The network. Each actor is given only its own MAs' part of it.
        agreement: The AS's side of the protocol, not yet played.
        emulation: The emulated network.
        actors: How many actors hold MAs. The AS has one more.
        recorded: The frames by turn of a run that is being resumed.
        watch: Is shown the report of each actor's every step.
    """

    def __init__(
        self,
        backend: Backend,
        scenario: Scenario,
        agreement: Agreement,
        emulation: Emulation,
        actors: int,
        recorded: Mapping[int, Sequence[bytes]] | None = None,
        watch: Callable[[StepReport], None] = lambda _: None,
    ) -> None:
        self._scenario = scenario
        self._peers_listen = agreement.exchange.shared
        self._emulation = emulation
        self._watch = watch

        self.holds_last_frames = False
        """Whether a stage's last frames may wait for the MAs' next step. On Ray that saves a round
        of calls, but `clock` then lags. Only frames that need no reply ever wait."""
        self._held: list[ParcelId] = []

        self.meter = Meter()
        """The count of all frames sent so far."""
        self.clock = 0.0
        """The emulated time, in seconds."""
        self.refused: Counter[str] = Counter()

        tree = emulation.tree
        self.children = share_out_children(tree, actors)
        """The AS's children that each of the MAs' actors holds."""
        self.aggregators = {
            actor: tree.below(tree.top, children, 0) for actor, children in self.children.items()
        }
        """The addresses of the MAs that each of them holds. Without relays, these are the same."""

        is_wired = emulation.wire is not None
        figures = server_figures(scenario) if is_wired else None
        builders: list[Callable[[], Any]] = [partial(ServerActor, emulation, agreement, figures)]
        for actor, children in self.children.items():
            arrivals, links = self._own_figures(scenario, actor)
            own = self.aggregators[actor]
            builder = partial(
                AggregatorActor,
                emulation=emulation,
                children=children,
                classes=scenario.classes,
                exchange=agreement.exchange,
                arrivals=arrivals,
                links=links,
                delays=scenario.link_delays[own.start : own.stop],
                recorded=recorded or {},
                figures=aggregator_figures(scenario, own) if is_wired else None,
            )
            builders.append(builder)
        self.supervisor = Supervisor(backend, builders)

    def run(self, now: float = 0.0) -> None:
        """Play the whole protocol from this emulated time: the hellos, stage 1 and stage 2."""
        self.clock = now
        hellos = self.switch_on()
        self.play("stage_1", hellos)
        self.play("stage_2")

    def switch_on(self) -> list[ParcelId]:
        """Start the MAs, and return the parcels with their hellos."""
        step = ActorStep(partial(AggregatorActor.start, now=self.clock))
        _, hellos = self._step(dict.fromkeys(self.children, step))
        return hellos

    def measure(self, block: Scenario) -> list[ParcelId]:
        """Give the MAs a new block's traffic and links, and return the parcels that report them."""
        steps = {}
        for actor in self.children:
            arrivals, links = self._own_figures(block, actor)
            action = partial(
                AggregatorActor.measure, arrivals=arrivals, links=links, now=self.clock
            )
            steps[actor] = ActorStep(action, self._held)
        self._held = []
        _, parcels = self._step(steps)
        return parcels

    def play(self, stage: str, up: Sequence[ParcelId] = ()) -> None:
        """Start a stage at the AS, and carry frames until the AS has finished it.

        Args:
            stage: The name of the agreement's method, such as "stage_1".
            up: The parcels that the MAs have already sent.
        """
        self.deliver_held_frames()
        action = partial(ServerActor.step, stage=stage, now=self.clock)
        while True:
            reports, down = self._step({SERVER_ACTOR: ActorStep(action, up)})
            server = reports[SERVER_ACTOR]
            if server.has_frames:
                heard = [*down, *up] if self._peers_listen else down
                if server.finished and self.holds_last_frames and self._emulation.faults.reliable:
                    self._held = heard
                else:
                    up = self._carry_down(heard)
            if server.finished:
                return
            action = partial(ServerActor.step)

    def deliver_held_frames(self) -> None:
        """Let the MAs hear any frames that have been waiting for their next step."""
        if self._held:
            self._carry_down(self._held)
            self._held = []

    def _carry_down(self, parcels: Sequence[ParcelId]) -> list[ParcelId]:
        """Have all the MAs' actors hear these parcels, and return those that they send."""
        _, up = self._step(dict.fromkeys(self.children, ActorStep(AggregatorActor.step, parcels)))
        return up

    def ask_server(self, question: Callable[[Any], Any]) -> Any:
        """Apply a function to the AS's agreement, between stages, and return what it gives."""
        answers = self.supervisor.ask({SERVER_ACTOR: lambda actor: question(actor.agreement)})
        return answers[SERVER_ACTOR]

    def out_of_reach(self) -> Ints:
        """Return the addresses of the MAs whose actor the supervisor has given up on."""
        dead = sorted(self.aggregators.keys() - self.supervisor.alive)
        return np.array([ma for actor in dead for ma in self.aggregators[actor]], np.int64)

    def collect(self) -> tuple[Plan, RunHistory]:
        """Ask each node what it now does. For a lost MA, take what the AS last knew of it."""
        self.deliver_held_frames()
        history: RunHistory = self.ask_server(_history)
        own_plan = partial(AggregatorActor.plan, lost=history.lost)
        parts = list(self.supervisor.ask(dict.fromkeys(self.children, own_plan)).values())

        lost = np.union1d(history.lost, self.out_of_reach())
        own_mix, last_known = self.ask_server(partial(_server_plan, lost=lost))
        parts.append(last_known.part(self._scenario))
        return join_plan(self._scenario, own_mix, parts), history._replace(lost=lost)

    def totals(self) -> NodeTotals:
        """Ask what each node has sent and heard. The arrays are by address, with the AS's last.

        The nodes of an actor that could not be brought back have −1.
        """
        questions: dict[int, Callable[[Any], Any]] = {SERVER_ACTOR: ServerActor.totals}
        questions |= dict.fromkeys(self.children, AggregatorActor.totals)
        answers = self.supervisor.ask(questions)
        count = sum(self._emulation.tree.sizes) + 1
        parts = [(count - 1, answers.pop(SERVER_ACTOR))]
        parts += [part for tiers in answers.values() for part in tiers]

        lengths = [count if len(column) else 0 for column in parts[0][1]]
        totals = NodeTotals._make(np.full(length, -1) for length in lengths)
        for first, own in parts:
            for whole, column in zip(totals, own, strict=True):
                whole[first : first + len(column)] = column
        return totals

    def _own_figures(self, scenario: Scenario, actor: int) -> tuple[Floats, Floats]:
        """Return the arrivals and the links of an actor's own MAs."""
        own = self.aggregators[actor]
        rows = slice(own.start, own.stop)
        return scenario.arrivals[rows], scenario.links[rows]

    def _step(self, steps: Mapping[int, ActorStep]) -> tuple[dict[int, StepReport], list[ParcelId]]:
        """Have some actors take a step at once, and add their reports to the run's totals."""
        reports, parcels = self.supervisor.step(steps)
        for report in reports.values():
            self.meter.add(report.meter)
            self.refused.update(report.refused)
            self.clock = max(self.clock, report.clock)
            self._watch(report)
        return reports, parcels


def _history(agreement: Agreement) -> RunHistory:
    """Read the run's history from the agreement. This runs in the AS's actor."""
    lost = np.flatnonzero(agreement.lost)
    return RunHistory(agreement.converged, agreement.history, agreement.grants, lost)


def _server_plan(agreement: Agreement, lost: Ints) -> tuple[Mix, LostPlan]:
    """Read the AS's schedule, and what it knows of the lost MAs. This runs in the AS's actor."""
    return agreement.own_schedule(), lost_plan(agreement, lost)
