"""What one node knows of a scenario, for a node that runs as a program of its own.

In a deployment nobody holds the whole network. The AS knows the classes, its own rate and the
spectrum; an MA knows the classes, its own traffic and its link. So a node's file need hold only
that, and whatever else it holds is passed over. A whole scenario serves every node too.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from m2msched.core.arrays import Floats
from m2msched.core.choices import Preemption
from m2msched.core.errors import InfeasibleError, InputError
from m2msched.core.queueing.stability import is_stable
from m2msched.core.scenario import Classes, Scenario, Spectrum
from m2msched.scenarios.scenario_file import assemble, classes_of, read_sections, read_toml
from m2msched.scenarios.schema import SpectrumSection
from m2msched.scenarios.sources import ScenarioSource, load_scenario, source_name, toml_file
from m2msched.scenarios.validity import DEAD_LINK, check_arrays, check_meaning, overload
from m2msched.text import limits
from m2msched.text.problems import quoted, suggestion


class ServerSetup(NamedTuple):
    """What the AS knows. With fixed links, `subcarriers` and their `bandwidth` are None."""

    where: str
    """What messages call its scenario."""
    classes: Classes
    rate: float
    preemption: Preemption
    subcarriers: int | None
    bandwidth: float | None


class AggregatorSetup(NamedTuple):
    """What one MA knows."""

    name: str
    classes: Classes
    arrivals: Floats
    """Packets a second, by class."""
    link: float
    """Bytes a second: of one subcarrier if the link is `shared`, and else of the fixed link."""
    bandwidth: float | None
    """The bandwidth of one subcarrier, or None on a fixed link."""
    delay: float = 0.0
    """The seconds that its link adds to every packet."""

    @property
    def shared(self) -> bool:
        """Whether the link is made of subcarriers, and has no fixed rate."""
        return self.bandwidth is not None


def load_server(source: ScenarioSource) -> ServerSetup:
    """Read the server, the spectrum and the classes. Any aggregators are passed over."""
    spectrum: Spectrum | SpectrumSection | None
    if path := toml_file(source):
        data = _without(read_toml(path), "aggregator", "aggregators", "storm")
        file, _ = read_sections(data, path)
        classes = classes_of(file)
        rate = file.server.rate
        preemption = file.server.preemption
        spectrum = file.spectrum
    else:
        scenario = load_scenario(source, feasible=False)
        classes = scenario.classes
        rate = scenario.server_rate
        preemption = scenario.preemption
        spectrum = scenario.spectrum
    return ServerSetup(
        where=source_name(source),
        classes=classes,
        rate=rate,
        preemption=preemption,
        subcarriers=None if spectrum is None else spectrum.subcarriers,
        bandwidth=None if spectrum is None else spectrum.bandwidth,
    )


def load_aggregator(source: ScenarioSource, name: str | None = None) -> AggregatorSetup:
    """Read the classes and one aggregator, whose `name` may be left out if it is the only one.

    The file needs no [server], and its [spectrum] no count of subcarriers. An MA whose own link
    can never carry its traffic is refused, with InfeasibleError.
    """
    path = toml_file(source)
    where = source_name(source)
    scenario = _aggregators_of(path) if path else load_scenario(source, feasible=False)
    k = _index_of(name, scenario.aggregators, where)

    place = f"{where}, aggregator {quoted(scenario.aggregators[k])}"
    link = float(scenario.links[k])
    if link < limits.SMALLEST:
        raise InfeasibleError(f"{place}: {DEAD_LINK}")
    if scenario.spectrum is None and not is_stable(scenario.offered[k], link):
        problem = overload(scenario.offered[k] / link, link, scenario.link_unit)
        raise InfeasibleError(f"{place}: {problem}")
    return AggregatorSetup(
        name=scenario.aggregators[k],
        classes=scenario.classes,
        arrivals=scenario.arrivals[k].copy(),
        link=link,
        bandwidth=None if scenario.spectrum is None else scenario.spectrum.bandwidth,
        delay=float(scenario.link_delays[k]),
    )


def _index_of(name: str | None, names: Sequence[str], where: str) -> int:
    """Find the aggregator that `--name` means."""
    if not names:
        raise InputError(f"{where}: has no aggregator. Add an [[aggregator]] section.")
    if name is None and len(names) == 1:
        return 0
    if name is None or name not in names:
        cause = f"has no aggregator {quoted(name)}" if name else "has several aggregators"
        raise InputError(f"--name: {where} {cause}. {suggestion(name or '', names)}")
    return names.index(name)


def _aggregators_of(path: Path) -> Scenario:
    """Read an MA's file as a scenario, with stand-ins for all that only the AS knows.

    An MA may have no traffic, so that part of `check_form` is left out.
    """
    data = _without(read_toml(path), "storm")
    data["server"] = {"rate": "1 B/s"}
    if "aggregator" not in data and "aggregators" not in data:
        # It is read as a server alone, so that the caller can say that the aggregator is missing.
        data["server"]["arrivals"] = {}
        data.pop("spectrum", None)
        data.pop("links", None)
    if isinstance(data.get("spectrum"), dict):
        data["spectrum"].setdefault("subcarriers", 1)

    file, aggregators = read_sections(data, path)
    scenario = assemble(file, aggregators, data["server"], path)
    check_arrays(scenario, str(path))
    check_meaning(scenario, str(path))
    return scenario


def _without(data: dict[str, Any], *keys: str) -> dict[str, Any]:
    """Copy a file's data, less some of its sections."""
    return {key: value for key, value in data.items() if key not in keys}
