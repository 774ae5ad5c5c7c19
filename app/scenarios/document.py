"""A scenario as a document: the plain JSON data that every result holds.

A document has no units, being in bytes, seconds and hertz. It has one list for each column, not an
object for each aggregator, so that a million of them stay small and quick. The types below publish
its keys in the results' schemas.

An optional key is absent where the scenario does not use it. So a new key changes neither the
document nor the `fingerprint` of a scenario that goes without, and stored files stay valid.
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
from m2msched.core.framing import NO_FRAMING
from m2msched.core.scenario import Scenario
from m2msched.scenarios.arrays import make_scenario
from m2msched.scenarios.devices import needs_counts, storm_entries, storms_from
from m2msched.scenarios.validity import check_form
from m2msched.storage.bounds import Count, NonNegative, NotEmpty, Positive, Proportion


# The application server. It has arrivals and devices only where there are no aggregators.
class ServerDocument(TypedDict):
    rate: Positive
    preemption: Preemption
    arrivals: list[NonNegative] | None
    devices: NotRequired[list[Count]]
    buffer: NotRequired[NonNegative]


# The shared subcarriers. The SNR and its gap are ratios, not decibels.
class SpectrumDocument(TypedDict):
    subcarriers: int
    bandwidth: Positive
    snr: Positive
    snr_gap: NotRequired[Positive]


# What all links add to a packet.
class LinksDocument(TypedDict):
    header: NonNegative
    mtu: Positive | None


# Each list has an entry for each class.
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


# Each list has an entry for each MA. Arrivals and devices hold such a list for each class.
class AggregatorsDocument(TypedDict):
    name: list[str]
    rate: list[NonNegative] | None
    gain: list[NonNegative] | None
    arrivals: list[list[NonNegative]]
    devices: NotRequired[list[list[Count]]]
    buffer: NotRequired[list[NonNegative | None]]
    cqi: NotRequired[list[Count]]
    delay: NotRequired[list[NonNegative]]


# This one is written as a call, because `class` is a keyword.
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
    links: NotRequired[LinksDocument]


FORMAT = 1

_OPTIONAL_KEYS = (
    ServerDocument.__optional_keys__
    | ClassesDocument.__optional_keys__
    | AggregatorsDocument.__optional_keys__
)


# Writing


def scenario_to_document(scenario: Scenario) -> dict[str, Any]:
    """Write a scenario as a `ScenarioDocument`. Arrivals and devices have a list for each class."""
    devices = None
    if scenario.aggregators and scenario.devices is not None:
        devices = scenario.devices.T
    aggregators = {
        "name": list(scenario.aggregators),
        "rate": _to_list(scenario.rates),
        "gain": _to_list(scenario.gains),
        "arrivals": _to_list(scenario.arrivals.T),
    }
    aggregators |= _in_use(
        devices=_to_list(devices),
        buffer=_to_list(scenario.buffers),
        cqi=_to_list(scenario.cqi),
        delay=_to_list(scenario.delays),
    )
    return _without_aggregators(scenario) | {"aggregators": aggregators}


def fingerprint(scenario: Scenario) -> str:
    """Hash a network, with the names of its classes and nodes, but not its own name.

    Checkpoints and look-up tables hold the hash, so it must never change for the same network.
    Device counts and intervals are a part of it only where timing or a storm needs them.
    """
    if not needs_counts(scenario).any():
        scenario = replace(scenario, devices=None, classes=replace(scenario.classes, every=None))
    outline = _without_aggregators(scenario) | {"name": None, "aggregators": scenario.aggregators}
    digest = hashlib.sha256(json.dumps(outline).encode())
    # The MAs' columns are hashed as bytes, which is far quicker than as JSON.
    for values in (
        scenario.arrivals,
        scenario.rates,
        scenario.gains,
        scenario.devices,
        scenario.buffers,
    ):
        if values is not None:
            digest.update(np.ascontiguousarray(values, "<f8").data)
    if scenario.delays is not None:
        digest.update(b"delay")  # Without this, delays would hash as buffers of the same numbers.
        digest.update(np.ascontiguousarray(scenario.delays, "<f8").data)
    return digest.hexdigest()


def _without_aggregators(scenario: Scenario) -> dict[str, Any]:
    """Write all but the MAs' columns. The fingerprint depends on the order of these keys."""
    own_devices = None
    if not scenario.aggregators and scenario.devices is not None:
        own_devices = scenario.devices[0]
    server = {
        "rate": float(scenario.server_rate),
        "preemption": scenario.preemption,
        "arrivals": _to_list(scenario.server_arrivals),
    }
    server |= _in_use(devices=_to_list(own_devices), buffer=scenario.server_buffer)

    spectrum = None
    if scenario.spectrum is not None:
        spectrum = asdict(scenario.spectrum)
        if scenario.spectrum.snr_gap == 1:
            del spectrum["snr_gap"]

    table = scenario.classes
    classes = {
        "name": list(table.names),
        "size": _to_list(table.size),
        "size_cv": _to_list(table.cv),
        "a": _to_list(table.a),
        "b": _to_list(table.b),
        "beta": _to_list(table.beta),
    }
    classes |= _in_use(
        on_time=_to_list(table.on_time),
        every=_to_list(table.every),
        timing=table.timing and list(table.timing),
        spread=_to_list(table.spread),
    )

    document = {
        "format": FORMAT,
        "name": scenario.name,
        "server": server,
        "spectrum": spectrum,
        "classes": classes,
    }
    links = None if table.framing == NO_FRAMING else asdict(table.framing)
    return document | _in_use(storms=storm_entries(scenario) or None, links=links)


def _to_list(values: Floats | Ints | None) -> Any:
    """Turn an array into JSON's lists. NaN and infinity, which stand for no value, become null."""
    if values is None:
        return None
    finite = np.isfinite(values)
    if finite.all():
        return values.tolist()
    return np.where(finite, values, np.array(None)).tolist()


def _in_use(**optional: Any) -> dict[str, Any]:
    """Keep those of the optional keys that have a value."""
    return {key: value for key, value in optional.items() if value is not None}


# Reading


def scenario_from_document(document: Any, where: str = "result") -> Scenario:
    """Read a stored scenario, which is well formed but perhaps overloaded.

    The document may be any JSON at all. If it is no scenario, the InputError starts with `where`.
    """
    try:
        if document["format"] != FORMAT:
            raise InputError(f"its scenario is not of format {FORMAT}. Upgrade m2msched.")
        scenario = _from_required_keys(document)
        keys = [*document["server"], *document["classes"], *document["aggregators"]]
        if document.get("storms") or not _OPTIONAL_KEYS.isdisjoint(keys):
            scenario = _with_optional_keys(scenario, document)
    except InputError as error:
        raise InputError(f"{where}: {error}") from error
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
        raise InputError(
            f"{where}: its scenario is missing or damaged ({error!r}). Make the result again."
        ) from error
    return scenario


def _from_required_keys(document: Any) -> Scenario:
    """Make and check the scenario, as far as `make_scenario` takes its keys as they are stored."""
    server = document["server"]
    classes = document["classes"]
    aggregators = document["aggregators"]
    links = document.get("links", asdict(NO_FRAMING))
    arrivals = server["arrivals"]
    if arrivals is None:
        arrivals = np.array(aggregators["arrivals"]).T
    return make_scenario(
        arrivals,
        size=classes["size"],
        size_cv=classes["size_cv"],
        a=classes["a"],
        b=classes["b"],
        beta=classes["beta"],
        **(document["spectrum"] or {}),
        server_rate=server["rate"],
        preemption=server["preemption"],
        rates=aggregators["rate"],
        gains=aggregators["gain"],
        name=document["name"],
        classes=classes["name"] or (),
        aggregators=aggregators["name"] or (),
        server_buffer=server.get("buffer"),
        header=links["header"],
        mtu=links["mtu"],
        delay=aggregators.get("delay"),
        feasible=False,
    )


def _with_optional_keys(scenario: Scenario, document: Any) -> Scenario:
    """Add the optional keys as they stand, and check the scenario again.

    They cannot go through `make_scenario`. The stored arrivals already hold the devices' traffic,
    which it would add once more, and the stored gains are already those of the CQIs.
    """
    where = f"scenario {scenario.name!r}"
    classes = document["classes"]
    aggregators = document["aggregators"]

    owner = aggregators if scenario.aggregators else document["server"]
    devices = _to_ints(owner.get("devices"))
    if devices is not None:
        devices = devices.T.copy() if scenario.aggregators else devices[np.newaxis]

    class_table = replace(
        scenario.classes,
        on_time=_to_floats(classes.get("on_time")),
        every=_to_floats(classes.get("every")),
        spread=_to_floats(classes.get("spread")),
        timing=tuple(classes.get("timing") or ()) or None,
    )
    storms = document.get("storms") or ()
    scenario = replace(
        scenario,
        classes=class_table,
        devices=devices,
        storms=storms_from(storms, class_table.names, scenario.aggregators, where),
        buffers=_to_floats(aggregators.get("buffer"), null=np.inf),
        cqi=_to_ints(aggregators.get("cqi")),
    )
    check_form(scenario, where)
    return scenario


def _to_floats(values: Any, null: float = np.nan) -> Floats | None:
    """Turn a stored list into an array, with `null` for each entry that has no value."""
    if values is None:
        return None
    return np.array([null if value is None else value for value in values], float)


def _to_ints(values: Any) -> Ints | None:
    """Turn stored counts into an array. A fraction raises TypeError, and is never rounded."""
    if values is None:
        return None
    return np.array(values).astype(np.int64, casting="safe")
