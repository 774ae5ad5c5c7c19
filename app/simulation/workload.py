"""The packets that policies are tried on: the scenario's own, those of a storm, or a trace's.

A `Workload` is a recipe and not a store. The simulator draws its packets from the seed, whatever
the policy, so all policies that run on one workload meet the very same packets.
"""

import math
import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.errors import InputError
from m2msched.core.queueing.assumptions import formulas_hold
from m2msched.core.queueing.late import Paths
from m2msched.core.scenario import Scenario, Storm
from m2msched.core.simulator.judging import judge, least_packets
from m2msched.core.simulator.policies import OPTIMAL, ordered
from m2msched.core.simulator.runs import replay
from m2msched.core.simulator.timetable import BATCHES
from m2msched.results.plans import list_subcarriers
from m2msched.results.stored import Stored
from m2msched.simulation.experiment import Contender, Experiment
from m2msched.simulation.notes import TraceMismatch, drop_notes, sampling_notes
from m2msched.simulation.results import ReplayedTrace, TrafficKind
from m2msched.simulation.trial import MOST_LISTED_SITES, Trial, make_trial
from m2msched.storage.files import PathLike
from m2msched.text import limits
from m2msched.text.formatting import listed
from m2msched.text.notes import note
from m2msched.text.options import whole_number
from m2msched.text.problems import quoted, suggestion
from m2msched.text.progress import OnProgress
from m2msched.traces.options import ReadingOptions, check_reading
from m2msched.traces.trace import ScenarioTrace, read_trace

PACKETS = 1_000_000
"""How many packets a simulation counts by default."""
LONGEST_RUN = 30_000_000
"""Unless it is given its packets, a run grows to so many, to have a whole period in each batch."""
_NOTABLY_MORE = 2


def recorded_options(**options: object) -> dict[str, Any]:
    """Return options as JSON holds them. A schedule that was passed as an object is only named."""

    def plain(value: object) -> object:
        if isinstance(value, Stored):
            return f"<result of {value.command}>"
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if isinstance(value, np.ndarray):
            return value.tolist()
        return value

    return {name: plain(value) for name, value in options.items()}


@dataclass(frozen=True, eq=False)
class Workload:
    """Which packets to send, and how many."""

    packets: int
    seed: int
    storm: Storm | None = None
    trace: ScenarioTrace | None = None
    probe: bool = True
    """Whether to send extra packets of a class at the sites where it is rare."""
    may_grow: bool = False
    """Whether `packets` is only the default, so that a run may be made longer."""

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        *,
        packets: int | None,
        seed: int,
        storm: str | None,
        trace: PathLike | None,
        columns: Mapping[str, str] | None,
        reading: ReadingOptions,
        progress: OnProgress,
    ) -> "Workload":
        """Check these options of `simulate` or `compare`, and read the trace if there is one."""
        seed = whole_number("seed", seed, 0)
        check_reading(reading, has_trace=trace is not None)
        if trace is None:
            if columns:
                raise InputError("--column: it names a column of a trace. Give a trace too.")
            count = PACKETS if packets is None else packets
            count = whole_number("packets", count, 1, limits.PACKETS)
            named = None if storm is None else _storm_named(storm, scenario)
            return cls(count, seed, storm=named, may_grow=packets is None)
        if packets is not None:
            raise InputError(
                "--packets: a trace is replayed whole. Give either packets or a trace."
            )
        if storm is not None:
            raise InputError(
                "--storm: a trace is replayed as it is. Give either a storm or a trace."
            )
        progress("Reading the trace")
        recorded = read_trace(trace, scenario, columns, **reading)
        return cls(len(recorded), seed, trace=recorded)

    def kind(self, scenario: Scenario) -> TrafficKind:
        """Name the traffic. A timed class that has no devices leaves it Poisson."""
        if self.trace is not None:
            return "trace"
        if self.storm is not None:
            return "storm"
        return "periodic" if scenario.timed.any() else "poisson"

    def run(self, experiment: Experiment, contender: Contender, progress: OnProgress) -> Trial:
        """Send the packets through the network under one policy, and judge what became of them."""
        if self.trace is not None:
            trial, _ = self.replay(experiment, contender, progress)
            return trial

        packets = self._length(experiment)

        def show(done: int) -> None:
            progress(f"Simulating {contender.named.name}", done, packets)

        show(0)
        scenario = experiment.scenario
        statistics = judge(
            scenario,
            experiment.link_rates,
            contender.policy,
            packets,
            self.seed,
            show,
            storm=self.storm,
            probe=self.probe,
        )
        modelled = formulas_hold(scenario, storm=self.storm)
        return make_trial(experiment, contender, statistics, self.kind(scenario), modelled=modelled)

    def _length(self, experiment: Experiment) -> int:
        """Decide how many packets a run gets, and say first if it will send many more than asked.

        All policies must meet the same packets, so this is worked out for FCFS, which needs most.
        """
        scenario = experiment.scenario
        if self.storm is None and not scenario.timed.any():
            return self.packets
        fcfs = ordered((), scenario)

        def needed(batches: int) -> float:
            return least_packets(scenario, experiment.link_rates, fcfs, self.storm, batches)

        whole = needed(BATCHES)
        if whole <= self.packets or whole == math.inf:
            return self.packets
        packets = int(min(whole, LONGEST_RUN)) if self.may_grow else self.packets
        sent = max(packets, needed(batches=1))
        if sent > _NOTABLY_MORE * self.packets:
            what = "storm" if self.storm else "period"
            asked = "the usual" if self.may_grow else "the"
            note(
                f"--packets: a run holds whole {what}s, so this one sends about {sent:,.0f} "
                f"packets and not {asked} {self.packets:,}. Full intervals need {whole:,.0f}."
            )
        return packets

    def replay(
        self,
        experiment: Experiment,
        contender: Contender,
        progress: OnProgress,
        *,
        with_model: bool = False,
    ) -> tuple[Trial, Floats]:
        """Replay the trace under one policy. Returns the trial, and when each packet left.

        `with_model` adds the model's late shares beside the replay's, which takes a while.
        """
        assert self.trace is not None

        def show(done: int) -> None:
            progress(f"Replaying {contender.named.name}", done, self.packets)

        show(0)
        statistics, departures = replay(
            experiment.scenario,
            experiment.link_rates,
            contender.policy,
            self.trace.arrivals,
            self.seed,
            show,
        )
        model_late = _model_late(experiment, contender) if with_model else None
        trial = make_trial(
            experiment, contender, statistics, "trace", modelled=False, model_late=model_late
        )
        return trial, departures

    def summary(self, experiment: Experiment, trials: Sequence[Trial]) -> dict[str, Any]:
        """Return the keys of a result that do not belong to one policy."""
        scenario = experiment.scenario
        statistics = trials[0].statistics
        if self.trace is None:
            replayed = None
            notes = self._sample_notes(scenario, trials)
        else:
            replayed, notes = _describe_replay(self.trace, experiment, trials)
        return {
            "scenario": scenario,
            "seed": self.seed,
            "packets": int(statistics.classes.packets.sum()),
            "warm_up": statistics.uncounted,
            "subcarriers": list_subcarriers(scenario, experiment.subcarriers),
            "notes": [*notes, *drop_notes(scenario, trials), *experiment.notes],
            "traffic": self.kind(scenario),
            "storm": self.storm.name if self.storm else None,
            "repetitions": statistics.repetitions,
            "trace": replayed,
        }

    def _sample_notes(self, scenario: Scenario, trials: Sequence[Trial]) -> list[str]:
        """Say where the drawn packets were too few, and which storms they leave out."""
        notes = list(sampling_notes(trials, self.kind(scenario)))
        if scenario.storms and self.storm is None:
            options = listed(
                [f"--storm {shlex.quote(storm.name)}" for storm in scenario.storms], last="or"
            )
            notes.append(f"This is normal traffic, with no storm. Add {options} to judge one.")
        return notes


def _storm_named(name: str, scenario: Scenario) -> Storm:
    """Find the storm that `--storm` names."""
    storms = {storm.name: storm for storm in scenario.storms}
    if not storms:
        raise InputError("--storm: the scenario has no storm. Describe one in a [[storm]] table.")
    if not isinstance(name, str) or name not in storms:
        raise InputError(f"--storm: {quoted(name)} is unknown. {suggestion(str(name), [*storms])}")
    return storms[name]


def _model_late(experiment: Experiment, contender: Contender) -> Floats | None:
    """Return each class's late share by the formulas, for the scenario's rates over all sites.

    It is None for a policy that has no such formula, and where the sites are too many.
    """
    scenario = experiment.scenario
    if contender.orders is None or not contender.has_late_formula:
        return None
    if len(scenario.aggregators) > MOST_LISTED_SITES:
        return None
    paths = Paths.of(scenario, experiment.link_rates, contender.orders)
    by_site = np.nan_to_num(paths.latency().late.value)
    late_packets = (by_site * scenario.traffic).sum(axis=0)
    all_packets = np.where(scenario.totals > 0, scenario.totals, np.nan)
    return np.asarray(late_packets / all_packets).clip(0, 1)


def _describe_replay(
    trace: ScenarioTrace, experiment: Experiment, trials: Sequence[Trial]
) -> tuple[ReplayedTrace, list[str]]:
    """Return the result's `trace`, and the notes on how it differs from the scenario."""
    mismatch = TraceMismatch(experiment.scenario, experiment.link_rates, trace.arrivals)
    replayed: ReplayedTrace = {
        "path": str(trace.path),
        "sha256": trace.sha256,
        "packets": len(trace),
        "account": trace.account,
        "seconds": mismatch.seconds,
        "node": mismatch.name(mismatch.busiest),
        "load": mismatch.load(mismatch.busiest),
        "scenario_load": mismatch.scenario_load(mismatch.busiest),
    }
    notes = list(mismatch.notes(trials[0].outcome))
    schedules = experiment.schedules
    mixed = schedules and any(len(mix) > 1 for mix in (schedules.server, *schedules.mixes))
    if mixed and any(trial.outcome.policy == OPTIMAL for trial in trials):
        notes.append(
            "Under optimal the nodes draw their orders, so another --seed gives other figures."
        )
    return replayed, notes
