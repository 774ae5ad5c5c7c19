"""Watching a run from outside: the plan that the nodes hold after each round, and what it cost.

An exchange tells the AS what it takes the latencies to be, and it may be wrong. So a run's curve is
drawn from the schedules themselves, read off the nodes as an instrument would. None of this is a
frame: it is not metered, takes no emulated time, and never reaches a node.

The difficulty is *when* to read. The AS has its schedule as soon as it has decided a round, but the
MAs have theirs only once they have heard the round's last frame. That frame often polls for the
next round too, and an MA may change its schedule in answering. So each round has a *boundary*, the
first turn that is no longer a part of it, and the MAs are read just before they take that turn:

    ServerObserver      Reads the AS's schedule when a round ends, and finds the boundary, which
                        travels to the MAs' actors beside the frames. Once the AS is past the
                        boundary, it adds what it knows of the MAs that were lost by then.
    AggregatorObserver  Reads the MAs' schedules and subcarriers when they come to a boundary.
    RunObserver         At the coordinator, joins the readings of a round into a plan, and takes
                        the cost up to its boundary from `TurnCosts`.

A lost MA counts as it does in the run's result, with the schedule that the AS last knew it to have.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from m2msched.actors.costs import RunCost, TurnCosts
from m2msched.actors.plans import LostPlan, PlanPart, join_plan, lost_plan
from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Mix, Plan
from m2msched.core.solvers.lattice import any_equal_mix
from m2msched.protocol.aggregator import Aggregators
from m2msched.protocol.server import Server


class Boundary(NamedTuple):
    """The first turn after a round. Round 0 is all that comes before the first."""

    round: int
    turn: int


class ServerReading(NamedTuple):
    """The AS's part of the plan after a round."""

    boundary: Boundary
    own_mix: Mix | None
    """It is None if the exchange could not give it."""
    lost: LostPlan | None
    """What the AS knows of the MAs lost by then, or None if the exchange could not give it."""


class AggregatorReading(NamedTuple):
    """One actor's part of the plan after a round."""

    round: int
    part: PlanPart | None
    """It is None if the exchange could not give the schedules."""


@dataclass
class Readings:
    """What the observer in one actor has seen during one step."""

    server: list[ServerReading] = field(default_factory=list)
    aggregators: list[AggregatorReading] = field(default_factory=list)


def _reading(round: int) -> AbstractContextManager[None]:
    """Read a round's mixes just as a result would list them. The start's are only ever scored."""
    return any_equal_mix() if round == 0 else nullcontext()


class ServerObserver:
    """Reads the AS after each round, and finds each round's boundary."""

    def __init__(self, node: Server) -> None:
        self._node = node
        self._ended: list[tuple[int, int, Mix | None]] = []
        """Rounds with no boundary yet, each with the last turn before its end and the AS's mix."""
        self._unsettled: list[tuple[Boundary, Mix | None]] = []
        """Rounds whose boundary the AS is not yet past, so that more MAs may be lost at it."""
        node.agreement.after_round = self._read_own_mix

    def _read_own_mix(self, round: int) -> None:
        try:
            with _reading(round):
                own_mix = self._node.agreement.own_schedule()
        except Exception:  # An exchange need have no schedules until its last round.
            own_mix = None
        self._ended.append((round, self._node.last_turn, own_mix))

    def end_step(self, readings: Readings) -> list[Boundary]:
        """Add what this step has settled to `readings`, and return the new boundaries."""
        boundaries = self._find_boundaries()

        # A boundary may be a poll, whose replies have the next turn.
        node = self._node
        while self._unsettled and (node.idle or node.last_turn > self._unsettled[0][0].turn + 1):
            boundary, own_mix = self._unsettled.pop(0)
            try:
                lost = lost_plan(node.agreement, node.agreement.given_up())
            except Exception:
                lost = None
            readings.server.append(ServerReading(boundary, own_mix, lost))
        return boundaries

    def _find_boundaries(self) -> list[Boundary]:
        """Find the boundaries among the turns that the AS has opened in this step."""
        node = self._node
        found = []
        while self._ended:
            round, last_turn, own_mix = self._ended[0]
            # A round that has no frames at all begins and ends at the same turn.
            latest = self._ended[1][1] + 1 if len(self._ended) > 1 else None
            turn = last_turn + 1
            while turn <= node.last_turn and turn != latest and node.rounds.get(turn, 0) == round:
                turn += 1
            if turn > node.last_turn:
                self._ended[0] = round, node.last_turn, own_mix
                break
            del self._ended[0]
            found.append(Boundary(round, turn))
            self._unsettled.append((found[-1], own_mix))
        return found


class AggregatorObserver:
    """Reads one actor's MAs at each boundary."""

    def __init__(self, node: Aggregators) -> None:
        self.boundaries: list[Boundary] = []
        """Those that the MAs have yet to come to."""
        self._node = node
        self._readings: list[AggregatorReading] = []
        node.before_turn = self._read

    def _read(self, turn: int) -> None:
        while self.boundaries and self.boundaries[0].turn <= turn:
            boundary = self.boundaries.pop(0)
            try:
                with _reading(boundary.round):
                    part = PlanPart.of_all(self._node)
            except Exception:  # An exchange need have no schedules until its last round.
                part = None
            self._readings.append(AggregatorReading(boundary.round, part))

    def end_step(self, readings: Readings) -> None:
        """Add what was read in this step to `readings`."""
        readings.aggregators += self._readings
        self._readings = []


class RunObserver:
    """Joins the actors' readings into a plan for each round.

    Args:
        scenario: The network.
        turn_costs: Has the cost of each turn.
        on_round: Is given each round's number, its plan and the cost so far, in order. The plan is
            None if the exchange could not give its schedules at that point.
    """

    def __init__(
        self,
        scenario: Scenario,
        turn_costs: TurnCosts,
        on_round: Callable[[int, Plan | None, RunCost], None],
    ) -> None:
        self._scenario = scenario
        self._turn_costs = turn_costs
        self._on_round = on_round
        self._waiting: list[ServerReading] = []
        """The rounds that the AS has settled, and whose plan is not yet whole."""
        self._parts: defaultdict[int, list[PlanPart | None]] = defaultdict(list)
        self._boundaries: list[Boundary] = []
        """Those of the rounds that have been handed on."""
        self._cost = turn_costs.before_first_turn
        """The cost up to the last of `_boundaries`, as it was known then."""

    def add(self, readings: Readings) -> None:
        """Take in what one actor has read in a step. `turn_costs` must have that step already."""
        self._waiting += readings.server
        for round, part in readings.aggregators:
            if round >= len(self._boundaries):  # A lost MA may come to a boundary long after it.
                self._parts[round].append(part)
        self._hand_on(last_plan=None)

    def finish(self, plan: Plan) -> None:
        """Hand on the rounds that are left. An MA that never got to one has the run's `plan`."""
        self._hand_on(last_plan=plan)

    def _hand_on(self, last_plan: Plan | None) -> None:
        """Hand on each round whose plan is whole, or with the `last_plan` all of them."""
        while self._waiting:
            boundary, own_mix, lost = self._waiting[0]
            parts = [part for part in self._parts[boundary.round] if part is not None]
            is_readable = len(parts) == len(self._parts[boundary.round])
            plan = None
            if is_readable and own_mix is not None and lost is not None:
                parts.append(lost.part(self._scenario))
                if not self._cover_all(parts):
                    if last_plan is None:
                        return
                    parts.insert(0, PlanPart.of_plan(last_plan))
                plan = join_plan(self._scenario, own_mix, parts)

            first_turn = self._boundaries[-1].turn if self._boundaries else 0
            self._cost = self._turn_costs.after(self._cost, range(first_turn, boundary.turn))
            self._boundaries.append(boundary)
            del self._waiting[0]
            del self._parts[boundary.round]
            self._on_round(boundary.round, plan, self._cost)

    def _cover_all(self, parts: Sequence[PlanPart]) -> bool:
        """Say whether every MA is in one of these parts."""
        covered = np.zeros(len(self._scenario.aggregators), bool)
        for part in parts:
            covered[part.places] = True
        return bool(covered.all())

    def cost_by_round(self) -> list[RunCost]:
        """Return the cost up to the end of each round, once the run is over.

        A straggler's frames then count too, in the turn that they answer.
        """
        costs = []
        cost = self._turn_costs.before_first_turn
        first_turn = 0
        for boundary in self._boundaries:
            cost = self._turn_costs.after(cost, range(first_turn, boundary.turn))
            first_turn = boundary.turn
            costs.append(cost)
        return costs
