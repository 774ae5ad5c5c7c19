"""How one dataclass defines a stored format: its JSON, its reader and its published schema.

A command's result is a frozen dataclass that derives from `Stored`. Its fields and its `computed`
properties are the keys of its JSON, and their annotations are the keys' types. The JSON data of
one result is called its record.

    result ──to_dict──▶ record ──write_record──▶ result.json
    result ◀─from_record── record ◀─read_record── result.json

`from_record` checks each value against a Pydantic model that `model_of` makes from the dataclass,
and `json_schema` publishes the same model. So the three cannot drift apart.

Files outlive releases, so a key that joins a format must be optional: give a field a default, and
wrap a computed property's type in `Added`. If an old file needs more than that default, work it
out in `upgrades`.
"""

import json
from collections.abc import Callable, Collection, Mapping
from dataclasses import MISSING, dataclass, fields, is_dataclass
from functools import cache, cached_property
from importlib.metadata import version
from pathlib import Path
from typing import (
    Annotated,
    Any,
    ClassVar,
    Literal,
    NamedTuple,
    TypeAlias,
    TypeVar,
    cast,
    get_args,
    get_type_hints,
)

from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model

from m2msched.core.display import Displayed
from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.scenarios.document import (
    ScenarioDocument,
    scenario_from_document,
    scenario_to_document,
)
from m2msched.scenarios.sources import with_notes
from m2msched.storage.bounds import Count
from m2msched.storage.files import (
    PathLike,
    check_format,
    file_in,
    make_folder,
    read_json,
    write_text,
)
from m2msched.text.formatting import listed
from m2msched.text.problems import quoted

FORMAT = 1
RESULT_FILE = "result.json"
REMEDY = "Restore the file, or make the result again."

_Value = TypeVar("_Value")
_Function = TypeVar("_Function", bound=Callable[..., Any])
_Kind = TypeVar("_Kind", bound="Stored")

_OPTIONAL = "older files lack this key"
_SCHEMA_DIALECT = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
_DOCUMENTS: dict[Any, Any] = {Scenario: ScenarioDocument, Scenario | None: ScenarioDocument | None}
"""The type that the key `scenario` has in a file, by the type of the attribute."""

Record: TypeAlias = dict[str, Any]
"""A result as JSON data."""

Added: TypeAlias = Annotated[_Value, _OPTIONAL]
"""The type of a computed key that older files lack."""

UNSTORED = {"stored": False}
"""The `metadata` of a field that is no key. `Stored.restore` gives its value to a reader."""


class computed(cached_property[_Value]):
    """A property that is also a key. It is worked out at first use, unless a file gave it."""


@dataclass(frozen=True)
class Shape:
    """In `Annotated`, the stricter type that a plain dict or list has in a file."""

    annotation: Any

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return handler.generate_schema(self.annotation)


class Stored(Displayed):
    """What a command returns, and writes as JSON."""

    command: ClassVar[str]
    """The command that gives this kind of result."""

    rerunnable: ClassVar[bool] = True
    """Whether the record has `options`, `seed` and `scenario`, from which it can be made again.

    That of a node's program has not, since no one node knows the whole network.
    """

    def to_dict(self) -> Record:
        """The result as JSON holds it. This is what `--json` prints."""
        own: Record = _as_data(self)
        head: Record = {"format": FORMAT, "command": self.command, "version": version("m2msched")}
        if self.rerunnable:
            options = dict(own.pop("options"))
            head["options"] = options
            head["seed"] = options.get("seed")
            head["scenario"] = own.pop("scenario", None)
            if notes := getattr(getattr(self, "scenario", None), "notes", None):
                head["input_notes"] = list(notes)
        return head | own

    @classmethod
    def restore(cls, record: Record, scenario: Scenario, where: str) -> dict[str, Any]:
        """The `UNSTORED` fields, worked out from a record whose keys have been checked."""
        return {}


# From a dataclass to its keys, and to its record.


class StoredKey(NamedTuple):
    """What a dataclass says about one key of its record."""

    annotation: Any
    required: bool
    computed: bool
    nested: bool
    """Whether it holds dataclasses. Other values are JSON data already, and are never walked."""


def _once_per_class(function: _Function) -> _Function:
    """`functools.cache`, whose own signature does not let a class pass as hashable."""
    return cast(_Function, cache(function))


@_once_per_class
def keys_of(kind: type) -> dict[str, StoredKey]:
    """The keys that a result's dataclass defines, or that of one of its parts."""
    hints = get_type_hints(kind, include_extras=True)
    keys = {}
    for each in fields(kind):
        if each.metadata != UNSTORED:
            hint = hints[each.name]
            required = each.default is MISSING and each.default_factory is MISSING
            keys[each.name] = StoredKey(hint, required, computed=False, nested=_nests(hint))
    for base in reversed(kind.__mro__):
        for name, member in vars(base).items():
            if isinstance(member, computed):
                hint = get_type_hints(member.func, include_extras=True)["return"]
                required = _OPTIONAL not in get_args(hint)
                keys[name] = StoredKey(hint, required, computed=True, nested=_nests(hint))
    return keys


def _nests(annotation: Any) -> bool:
    """Whether a value of this type is a dataclass, or may hold one."""
    if isinstance(annotation, type) and is_dataclass(annotation):
        return True
    is_typed_dict = hasattr(annotation, "__required_keys__")
    parts = get_type_hints(annotation).values() if is_typed_dict else get_args(annotation)
    return any(map(_nests, parts))


def _as_data(value: Any) -> Any:
    """A value with every dataclass in it turned into a dict of its keys."""
    if isinstance(value, Scenario):
        return scenario_to_document(value)
    if is_dataclass(value):
        return {
            name: _as_data(getattr(value, name)) if key.nested else getattr(value, name)
            for name, key in keys_of(type(value)).items()
        }
    if isinstance(value, Mapping):
        return {name: _as_data(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_as_data, value))
    return value


# From a record back to its dataclass.


@_once_per_class
def model_of(kind: type[Stored], with_scenario: bool = True) -> type[BaseModel]:
    """What a record must hold. Unknown keys pass, since a later version may add some."""
    keys: dict[str, Any] = {
        "format": (Literal[1], ...),
        "command": (Literal[kind.command], ...),
        "version": (str, ...),
    }
    if kind.rerunnable:
        keys["seed"] = (Count | None, ...)
        keys["scenario"] = (None, ...)
        keys["input_notes"] = (list[str], Field(default_factory=list))
    for name, key in keys_of(kind).items():
        annotation = _DOCUMENTS[key.annotation] if name == "scenario" else key.annotation
        # A factory, so that the schema names no default: the dataclass has the real one.
        default = ... if key.required else Field(default_factory=lambda: None)
        keys[name] = (annotation, default)
    if not with_scenario:
        keys.pop("scenario", None)
    strict = ConfigDict(strict=True, allow_inf_nan=False)
    return create_model(kind.__name__, __doc__=kind.__doc__, __config__=strict, **keys)


def json_schema(kind: type[Stored]) -> dict[str, Any]:
    """The schema that docs/schemas/ publishes for what a command writes."""
    return _SCHEMA_DIALECT | model_of(kind).model_json_schema()


def from_record(kind: type[_Kind], record: Record, where: str) -> _Kind:
    """The result that `record` holds, with each value checked. `where` names its file."""
    checked = _checked(kind, record, where)
    keys = keys_of(kind)
    arguments = {}
    already_computed = {}
    for name in keys.keys() & checked.model_fields_set:
        if keys[name].computed:
            already_computed[name] = getattr(checked, name)
        else:
            arguments[name] = getattr(checked, name)

    if "scenario" in keys:
        document = record.get("scenario")
        if document is None and keys["scenario"].annotation is not Scenario:
            arguments["scenario"] = None
        else:
            scenario = scenario_from_document(document, where)
            scenario = with_notes(scenario, record.get("input_notes", ()))
            arguments["scenario"] = scenario
            arguments |= kind.restore(record, scenario, where)

    result = kind(**arguments)
    vars(result).update(already_computed)  # This is where a cached property keeps its value.
    return result


def _checked(kind: type[Stored], record: Record, where: str) -> BaseModel:
    """All keys but the scenario, whose own reader checks whole columns at once."""
    # Only from JSON text does strict Pydantic take a dict for a dataclass.
    text = json.dumps({name: value for name, value in record.items() if name != "scenario"})
    try:
        return model_of(kind, with_scenario=False).model_validate_json(text)
    except ValidationError as error:
        first = error.errors(include_input=False)[0]
        place = quoted(".".join(map(str, first["loc"])))
        if first["type"] == "missing":
            raise InputError(f"{where}: damaged: it has no {place}. {REMEDY}") from error
        fault = first["msg"].lower()
        raise InputError(f"{where}: damaged at {place}: {fault}. {REMEDY}") from error


# Records in files.


def write_record(folder: PathLike, record: Mapping[str, Any], name: str = RESULT_FILE) -> Path:
    """Write a record. Write it after a folder's other files: it marks them as finished."""
    path = make_folder(folder) / name
    write_text(path, json.dumps(record, allow_nan=False) + "\n")
    return path


def read_record(source: PathLike, commands: Collection[str]) -> Record:
    """Read what one of `commands` wrote, from its folder or from the file itself.

    Only its format and its command are checked here. `from_record` checks the rest.
    """
    path = file_in(source, RESULT_FILE)
    writers = listed(list(commands), len(commands), "or")
    remedy = f"Give a folder written by {writers} with --out."
    record = read_json(path, remedy)
    if not isinstance(record, dict) or not isinstance(record.get("format"), int | float):
        raise InputError(f"{path}: not a result of m2msched. {remedy}")
    check_format(path, record["format"], FORMAT)
    # A tuple, since a damaged file's command may be a list, which a dict could not look up.
    if record.get("command") not in tuple(commands):
        raise InputError(f"{path}: written by {record.get('command')}. {remedy}")
    return record
