"""Verdicts as results hold them: by class, by site, and in `sites.csv`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray
from typing_extensions import TypedDict  # Pydantic cannot read typing's before Python 3.12.

from m2msched.core import verdict as rule
from m2msched.core.arrays import Floats, Ints
from m2msched.core.scenario import SERVER, Scenario
from m2msched.core.verdict import SiteLatency
from m2msched.storage.bounds import Positive

Verdict: TypeAlias = Literal["met", "missed", "unsure"]
ByClass: TypeAlias = dict[str, float | None]

SITES_FILE = "sites.csv"
_WORDS: tuple[Verdict | None, ...] = None, "met", "unsure", "missed"
_ROWS_AT_A_TIME = 4096


class Sites(TypedDict):
    """Each class's figures from end to end, with one entry for each of the `aggregator`s."""

    aggregator: list[str]
    mean: dict[str, list[float | None]]
    late: dict[str, list[float | None]]
    verdict: dict[str, list[Verdict | None]]


class WorstSite(TypedDict):
    """Where one class fares worst, what was asked of it, and how many sites fall short."""

    aggregator: str
    verdict: Verdict
    mean: float | None
    at_server: float | None
    late: float | None
    low: float | None
    high: float | None
    """The least and the most that the judged figure could be: `late` with `on_time`, or `mean`."""
    deadline: Positive
    on_time: float | None
    sites: int
    missed: int
    unsure: int


WorstSites: TypeAlias = Mapping[str, WorstSite | None]


@dataclass(frozen=True, eq=False)
class Judgement:
    """The verdict on some figures. Its properties are the keys that results share."""

    scenario: Scenario
    figures: SiteLatency

    @cached_property
    def site_names(self) -> Sequence[str]:
        """The server is a site too where packets enter there."""
        names = self.scenario.aggregators
        return names if len(self.figures.traffic) == len(names) else (*names, SERVER)

    @cached_property
    def codes(self) -> NDArray[np.int8]:
        """Each site's verdict on each class, as `core.verdict` numbers them."""
        return rule.site_verdicts(self.scenario.classes, self.figures)

    @cached_property
    def verdict(self) -> dict[str, Verdict | None]:
        """A class is met only if it is at every site. None for one with no traffic."""
        return {name: site and site["verdict"] for name, site in self.worst_site.items()}

    @cached_property
    def late(self) -> ByClass:
        """The share of each class's packets that are late, over all sites."""
        traffic, names = self.figures.traffic, self.scenario.classes.names
        late = np.where(traffic > 0, self.figures.late.value * traffic, 0).sum(axis=0)
        total = traffic.sum(axis=0)
        return dict(zip(names, _listed(late / np.where(total > 0, total, np.nan)), strict=True))

    @cached_property
    def worst_site(self) -> dict[str, WorstSite | None]:
        return {name: self._worst(i) for i, name in enumerate(self.scenario.classes.names)}

    @cached_property
    def sites(self) -> Sites:
        names = self.scenario.classes.names
        means, lates, verdicts = self._columns(slice(None))
        return {
            "aggregator": list(self.site_names),
            "mean": dict(zip(names, means, strict=True)),
            "late": dict(zip(names, lates, strict=True)),
            "verdict": dict(zip(names, verdicts, strict=True)),
        }

    def to_dict(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("verdict", "late", "worst_site", "sites")}

    def table(self, subcarriers: Ints | Floats | None) -> tuple[list[str], Iterator[Sequence[Any]]]:
        """The header and the rows of `sites.csv`, which has one row a site."""
        header = ["aggregator", *["subcarriers"] * (subcarriers is not None), "verdict"]
        for name in self.scenario.classes.names:
            header += f"{name} mean (s)", f"{name} late share", f"{name} verdict"
        return header, self._rows(subcarriers)

    def _rows(self, subcarriers: Ints | Floats | None) -> Iterator[Sequence[Any]]:
        for start in range(0, len(self.site_names), _ROWS_AT_A_TIME):
            rows = slice(start, start + _ROWS_AT_A_TIME)
            columns: list[Sequence[Any]] = [self.site_names[rows]]
            if subcarriers is not None:
                columns.append([*subcarriers[rows].tolist(), None][: len(columns[0])])
            columns.append(_in_words(self.codes[rows].max(axis=1)))
            for of_class in zip(*self._columns(rows), strict=True):
                columns += of_class
            yield from zip(*columns, strict=True)

    def _columns(self, rows: slice) -> tuple[list[list[Any]], ...]:
        """The means, late shares and verdicts of some sites, each as a list for each class."""
        idle = self.figures.traffic[rows] == 0
        means, lates = (
            [_listed(column) for column in np.where(idle, np.nan, figure.value[rows]).T]
            for figure in (self.figures.mean, self.figures.late)
        )
        return means, lates, [_in_words(column) for column in self.codes[rows].T]

    def at(self, site: int, index: int) -> WorstSite:
        """One class at one site, as if there were no other."""
        classes, figures, cell = self.scenario.classes, self.figures, (site, index)
        allowed, word = float(rule.allowed_late(classes)[index]), _WORDS[self.codes[cell]]
        assert word is not None
        judged = figures.mean if np.isnan(allowed) else figures.late
        at_server = np.broadcast_to(figures.at_server, figures.traffic.shape)
        arrays = figures.mean.value, at_server, figures.late.value, judged.low, judged.high
        mean, there, late, low, high = _listed(np.array([array[cell] for array in arrays]))
        return {
            "aggregator": self.site_names[site],
            "verdict": word,
            "mean": mean,
            "at_server": there,
            "late": late,
            "low": low,
            "high": high,
            "deadline": float(rule.deadlines(classes)[index]),
            "on_time": None if np.isnan(allowed) else round(1 - allowed, 15),
            "sites": 1,
            "missed": int(word == "missed"),
            "unsure": int(word == "unsure"),
        }

    def _worst(self, index: int) -> WorstSite | None:
        codes, figures = np.ascontiguousarray(self.codes[:, index]), self.figures
        if (code := codes.max()) == rule.IDLE:
            return None
        rows = np.flatnonzero(codes == code)
        on_average = np.isnan(rule.allowed_late(self.scenario.classes)[index])
        # Late shares can tie, at 0 or at 1, or be unknown. The mean then decides.
        for figure in (figures.mean,) if on_average else (figures.late, figures.mean):
            values = np.fmax(figure.value[rows, index], -1.0)
            rows = rows[values == values.max()]
        return self.at(rows[0], index) | {
            "sites": int(np.count_nonzero(codes)),
            "missed": int(np.count_nonzero(codes == rule.MISSED)),
            "unsure": int(np.count_nonzero(codes == rule.UNSURE)),
        }


def _listed(values: Floats) -> list[float | None]:
    """JSON has no NaN."""
    listed: list[float | None] = values.tolist()
    for index in np.flatnonzero(~np.isfinite(values)).tolist():
        listed[index] = None
    return listed


def _in_words(codes: NDArray[np.int8]) -> list[Verdict | None]:
    return [_WORDS[code] for code in codes.tolist()]


def overall(verdict: Mapping[str, Verdict | None]) -> Verdict:
    """Missed if any class is, and met only if all that have traffic are."""
    words = set(verdict.values())
    return "missed" if "missed" in words else "unsure" if "unsure" in words else "met"
