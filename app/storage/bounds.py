"""Bounds on stored values. Readers check them, and the published schemas state them."""

from typing import Annotated, TypeAlias, TypeVar

from annotated_types import Ge, Gt, Le, MinLen

_Collection = TypeVar("_Collection")

Count: TypeAlias = Annotated[int, Ge(0)]
NonNegative: TypeAlias = Annotated[float, Ge(0)]
Positive: TypeAlias = Annotated[float, Gt(0)]
Proportion: TypeAlias = Annotated[float, Ge(0), Le(1 + 1e-9)]
"""From 0 to 1, with room for the rounding of a sum."""
NotEmpty: TypeAlias = Annotated[_Collection, MinLen(1)]
