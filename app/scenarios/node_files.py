"""What one node knows of a scenario, from a file that need hold nothing else."""

from pathlib import Path
from typing import Any, NamedTuple

from m2msched.core.arrays import Floats
from m2msched.core.choices import Preemption
from m2msched.core.errors import InfeasibleError, InputError
from m2msched.core.scenario import Classes, Scenario, Spectrum
from m2msched.scenarios import schema
from m2msched.scenarios.scenario_file import assemble, classes_of, read_sections, read_toml
from m2msched.scenarios.sources import ScenarioSource, load_scenario, locate, source_name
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
    """That of a subcarrier."""

    @property
    def shared(self) -> bool:
        return self.bandwidth is not None


def load_server(source: ScenarioSource) -> ServerSetup:
    """Read the server, the spectrum and the classes. Any aggregators are passed over."""
    if (path := _toml_file(source)) is None:
        whole = load_scenario(source, feasible=False)
        own = source_name(source), whole.classes, whole.server_rate, whole.preemption
        return ServerSetup(*own, *_band(whole.spectrum))
    data = _without(read_toml(path), "aggregator", "aggregators", "storm")
    file, _ = read_sections(data, path)
    own = source_name(source), classes_of(file), file.server.rate, file.server.preemption
    return ServerSetup(*own, *_band(file.spectrum))


def load_aggregator(source: ScenarioSource, name: str | None = None) -> AggregatorSetup:
    """Read the classes and one aggregator, whose `name` may be left out if it is the only one.

    The file needs no [server], and its [spectrum] no count of subcarriers.
    """
    path, where = _toml_file(source), source_name(source)
    scenario = load_scenario(source, feasible=False) if path is None else _aggregators_of(path)
    names = scenario.aggregators
    if name is None and len(names) == 1:
        name = names[0]
    if not names:
        raise InputError(f"{where}: has no aggregator. Add an [[aggregator]] section.")
    if name is None or name not in names:
        cause = f"has no aggregator {quoted(name)}" if name else "has several aggregators"
        raise InputError(f"--name: {where} {cause}. {suggestion(name or '', names)}")
    k, shared = names.index(name), scenario.spectrum is not None
    link, place = float(scenario.links[k]), f"{where}, aggregator {quoted(name)}"
    if link < limits.SMALLEST:
        raise InfeasibleError(f"{place}: {DEAD_LINK}")
    if not shared and scenario.fewest[k] > 1:
        problem = overload(scenario.offered[k] / link, link, scenario.link_unit)
        raise InfeasibleError(f"{place}: {problem}")
    arrivals, (_, bandwidth) = scenario.arrivals[k].copy(), _band(scenario.spectrum)
    return AggregatorSetup(names[k], scenario.classes, arrivals, link, bandwidth)


def _band(spectrum: Spectrum | schema.SpectrumSection | None) -> tuple[int | None, float | None]:
    return (None, None) if spectrum is None else (spectrum.subcarriers, spectrum.bandwidth)


def _aggregators_of(path: Path) -> Scenario:
    """A scenario of which only the classes and the aggregators mean anything."""
    data = _without(read_toml(path), "storm")
    data["server"] = {"rate": "1 B/s"}
    if "aggregator" not in data and "aggregators" not in data:
        data["server"]["arrivals"] = {}
        data.pop("spectrum", None)
    if isinstance(data.get("spectrum"), dict):
        data["spectrum"].setdefault("subcarriers", 1)
    scenario = assemble(*read_sections(data, path), data["server"], path)
    check_arrays(scenario, str(path))
    check_meaning(scenario, str(path))
    return scenario


def _toml_file(source: ScenarioSource) -> Path | None:
    if isinstance(source, Scenario) or (path := locate(source)).suffix.lower() == ".json":
        return None
    return path


def _without(data: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in data.items() if key not in keys}
