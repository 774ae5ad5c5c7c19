"""The verdict on a network that was followed through many blocks."""

from collections.abc import Sequence

import numpy as np

from m2msched.core import verdict as rule
from m2msched.core.scenario import Scenario
from m2msched.reporting.layout import Bar, Cell, Table, Tag, Tone
from m2msched.reporting.sections.deadlines import IDLE
from m2msched.text.formatting import duration, percent
from m2msched.tracking.result import Block


class BlockVerdicts:
    """A block holds each class's mean over all sites, and that is what is set against deadlines.

    It is the whole verdict only for one site, with no `on_time`, where the formulas hold.
    """

    def __init__(self, scenario: Scenario, blocks: Sequence[Block]) -> None:
        classes, self._count = scenario.classes, len(blocks)
        means = [
            [b.latency.get(name) or 0.0 for name in classes.names] for b in blocks if b.latency
        ]
        latency = np.array(means).reshape(-1, len(classes))
        self._classes, self._stable = classes, len(latency)
        self._within = latency <= rule.deadlines(classes)
        self._active = (scenario.totals > 0) | latency.any(axis=0)
        self._alone = len(scenario.aggregators) == 1
        averaged = np.isnan(rule.allowed_late(classes)).all()
        self._modelled = scenario.poisson and scenario.lossless
        self._decisive = self._alone and averaged and self._modelled

    def headline(self) -> Tag:
        met, stable, count = int(self._within.all(axis=1).sum()), self._stable, self._count
        if not stable:
            return Tag("The network is overloaded in every block, so deadlines are missed.", "bad")
        if not self._modelled:
            text = "Every class is unsure: the formulas that judge the blocks do not hold here."
            overloaded = f" The network is overloaded in {percent(1 - stable / count)} of them."
            return Tag(text, "doubt") if stable == count else Tag(text + overloaded, "bad")
        over = "" if self._alone else " over all sites"
        claim = f"Every class meets its deadline on average{over}"
        if met == count:
            unsure = " That leaves single sites and late packets unjudged." * (not self._decisive)
            return Tag(f"{claim}, in every block.{unsure}", self._best_tone)
        kept = f"The network keeps up with its traffic in {percent(stable / count)} of the blocks."
        when = "all of those" if met == stable else f"{percent(met / count)} of all blocks"
        return Tag(f"{kept} {claim} in {when}.", "doubt" if stable == count else "bad")

    def table(self) -> Table:
        note = "A block counts as on time where the class's average delay is within the deadline."
        if not self._decisive:
            note += " The verdict of solve or simulate goes site by site, and counts late packets."
        header = "Class", "On average", "Deadline", "Blocks on time"
        return Table("Deadlines", header, list(map(self._row, range(len(self._classes)))), 2, note)

    @property
    def _best_tone(self) -> Tone:
        return "good" if self._decisive else "plain"

    def _row(self, index: int) -> list[Cell]:
        name, deadline = self._classes.names[index], duration(rule.deadlines(self._classes)[index])
        if not self._active[index]:
            return [name, IDLE, deadline, "–"]
        met, tag = int(self._within[:, index].sum()), Tag("Met in every block", self._best_tone)
        if met < self._count:
            tag = Tag("Missed at times", "doubt") if met else Tag("Missed", "bad")
        if 0 < met == self._stable < self._count:
            tag = Tag("Met unless overloaded", "doubt")
        if not self._modelled and self._stable:
            tag = Tag("Unsure", "doubt")
        return [name, tag, deadline, Bar(percent(met / self._count), met / self._count)]
