"""How scenarios and results show themselves at a prompt and in a notebook."""

from dataclasses import fields
from importlib import import_module
from typing import Any

_MOST_FIGURES = 6
_LONGEST_TEXT = 40


class Displayed:
    """The base of a dataclass that a user may hold. It has a short `repr`, and a view in HTML."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # `dataclass` writes a `repr` of every field, unless the class itself has one.
        if "__repr__" not in vars(cls):
            cls.__repr__ = Displayed.__repr__  # type: ignore[method-assign]

    def __repr__(self) -> str:
        name = getattr(getattr(self, "scenario", None), "name", None)
        subject = "" if name is None else f" of {_short(name)}"
        shown = [(key, value) for key, value in plain_fields(self).items() if value is not None]
        figures = [f"{key}={_short(value)}" for key, value in shown[:_MOST_FIGURES]]
        return f"<{type(self).__name__}{subject}{': ' if figures else ''}{', '.join(figures)}>"

    def _repr_html_(self) -> str:
        html: str = notebook().html_of(self)
        return html


def notebook() -> Any:
    """Load the module that draws views and plots for a notebook.

    A notebook asks the object itself, so this one call has to go up through the layers. It is made
    by name, so that nothing below loads that module, or is compiled anew when it changes.
    """
    return import_module("m2msched.reporting.notebook")


def plain_fields(shown: Any) -> dict[str, Any]:
    """Return those fields of a dataclass that are meant for its `repr`, and hold just one value."""
    values = {each.name: getattr(shown, each.name) for each in fields(shown) if each.repr}
    return {
        name: value for name, value in values.items() if isinstance(value, int | float | str | None)
    }


def _short(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, str) and len(value) > _LONGEST_TEXT:
        return repr(f"{value[: _LONGEST_TEXT - 1]}…")
    return repr(value)
