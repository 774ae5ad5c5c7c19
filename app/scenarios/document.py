"""A scenario as plain JSON data, which every result holds. It has one list for each column.

An optional key is absent where the scenario does not use it.
"""

import hashlib
import json
from dataclasses import asdict, replace
from typing import Any, Literal, NotRequired

import numpy as np
from typing_extensions import TypedDict

from m2msched.core.arrays import Floats, Ints
from m2msched.core.choices import Preemption, StormShape, Timing
from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.scenarios.arrays import make_scenario
from m2msched.scenarios.devices import needs_counts, storm_entries, storms_from
from m2msched.scenarios.validity import check_form
from m2msched.storage.bounds import Count, NonNegative, NotEmpty, Positive, Proportion


class ServerDocument(TypedDict):
    rate: Positive
    preemption: Preemption
    arrivals: list[NonNegative] | None
    devices: NotRequired[list[Count]]
    buffer: NotRequired[NonNegative]


class SpectrumDocument(TypedDict):
    subcarriers: int
    bandwidth: Positive
    snr: Positive
    snr_gap: NotRequired[Positive]


class ClassesDocument(TypedDict):
    name: NotEmpty[list[str]]
    size: list[Positive]
    size_cv: list[NonNegative]
    a: list[Positive]
    b: list[NonNegative]
    beta: list[NonNegative]
    on_time: NotRequired[list[Proportion | None]]
    every: NotRequired[list[Positive | None]]
    timing: NotRequired[list[Timing]]
    spread: NotRequired[list[NonNegative]]


class AggregatorsDocument(TypedDict):
    name: list[str]
    rate: list[NonNegative] | None
    gain: list[NonNegative] | None
    arrivals: list[list[NonNegative]]
    devices: NotRequired[list[list[Count]]]
    buffer: NotRequired[list[NonNegative | None]]
    cqi: NotRequired[list[Count]]


StormDocument = TypedDict(
    "StormDocument",
    {
        "name": str,
        "class": str,
        "share": Proportion,
        "over": Positive,
        "shape": StormShape,
        "aggregators": list[str] | None,
    },
)


class ScenarioDocument(TypedDict):
    """A scenario in bytes, seconds and hertz, with one list for each column."""

    format: Literal[1]
    name: str
    server: ServerDocument
    spectrum: SpectrumDocument | None
    classes: ClassesDocument
    aggregators: AggregatorsDocument
    storms: NotRequired[list[StormDocument]]


FORMAT = 1

_OPTIONAL = frozenset(["on_time", "every", "timing", "spread", "devices", "buffer", "cqi"])


def _listed(values: Floats | Ints | None) -> Any:
    """NaN and infinity, which stand for no value, become null."""
    if values is None:
        return None
    finite = np.isfinite(values)
    return (values if finite.all() else np.where(finite, values, np.array(None))).tolist()


def _used(**values: Any) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def _without_aggregators(scenario: Scenario) -> dict[str, Any]:
    classes, spectrum = scenario.classes, scenario.spectrum and asdict(scenario.spectrum)
    if spectrum and spectrum["snr_gap"] == 1:
        del spectrum["snr_gap"]
    devices = None if scenario.aggregators or scenario.devices is None else scenario.devices[0]
    return {
        "format": FORMAT,
        "name": scenario.name,
        "server": {
            "rate": float(scenario.server_rate),
            "preemption": scenario.preemption,
            "arrivals": _listed(scenario.server_arrivals),
            **_used(devices=_listed(devices), buffer=scenario.server_buffer),
        },
        "spectrum": spectrum,
        "classes": {
            "name": list(classes.names),
            "size": _listed(classes.size),
            "size_cv": _listed(classes.cv),
            "a": _listed(classes.a),
            "b": _listed(classes.b),
            "beta": _listed(classes.beta),
            **_used(
                on_time=_listed(classes.on_time),
                every=_listed(classes.every),
                timing=classes.timing and list(classes.timing),
                spread=_listed(classes.spread),
            ),
        },
        **_used(storms=storm_entries(scenario) or None),
    }


def scenario_to_document(scenario: Scenario) -> dict[str, Any]:
    """The scenario in bytes, seconds and hertz, with the MAs' arrivals as a list a class."""
    devices = scenario.devices.T if scenario.aggregators and scenario.devices is not None else None
    return _without_aggregators(scenario) | {
        "aggregators": {
            "name": list(scenario.aggregators),
            "rate": _listed(scenario.rates),
            "gain": _listed(scenario.gains),
            "arrivals": _listed(scenario.arrivals.T),
            **_used(
                devices=_listed(devices),
                buffer=_listed(scenario.buffers),
                cqi=_listed(scenario.cqi),
            ),
        }
    }


def _floats(values: Any, null: float = np.nan) -> Floats | None:
    return None if values is None else np.array([null if v is None else v for v in values], float)


def _whole(values: Any) -> Ints | None:
    return None if values is None else np.array(values).astype(np.int64, casting="safe")


def _with_optional_keys(scenario: Scenario, document: Any) -> Scenario:
    """The stored arrivals and gains already allow for the devices and the CQIs."""
    server, classes, nodes = document["server"], document["classes"], document["aggregators"]
    alone, where = not scenario.aggregators, f"scenario {scenario.name!r}"
    devices = _whole((server if alone else nodes).get("devices"))
    scenario = replace(
        scenario,
        classes=replace(
            scenario.classes,
            on_time=_floats(classes.get("on_time")),
            every=_floats(classes.get("every")),
            spread=_floats(classes.get("spread")),
            timing=tuple(classes.get("timing") or ()) or None,
        ),
        devices=None if devices is None else devices[None] if alone else devices.T.copy(),
        storms=storms_from(
            document.get("storms") or (), scenario.classes.names, scenario.aggregators, where
        ),
        buffers=_floats(nodes.get("buffer"), np.inf),
        cqi=_whole(nodes.get("cqi")),
    )
    check_form(scenario, where)
    return scenario


def scenario_from_document(document: Any, where: str = "result") -> Scenario:
    """The scenario that was stored, well formed but perhaps overloaded. `where` names its file."""
    try:
        if document["format"] != FORMAT:
            raise InputError(f"its scenario is not of format {FORMAT}. Upgrade m2msched.")
        server, classes, nodes = document["server"], document["classes"], document["aggregators"]
        alone = server["arrivals"] is not None
        scenario = make_scenario(
            server["arrivals"] if alone else np.array(nodes["arrivals"]).T,
            **{key: classes[key] for key in ("size", "size_cv", "a", "b", "beta")},
            **(document["spectrum"] or {}),
            server_rate=server["rate"],
            preemption=server["preemption"],
            rates=nodes["rate"],
            gains=nodes["gain"],
            name=document["name"],
            classes=classes["name"] or (),
            aggregators=nodes["name"] or (),
            server_buffer=server.get("buffer"),
            feasible=False,
        )
        if document.get("storms") or not _OPTIONAL.isdisjoint([*server, *classes, *nodes]):
            return _with_optional_keys(scenario, document)
        return scenario
    except InputError as error:
        raise InputError(f"{where}: {error}") from error
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
        raise InputError(
            f"{where}: its scenario is missing or damaged ({error!r}). Make the result again."
        ) from error


def fingerprint(scenario: Scenario) -> str:
    """A hash of the network, with the names of its classes and nodes, but not its own name.

    Checkpoints and look-up tables hold it, so it must never change for the same network. Device
    counts and intervals are a part of it only where timing or a storm needs them.
    """
    if not needs_counts(scenario).any():
        scenario = replace(scenario, devices=None, classes=replace(scenario.classes, every=None))
    outline = _without_aggregators(scenario) | {"name": None, "aggregators": scenario.aggregators}
    digest = hashlib.sha256(json.dumps(outline).encode())
    links = scenario.rates, scenario.gains
    for values in (scenario.arrivals, *links, scenario.devices, scenario.buffers):
        if values is not None:
            digest.update(np.ascontiguousarray(values, "<f8").data)
    return digest.hexdigest()
