"""What each turn of a run has cost, and so each round and each stage.

A frame counts in the turn that its header names, whenever it is sent. So these are the sums that
the frame log gives.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias

from m2msched.protocol import messages as m
from m2msched.protocol.node import Sent

Stage: TypeAlias = Literal["hello", "stage_1", "stage_2"]

_STAGE_OPENED_BY: dict[int, Stage] = {
    m.Setup.tag: "stage_1",
    m.Call.tag: "stage_1",
    m.Award.tag: "stage_1",
    m.Thresholds.tag: "stage_1",
    m.Clearing.tag: "stage_1",
    m.Roster.tag: "stage_2",
}
"""With priced allocation the two stages take turns, and an auction counts as stage 1."""


def stages_opened(sent: Sequence[Sent]) -> dict[int, Stage]:
    """Return the stage at the turn of each of the AS's frames that may begin one."""
    return {each.turn: _STAGE_OPENED_BY[each.tag] for each in sent if each.tag in _STAGE_OPENED_BY}


class RunCost(NamedTuple):
    """What some part of a run has put on the air, and the emulated time that it took."""

    frames: int = 0
    values: int = 0
    bytes: int = 0
    seconds: float = 0.0
    wire_bytes: int = 0
    """The bytes of IP on all links, both ways. Only a real wire has any."""
    wire_packets: int = 0

    def plus(self, other: "RunCost") -> "RunCost":
        """Return the cost of both."""
        return RunCost._make(own + added for own, added in zip(self, other, strict=True))


class TurnCosts:
    """Adds up what the actors report, turn by turn.

    Args:
        before_first_turn: What it took to connect to a broker and to join, if there is one.
    """

    def __init__(self, before_first_turn: RunCost) -> None:
        self.before_first_turn = before_first_turn
        self._costs: defaultdict[int, RunCost] = defaultdict(RunCost)
        """Without the seconds, since turns overlap."""
        self._ends: defaultdict[int, float] = defaultdict(float)
        self._stages: dict[int, Stage] = {}

    def add(
        self,
        costs: Iterable[tuple[int, RunCost]],
        turn_ends: Iterable[tuple[int, float]],
        stages: Mapping[int, Stage],
    ) -> None:
        """Take in these fields of one actor's `StepReport`."""
        for turn, cost in costs:
            self._costs[turn] = self._costs[turn].plus(cost)
        for turn, end in turn_ends:
            self._ends[turn] = max(self._ends[turn], end)
        self._stages |= stages

    def after(self, cost: RunCost, turns: Iterable[int]) -> RunCost:
        """Add some turns to the cost of all that came before them."""
        for turn in turns:
            clock = max(cost.seconds, self._ends[turn])
            cost = cost.plus(self._costs[turn])._replace(seconds=clock)
        return cost

    def by_stage(self) -> dict[str, RunCost]:
        """Return the cost of each stage by itself."""
        costs = {"hello": RunCost(), "stage_1": RunCost(), "stage_2": RunCost()}
        stage: Stage = "hello"
        clock = self.before_first_turn.seconds
        for turn in sorted(self._costs.keys() | self._ends.keys()):
            stage = self._stages.get(turn, stage)
            lasted = max(self._ends[turn] - clock, 0.0)
            clock = max(clock, self._ends[turn])
            costs[stage] = costs[stage].plus(self._costs[turn]._replace(seconds=lasted))
        return costs
