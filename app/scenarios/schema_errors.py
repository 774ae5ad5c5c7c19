"""Pydantic's findings in a scenario file, put as a place, a cause and a remedy.

Pydantic speaks of Python: "class.0.period: Extra inputs are not permitted". The user wrote TOML,
and is better served by "class 'meter', period: unknown key. Did you mean 'every'?".
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from m2msched.scenarios.schema import SECTIONS, ScenarioFile, StormSection, TomlSection
from m2msched.text.problems import quoted, suggestion

_WANTED = {
    "string_type": "text, in quotes",
    "int_type": "a whole number",
    "dict_type": "a table, as in { alarm = 0.5 }",
    "model_type": "a table, under one pair of brackets as in [server]",
}
"""What to ask for, for each of Pydantic's errors of type."""

_MEANT = {
    "every": ("period", "interval", "frequency", "rate"),
    "spread": ("jitter", "window"),
    "over": ("duration", "length", "within", "window"),
    "beta": ("weight",),
    "header": ("overhead",),
    "deadline": ("latency", "delay", "budget"),
    "on_time": ("reliability", "percentile", "target"),
    "devices": ("meters", "sensors", "count"),
    "aggregator": ("gateway", "gateways", "site", "sites", "ma"),
}
"""What people call a key, where the spelling gives no clue."""


def _keys(section: type[TomlSection]) -> dict[str, FieldInfo]:
    """Give a section's fields, under the keys that the file uses for them."""
    return {field.alias or key: field for key, field in section.model_fields.items()}


def _header(section: str) -> str:
    """Write a section's header, which has two pairs of brackets if there may be several."""
    return f"[{section}]" if section in ("server", "spectrum", "links") else f"[[{section}]]"


def place_of(location: Sequence[int | str], data: Mapping[str, Any]) -> list[str]:
    """List the steps to a value in the file's `data`. A section goes by its name if it has one."""
    steps = [str(step) for step in location if step != "[key]"]
    if len(location) > 1 and isinstance(index := location[1], int):
        entry = data[steps[0]][index]
        name = entry.get("name") if isinstance(entry, dict) else None
        steps[:2] = [f"{steps[0]} {quoted(name) if isinstance(name, str) else index + 1}"]
    return steps


def problem_of(error: ErrorDetails) -> str:
    """Give the cause of one of Pydantic's errors, and its remedy."""
    location = error["loc"]
    context = error.get("ctx", {})
    value = quoted(error["input"])
    section = SECTIONS.get(str(location[0]), ScenarioFile) if len(location) > 1 else ScenarioFile
    key = str(location[-1])
    match error["type"]:
        case "value_error":  # One of our own validators has put it in words already.
            return str(context["error"])
        case "extra_forbidden":
            return _unknown_key(key, section)
        case "missing" | "too_short" if key in SECTIONS and len(location) == 1:
            return f"missing. Add a {_header(key)} section."
        case "missing":
            meaning = _keys(section)[key].description
            if not meaning:
                return "missing. Add it."
            return f"missing. Add it: {meaning[0].lower()}{meaning[1:]}"
        case "list_type" if section is StormSection:
            return f'{value} does not fit. Give a list of names, as in ["plant"].'
        case "list_type" if key in SECTIONS:
            return f"there may be several. Write each under two pairs of brackets: {_header(key)}."
        case "string_type" if key == "aggregators" and isinstance(error["input"], list):
            return "this key names a table's file. Start each one's section with [[aggregator]]."
        case "literal_error":
            choices = re.findall("'(.+?)'", context["expected"])
            return f"{value} is unknown. {suggestion(str(error['input']), choices)}"
        case "too_long":
            return f"over the limit of {context['max_length']}. Merge some that are alike."
        case "less_than_equal" if key == "format":
            return f"is {value}, but this version reads format {context['le']}. Upgrade m2msched."
        case "less_than_equal":
            return f"{value} is over the limit. Give at most {context['le']:,}."
        case "greater_than_equal":
            return f"{value} is too small. Give {context['ge']} or more."
        case kind:
            return f"{value} does not fit. Give {_WANTED.get(kind, 'a value of another type')}."


def _unknown_key(key: str, section: type[TomlSection]) -> str:
    """Say what was likely meant: another word for it, another section, or another spelling."""
    known = _keys(section)
    for own_key in known:
        if key in _MEANT.get(own_key, ()):
            return f"unknown key. Did you mean {own_key!r}?"
    if key in _keys(ScenarioFile) and key not in known:
        return "this key does not belong here. Move it to the top, above the first [section]."
    if homes := [_header(name) for name, other in SECTIONS.items() if key in _keys(other)]:
        return f"this key does not belong here. Move it to {' or '.join(homes)}."
    return f"unknown key. {suggestion(key, known)}"
