"""Pydantic's findings in a scenario file, put as a place, a cause and a remedy."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from m2msched.scenarios.schema import SECTIONS, ScenarioFile, Section, Storm
from m2msched.text.problems import quoted, suggestion

_WANTED = {
    "string_type": "text, in quotes",
    "int_type": "a whole number",
    "dict_type": "a table, as in { alarm = 0.5 }",
    "model_type": "a table, under one pair of brackets as in [server]",
}
_MEANT = {
    "every": ("period", "interval", "frequency", "rate"),
    "spread": ("jitter", "window"),
    "over": ("duration", "length", "within", "window"),
    "beta": ("weight",),
    "deadline": ("latency", "delay", "budget"),
    "on_time": ("reliability", "percentile", "target"),
    "devices": ("meters", "sensors", "count"),
    "aggregator": ("gateway", "gateways", "site", "sites", "ma"),
}
"""What people call a key, where the spelling gives no clue."""


def _keys(section: type[Section]) -> dict[str, FieldInfo]:
    return {field.alias or key: field for key, field in section.model_fields.items()}


def _header(section: str) -> str:
    return f"[{section}]" if section in ("server", "spectrum") else f"[[{section}]]"


def place_of(location: Sequence[int | str], data: Mapping[str, Any]) -> list[str]:
    """The steps to a value, where an entry of a list goes by its name if it has one."""
    steps = [str(step) for step in location if step != "[key]"]
    if len(location) > 1 and isinstance(index := location[1], int):
        entry = data[steps[0]][index]
        name = entry.get("name") if isinstance(entry, dict) else None
        steps[:2] = [f"{steps[0]} {quoted(name) if isinstance(name, str) else index + 1}"]
    return steps


def problem_of(error: ErrorDetails) -> str:
    """The cause and the remedy."""
    location, context, value = error["loc"], error.get("ctx", {}), quoted(error["input"])
    section = SECTIONS.get(str(location[0]), ScenarioFile) if len(location) > 1 else ScenarioFile
    key = str(location[-1])
    match error["type"]:
        case "value_error":
            return str(context["error"])
        case "extra_forbidden" if meant := [k for k in _keys(section) if key in _MEANT.get(k, ())]:
            return f"unknown key. Did you mean {meant[0]!r}?"
        case "extra_forbidden" if key in _keys(ScenarioFile) and key not in _keys(section):
            return "this key does not belong here. Move it to the top, above the first [section]."
        case "extra_forbidden" if homes := [h for h in SECTIONS if key in _keys(SECTIONS[h])]:
            return f"this key does not belong here. Move it to {' or '.join(map(_header, homes))}."
        case "extra_forbidden":
            return f"unknown key. {suggestion(key, _keys(section))}"
        case "missing" | "too_short" if key in SECTIONS and len(location) == 1:
            return f"missing. Add a {_header(key)} section."
        case "missing":
            meaning = _keys(section)[key].description
            return f"missing. Add it{f': {meaning[0].lower()}{meaning[1:]}' if meaning else '.'}"
        case "list_type" if section is Storm:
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
