"""`check`: all that is wrong with a scenario, and the load of each node."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from m2msched.core.display import Displayed
from m2msched.core.scenario import SERVER, Scenario
from m2msched.core.verdict import deadlines
from m2msched.scenarios.sources import ScenarioSource, load_scenario, source_name
from m2msched.scenarios.validity import check_stability, server_load
from m2msched.text.problems import Problems


@dataclass(frozen=True)
class Check(Displayed):
    """What `check` found. Only `ok` and `faults` are filled in where a scenario cannot be read."""

    ok: bool
    """Whether the scenario is well formed, and all its queues can be stable."""
    faults: list[str]
    """A line for each problem, with its place and its remedy."""
    name: str | None = None
    """The scenario's name."""
    classes: dict[str, dict[str, float]] | None = None
    """Each class's arrivals (packets a second), size (bytes), deadline (seconds), a and b."""
    loads: dict[str, float | None] | None = None
    """By node. With a spectrum, on an MA's fewest subcarriers; None for a dead link."""
    fewest: dict[str, int] | None = None
    """The fewest subcarriers on which each MA is stable; None with fixed links."""
    spare: int | None = None
    """The subcarriers left over after those. It is negative if there are too few."""
    timing: dict[str, str] | None = None
    """By class: random, periodic or aligned."""
    on_time: dict[str, float | None] | None = None
    """By class: the share of packets that must meet the deadline. None: the mean must."""
    storms: dict[str, int] | None = None
    """The packets that each storm adds."""
    link_sizes: dict[str, float] | None = None
    """By class: the mean bytes of a packet on a link, with the headers of all its fragments."""

    def to_dict(self) -> dict[str, Any]:
        """Give the findings as plain data, as `--json` prints them."""
        return {"format": 1, "command": "check", **vars(self)}


def check(scenario: ScenarioSource) -> Check:
    """List a scenario's problems, where `load_scenario` would raise them, and find its loads.

    Args:
        scenario: A bundled scenario's name, a file, a folder or a `Scenario`.

    Returns:
        The findings. An overloaded network has both its faults and its figures.
    """
    problems = Problems()
    network = None
    with problems.gathering():
        network = load_scenario(scenario, feasible=False)
        check_stability(network, source_name(scenario), as_written=True)
    if network is None:
        return Check(ok=False, faults=problems.found)

    fewest = None
    spare = None
    if network.spectrum:
        fewest = dict(zip(network.aggregators, network.fewest.tolist(), strict=True))
        spare = network.spectrum.subcarriers - sum(fewest.values())
    classes = network.classes
    timings = classes.timing or ("random",) * len(classes)
    return Check(
        ok=not problems.found,
        faults=problems.found,
        name=network.name,
        classes=_class_figures(network),
        loads=_loads(network),
        fewest=fewest,
        spare=spare,
        timing=dict(zip(classes.names, timings, strict=True)),
        on_time=_on_time_targets(network),
        storms=_storm_packets(network),
        link_sizes=dict(zip(classes.names, classes.link_size.tolist(), strict=True)),
    )


def _class_figures(network: Scenario) -> dict[str, dict[str, float]]:
    """Give each class's figures by name, in the program's own units."""
    classes = network.classes
    columns = {
        "arrivals": network.totals,
        "size": classes.size,
        "deadline": deadlines(classes),
        "a": classes.a,
        "b": classes.b,
    }
    return {
        name: {key: float(values[i]) for key, values in columns.items()}
        for i, name in enumerate(classes.names)
    }


def _loads(network: Scenario) -> dict[str, float | None]:
    """Give the load of the AS, and of each MA on its fixed link or its fewest subcarriers."""
    rates = network.link_rates(network.fewest if network.spectrum else None)
    with np.errstate(all="ignore"):  # A dead link has a rate of 0.
        loads = network.offered / rates
    finite = np.where(np.isfinite(loads), loads, np.array(None)).tolist()
    return {SERVER: server_load(network), **dict(zip(network.aggregators, finite, strict=True))}


def _on_time_targets(network: Scenario) -> dict[str, float | None]:
    """Give each class's `on_time`, or None where it has none."""
    classes = network.classes
    if classes.on_time is None:
        return dict.fromkeys(classes.names)
    return {
        name: None if np.isnan(share) else float(share)
        for name, share in zip(classes.names, classes.on_time, strict=True)
    }


def _storm_packets(network: Scenario) -> dict[str, int]:
    """Count the packets that each storm adds: one for each device that takes part."""
    return {
        storm.name: round(storm.share * int(network.storm_devices(storm).sum()))
        for storm in network.storms
    }
