"""`lookup`: the paper's look-up table, and `lookup.json`, which holds data alone.

The table is made by solving the scenario at many random points around its own conditions, and
keeping the distinct plans. The points are not kept: `core.lookup` picks a plan by scoring it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, ClassVar

import numpy as np
from typing_extensions import TypedDict

from m2msched.core.arrays import Floats
from m2msched.core.conditions import Conditions
from m2msched.core.errors import InfeasibleError, InputError
from m2msched.core.lookup import Preset, Presets
from m2msched.core.scenario import Scenario
from m2msched.core.solvers import exact
from m2msched.results.plans import ListedShare, check_preemption, list_mix, read_mix
from m2msched.results.stored import Shape, Stored, read_record, write_record
from m2msched.scenarios.document import fingerprint, scenario_from_document
from m2msched.scenarios.sources import ScenarioSource, load_scenario, scenario_files, source_name
from m2msched.solving.limits import check_solve_fits
from m2msched.storage.bounds import Count, NotEmpty
from m2msched.storage.files import PathLike, file_in
from m2msched.storage.outputs import writing
from m2msched.text.options import is_whole, number, whole_number
from m2msched.text.progress import OnProgress, quiet

LOOKUP_FILE = "lookup.json"

_MOST_POINTS = 1_000_000


class TableEntry(TypedDict):
    """A plan: the subcarriers in the MAs' order, the server's mix, and the mix of all MAs."""

    subcarriers: list[Count] | None
    server: NotEmpty[list[ListedShare]]
    aggregators: NotEmpty[list[ListedShare]]


@dataclass(frozen=True, eq=False)
class LookupTable(Stored):
    """The distinct optimal plans over a range of conditions."""

    command: ClassVar[str] = "lookup"

    scenario: Scenario = field(repr=False)
    options: dict[str, Any] = field(repr=False)
    outages: Count
    """The points at which no plan was stable."""
    entries: Annotated[list[dict[str, Any]], Shape(NotEmpty[list[TableEntry]])] = field(repr=False)
    """The plans, as [{subcarriers, server, aggregators}]."""


def lookup(
    scenario: ScenarioSource,
    *,
    traffic: Sequence[float] = (0.9, 1.1),
    gain: Sequence[float] = (0.25, 4.0),
    points: int = 1000,
    seed: int = 0,
    out: PathLike | None = None,
    progress: OnProgress = quiet,
) -> LookupTable:
    """Solve a scenario at many `points`, for `track` to answer from.

    At each point, every class's traffic and every MA's gain is the scenario's times a random
    factor of its own.

    Args:
        scenario: The network, in any form that `load_scenario` takes.
        traffic: The least and the greatest factor on a class's traffic.
        gain: The least and the greatest factor on an MA's gain, where there is a spectrum.
        points: How many points to solve.
        seed: That of the random factors.
        out: A folder for lookup.json, which `track` takes as its `lookup`.
        progress: Called with a stage's name, the steps done and their total.

    Returns:
        The distinct plans that were found.

    Raises:
        InputError: The scenario or an option is wrong.
        InfeasibleError: Every point is in outage.
    """
    network = load_scenario(scenario, feasible=False)
    where = source_name(scenario)
    ranges = {"traffic": _range("traffic", traffic), "gain": _range("gain", gain)}
    points = whole_number("points", points, 1, _MOST_POINTS)
    seed = whole_number("seed", seed, 0)
    if not network.aggregators:
        raise InputError(f"{where}: there are no aggregators to follow. Add some.")
    check_solve_fits(network, where, "exact")
    with writing("lookup", out, [LOOKUP_FILE], inputs=scenario_files(scenario)) as output:
        table = _table(network, where, ranges, points, seed, progress)
        if output.folder is not None:
            write_record(output.folder, table.to_dict(), LOOKUP_FILE)
    return table


def _table(
    network: Scenario,
    where: str,
    ranges: dict[str, list[float]],
    points: int,
    seed: int,
    progress: OnProgress,
) -> LookupTable:
    """Solve at each point, and list the distinct plans in the order in which they turn up."""
    presets: dict[Preset, None] = {}
    outages = 0
    for done, point in enumerate(_points(network, ranges["traffic"], ranges["gain"], points, seed)):
        progress("Solving the table's points", done, points)
        if point.outage:
            outages += 1
        else:
            presets[_solved(point)] = None
    if not presets:
        raise InfeasibleError(
            f"{where}: every point is in outage. Lower --traffic or raise --gain."
        )

    names = network.classes.names
    entries = [
        {
            "subcarriers": None if preset.subcarriers is None else list(preset.subcarriers),
            "server": list_mix(preset.server, names),
            "aggregators": list_mix(preset.aggregators, names),
        }
        for preset in presets
    ]
    return LookupTable(network, {**ranges, "points": points, "seed": seed}, outages, entries)


def _range(option: str, factors: Sequence[float]) -> list[float]:
    """Check an option that gives the least factor and the greatest."""
    if np.shape(factors) != (2,):
        raise InputError(f"--{option}: give two factors, the least and the greatest.")
    low, high = (number(option, factor, 1e-6, 1e6) for factor in factors)
    if low > high:
        raise InputError(f"--{option}: {low:g} is above {high:g}. Give the least factor first.")
    return [low, high]


def _points(
    network: Scenario, traffic: list[float], gain: list[float], count: int, seed: int
) -> Iterator[Conditions]:
    """Draw log-uniform points. A grid would need a number of them exponential in R + M."""
    random = np.random.default_rng(seed)

    def factors(limits: list[float], size: int) -> Floats:
        return np.exp(random.uniform(math.log(limits[0]), math.log(limits[1]), size))

    for _ in range(count):
        arrivals = network.arrivals * factors(traffic, len(network.classes))
        gains = None if network.gains is None else network.gains * factors(gain, len(arrivals))
        yield Conditions.of(replace(network, arrivals=arrivals, gains=gains))


def _solved(point: Conditions) -> Preset:
    """The plan for one point: the subcarriers that prices give, and the best schedules on them."""
    allocation = None if point.subcarriers is None else point.allocations().priced
    schedules = exact.joint_schedules(point.server, point.queues(allocation))
    counts = None if allocation is None else tuple(allocation.tolist())
    return Preset(counts, schedules.server, schedules.mixes[0])


def read_lookup(source: PathLike, scenario: Scenario) -> Presets:
    """Read a table, from its file or its folder, if it was made for this scenario."""
    path = file_in(source, LOOKUP_FILE)
    record = read_record(path, [LookupTable.command])
    remedy = "Make a new one with m2msched lookup."
    made_for = scenario_from_document(record.get("scenario"), str(path))
    if fingerprint(made_for) != fingerprint(scenario):
        raise InputError(f"{path}: this table was made for another scenario. {remedy}")
    try:
        presets = [_preset(entry, scenario) for entry in record["entries"]]
        if not presets:
            raise ValueError("it has no entries")
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: the table is damaged ({error}). {remedy}") from error
    return Presets(presets)


def _preset(entry: dict[str, Any], scenario: Scenario) -> Preset:
    """The plan of one entry. Raises ValueError if it is none for this scenario."""
    counts = entry["subcarriers"]
    spectrum = scenario.spectrum
    if spectrum is not None and not (
        len(counts) == len(scenario.aggregators)
        and all(is_whole(count, 1) for count in counts)
        and sum(counts) == spectrum.subcarriers
    ):
        raise ValueError("an entry does not share out this spectrum")
    server = read_mix(entry["server"], scenario.classes.names)
    shared = read_mix(entry["aggregators"], scenario.classes.names)
    check_preemption(scenario, server, [shared])
    return Preset(None if spectrum is None else tuple(counts), server, shared)
