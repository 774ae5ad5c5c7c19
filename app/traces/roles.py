"""What the user says of a trace's columns: `--column ROLE=NAME`, or ROLE=NAME:VALUE=LABEL,…."""

import ipaddress
import re
from collections.abc import Mapping
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import NamedTuple

from m2msched.core.errors import InputError
from m2msched.tables.headers import folded
from m2msched.text.problems import quoted, suggestion

ROLES = ("time", "class", "aggregator", "size")
LEFT_OUT = "-"
"""The label of packets that are not part of the traffic."""


class Choice(NamedTuple):
    """A column, and the rules that turn its values into a class's or an aggregator's name."""

    name: str
    rules: tuple[tuple[str, str], ...] = ()

    def label(self, value: str) -> str:
        """By the first rule that fits. A value that none fits is its own label."""
        return next((label for pattern, label in self.rules if _fits(value, pattern)), value)


def _fits(value: str, pattern: str) -> bool:
    if "/" in pattern:
        with suppress(ValueError):
            network = ipaddress.ip_network(pattern, strict=False)
            return ipaddress.ip_address(value) in network
    if (bounds := re.fullmatch(r"(\d{1,9})-(\d{1,9})", pattern)) and re.fullmatch(
        r"\d{1,9}", value
    ):
        return int(bounds[1]) <= int(value) <= int(bounds[2])
    return folded(value) == folded(pattern) or fnmatchcase(value.casefold(), pattern.casefold())


def parse_choices(columns: Mapping[str, str] | None) -> dict[str, Choice]:
    """Check the `columns` argument."""
    if not isinstance(columns, Mapping | None):
        raise InputError(
            f'--column: {quoted(columns)} will not do. Give a mapping, as in {{"class": "port"}}.'
        )
    return {role: _choice(role, text) for role, text in (columns or {}).items()}


def _choice(role: str, text: str) -> Choice:
    if role not in ROLES:
        raise InputError(f"--column: {quoted(role)} is no role. {suggestion(str(role), ROLES)}")
    if not (isinstance(text, str) and text.strip()):
        raise InputError(f"--column: {quoted(text)} is no name. Name the column of the {role}.")
    name, _, listed = text.partition(":")
    if "=" not in listed or role in ("time", "size"):
        return Choice(text.strip())
    rules = []
    for rule in listed.split(","):
        pattern, equals, label = map(str.strip, rule.rpartition("="))
        if not (equals and label):
            raise InputError(
                f"--column: {quoted(rule)} is not VALUE=NAME. "
                "Write it as in class=port:502=meter,*=other."
            )
        rules.append((pattern, label))
    return Choice(name.strip(), tuple(rules))
