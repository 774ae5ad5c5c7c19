"""What a view is made of.

A `View` holds sections, a section holds parts such as sentences and tables, and a table holds
cells. All text is plain: users name their own classes and nodes, so each renderer escapes it.

The report shows the whole view. The terminal leaves out the plots and whatever is wrapped in
`ReportOnly`, which is not even built until a report asks for it. That keeps the terminal short, and
keeps it quick at a million sites.

Every command loads this module, so it imports nothing heavy.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeAlias, TypeVar

if TYPE_CHECKING:
    from m2msched.results.sequence import Diagram
    from m2msched.results.verdicts import Tone

MOST_ROWS = 12
"""A longer list of nodes or orders is summarised. The result has all of it."""
TOP_ROWS = 10
"""The rows that stand for a list of over `MOST_ROWS`."""
NO_VALUE = "–"

_Content = TypeVar("_Content", covariant=True)
_Item = TypeVar("_Item")


class Tag(NamedTuple):
    """A verdict in words. Its colour only repeats them."""

    text: str
    tone: "Tone"


class Bar(NamedTuple):
    """A figure. The report draws a bar beside it that is `share` full."""

    text: str
    share: float
    tone: "Tone" = "plain"


class Priorities(NamedTuple):
    """The names of the classes in an order of priority, the highest first."""

    names: Sequence[str]


Cell: TypeAlias = str | Tag | Bar | Priorities


class ViewTable(NamedTuple):
    """A table, whose first column names its rows."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    text_columns: int = 1
    """So many columns hold words and are set to the left. The others hold figures."""
    note: str = ""
    report_only: Collection[str] = ()
    """The headers of columns that only explain another, and would crowd a terminal."""


class Plot(NamedTuple):
    """A figure that is not yet drawn. Only `draw` loads Matplotlib, which takes a second."""

    draw: Callable[[Path], None]
    """Writes the figure to a file, in the format that its suffix names."""
    caption: str


class Bullets(NamedTuple):
    """A list of sentences."""

    items: Sequence[str]


class ShellCommand(NamedTuple):
    """A command line for the reader to copy."""

    text: str


@dataclass(frozen=True)
class ReportOnly(Generic[_Content]):
    """A finding, section or part that is too long for the terminal, or too slow to work out."""

    build: Callable[[], _Content]


Part: TypeAlias = "str | Bullets | ViewTable | Plot | Diagram | ShellCommand"
"""A string is a paragraph."""
Parts: TypeAlias = "list[Part | ReportOnly[Part]]"


class ViewSection(NamedTuple):
    """Parts under a title. A section that has nothing to show is left out."""

    title: str
    parts: "Sequence[Part | ReportOnly[Part]]" = ()


class Finding(NamedTuple):
    """The answer to one of the questions that a view opens with, such as "Bottleneck"."""

    topic: str
    answer: str
    detail: str


@dataclass(frozen=True, kw_only=True)
class View:
    """All that is said about one result, the answer first."""

    name: str
    """The name of the scenario."""
    subject: str
    """What kind of study this is."""
    headline: Tag
    findings: Sequence[Finding | ReportOnly[Finding]]
    deadlines: ViewTable
    warnings: list[str]
    """What went wrong, or limits how far the answer can be trusted."""
    sections: Sequence[ViewSection | ReportOnly[ViewSection]]


def in_full(items: Iterable[_Item | ReportOnly[_Item]]) -> list[_Item]:
    """Return all the items, as the report shows them."""
    return [item.build() if isinstance(item, ReportOnly) else item for item in items]


def in_brief(items: Iterable[_Item | ReportOnly[_Item]]) -> list[_Item]:
    """Return the items that the terminal shows."""
    return [item for item in items if not isinstance(item, ReportOnly)]


def explanation(text: str) -> ReportOnly[str]:
    """Make a paragraph for someone who was sent the report, and did not run the command."""
    return ReportOnly(lambda: text)


def sentences(*texts: str) -> str:
    """Join sentences into a paragraph, leaving out those that are empty."""
    return " ".join(text for text in texts if text)
