"""Delay-optimal subcarrier allocation and packet scheduling for M2M uplinks.

The public API is listed once, in `__init__.pyi`, where editors and type checkers read it too. Each
name loads at first use, so that a program pays for Ray or Numba only when it needs them.
"""

import ast
from importlib import import_module
from pkgutil import get_data
from typing import Any

_HOMES = {
    imported.name: statement.module
    for statement in ast.parse(get_data(__name__, "__init__.pyi")).body
    if isinstance(statement, ast.ImportFrom)
    for imported in statement.names
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
