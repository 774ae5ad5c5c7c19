"""How one dataclass defines a stored format.

A command's result is a frozen dataclass that derives from `Stored`. Its fields and its `computed`
properties are the keys of its JSON, and their annotations are the keys' types. `formats` makes the
reader and the published schema from the same class.

Files outlive releases, so a key that joins a format must be optional: give a field a default, and
wrap a computed property's type in `Added`.
"""

from collections.abc import Callable, Mapping
from dataclasses import MISSING, Field, dataclass, fields, is_dataclass
from functools import cache, cached_property
from importlib.metadata import version
from typing import (
    Annotated,
    Any,
    ClassVar,
    NamedTuple,
    TypeAlias,
    TypeVar,
    cast,
    get_args,
    get_type_hints,
)

from m2msched.core.scenario import Scenario
from m2msched.results.records import FORMAT, Record
from m2msched.scenarios.document import scenario_to_document

_Value = TypeVar("_Value")
_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONAL = "older files lack this key"

Added: TypeAlias = Annotated[_Value, _OPTIONAL]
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


class Key(NamedTuple):
    annotation: Any
    required: bool
    computed: bool
    nested: bool
    """Whether it holds dataclasses. Other values are JSON data already, and are never walked."""


class Stored:
    """What a command returns, and writes as JSON."""

    command: ClassVar[str]

    def to_dict(self) -> Record:
        """The result as JSON holds it, with all that is needed to make it again."""
        own: Record = _as_data(self)
        scenario, options = own.pop("scenario", None), dict(own.pop("options"))
        return {
            "format": FORMAT,
            "command": self.command,
            "version": version("m2msched"),
            "options": options,
            "seed": options.get("seed"),
            "scenario": scenario,
        } | own

    @classmethod
    def restore(cls, record: Record, scenario: Scenario, where: str) -> dict[str, Any]:
        """The `UNSTORED` fields, worked out from a record whose keys have been checked."""
        return {}


def once_per_class(function: _Function) -> _Function:
    """`functools.cache`, whose own signature does not let a class pass as hashable."""
    return cast(_Function, cache(function))


@once_per_class
def keys_of(kind: type) -> dict[str, Key]:
    """The keys that a result's dataclass defines, or that of one of its parts."""
    hints = get_type_hints(kind, include_extras=True)
    keys = {
        each.name: Key(hints[each.name], not _has_default(each), False, _nests(hints[each.name]))
        for each in fields(kind)
        if each.metadata != UNSTORED
    }
    for base in reversed(kind.__mro__):
        for name, member in vars(base).items():
            if isinstance(member, computed):
                hint = get_type_hints(member.func, include_extras=True)["return"]
                keys[name] = Key(hint, _OPTIONAL not in get_args(hint), True, _nests(hint))
    return keys


def _has_default(field: Field[Any]) -> bool:
    return field.default is not MISSING or field.default_factory is not MISSING


def _nests(annotation: Any) -> bool:
    if isinstance(annotation, type) and is_dataclass(annotation):
        return True
    is_typed_dict = hasattr(annotation, "__required_keys__")
    parts = get_type_hints(annotation).values() if is_typed_dict else get_args(annotation)
    return any(map(_nests, parts))


def _as_data(value: Any) -> Any:
    if isinstance(value, Scenario):
        return scenario_to_document(value)
    if is_dataclass(value):
        return {
            name: _as_data(getattr(value, name)) if key.nested else getattr(value, name)
            for name, key in keys_of(type(value)).items()
        }
    if isinstance(value, Mapping):
        return {name: _as_data(item) for name, item in value.items()}
    return list(map(_as_data, value)) if isinstance(value, list | tuple) else value
