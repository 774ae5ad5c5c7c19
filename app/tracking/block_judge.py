"""The verdict on a network in each block, by the same rule and formulas as `solve`'s."""

from typing import NamedTuple

import numpy as np

from m2msched.core import verdict as rule
from m2msched.core.scenario import Classes, Scenario
from m2msched.core.schedule import Plan
from m2msched.core.verdict import Concern, VerdictCodes
from m2msched.results.plans import judge_plan
from m2msched.results.verdicts import Verdict, WorstSite, in_words


class _PlannedBlock(NamedTuple):
    """A block with the plan that was in force. They are numbered from 1."""

    number: int
    scenario: Scenario
    plan: Plan


class BlockJudge:
    """Judges the blocks one by one, and keeps only each class's worst.

    Late shares cost far more than means. So in each block they are worked out only for the classes
    that are judged by them, and in full only at the end, for the worst blocks.
    """

    def __init__(self, classes: Classes) -> None:
        self._classes = classes
        self._judged_by_late = ~np.isnan(rule.allowed_late(classes))
        self._count = 0
        self._codes = np.full(len(classes), rule.IDLE, np.int8)
        """Each class's worst verdict so far, overloaded blocks included."""
        unknown = np.full(len(classes), -1.0)
        self._concern = Concern(self._codes.copy(), unknown, unknown)
        self._worst: dict[str, _PlannedBlock] = {}

    def add(self, block: Scenario, plan: Plan | None) -> dict[str, Verdict | None]:
        """Judge the next block. With no `plan` that is stable, each class with traffic misses."""
        self._count += 1
        if plan is None:
            codes = np.where(block.totals > 0, rule.MISSED, rule.IDLE).astype(np.int8)
        else:
            codes = self._judge(_PlannedBlock(self._count, block, plan))
        self._codes = np.maximum(self._codes, codes)
        return self._by_class(codes)

    def verdict(self) -> dict[str, Verdict | None]:
        """Each class's worst verdict in any block."""
        return self._by_class(self._codes)

    def worst_block(self) -> dict[str, int | None]:
        """The number of each class's worst stable block, or None if it had traffic in none."""
        numbers = {name: block.number for name, block in self._worst.items()}
        return {name: numbers.get(name) for name in self._classes.names}

    def worst_site(self) -> dict[str, WorstSite | None]:
        """Each class at its worst site in its `worst_block`."""
        blocks = {block.number: block for block in self._worst.values()}
        judgements = {n: judge_plan(block.scenario, block.plan) for n, block in blocks.items()}
        return {
            name: None if number is None else judgements[number].worst_site[name]
            for name, number in self.worst_block().items()
        }

    def _judge(self, block: _PlannedBlock) -> VerdictCodes:
        figures = judge_plan(block.scenario, block.plan, late_for=self._judged_by_late).figures
        now = Concern.of(self._classes, figures).worst_of(axis=0)
        both = Concern.stack([self._concern, now])
        is_new_worst = (both.worst(axis=0) == 1) & (now.verdict != rule.IDLE)
        for index in np.flatnonzero(is_new_worst):
            self._worst[self._classes.names[index]] = block
        self._concern = both.worst_of(axis=0)
        return now.verdict

    def _by_class(self, codes: VerdictCodes) -> dict[str, Verdict | None]:
        return dict(zip(self._classes.names, in_words(codes), strict=True))
