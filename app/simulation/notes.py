"""What a reader must know before trusting a run's numbers.

Drawn packets are a sample, which may be too small: see `sampling_notes`. A trace is exact, but it
may not be the traffic that its scenario describes and that the plan was made for: see
`TraceMismatch`. With either, full buffers may have dropped packets: see `drop_notes`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from m2msched.core.arrays import Flags, Floats
from m2msched.core.scenario import SERVER, Scenario
from m2msched.core.simulator.state import Arrivals
from m2msched.core.simulator.statistics import HOPELESS, RARE
from m2msched.core.simulator.tally import MOST_CELLS
from m2msched.core.simulator.timetable import BATCHES, FEWEST_BATCHES
from m2msched.core.verdict import MISSING_DEPLOYMENTS, allowed_late
from m2msched.simulation.results import PolicyOutcome, TrafficKind
from m2msched.simulation.trial import FEWEST_TELLING, Trial
from m2msched.text import limits
from m2msched.text.formatting import amount, byte_count, counted, duration, listed
from m2msched.text.problems import quoted
from m2msched.traces.dispersion import FEWEST_PACKETS, dispersion

_SPARE = 1.5
"""A run is advised to be this much longer than one that expects just enough rare packets."""
_MORE_FOR_PHASES = 10
"""So many times the packets give about three times the deployments, each three times as long."""
_RATIO = 1.25
"""A trace's figure differs from the scenario's if it is off by this ratio…"""
_DEVIATIONS = 4
"""…and by so many standard deviations, which is more than chance would explain."""
_FAR = 2
"""A replayed mean is far from the model's if it is off by this ratio."""
_MOST_CLAUSES = 4
_TIMINGS = {"bursty": "in bursts", "regular": "at regular times"}


def sampling_notes(trials: Sequence[Trial], traffic: TrafficKind) -> Iterator[str]:
    """Say where the drawn packets were too few. All the trials sent the same ones."""
    statistics = trials[0].statistics
    simulated = int(statistics.classes.packets.sum())
    if statistics.repetitions or traffic == "periodic":
        # Here `--packets` covers the uncounted ones too, so advice on it must.
        simulated += statistics.uncounted
    yield from _rare_classes(trials[0], simulated)
    yield from _short_run(trials, simulated)
    yield from _few_deployments(trials, simulated)
    yield from _formulas_stood_in(trials)
    yield from _bound_stood_in(trials)


def _rounded_up(count: float) -> str:
    """Write a count of packets, rounded up to two significant digits."""
    step = 10 ** max(len(str(int(count))) - 2, 0)
    return f"{math.ceil(count / step) * step:,}"


def _under(trials: Sequence[Trial], concerned: Sequence[Trial]) -> str:
    """Name the policies that a note is about, unless that is all of them."""
    if len(concerned) == len(trials):
        return ""
    return f" under {listed([trial.outcome.policy for trial in concerned])}"


def _rare_classes(trial: Trial, simulated: int) -> Iterator[str]:
    """Name each class whose packets are too few for an interval, and a run that has enough."""
    expected = trial.statistics.traffic.sum(axis=0)
    for index, (name, row) in enumerate(trial.outcome.classes.items()):
        if not row.rare or row.packets >= RARE:
            continue
        used = "the measured mean" if row.mean else "this policy's formula, or else that of fcfs"
        probes = ""
        if row.probes:
            probes = f"Its figures by site come from {counted(row.probes, 'probe')}. "
        needed = _SPARE * RARE * simulated / expected[index]
        yield (
            f"Class {quoted(name)} is too rare to judge by its own "
            f"{counted(row.packets, 'packet')}. {probes}The utility uses {used}. A run of "
            f"{_rounded_up(needed)} packets would give its mean an interval."
        )


def _short_run(trials: Sequence[Trial], simulated: int) -> Iterator[str]:
    """Say if the run was too short for its long backlogs or its periods, or had too many cells."""
    short = [trial for trial in trials if trial.statistics.shortfall.max() > 1]
    if short:
        factor = max(trial.statistics.shortfall.max() for trial in short)
        needed = simulated * factor
        names = list(short[0].outcome.classes)
        too_few = [each.statistics.too_few for each in short if each.statistics.too_few is not None]
        large = [quoted(names[index]) for index in np.flatnonzero(np.any(too_few, axis=0))]
        cause = f", such as those behind a packet of {listed(large, last='or')}" if large else ""
        unsure = ", and is unsure where it cannot" if factor > HOPELESS or large else ""
        if needed <= limits.PACKETS:
            advice = f"Simulate {_rounded_up(needed)} packets or more."
        else:
            advice = "No run of a practical length would do."
        yield (
            f"The run is too short{_under(trials, short)} to meet enough of the rare long "
            f"backlogs{cause}, so means may be low and intervals too narrow. The verdict allows "
            f"for that{unsure}. {advice}"
        )
    statistics = trials[0].statistics
    batches = len(statistics.deviations)
    if batches < BATCHES:
        no_limit = ", which is too few for an upper limit" if batches < FEWEST_BATCHES else ""
        yield (
            f"A period or a storm takes so many packets that the run holds only {batches}"
            f"{no_limit}. Simulate {_rounded_up(simulated * BATCHES / batches)} packets to get "
            f"{BATCHES}."
        )
    if statistics.traffic.size > MOST_CELLS:
        yield f"With over {MOST_CELLS:,} pairs of a site and a class, the sites get no intervals."


def _few_deployments(trials: Sequence[Trial], simulated: int) -> Iterator[str]:
    """Say if only the doubt about the periodic devices' phases leaves a class unsure."""
    for trial in trials:
        for site in (trial.outcome.worst_site or {}).values():
            if site is None or site["verdict"] != "unsure" or "deployments" not in site:
                continue
            shares = site["deployments"]
            if (shares["share"] or 0) < MISSING_DEPLOYMENTS < shares["high"]:
                yield (
                    "The run has seen too few draws of the periodic devices' phases, or too little "
                    "of each, to show that 19 deployments in 20 are on time. Simulate "
                    f"{_rounded_up(_MORE_FOR_PHASES * simulated)} packets or more."
                )
                return


def _bound_stood_in(trials: Sequence[Trial]) -> Iterator[str]:
    """Say at how many sites, and for which classes, the verdict rests on the bound."""
    helped = [trial for trial in trials if trial.sites.by_bound.any()]
    if helped:
        cells = np.any([trial.sites.by_bound for trial in helped], axis=0)
        yield (
            f"{_left_open(cells, trials, helped)} A bound that holds for any timing proves that "
            "the deadline is met there."
        )


def _left_open(cells: Flags, trials: Sequence[Trial], helped: Sequence[Trial]) -> str:
    """Say which sites and classes the packets could not judge."""
    sites = int(cells.any(axis=1).sum())
    classes = list(helped[0].outcome.classes)
    names = [quoted(classes[index]) for index in np.flatnonzero(cells.any(axis=0))]
    return (
        f"At {counted(sites, 'site')}, too few packets left the verdict "
        f"on {listed(names)} open{_under(trials, helped)}."
    )


def _formulas_stood_in(trials: Sequence[Trial]) -> Iterator[str]:
    """Say at how many sites, and for which classes, the figures are the formulas'."""
    helped = [trial for trial in trials if trial.sites.by_formula.any()]
    if not helped:
        return
    cells = np.any([trial.sites.by_formula for trial in helped], axis=0)
    yield (
        f"{_left_open(cells, trials, helped)} The queueing formulas hold for this traffic, and "
        "their figures stand in there."
    )


def drop_notes(scenario: Scenario, trials: Sequence[Trial]) -> Iterator[str]:
    """Say how many packets full buffers dropped, and what a mean can then no longer show."""
    dropped = np.array([trial.statistics.classes.dropped for trial in trials])
    if not dropped.any():
        return
    most = int(dropped.sum(axis=1).max())
    up_to = "up to " if len(trials) > 1 else ""
    note = (
        f"Full buffers dropped {up_to}{counted(most, 'packet')}. They count "
        "as late. The means and the utility are those of the packets that arrived."
    )
    judged_by_mean = np.isnan(allowed_late(scenario.classes))
    hidden = np.flatnonzero(judged_by_mean & dropped.any(axis=0))
    if len(hidden):
        names = [quoted(scenario.classes.names[index]) for index in hidden]
        note += (
            f" So a mean cannot show that the deadline of {listed(names)} is met. "
            "Give on_time to say how many may be late."
        )
    yield note


def _differs(seen: Floats, expected: Floats, variance: Floats) -> Flags:
    """Tell where a figure is off both by enough to matter and by more than chance."""
    matters = np.maximum(seen, expected) > _RATIO * np.minimum(seen, expected)
    significant = (seen - expected) ** 2 > _DEVIATIONS**2 * variance
    return np.asarray(matters & significant)


@dataclass(frozen=True, eq=False)
class TraceMismatch:
    """How a trace differs from its scenario's traffic: in load, rates, sizes and timing.

    A node is given by its index. The MAs come first, and the AS is last.
    """

    scenario: Scenario
    link_rates: Floats
    trace: Arrivals

    @cached_property
    def seconds(self) -> float:
        """The time from the first packet to the last, plus a mean gap: n instants fill n gaps."""
        gaps = np.count_nonzero(np.diff(self.trace.time))
        span = self.trace.time[-1] - self.trace.time[0]
        return float(span * (gaps + 1) / max(gaps, 1))

    @cached_property
    def _link_sizes(self) -> Floats:
        """The bytes that a node serves for each of the trace's packets, with every header."""
        return self.scenario.framing.cut(self.trace.size)[1]

    @cached_property
    def _bytes(self) -> Floats:
        """The trace's bytes at each node. All of them pass the AS."""
        entered = np.bincount(self.trace.entry, self._link_sizes, len(self.link_rates) + 1)
        return np.append(entered[:-1], entered.sum())

    @cached_property
    def _arrivals(self) -> Floats:
        """Nodes × classes: the scenario's packets a second."""
        return np.vstack([self.scenario.arrivals, self.scenario.totals])

    @cached_property
    def _rates(self) -> Floats:
        """The bytes a second that each node can serve."""
        return np.append(self.link_rates, self.scenario.server_rate)

    @cached_property
    def busiest(self) -> int:
        """The node that the trace loads most."""
        return int((self._bytes / self._rates).argmax())

    def name(self, node: int) -> str:
        """Return what a result calls the node."""
        return (*self.scenario.aggregators, SERVER)[node]

    def _place(self, node: int) -> str:
        """Return what a sentence calls the node."""
        return "the server" if node == len(self.link_rates) else quoted(self.name(node))

    def load(self, node: int) -> float | None:
        """Return the trace's load on a node, or None if all its packets come at one instant."""
        if not self.seconds:
            return None
        return float(self._bytes[node] / self._rates[node] / self.seconds)

    def scenario_load(self, node: int) -> float:
        """Return the load that the scenario's own traffic puts on a node."""
        return float(self.scenario.classes.offered(self._arrivals[node]) / self._rates[node])

    def notes(self, outcome: PolicyOutcome) -> Iterator[str]:
        """Say all that differs. `outcome` is that of any policy on the trace."""
        for name, row in outcome.classes.items():
            if not row.packets:
                yield (
                    f"The trace has no packet of class {quoted(name)}, so it gets no verdict and "
                    "the utility leaves it out."
                )
        yield from self._other_traffic()
        if len(self.trace.time) >= FEWEST_TELLING and (self.load(self.busiest) or 0) > 1:
            yield (
                f"The trace overloads {self._place(self.busiest)}: the backlog grows for as "
                "long as it lasts, so a longer recording would fare worse than this one."
            )
        apart = [
            f"{quoted(name)} takes {duration(row.mean)} against {duration(row.model_mean)}"
            for name, row in outcome.classes.items()
            if row.packets >= FEWEST_TELLING and row.mean and row.model_mean
            if not 1 / _FAR < row.mean / row.model_mean < _FAR
        ]
        if apart:
            yield f"Under {outcome.policy} the replay is far from the model: {listed(apart)}."

    def _other_traffic(self) -> Iterator[str]:
        """Join the first few differences into one note."""
        amounts = [*self._load_clauses(), *self._class_clauses()]
        clauses = [*amounts, *self._timing_clauses()]
        if not clauses:
            return
        shown = clauses[:_MOST_CLAUSES]
        if len(clauses) > len(shown):
            shown.append(f"and {len(clauses) - len(shown)} more")
        note = (
            f"The trace is not the scenario's traffic: {'; '.join(shown)}. The model's figures, "
            "the subcarriers and the optimal schedule are for the scenario's."
        )
        if amounts:
            note += " `init --from` writes a scenario with the trace's rates and sizes."
        yield note

    def _load_clauses(self) -> Iterator[str]:
        """Name the node whose load is furthest from the scenario's, if any is far."""
        if not self.seconds:
            return
        classes = self.scenario.classes
        expected = classes.offered(self._arrivals) * self.seconds
        # The bytes of a Poisson stream have the variance Σ size². Both sources give a figure for
        # that, and the larger one is the more cautious.
        stated = self._arrivals @ (2 * classes.half_square) * self.seconds
        seen = np.bincount(self.trace.entry, self._link_sizes**2, len(expected))
        seen[-1] = seen.sum()
        differs = _differs(self._bytes, expected, np.maximum(stated, seen))
        if differs.any():
            distance = abs(self._bytes - expected) / self._rates
            node = int(np.where(differs, distance, -1).argmax())
            yield (
                f"it offers a load of {self.load(node):.3g} at {self._place(node)}, where the "
                f"scenario says {self.scenario_load(node):.3g}"
            )

    def _class_clauses(self) -> Iterator[str]:
        """Name each class whose rate or mean size is not the scenario's."""
        classes = self.scenario.classes
        counts = np.bincount(self.trace.kind, minlength=len(classes)).astype(float)
        expected = self.scenario.totals * self.seconds
        rate_differs = _differs(counts, expected, variance=np.maximum(counts, expected))

        divisor = np.maximum(counts, 1)
        size = np.bincount(self.trace.kind, self.trace.size, len(classes)) / divisor
        size_variance = (classes.size * classes.cv) ** 2 / divisor
        size_differs = _differs(size, classes.size, size_variance)

        for index in np.flatnonzero(counts).tolist():
            name = quoted(classes.names[index])
            if rate_differs[index] and self.seconds:
                seen = amount(counts[index] / self.seconds)
                stated = amount(self.scenario.totals[index])
                yield f"{name} sends {seen} packets a second, not {stated}"
            if size_differs[index] and counts[index] >= FEWEST_TELLING:
                seen = byte_count(size[index])
                stated = byte_count(classes.size[index])
                yield f"the packets of {name} have {seen} on average, not {stated}"

    def _timing_clauses(self) -> Iterator[str]:
        """Name each class that is Poisson in the scenario, but bursty or regular in the trace."""
        classes = self.scenario.classes
        for index in np.flatnonzero(~classes.timed).tolist():
            times = self.trace.time[self.trace.kind == index] - self.trace.time[0]
            if not self.seconds:
                kind = "bursty" if len(times) >= FEWEST_PACKETS else "unknown"
            else:
                kind = dispersion(times, self.seconds).kind
            if kind in _TIMINGS:
                yield f"{quoted(classes.names[index])} comes {_TIMINGS[kind]}, not at random"
