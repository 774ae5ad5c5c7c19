"""What a report is made of. All of it is plain text, which the template escapes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

from jinja2 import Environment, PackageLoader, StrictUndefined

from m2msched.results.sequence import Diagram
from m2msched.text.formatting import printable

Tone: TypeAlias = Literal["good", "doubt", "bad", "plain"]

MOST_ROWS = 12
"""A longer list of nodes, orders or notes is summarised. The result has all of it."""


class Tag(NamedTuple):
    """A verdict. Its colour only repeats its words."""

    text: str
    tone: Tone


class Bar(NamedTuple):
    """A figure, and a bar that is `share` full."""

    text: str
    share: float
    tone: Tone = "plain"


class Ranking(NamedTuple):
    """Classes, highest priority first."""

    names: Sequence[str]


Cell: TypeAlias = str | Tag | Bar | Ranking


class Table(NamedTuple):
    """The first `text_columns` hold words, and the others figures."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    text_columns: int = 1
    note: str = ""


class Picture(NamedTuple):
    source: str
    """The image itself, as a data URI."""
    caption: str


class Command(NamedTuple):
    text: str


class Bullets(NamedTuple):
    items: Sequence[str]


Part: TypeAlias = str | Bullets | Table | Picture | Diagram | Command


class Section(NamedTuple):
    title: str
    parts: Sequence[Part]
    """A section with none is left out."""


class Finding(NamedTuple):
    """The answer to one of the questions that a report opens with."""

    topic: str
    answer: str
    detail: str


@dataclass(frozen=True)
class Page:
    subject: str
    """What kind of study this is."""
    headline: Tag
    findings: list[Finding]
    deadlines: Table
    warnings: list[str] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)


def first_few(notes: Sequence[str]) -> list[str]:
    """The distinct notes, or the first of them and how many more there are."""
    distinct, most = list(dict.fromkeys(notes)), MOST_ROWS // 2
    more = [f"There are {len(distinct) - most:,} more such notes in the result."]
    return distinct if len(distinct) <= most + 1 else distinct[:most] + more


_TEMPLATES = Environment(
    loader=PackageLoader("m2msched.reporting"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["kind"] = lambda part: type(part).__name__


def render(page: Page, name: str, version: str) -> str:
    """The whole page for the scenario of this name."""
    html = _TEMPLATES.get_template("report.html").render(page=page, name=name, version=version)
    return printable(html)
