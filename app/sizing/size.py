"""`size`: the fewest subcarriers, the slowest server or the most devices that are on time."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from m2msched.core.errors import InfeasibleError, InputError
from m2msched.core.scenario import Scenario
from m2msched.core.verdict import allowed_late
from m2msched.policies.named_policy import PolicySource, resolve_policy
from m2msched.results.stored import RESULT_FILE, read_record, write_record
from m2msched.results.verdicts import SITES_FILE
from m2msched.scenarios.document import scenario_from_document
from m2msched.scenarios.sources import ScenarioSource, load_scenario, scenario_files, source_name
from m2msched.scenarios.validity import check_stability, overdue_links
from m2msched.sizing.answer import conclude
from m2msched.sizing.choices import Sized, share_in_words
from m2msched.sizing.effort import Effort
from m2msched.sizing.questions import (
    DeviceQuestion,
    Question,
    ServerQuestion,
    SubcarrierQuestion,
    with_headroom,
)
from m2msched.sizing.result import Sizing, TraceFile
from m2msched.sizing.sampling import Sampler
from m2msched.sizing.search import SizeSearch
from m2msched.sizing.theory import Theory
from m2msched.storage.files import PathLike, write_csv
from m2msched.storage.outputs import writing
from m2msched.text import limits
from m2msched.text.options import check_choice, is_number, seconds, whole_number
from m2msched.text.problems import quoted
from m2msched.text.progress import OnProgress, quiet
from m2msched.text.units import split_number
from m2msched.traces.options import ReadingOptions, check_reading, recorded_reading
from m2msched.traces.trace import read_trace

_QUESTIONS: dict[Sized, Callable[[Scenario, float], Question]] = {
    "subcarriers": SubcarrierQuestion,
    "server": ServerQuestion,
    "devices": DeviceQuestion,
}
_PACKETS = 6_000_000
_PACKETS_A_SITE = 20_000
_MOST_PACKETS = 20_000_000
"""The longest run by default: the first, or the second for each site, but not over the third.

That keeps a default search to a few minutes, on any network."""
_MOST_HEADROOM = 100.0


def size(
    scenario: ScenarioSource,
    for_: Sized | None = None,
    *,
    policy: PolicySource | None = None,
    trace: PathLike | None = None,
    columns: Mapping[str, str] | None = None,
    packets: int | None = None,
    headroom: float | str | None = None,
    time_limit: float | str | None = None,
    as_given: bool = False,
    seed: int = 0,
    out: PathLike | None = None,
    progress: OnProgress = quiet,
    **reading: Unpack[ReadingOptions],
) -> Sizing:
    """Find what it takes for every class to meet its deadline at every site, also in every storm.

    A bound gives a safe size at once, and simulations then tighten it. Ctrl-C ends the search as a
    `time_limit` does, with the best size that has been shown.

    Args:
        scenario: A `Scenario`, the path of one, or the name of a bundled one.
        for_: What to find: the fewest `subcarriers`, the slowest `server` or the most `devices`.
            The default is subcarriers, or the server where there is no spectrum.
        policy: A built-in policy's name, `FILE.py:NAME`, or your own scheduler. By default the
            fixed priority orders and EDF are tried, and the best is taken.
        trace: A recording, whose packets take the place of the scenario's traffic and storms.
        columns: Which of the trace's columns is the `time`, `class`, `aggregator` or `size`.
        packets: The length of the longest simulation that may be run. The search sends up to 12
            times as many in all. The default is 6 million, and more for over 300 sites.
        headroom: How much more traffic to size for, as 0.2 or "20%".
        time_limit: The seconds after which to stop, or a text such as "2 min". The search for the
            first safe size is always finished.
        as_given: `scenario` is a result of `size`. Take the network that it was given, and not the
            one that it sized.
        seed: Fixes the simulated packets.
        out: A folder in which to write `result.json` and `sites.csv`.
        progress: Is called with the stage's name, and with how far it has come.
        **reading: How to read the trace: `keep` and `dates`, as on the command line.

    Returns:
        The answer with its policy and its evidence. If there is none, `found` is false and
        `answer` says why.

    Raises:
        InputError: A file or an option is wrong, or two options do not go together.
        InfeasibleError: A part of the network that is not being sized is overloaded, or a
            link's delay alone is past a deadline.
    """
    network = _as_given(scenario) if as_given else load_scenario(scenario, feasible=False)
    where = source_name(scenario)
    if for_ is None:
        for_ = "server" if network.spectrum is None else "subcarriers"
    check_choice("for", for_, Sized)
    _check_options(network, where, for_, trace, columns, packets)
    check_reading(reading, has_trace=trace is not None)
    if overdue := overdue_links(network):
        raise InfeasibleError(f"{where}: {overdue}")
    more_traffic = _headroom(headroom, trace)
    _check_the_rest_is_stable(with_headroom(network, more_traffic), where, for_, more_traffic)
    if packets is None and trace is None:
        wanted = _PACKETS_A_SITE * len(network.aggregators)
        packets = min(max(wanted, _PACKETS), _MOST_PACKETS)
    if packets is not None:
        packets = whole_number("packets", packets, 1, limits.PACKETS)
    seed = whole_number("seed", seed, 0)
    limit = None if time_limit is None else seconds("time_limit", time_limit)
    given = None if policy is None else resolve_policy(policy, network.classes.names)
    options: dict[str, Any] = {
        "for_": for_,
        "policy": given and given.name,
        "trace": None if trace is None else os.fspath(trace),
        "columns": dict(columns) if columns else None,
        **recorded_reading(reading),
        "packets": packets,
        "headroom": more_traffic or None,
        "time_limit": limit,
        "seed": seed,
    }
    code_file = given.code["file"] if given and given.code else None
    inputs = [*scenario_files(scenario), trace, code_file]
    with writing("size", out, [RESULT_FILE, SITES_FILE], inputs=inputs) as output:
        effort = Effort(packets or 0, limit, progress)
        theory = Theory(network, trace=None, seed=seed)
        recorded = None
        if trace is not None:
            progress("Reading the trace")
            read = read_trace(trace, network, columns, **reading)
            theory.trace = read.arrivals
            recorded = TraceFile(
                path=os.fspath(trace), sha256=read.sha256, packets=len(read), account=read.account
            )
            if for_ == "subcarriers" and read.arrivals.entry.min() == len(network.aggregators):
                raise InputError(
                    f"{trace}: no packet passes an aggregator, so subcarriers change nothing. "
                    "Name its column by --column aggregator=NAME, or use --for server."
                )
        question = _QUESTIONS[for_](network, more_traffic)
        search = SizeSearch(for_, question, theory, Sampler(theory, effort, seed), effort, given)
        search.run()
        result, evaluation = conclude(search, options, recorded)
        result.caveats.extend(given.notes if given else ())
        if output.folder is not None:
            if result.amount is not None:
                table = evaluation.worst.table(evaluation.candidate.subcarriers)
                write_csv(output.folder / SITES_FILE, *table)
            write_record(output.folder, result.to_dict())
    return result


def _as_given(source: ScenarioSource) -> Scenario:
    """Read the scenario that a stored result of `size` started from."""
    if isinstance(source, Scenario):
        raise InputError("--as-given: it takes a stored result of size. Give its folder or file.")
    document = read_record(source, ["size"]).get("given_scenario")
    if document is None:
        raise InputError(
            f"{source}: made by a release that kept only the network as sized. "
            "Give the scenario's own file, and leave out --as-given."
        )
    return scenario_from_document(document, os.fspath(source))


def _headroom(given: float | str | None, trace: object) -> float:
    """Read `--headroom` as a share."""
    if given is None:
        return 0.0
    share: object = given
    most = 1.0  # A bare 20 is far more likely to be 20% than 2,000%.
    if isinstance(given, str):
        with suppress(InputError):
            number, unit = split_number(given)
            if unit == "%":
                share = number / 100
                most = _MOST_HEADROOM
            elif not unit:
                share = number
    if not isinstance(share, int | float) or not is_number(share, 0, most):
        raise InputError(
            f"--headroom: {quoted(given)} will not do. Give a share such as 20% or 0.2. "
            "Write one over 100% with its sign, up to 10,000%."
        )
    if share and trace is not None:
        raise InputError(
            "--headroom: a trace does not say what more traffic would be like. "
            "Make a scenario of it with `init --from`, and size that."
        )
    return float(share)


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


def _check_the_rest_is_stable(
    network: Scenario, where: str, sized_for: Sized, headroom: float
) -> None:
    """Refuse a network that is overloaded even when what is being sized is ample."""
    if headroom:
        where += f" with {share_in_words(headroom)} more traffic"
    if sized_for == "server":
        network = replace(network, server_rate=np.inf)
    elif sized_for == "devices":
        question = DeviceQuestion(network)
        network = question.scenario_at(question.ceiling)
    elif network.spectrum is not None:
        spectrum = replace(network.spectrum, subcarriers=limits.SUBCARRIERS)
        network = replace(network, spectrum=spectrum)
    check_stability(network, where, as_written=not headroom)
