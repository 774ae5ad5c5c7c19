"""The kinds of value in a scenario file, as Pydantic types that read units."""

import math
from datetime import date, time
from typing import Annotated, Literal

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationInfo,
    WithJsonSchema,
)

from m2msched.scenarios.timing_checks import NOT_A_SHARE
from m2msched.scenarios.validity import out_of_range, range_problem
from m2msched.tables.headers import folded
from m2msched.text import units
from m2msched.text.problems import quoted, suggestion

MOST_DECIBELS = 150

SHARE = units.Quantity("a share", "99%", {"%": 0.01, "percent": 0.01}.get)


def _read(kind: units.Quantity, value: object) -> float:
    if isinstance(value, str):
        return kind.parse(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        shown = (
            value if isinstance(value, date | time) else quoted(value)
        )  # TOML reads 00:15:00 so.
        raise ValueError(f'{shown} is not a number. Write it as in "{kind.example}".')
    return (math.inf if abs(value) > 1e308 else value) * kind.scale("")


def _in_range(kind: units.Quantity, value: object, zero: bool) -> float:
    number = _read(kind, value)
    if out_of_range(np.array(number), zero):
        raise ValueError(range_problem(number, zero, value if isinstance(value, str) else None))
    return number


def quantity(kind: units.Quantity, zero: bool = False) -> BeforeValidator:
    def read(value: object) -> float:
        return _in_range(kind, value, zero)

    bare = Annotated[float, Field(ge=0) if zero else Field(gt=0)]
    return BeforeValidator(read, json_schema_input_type=str if kind.needs_unit else bare | str)


def _ratio(value: object) -> float:
    if not abs(decibels := _read(units.DECIBELS, value)) <= MOST_DECIBELS:
        raise ValueError(f"{decibels:g} dB is out of range. Keep within ±{MOST_DECIBELS} dB.")
    return float(10 ** (decibels / 10))


def _share(value: object) -> float:
    # Rounding makes "99.9%" the same number as 0.999.
    if not 0 < (share := round(_read(SHARE, value), 15)) <= 1:
        raise ValueError(f"{quoted(value)} {NOT_A_SHARE}")
    return share


def _room(value: object) -> float:
    """Zero needs no unit."""
    return 0.0 if value == 0 and value is not False else _in_range(units.SIZE, value, zero=True)


def _known_class(name: str, info: ValidationInfo) -> str:
    if info.context and name not in info.context:
        raise ValueError(f"unknown class. {suggestion(name, info.context)}")
    return name


def _counts(value: object, info: ValidationInfo) -> dict[str, float] | float:
    if isinstance(value, dict):
        return _BY_CLASS.validate_python(value, context=info.context)
    return _in_range(units.COUNT, value, zero=True)


def word(value: object) -> object:
    """A choice, in any letter case or width."""
    return folded(value) if isinstance(value, str) else value


def whole(value: object) -> object:
    """A whole number that is written in quotes, or as 4.0."""
    number = _read(units.COUNT, value) if isinstance(value, str) else value
    return int(number) if isinstance(number, float) and number.is_integer() else value


Positive = Annotated[float, quantity(units.PLAIN)]
NotNegative = Annotated[float, quantity(units.PLAIN, zero=True)]
Rate = Annotated[float, quantity(units.RATE)]
Decibels = Annotated[float, BeforeValidator(_ratio), WithJsonSchema({"type": "string"})]
Name = Annotated[str, AfterValidator(str.strip)]
ClassName = Annotated[Name, AfterValidator(_known_class)]
Arrivals = dict[ClassName, Annotated[float, quantity(units.TRAFFIC, zero=True)]]
Share = Annotated[
    float, BeforeValidator(_share, json_schema_input_type=Annotated[float, Field(gt=0, le=1)] | str)
]
Buffer = Annotated[float, BeforeValidator(_room, json_schema_input_type=Literal[0] | str)]
Count = Annotated[float, quantity(units.COUNT, zero=True)]
_BY_CLASS = TypeAdapter(dict[ClassName, Count])
Devices = Annotated[
    dict[str, float] | float,
    PlainValidator(_counts, json_schema_input_type=dict[str, Count] | Count),
]
