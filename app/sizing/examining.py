"""The tests that a trial may be put to, from a quick look to the one that an answer must pass."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from m2msched.core import verdict
from m2msched.core.arrays import Flags, Floats
from m2msched.core.scenario import Storm
from m2msched.core.verdict import MET, MISSED, UNSURE
from m2msched.policies.named_policy import NamedPolicy
from m2msched.sizing.evidence import Evaluator
from m2msched.sizing.findings import Candidate, ConditionLatency, Evaluation, chosen

CONFIDENCE = 0.99
"""A search looks several times, so each look must be surer than the 95% of one simulation."""
_GLANCE, _LOOKS = 1 / 128, (1 / 16, 1 / 4, 1)
"""The lengths of runs, as shares of the longest."""
_FEWEST_PACKETS = 2000
_MOST_FOR_A_CHECK = 4_000_000
"""The formulas err only at the server, which all sites share. So their check need not grow."""
_TRIALS_FOR_NONE = -math.log(1 - CONFIDENCE)
"""If none of n independent packets is late, the late share is at most this over n."""


@dataclass(frozen=True, eq=False)
class PolicyTests:
    """Its public methods are `CandidateTest`s of one policy."""

    evidence: Evaluator
    policy: NamedPolicy
    packets: int
    """Of the longest run."""
    brief: bool = False
    """Whether to do without the longest run."""

    def by_formulas(self, trial: Candidate, asked: Flags | None) -> Evaluation:
        """Met by the formulas, whether or not they hold."""
        return self._met(trial, [self.evidence.predicted(self.policy, trial)])

    def hopeful(self, trial: Candidate, asked: Flags | None) -> Evaluation:
        """Not ruled out by the formulas, nor unlikely after a short run."""
        each = [
            self._formulas(trial, storm) or self._run(trial, storm, _GLANCE, fresh=False)
            for storm in self.evidence.storms
        ]
        hopes = np.array([self._hope(finding) for finding in each])
        return Evaluation(trial, each, np.asarray(~self._past_limit(hopes).any(axis=(0, 2))))

    def shown(self, trial: Candidate, asked: Flags | None) -> Evaluation:
        """Met by the formulas, or on fresh packets. Runs grow for as long as that may yet be."""
        storms = self.evidence.storms
        formulas = [self._formulas(trial, storm) for storm in storms]
        each = [f or self._run(trial, s, _LOOKS[0]) for f, s in zip(formulas, storms, strict=True)]
        runs = [None if f else finding for f, finding in zip(formulas, each, strict=True)]
        looks = _LOOKS[:-1] if self.brief else _LOOKS
        for last, look in pairwise((0, *looks) if self.evidence.trace is None else ()):
            doubtful = self._doubtful(each, runs, formulas, last / looks[-1], asked)
            for index in np.flatnonzero(doubtful).tolist():
                if last or runs[index] is None:
                    runs[index] = run = self._run(trial, storms[index], look)
                    each[index] = self._joined(formulas[index], run)
        return self._met(trial, each)

    def checked(self, findings: Evaluation) -> Evaluation:
        """Evaluation that have passed, in full, with fresh packets where they had only formulas."""
        trial, (normal, *stormy) = findings.trial, findings.each
        if self.evidence.formulas_hold(self.policy, None):
            formulas = self.evidence.predicted(self.policy, trial, whole=True)
            if normal.packets:
                measured = self._codes(formulas) != MET
                figures = chosen(measured, normal.figures, formulas.figures)
                normal = normal._replace(figures=figures)
            else:
                # Among many sites and classes, some would seem to fail by chance alone.
                confidence = 1 - (1 - CONFIDENCE) / formulas.figures.traffic.size
                length = min(_LOOKS[0], _MOST_FOR_A_CHECK / self.packets)
                normal = self._joined(formulas, self._run(trial, None, length, confidence))
        return self._met(trial, [normal, *stormy])

    def _formulas(self, trial: Candidate, storm: Storm | None) -> ConditionLatency | None:
        hold = self.evidence.formulas_hold(self.policy, storm)
        return self.evidence.predicted(self.policy, trial) if hold else None

    def _run(
        self,
        trial: Candidate,
        storm: Storm | None,
        length: float,
        confidence: float = CONFIDENCE,
        fresh: bool = True,
    ) -> ConditionLatency:
        packets = max(int(self.packets * length), min(self.packets, _FEWEST_PACKETS))
        return self.evidence.simulated(self.policy, trial, storm, packets, confidence, fresh)

    def _codes(self, finding: ConditionLatency) -> Floats:
        return verdict.site_verdicts(self.evidence.scenario.classes, finding.figures).astype(float)

    def _met(self, trial: Candidate, each: list[ConditionLatency]) -> Evaluation:
        return Evaluation(trial, each, np.max(list(map(self._codes, each)), axis=(0, 2)) <= MET)

    def _joined(self, formulas: ConditionLatency | None, run: ConditionLatency) -> ConditionLatency:
        """Packets settle what the formulas leave open, and overrule them where they show a miss."""
        if formulas is None:
            return run
        before, now = self._codes(formulas), self._codes(run)
        measured = ((before == UNSURE) & (now == MET)) | ((before != MISSED) & (now == MISSED))
        basis = (run if measured.any() else formulas).basis
        return ConditionLatency(
            None, basis, run.packets, chosen(measured, run.figures, formulas.figures)
        )

    def _hope(self, finding: ConditionLatency) -> Floats:
        """The least that each judged figure is likely to be. It is NaN where nothing is known."""
        value, low, _ = verdict.judged(self.evidence.scenario.classes, finding.figures)
        hope = low if finding.basis != "simulation" else (value + low) / 2
        return np.where(finding.figures.traffic > 0, hope, 0)

    def _past_limit(self, figure: Floats) -> Flags:
        return figure > verdict.limits(self.evidence.scenario.classes)

    def _doubtful(
        self,
        each: list[ConditionLatency],
        runs: list[ConditionLatency | None],
        formulas: list[ConditionLatency | None],
        length: float,
        asked: Flags | None,
    ) -> Flags:
        """The conditions in which a longer run could still get a site that is `asked` to pass.

        `length` is that of the last runs, as a share of the longest; 0 before the first look.
        """
        classes = self.evidence.scenario.classes
        codes = np.array(list(map(self._codes, each)))
        lost = codes == MISSED
        for index, (run, formula) in enumerate(zip(runs, formulas, strict=True)):
            if run is None or not length:
                continue
            value, _, high = verdict.judged(classes, run.figures)
            hope = (
                self._hope(run)
                if formula is None
                else np.fmax(self._hope(run), self._hope(formula))
            )
            # An interval narrows as the root of the run's length. While no packet is late it
            # narrows as the length itself, or faster: a short run overrates how packets clump.
            unclumped = _TRIALS_FOR_NONE / np.maximum(run.figures.traffic, 1)
            if_none = length * np.fmin(high, unclumped)
            width = np.where(value > 0, (high - value) * length**0.5, if_none)
            lost[index] |= (codes[index] == UNSURE) & self._past_limit(hope + np.nan_to_num(width))
        alive = ~lost.any(axis=(0, 2))
        alive = alive & (alive.all() if asked is None else asked)
        return np.asarray((codes[:, alive] == UNSURE).any(axis=(1, 2)))
