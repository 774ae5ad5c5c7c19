"""`check`: all that is wrong with a scenario, and the load of each node."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from m2msched.core.scenario import SERVER, Scenario
from m2msched.core.verdict import deadlines
from m2msched.scenarios.sources import ScenarioSource, load_scenario, source_name
from m2msched.scenarios.validity import check_stability, server_load
from m2msched.text.problems import Problems


@dataclass(frozen=True)
class Check:
    """What `check` found. Only `ok` and `faults` are filled in where a scenario cannot be read."""

    ok: bool
    faults: list[str]
    name: str | None = None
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

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {"format": 1, "command": "check", **vars(self)}


def check(scenario: ScenarioSource) -> Check:
    """List a scenario's problems, where `load_scenario` would raise them, and find its loads."""
    problems, network = Problems(), None
    with problems.gathering():
        network = load_scenario(scenario, feasible=False)
        check_stability(network, source_name(scenario), as_written=True)
    if network is None:
        return Check(ok=False, faults=problems.found)
    fewest, spare = None, None
    if network.spectrum:
        fewest = dict(zip(network.aggregators, network.fewest.tolist(), strict=True))
        spare = network.spectrum.subcarriers - sum(fewest.values())
    return Check(
        not problems.found,
        problems.found,
        network.name,
        _classes(network),
        _loads(network),
        fewest,
        spare,
        *_requirements(network),
        {s.name: round(s.share * int(network.storm_devices(s).sum())) for s in network.storms},
    )


def _requirements(network: Scenario) -> tuple[dict[str, str], dict[str, float | None]]:
    classes = network.classes
    timing = classes.timing or ("random",) * len(classes)
    shares = np.full(len(classes), np.nan) if classes.on_time is None else classes.on_time
    on_time = [None if np.isnan(share) else float(share) for share in shares]
    return (
        dict(zip(classes.names, timing, strict=True)),
        dict(zip(classes.names, on_time, strict=True)),
    )


def _classes(network: Scenario) -> dict[str, dict[str, float]]:
    classes = network.classes
    columns = {
        "arrivals": network.totals,
        "size": classes.size,
        "deadline": deadlines(classes),
        "a": classes.a,
        "b": classes.b,
    }
    return {
        name: {key: float(values[at]) for key, values in columns.items()}
        for at, name in enumerate(classes.names)
    }


def _loads(network: Scenario) -> dict[str, float | None]:
    with np.errstate(all="ignore"):
        loads = network.offered / network.link_rates(network.fewest if network.spectrum else None)
    finite = np.where(np.isfinite(loads), loads, np.array(None)).tolist()
    return {SERVER: server_load(network), **dict(zip(network.aggregators, finite, strict=True))}
