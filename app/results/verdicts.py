"""Verdicts as results hold them: by class, by site, and in `sites.csv`.

`core.verdict` judges arrays. A `Judgement` puts its answer into the words and names of a result's
keys. The functions after it start from those keys, so they serve a result that was read from a
file as well as a fresh one: they rank sites and classes, and give a verdict its tone.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, NotRequired, TypeAlias

import numpy as np
from typing_extensions import TypedDict  # Pydantic cannot read typing's before Python 3.12.

from m2msched.core import verdict as rule
from m2msched.core.arrays import Floats, Ints
from m2msched.core.queueing.assumptions import Assumption, broken_assumptions
from m2msched.core.scenario import SERVER, Classes, Scenario
from m2msched.core.verdict import Concern, SiteLatency, VerdictCodes
from m2msched.storage.bounds import Positive
from m2msched.text.formatting import some_names

Verdict: TypeAlias = Literal["met", "missed", "unsure"]
Tone: TypeAlias = Literal["good", "doubt", "bad", "plain"]
"""How a verdict is coloured, on the terminal and in a report. "plain" is neither good nor bad."""

SITES_FILE = "sites.csv"

VERDICTS: tuple[Verdict, ...] = ("met", "unsure", "missed")
"""In order of rising concern."""

_WORDS: tuple[Verdict | None, ...] = (None, *VERDICTS)
"""The word for each of `core.verdict`'s codes."""
_CODES = {word: code for code, word in enumerate(_WORDS)}

_TONES: tuple[Tone, ...] = ("good", "plain", "doubt", "bad")
"""In order of rising concern."""

_NOTICEABLY_LATE = 0.01
"""From this late share on, a deadline that is met only on average is no longer good news."""

_ROWS_AT_A_TIME = 4096
"""`sites.csv` is made in pieces, so that a million sites never become Python objects at once."""


class Sites(TypedDict):
    """Each class's figures from end to end, with one entry for each of the `aggregator`s."""

    aggregator: list[str]
    mean: dict[str, list[float | None]]
    late: dict[str, list[float | None]]
    verdict: dict[str, list[Verdict | None]]


class MissingDeployments(TypedDict):
    """The share of deployments, or draws of the periodic devices' phases, in which a site misses.

    It takes in this class at all sites, and whatever fares better in other classes.
    """

    share: float | None
    """It is None where the run could not see single deployments."""
    low: float
    high: float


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
    """How many sites have traffic of this class. The next two count among these."""
    missed: int
    unsure: int
    deployments: NotRequired[MissingDeployments]
    """Only where a simulation's verdict depends on the phases."""
    moment: NotRequired[float]
    """The seconds from the mark to the start of the storm, if the figures are for its worst."""


WorstSites: TypeAlias = Mapping[str, WorstSite | None]
"""Each class's worst site, or None for a class with no traffic."""


class _SiteColumns(NamedTuple):
    """Some sites' figures, each as a list for each class. An idle site has None."""

    means: list[list[float | None]]
    lates: list[list[float | None]]
    verdicts: list[list[Verdict | None]]


@dataclass(frozen=True, eq=False)
class Judgement:
    """The verdict on some figures. Its properties are the keys that results share."""

    scenario: Scenario
    figures: SiteLatency

    @cached_property
    def site_names(self) -> Sequence[str]:
        """The name of each row of the figures. The server is a site where packets enter there."""
        names = self.scenario.aggregators
        return names if len(self.figures.traffic) == len(names) else (*names, SERVER)

    @cached_property
    def codes(self) -> VerdictCodes:
        """Each site's verdict on each class, as `core.verdict` numbers them."""
        return rule.site_verdicts(self.scenario.classes, self.figures)

    @cached_property
    def verdict(self) -> dict[str, Verdict | None]:
        """A class is met only if it is at every site. One with no traffic has None."""
        return class_verdicts(self.worst_site)

    @cached_property
    def late(self) -> dict[str, float | None]:
        """The share of each class's packets that are late, over all sites."""
        traffic = self.figures.traffic
        late = np.where(traffic > 0, self.figures.late.value * traffic, 0).sum(axis=0)
        total = traffic.sum(axis=0)
        shares = late / np.where(total > 0, total, np.nan)
        return dict(zip(self.scenario.classes.names, _listed(shares), strict=True))

    @cached_property
    def worst_site(self) -> dict[str, WorstSite | None]:
        """Each class at the site where it fares worst."""
        names = self.scenario.classes.names
        return {name: self._worst(index) for index, name in enumerate(names)}

    @cached_property
    def sites(self) -> Sites:
        """Every class at every site."""
        names = self.scenario.classes.names
        columns = self._columns(slice(None))
        return {
            "aggregator": list(self.site_names),
            "mean": dict(zip(names, columns.means, strict=True)),
            "late": dict(zip(names, columns.lates, strict=True)),
            "verdict": dict(zip(names, columns.verdicts, strict=True)),
        }

    def to_dict(self) -> dict[str, Any]:
        """The four keys, as a result's JSON has them."""
        return {key: getattr(self, key) for key in ("verdict", "late", "worst_site", "sites")}

    def at(self, site: int, index: int) -> WorstSite:
        """The class with this index at one site, as if there were no other. It must not be idle."""
        classes = self.scenario.classes
        figures = self.figures
        cell = (site, index)
        word = _WORDS[self.codes[cell]]
        assert word is not None
        allowed = float(rule.allowed_late(classes)[index])
        on_average = np.isnan(allowed)
        judged = figures.mean if on_average else figures.late
        at_server = np.broadcast_to(figures.at_server, figures.traffic.shape)
        there: WorstSite = {
            "aggregator": self.site_names[site],
            "verdict": word,
            "mean": _known(figures.mean.value[cell]),
            "at_server": _known(at_server[cell]),
            "late": _known(figures.late.value[cell]),
            "low": _known(judged.low[cell]),
            "high": _known(judged.high[cell]),
            "deadline": float(rule.deadlines(classes)[index]),
            "on_time": None if on_average else round(1 - allowed, 15),
            "sites": 1,
            "missed": int(word == "missed"),
            "unsure": int(word == "unsure"),
        }
        if figures.moment is not None and np.isfinite(figures.moment[cell]):
            there["moment"] = float(figures.moment[cell])
        if deployments := self._deployments(cell):
            there["deployments"] = deployments
        return there

    def _deployments(self, cells: tuple[int | slice, int]) -> MissingDeployments | None:
        """The greatest share of missing deployments among these cells, if phases matter to any."""
        shares = self.figures.deployments
        if shares is None or not shares.high[cells].any():
            return None
        return {
            "share": _known(float(np.max(shares.value[cells]))),
            "low": float(np.max(shares.low[cells])),
            "high": float(np.max(shares.high[cells])),
        }

    def table(self, subcarriers: Ints | Floats | None) -> tuple[list[str], Iterator[Sequence[Any]]]:
        """The header and the rows of `sites.csv`, which has one row a site."""
        header = ["aggregator"]
        if subcarriers is not None:
            header.append("subcarriers")
        header.append("verdict")
        for name in self.scenario.classes.names:
            header += [f"{name} mean (s)", f"{name} late share", f"{name} verdict"]
        return header, self._rows(subcarriers)

    def _worst(self, index: int) -> WorstSite | None:
        classes = self.scenario.classes
        codes = np.ascontiguousarray(self.codes[:, index])
        if not codes.any():
            return None
        # A class at a time, so that a million sites need no more arrays of the full size.
        concern = Concern.from_figures(
            codes,
            mean=self.figures.mean.value[:, index],
            late=self.figures.late.value[:, index],
            deadline=rule.deadlines(classes)[index],
            allowed=rule.allowed_late(classes)[index],
        )
        worst = self.at(int(concern.worst()), index)
        if deployments := self._deployments((slice(None), index)):
            worst["deployments"] = deployments
        return worst | {
            "sites": int(np.count_nonzero(codes)),
            "missed": int(np.count_nonzero(codes == rule.MISSED)),
            "unsure": int(np.count_nonzero(codes == rule.UNSURE)),
        }

    def _rows(self, subcarriers: Ints | Floats | None) -> Iterator[Sequence[Any]]:
        for start in range(0, len(self.site_names), _ROWS_AT_A_TIME):
            rows = slice(start, start + _ROWS_AT_A_TIME)
            names = self.site_names[rows]
            columns: list[Sequence[Any]] = [names]
            if subcarriers is not None:
                counts = subcarriers[rows].tolist()
                columns.append(counts + [None] * (len(names) - len(counts)))  # The server has none.
            columns.append(in_words(self.codes[rows].max(axis=1)))
            for of_class in zip(*self._columns(rows), strict=True):
                columns += of_class
            yield from zip(*columns, strict=True)

    def _columns(self, rows: slice) -> _SiteColumns:
        idle = self.figures.traffic[rows] == 0
        means = np.where(idle, np.nan, self.figures.mean.value[rows])
        lates = np.where(idle, np.nan, self.figures.late.value[rows])
        return _SiteColumns(
            means=[_listed(column) for column in means.T],
            lates=[_listed(column) for column in lates.T],
            verdicts=[in_words(column) for column in self.codes[rows].T],
        )


def _known(value: float) -> float | None:
    """A figure as JSON holds it, which has no NaN."""
    return float(value) if np.isfinite(value) else None


def _listed(values: Floats) -> list[float | None]:
    """`_known` for a long array, in which few figures are unknown."""
    listed: list[float | None] = values.tolist()
    for index in np.flatnonzero(~np.isfinite(values)).tolist():
        listed[index] = None
    return listed


def in_words(codes: VerdictCodes) -> list[Verdict | None]:
    """The word for each code, and None for IDLE."""
    return [_WORDS[code] for code in codes.tolist()]


def class_verdicts(worst_site: WorstSites) -> dict[str, Verdict | None]:
    """Each class's verdict, which is that of its worst site."""
    return {name: None if site is None else site["verdict"] for name, site in worst_site.items()}


def worst_verdict(verdicts: Iterable[Verdict | None]) -> Verdict | None:
    """The verdict of most concern, or None where nothing had traffic."""
    return max(verdicts, key=_CODES.__getitem__, default=None)


def overall(verdict: Mapping[str, Verdict | None]) -> Verdict:
    """A network is missed if any class is, and met only if all that have traffic are."""
    return worst_verdict(verdict.values()) or "met"


def concern_of(sites: Sequence[WorstSite]) -> Concern:
    """The concern for each of some worst sites, which may be of different classes."""

    def column(key: Literal["mean", "late", "deadline", "on_time"]) -> Floats:
        return np.array([site[key] for site in sites], float)  # None becomes NaN.

    return Concern.from_figures(
        np.array([_CODES[site["verdict"]] for site in sites], np.int8),
        mean=column("mean"),
        late=column("late"),
        deadline=column("deadline"),
        allowed=1 - column("on_time"),
    )


def by_concern(worst_site: WorstSites) -> dict[str, WorstSite]:
    """The classes that have traffic, the one that fares worst first."""
    busy = [(name, site) for name, site in worst_site.items() if site is not None]
    order = concern_of([site for _, site in busy]).order()
    return dict(busy[index] for index in order)


def ranked_sites(classes: Classes, sites: Sites) -> list[tuple[int, str]]:
    """Each site's index and the class that fares worst there, the worst site first."""
    names = classes.names
    codes = [[_CODES[word] for word in sites["verdict"][name]] for name in names]
    concern = Concern.from_figures(
        np.array(codes, np.int8).T,
        mean=np.array([sites["mean"][name] for name in names], float).T,
        late=np.array([sites["late"][name] for name in names], float).T,
        deadline=rule.deadlines(classes),
        allowed=rule.allowed_late(classes),
    )
    worst_class = concern.worst(axis=1)
    order = concern.worst_of(axis=1).order()
    return [(site, names[worst_class[site]]) for site in order.tolist()]


def tone_of(verdict: Verdict, *, on_average: bool, late: float | None) -> Tone:
    """A verdict's tone. A deadline that is met on average is not good while many are late."""
    if verdict == "missed":
        return "bad"
    if verdict == "unsure":
        return "doubt"
    if on_average and (late or 0) >= _NOTICEABLY_LATE:
        return "plain"
    return "good"


def worst_tone(tones: Iterable[Tone]) -> Tone:
    """The tone of most concern, and "good" if there is none."""
    return max(tones, key=_TONES.index, default="good")


def tone(sites: Iterable[WorstSite | None]) -> Tone:
    """The tone of a statement about all these sites."""
    return worst_tone(
        tone_of(site["verdict"], on_average=site["on_time"] is None, late=site["late"])
        for site in sites
        if site is not None
    )


_CAVEATS: dict[Assumption, str] = {
    "random_timing": (
        "The traffic is not Poisson: the devices of {names} send by the clock. These figures take "
        "them to send at random. {bound} `simulate` judges the rest."
    ),
    "no_storm": (
        "The traffic is not Poisson in a storm ({names}). These figures leave storms out. {bound} "
        "`simulate --storm NAME` judges the rest."
    ),
    "endless_buffers": (
        "A full buffer drops packets. These figures take every buffer to be endless, so they "
        "give no verdict. `simulate` does."
    ),
    "whole_packets": (
        "Packets of {names} are cut into fragments, between which urgent ones overtake. These "
        "figures take packets to go whole. {bound} `simulate` judges the rest."
    ),
}
_BY_BOUND = "So they give no verdict, and a class is met only where a bound proves it."

UNTESTED_MARGINS = (
    "Packets of very unequal size cross a link that is not far slower than the server. The "
    "formulas can then be far too hopeful, so a class is met only where a bound proves it. "
    "`simulate` judges the rest."
)
"""The remark for a plan on which the formulas hold, but not their margins for every class."""


def formula_caveats(scenario: Scenario) -> list[str]:
    """A remark for each reason why no verdict on this scenario may rest on the formulas."""
    return [
        _CAVEATS[broken.assumption].format(names=some_names(broken.names), bound=_BY_BOUND)
        for broken in broken_assumptions(scenario)
    ]
