"""A scenario as plain JSON data, which every result holds. It has one list for each column."""

import hashlib
import json
from dataclasses import asdict
from typing import Any

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario, Spectrum
from m2msched.scenarios.from_arrays import make_scenario

FORMAT = 1


def _listed(values: Floats | None) -> Any:
    return None if values is None else values.tolist()


def _without_aggregators(scenario: Scenario) -> dict[str, Any]:
    classes = scenario.classes
    return {
        "format": FORMAT,
        "name": scenario.name,
        "server": {
            "rate": float(scenario.server_rate),
            "preemption": scenario.preemption,
            "arrivals": _listed(scenario.server_arrivals),
        },
        "spectrum": None if scenario.spectrum is None else _spectrum(scenario.spectrum),
        "classes": {
            "name": list(classes.names),
            "size": _listed(classes.size),
            "size_cv": _listed(classes.cv),
            "a": _listed(classes.a),
            "b": _listed(classes.b),
            "beta": _listed(classes.beta),
        },
    }


def scenario_to_document(scenario: Scenario) -> dict[str, Any]:
    """The scenario in bytes, seconds and hertz, with the MAs' arrivals as a list a class."""
    return _without_aggregators(scenario) | {
        "aggregators": {
            "name": list(scenario.aggregators),
            "rate": _listed(scenario.rates),
            "gain": _listed(scenario.gains),
            "arrivals": _listed(scenario.arrivals.T),
        }
    }


def scenario_from_document(document: Any, where: str = "result") -> Scenario:
    """The scenario that was stored, well formed but perhaps overloaded. `where` names its file."""
    try:
        if document["format"] != FORMAT:
            raise InputError(f"its scenario is not of format {FORMAT}. Upgrade m2msched.")
        server, classes, nodes = document["server"], document["classes"], document["aggregators"]
        alone = server["arrivals"] is not None
        return make_scenario(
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
            feasible=False,
        )
    except InputError as error:
        raise InputError(f"{where}: {error}") from error
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"{where}: its scenario is missing or damaged ({error!r}). Make the result again."
        ) from error


def fingerprint(scenario: Scenario) -> str:
    """A hash of the network, with the names of its classes and nodes, but not its own name."""
    outline = _without_aggregators(scenario) | {"name": None, "aggregators": scenario.aggregators}
    digest = hashlib.sha256(json.dumps(outline).encode())
    for values in (scenario.arrivals, scenario.rates, scenario.gains):
        if values is not None:
            digest.update(np.ascontiguousarray(values, "<f8").data)
    return digest.hexdigest()


def _spectrum(spectrum: Spectrum) -> dict[str, Any]:
    return {key: value for key, value in asdict(spectrum).items() if (key, value) != ("snr_gap", 1)}
