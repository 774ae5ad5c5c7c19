"""The reader and the JSON Schema of a stored result, both made from its dataclass."""

import json
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model

from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.results.records import Record
from m2msched.results.stored import Stored, keys_of, once_per_class
from m2msched.scenarios.document import ScenarioDocument, scenario_from_document
from m2msched.storage.bounds import Count
from m2msched.text.problems import quoted

REMEDY = "Restore the file, or make the result again."

_Kind = TypeVar("_Kind", bound=Stored)
_DOCUMENTS: dict[Any, Any] = {Scenario: ScenarioDocument, Scenario | None: ScenarioDocument | None}
_DRAFT = {"$schema": "https://json-schema.org/draft/2020-12/schema"}


@once_per_class
def model_of(kind: type[Stored], with_scenario: bool = True) -> type[BaseModel]:
    """What a record must hold. Unknown keys pass, since a later version may add some."""
    keys: dict[str, Any] = {
        "format": (Literal[1], ...),
        "command": (Literal[kind.command], ...),
        "version": (str, ...),
        "seed": (Count | None, ...),
        "scenario": (None, ...),
    }
    for name, key in keys_of(kind).items():
        annotation = _DOCUMENTS[key.annotation] if name == "scenario" else key.annotation
        # A factory, so that the schema names no default: the dataclass has the real one.
        keys[name] = annotation, ... if key.required else Field(default_factory=lambda: None)
    if not with_scenario:
        del keys["scenario"]
    strict = ConfigDict(strict=True, allow_inf_nan=False)
    return create_model(kind.__name__, __doc__=kind.__doc__, __config__=strict, **keys)


def json_schema(kind: type[Stored]) -> dict[str, Any]:
    """The schema that docs/schemas/ publishes for what a command writes."""
    return _DRAFT | model_of(kind).model_json_schema()


def from_record(kind: type[_Kind], record: Record, where: str) -> _Kind:
    """The result that `record` holds, with each value checked. `where` names its file."""
    # The scenario has a reader of its own, which checks whole columns at once.
    text = json.dumps({name: value for name, value in record.items() if name != "scenario"})
    try:
        checked = model_of(kind, with_scenario=False).model_validate_json(text)
    except ValidationError as error:
        first = error.errors(include_input=False)[0]
        place = quoted(".".join(map(str, first["loc"])))
        fault = f" at {place}: {first['msg'].lower()}"
        fault = f": it has no {place}" if first["type"] == "missing" else fault
        raise InputError(f"{where}: damaged{fault}. {REMEDY}") from error

    keys = keys_of(kind)
    values = {name: getattr(checked, name) for name in keys.keys() & checked.model_fields_set}
    cached = {name: values.pop(name) for name in list(values) if keys[name].computed}
    if "scenario" in keys:
        values["scenario"] = document = record.get("scenario")
        if document is not None or keys["scenario"].annotation is Scenario:
            values["scenario"] = scenario = scenario_from_document(document, where)
            values |= kind.restore(record, scenario, where)
    result = kind(**values)
    vars(result).update(cached)
    return result
