"""The coordinator: it builds the hosts, starts each stage, and collects the result.

While a stage runs it only lets the hosts take steps in turn, and hands each the references to the
others' frames. It reads no frame, and decides nothing for a node.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from m2msched.actors.actor import Emulation, StepReport
from m2msched.actors.aggregator import AggregatorActor
from m2msched.actors.backend import Backend
from m2msched.actors.server import ServerActor
from m2msched.actors.supervisor import SERVER_ACTOR, ActorStep, ParcelId, Supervisor
from m2msched.core.arrays import Ints
from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Mix, Plan, Schedules
from m2msched.protocol.exchanges.checks import checked_mix, checked_mixes
from m2msched.protocol.meter import Meter
from m2msched.protocol.server import Agreement
from m2msched.protocol.stage1 import SubcarrierLookup


class RunHistory(NamedTuple):
    """How the nodes came to agree."""

    converged: bool
    history: list[float]
    """log V at the start, and after each round."""
    grants: list[int]
    lost: Ints


class Coordinator:
    """NodeActor 0 has the AS, and each of the others an even run of the AS's children."""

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
        """`agreement` is the AS's, unplayed. `watch` is shown the account of each step."""
        self.meter, self.clock = Meter(), 0.0
        self.refused: Counter[str] = Counter()
        self.server_heard = Counter(frames=0, bytes=0)
        self._scenario, self._shared, self._watch = scenario, agreement.exchange.shared, watch
        tree = emulation.tree
        bounds = np.linspace(0, tree.sizes[-1], actors + 1).astype(np.int64).tolist()
        self.children = dict(enumerate((range(*pair) for pair in pairwise(bounds)), 1))
        self.aggregators = {
            host: tree.below(tree.top, top, 0) for host, top in self.children.items()
        }
        origins: list[Callable[[], Any]] = [partial(ServerActor, emulation, agreement)]
        for host, top in self.children.items():
            own = scenario.classes, agreement.exchange, *self._figures(scenario, host)
            origins.append(partial(AggregatorActor, emulation, top, *own, recorded or {}))
        self.supervisor = Supervisor(backend, origins)

    def run(self) -> None:
        self.play("stage_1", self.switch_on())
        self.play("stage_2")

    def switch_on(self) -> list[ParcelId]:
        return self._step(dict.fromkeys(self.children, ActorStep(AggregatorActor.start)))[1]

    def measure(self, block: Scenario) -> list[ParcelId]:
        """Put the MAs in the traffic and the channel of a new block."""
        steps = {}
        for host in self.children:
            arrivals, links = self._figures(block, host)
            steps[host] = ActorStep(
                partial(AggregatorActor.measure, arrivals=arrivals, links=links, now=self.clock)
            )
        return self._step(steps)[1]

    def play(self, stage: str, up: Sequence[ParcelId] = ()) -> None:
        """Start a stage at the AS, and carry frames until the AS has finished it."""
        action, finished = partial(ServerActor.step, stage=stage, now=self.clock), False
        while not finished:
            accounts, down = self._step({SERVER_ACTOR: ActorStep(action, up)})
            action, finished = partial(ServerActor.step), accounts[SERVER_ACTOR].finished
            if accounts[SERVER_ACTOR].has_frames:
                step = ActorStep(AggregatorActor.step, [*down, *(up if self._shared else ())])
                _, up = self._step(dict.fromkeys(self.children, step))

    def ask_server(self, question: Callable[[Any], Any]) -> Any:
        """Put a question to the AS's agreement, between stages."""
        return self.supervisor.ask({SERVER_ACTOR: lambda host: question(host.agreement)})[
            SERVER_ACTOR
        ]

    def collect(self) -> tuple[Plan, RunHistory]:
        """What each node now does. For a lost MA, that is what the AS last knew of it."""
        scenario, course = self._scenario, self.ask_server(_course)
        answers = self.supervisor.ask(dict.fromkeys(self.children, partial(_own, lost=course.lost)))
        gone = [
            np.array(own, np.int64) for host, own in self.aggregators.items() if host not in answers
        ]
        lost = np.unique(np.concatenate([course.lost, *gone]))
        server, last_known, holdings = self.ask_server(partial(_last_known, lost=lost))
        held = holdings(lost, scenario) if len(lost) and scenario.spectrum else 1
        subcarriers, mix_of = np.zeros((2, len(scenario.aggregators)), np.int64)
        distinct: dict[Mix, int] = {}
        for rows, own, (mixes, which) in [*answers.values(), (lost, held, last_known)]:
            places = np.array([distinct.setdefault(mix, len(distinct)) for mix in mixes], np.int64)
            subcarriers[rows], mix_of[rows] = own, places[which]
        # In the order of their first MAs, whatever the packing.
        order = np.argsort(np.unique(mix_of, return_index=True)[1])
        mixes = tuple(map(list(distinct).__getitem__, order.tolist()))
        schedules = Schedules(server, mixes, np.argsort(order)[mix_of])
        return Plan(subcarriers if scenario.spectrum else None, schedules), course._replace(
            lost=lost
        )

    def _figures(self, scenario: Scenario, host: int) -> tuple[Any, Any]:
        own = slice(self.aggregators[host].start, self.aggregators[host].stop)
        return scenario.arrivals[own], scenario.links[own]

    def _step(self, steps: Mapping[int, ActorStep]) -> tuple[dict[int, StepReport], list[ParcelId]]:
        accounts, parcels = self.supervisor.step(steps)
        for account in accounts.values():
            self.meter.add(account.meter)
            self.refused.update(account.refused)
            self.server_heard.update(account.heard)
            self.clock = max(self.clock, account.clock)
            self._watch(account)
        return accounts, parcels


def _course(agreement: Agreement) -> RunHistory:
    return RunHistory(
        agreement.converged, agreement.history, agreement.grants, np.flatnonzero(agreement.lost)
    )


def _own(host: AggregatorActor, lost: Ints) -> tuple[Ints, Ints, tuple[list[Mix], Ints]]:
    node = host.aggregators
    rows = np.flatnonzero(~np.isin(node.addresses, lost))
    schedules = node.schedules(rows) if len(rows) else ([], rows)
    return node.addresses[rows], node.state.subcarriers[rows], schedules


def _last_known(
    agreement: Agreement, lost: Ints
) -> tuple[Mix, tuple[list[Mix], Ints], SubcarrierLookup]:
    side, classes = agreement.side, len(agreement.spec.classes)
    assert side is not None
    own = checked_mix(side.own_mix, side.own_mix(), classes, agreement.queue.disciplines)
    return own, checked_mixes(side.mixes, lost, classes), agreement.last_subcarriers()
