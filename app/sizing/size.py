"""`size`: the fewest subcarriers, the slowest server or the most devices that are on time."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.core.verdict import allowed_late
from m2msched.policies.named_policy import PolicySource, resolve_policy
from m2msched.results.stored import RESULT_FILE, write_record
from m2msched.results.verdicts import SITES_FILE
from m2msched.scenarios.sources import ScenarioSource, load_scenario, scenario_files, source_name
from m2msched.scenarios.validity import check_stability
from m2msched.sizing.answer import conclude
from m2msched.sizing.choices import Sized
from m2msched.sizing.evaluation import Evaluator
from m2msched.sizing.questions import DeviceQuestion, Question, ServerQuestion, SubcarrierQuestion
from m2msched.sizing.result import Sizing, TraceFile
from m2msched.sizing.search import SizeSearch
from m2msched.storage.files import PathLike, write_csv
from m2msched.storage.outputs import writing
from m2msched.text import limits
from m2msched.text.notes import note
from m2msched.text.options import check_choice, whole_number
from m2msched.text.problems import quoted
from m2msched.text.progress import OnProgress, quiet
from m2msched.traces.options import ReadingOptions, check_reading, recorded_reading
from m2msched.traces.trace import read_trace

_QUESTIONS: dict[Sized, Callable[[Scenario], Question]] = {
    "subcarriers": SubcarrierQuestion,
    "server": ServerQuestion,
    "devices": DeviceQuestion,
}
_PACKETS_A_SITE = 640_000
_FEWEST_PACKETS = 16_000_000
_MOST_PACKETS = 160_000_000
"""By default the longest run has so many packets a site, within these two bounds."""


def size(
    scenario: ScenarioSource,
    for_: Sized | None = None,
    *,
    policy: PolicySource | None = None,
    trace: PathLike | None = None,
    columns: Mapping[str, str] | None = None,
    packets: int | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    progress: OnProgress = quiet,
    **reading: Unpack[ReadingOptions],
) -> Sizing:
    """Find what it takes for every class to meet its deadline at every site, also in every storm.

    Args:
        scenario: A `Scenario`, the path of one, or the name of a bundled one.
        for_: What to find: the fewest `subcarriers`, the slowest `server` or the most `devices`.
            The default is subcarriers, or the server where there is no spectrum.
        policy: A built-in policy's name, `FILE.py:NAME`, or your own scheduler. By default the
            fixed priority orders and EDF are tried, and the best is taken.
        trace: A recording, whose packets take the place of the scenario's traffic and storms.
        columns: Which of the trace's columns is the `time`, `class`, `aggregator` or `size`.
        packets: The length of the longest simulation that may be run. The default is 640,000 a
            site, from 16 to 160 million.
        seed: Fixes the simulated packets.
        out: A folder in which to write `result.json` and `sites.csv`.
        progress: Is called with the stage's name, and with how far it has come.
        **reading: How to read the trace: `keep` and `dates`, as on the command line.

    Returns:
        The answer with its policy and its evidence. If there is none, `found` is false and
        `answer` says why.

    Raises:
        InputError: A file or an option is wrong, or two options do not go together.
        InfeasibleError: A part of the network that is not being sized is overloaded.
    """
    network = load_scenario(scenario, feasible=False)
    where = source_name(scenario)
    if for_ is None:
        for_ = "server" if network.spectrum is None else "subcarriers"
    check_choice("for", for_, Sized)
    _check_options(network, where, for_, trace, columns, packets)
    check_reading(reading, has_trace=trace is not None)
    _check_the_rest_is_stable(network, where, for_)
    if packets is None and trace is None:
        wanted = _PACKETS_A_SITE * len(network.aggregators)
        packets = min(max(wanted, _FEWEST_PACKETS), _MOST_PACKETS)
    if packets is not None:
        packets = whole_number("packets", packets, 1, limits.PACKETS)
    seed = whole_number("seed", seed, 0)
    given = None if policy is None else resolve_policy(policy, network.classes.names)
    options: dict[str, Any] = {
        "for_": for_,
        "policy": given and given.name,
        "trace": None if trace is None else os.fspath(trace),
        "columns": dict(columns) if columns else None,
        **recorded_reading(reading),
        "packets": packets,
        "seed": seed,
    }
    code_file = given.code["file"] if given and given.code else None
    inputs = [*scenario_files(scenario), trace, code_file]
    with writing("size", out, [RESULT_FILE, SITES_FILE], inputs=inputs) as output:
        evaluator = Evaluator(network, trace=None, seed=seed, progress=progress)
        recorded = None
        if trace is not None:
            progress("Reading the trace")
            read = read_trace(trace, network, columns, **reading)
            evaluator.trace = read.arrivals
            recorded = TraceFile(
                path=os.fspath(trace), sha256=read.sha256, packets=len(read), account=read.account
            )
            if for_ == "subcarriers" and read.arrivals.entry.min() == len(network.aggregators):
                raise InputError(
                    f"{trace}: no packet passes an aggregator, so subcarriers change nothing. "
                    "Name its column by --column aggregator=NAME, or use --for server."
                )
        search = SizeSearch(_QUESTIONS[for_](network), evaluator, packets or 0)
        search.run(given)
        result, evaluation = conclude(for_, search, options, recorded)
        for remark in given.notes if given else ():
            note(remark)
        if output.folder is not None:
            if result.amount is not None:
                table = evaluation.worst.table(evaluation.candidate.subcarriers)
                write_csv(output.folder / SITES_FILE, *table)
            write_record(output.folder, result.to_dict())
    return result


def _check_options(
    network: Scenario, where: str, sized_for: Sized, trace: object, columns: object, packets: object
) -> None:
    """Refuse options that do not go together, or that ask for what nothing could show."""
    if sized_for == "subcarriers" and network.spectrum is None:
        raise InputError(
            f"{where}: has no [spectrum], so there are no subcarriers to size. "
            "Use --for server or --for devices."
        )
    if trace is None and columns:
        raise InputError("--column: it names the columns of a trace. Add --trace FILE.")
    strictest = (allowed_late(network.classes) == 0) & (network.totals > 0)
    if trace is None and strictest.any():
        raise InputError(
            f"{where}, class {quoted(network.classes.names[strictest.argmax()])}, on_time: no "
            "formula or simulation can show 100%. Ask for less, such as 99.9%, or size for "
            "recorded packets with --trace."
        )
    if trace is not None and packets is not None:
        raise InputError("--packets: a trace is replayed whole. Leave out --packets.")
    if trace is not None and sized_for == "devices":
        raise InputError(
            "--for devices: a trace does not say what more devices would send. "
            "Make a scenario of it with `init --from`, and size that."
        )


def _check_the_rest_is_stable(network: Scenario, where: str, sized_for: Sized) -> None:
    """Refuse a network that is overloaded even when what is being sized is ample."""
    if sized_for == "server":
        network = replace(network, server_rate=np.inf)
    elif sized_for == "devices":
        question = DeviceQuestion(network)
        network = question.scenario_at(question.ceiling)
    elif network.spectrum is not None:
        spectrum = replace(network.spectrum, subcarriers=limits.SUBCARRIERS)
        network = replace(network, spectrum=spectrum)
    check_stability(network, where, as_written=True)
