"""The packets that policies are tried on: the scenario's own, those of a storm, or a trace's."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.errors import InputError
from m2msched.core.queueing.late import Paths
from m2msched.core.scenario import Scenario, Storm
from m2msched.core.simulator.runs import measure, replay
from m2msched.results.plans import list_subcarriers
from m2msched.simulation import caveats
from m2msched.simulation.experiment import PACKETS, Contender, Experiment
from m2msched.simulation.mismatch import Mismatch
from m2msched.simulation.results import ReplayedTrace, TrafficKind
from m2msched.simulation.trial import MOST_LISTED_SITES, Trial, trial
from m2msched.storage.files import PathLike
from m2msched.text import limits
from m2msched.text.formatting import listed
from m2msched.text.options import whole_number
from m2msched.text.problems import quoted, suggestion
from m2msched.text.progress import OnProgress
from m2msched.traces.trace import ScenarioTrace, read_trace


def _storm_named(name: str, scenario: Scenario) -> Storm:
    storms = {storm.name: storm for storm in scenario.storms}
    if not storms:
        raise InputError("--storm: the scenario has no storm. Describe one in a [[storm]] table.")
    if not isinstance(name, str) or name not in storms:
        raise InputError(f"--storm: {quoted(name)} is unknown. {suggestion(str(name), [*storms])}")
    return storms[name]


def _model_late(experiment: Experiment, contender: Contender) -> Floats | None:
    scenario = experiment.scenario
    if contender.orders is None or not contender.has_late_formula:
        return None
    if len(scenario.aggregators) > MOST_LISTED_SITES:
        return None
    late = Paths.of(scenario, experiment.link_rates, contender.orders).latency().late.value
    weighted = (np.nan_to_num(late) * scenario.traffic).sum(axis=0)
    return np.asarray(weighted / np.where(scenario.totals > 0, scenario.totals, np.nan)).clip(0, 1)


@dataclass(frozen=True, eq=False)
class Workload:
    packets: int
    seed: int
    storm: Storm | None = None
    trace: ScenarioTrace | None = None
    probe: bool = True

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        packets: int | None,
        seed: int,
        storm: str | None,
        trace: PathLike | None,
        columns: Mapping[str, str] | None,
        progress: OnProgress,
    ) -> "Workload":
        """Check a command's options, and read its trace."""
        seed = whole_number("seed", seed, 0)
        if trace is None:
            if columns:
                raise InputError("--column: it names a column of a trace. Give a trace too.")
            count = PACKETS if packets is None else packets
            count = whole_number("packets", count, 1, limits.PACKETS)
            return cls(count, seed, None if storm is None else _storm_named(storm, scenario))
        if packets is not None:
            raise InputError(
                "--packets: a trace is replayed whole. Give either packets or a trace."
            )
        if storm is not None:
            raise InputError(
                "--storm: a trace is replayed as it is. Give either a storm or a trace."
            )
        progress("Reading the trace")
        recorded = read_trace(trace, scenario, columns)
        return cls(len(recorded), seed, trace=recorded)

    def kind(self, scenario: Scenario) -> TrafficKind:
        if self.trace is not None:
            return "trace"
        return "storm" if self.storm else "periodic" if scenario.classes.timed.any() else "poisson"

    def run(
        self,
        experiment: Experiment,
        contender: Contender,
        progress: OnProgress,
        alone: bool = False,
    ) -> tuple[Trial, Floats | None]:
        """One policy's trial and, for a trace, when each packet left.

        A replay of one policy `alone` also gets the model's late shares, which take a while.
        """
        scenario, rates, policy = experiment.scenario, experiment.link_rates, contender.policy
        stage = f"{'Simulating' if self.trace is None else 'Replaying'} {contender.named.name}"

        def show(done: int) -> None:
            progress(stage, done, self.packets)

        show(0)
        if self.trace is None:
            options: dict[str, Any] = {"storm": self.storm, "probe": self.probe}
            statistics = measure(scenario, rates, policy, self.packets, self.seed, show, **options)
            return trial(experiment, contender, statistics, self.kind(scenario)), None
        statistics, left = replay(scenario, rates, policy, self.trace.arrivals, self.seed, show)
        model_late = _model_late(experiment, contender) if alone else None
        return trial(experiment, contender, statistics, "trace", model_late), left

    def _replayed(
        self, trace: ScenarioTrace, experiment: Experiment, trials: Sequence[Trial]
    ) -> tuple[ReplayedTrace, list[str]]:
        mismatch = Mismatch(experiment.scenario, experiment.link_rates, trace.arrivals)
        record: ReplayedTrace = {
            "path": str(trace.path),
            "sha256": trace.sha256,
            "packets": len(trace),
            "seconds": mismatch.seconds,
            "node": mismatch.name(mismatch.busiest),
            "load": mismatch.load(mismatch.busiest),
            "scenario_load": mismatch.scenario_load(mismatch.busiest),
        }
        notes = list(mismatch.notes(trials[0].outcome))
        schedules = experiment.schedules
        mixed = schedules and any(len(mix) > 1 for mix in (schedules.server, *schedules.mixes))
        if mixed and any(each.outcome.policy == "optimal" for each in trials):
            notes.append(
                "Under optimal the nodes draw their orders, so another --seed gives other figures."
            )
        return record, notes

    def _sampled(self, scenario: Scenario, trials: Sequence[Trial]) -> Iterator[str]:
        yield from caveats.sampling(scenario, trials)
        if scenario.storms and self.storm is None:
            names = listed([f"--storm {storm.name}" for storm in scenario.storms], last="or")
            yield f"This is normal traffic, with no storm. Add {names} to judge one."

    def summary(self, experiment: Experiment, trials: Sequence[Trial]) -> dict[str, Any]:
        """The keys of a result that do not belong to one policy."""
        scenario, statistics = experiment.scenario, trials[0].statistics
        if self.trace is None:
            record, notes = None, list(self._sampled(scenario, trials))
        else:
            record, notes = self._replayed(self.trace, experiment, trials)
        return {
            "scenario": scenario,
            "seed": self.seed,
            "packets": int(statistics.classes.packets.sum()),
            "warm_up": statistics.uncounted,
            "subcarriers": list_subcarriers(scenario, experiment.subcarriers),
            "notes": [*notes, *caveats.dropping(scenario, trials), *experiment.notes],
            "traffic": self.kind(scenario),
            "storm": self.storm and self.storm.name,
            "repetitions": statistics.repetitions,
            "trace": record,
        }
