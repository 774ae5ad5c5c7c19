"""The verdict on a page: the headline, each class at its worst site, and the worst sites."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from m2msched.core.scenario import Scenario
from m2msched.core.verdict import allowed_late, deadlines
from m2msched.reporting.layout import MOST_ROWS, Bar, Cell, Section, Table, Tag, Tone
from m2msched.results.headline import headline, late_share, requirement, summary
from m2msched.results.verdicts import Sites, Verdict, WorstSite, WorstSites
from m2msched.text.formatting import duration, percent

IDLE = Tag("No traffic", "plain")
TONES: dict[Verdict, Tone] = {"met": "good", "unsure": "doubt", "missed": "bad"}
_BY_CONCERN: tuple[Tone, ...] = "bad", "doubt", "plain"
_NOTICEABLE = 0.01


def verdict_tag(verdict: Verdict, on_average: bool, late: float | None) -> Tag:
    """A deadline that is met only on average earns no green while many packets are late."""
    if verdict == "met" and on_average:
        return Tag("Met on average", "plain" if (late or 0) >= _NOTICEABLE else "good")
    return Tag(verdict.capitalize(), TONES[verdict])


def site_tag(site: WorstSite) -> Tag:
    return verdict_tag(site["verdict"], site["on_time"] is None, site["late"])


def tone(sites: Iterable[WorstSite | None]) -> Tone:
    """That of the worst of these sites."""
    tones = {site_tag(site).tone for site in sites if site}
    return next((each for each in _BY_CONCERN if each in tones), "good")


def headline_tag(worst_site: WorstSites, opening: str = "") -> Tag:
    return Tag(f"{opening} {headline(worst_site)}".lstrip(), tone(worst_site.values()))


def summary_tag(worst_site: WorstSites) -> Tag:
    return Tag(summary(worst_site), tone(worst_site.values()))


def in_class_order(scenario: Scenario, worst_site: WorstSites) -> dict[str, WorstSite | None]:
    """The keys of a JSON object may come in any order."""
    return {name: worst_site[name] for name in scenario.classes.names}


def deadline_table(
    scenario: Scenario,
    worst_site: WorstSites,
    late: Mapping[str, float | None],
    caption: str = "Deadlines",
) -> Table:
    many = len(scenario.aggregators) > 1

    def row(name: str, site: WorstSite | None) -> list[Cell]:
        if site is None:
            return [name, IDLE, *["–"] * (len(header) - 2)]
        tag = site_tag(site)
        figures = duration(site["mean"]), late_share(site["late"])
        if not many:
            return [name, tag, requirement(site), *figures]
        return [name, tag, requirement(site), _place(site), *figures, late_share(late[name])]

    where = ("Worst site", "Average delay there", "Late there", "Late in all")
    header = "Class", "Verdict", "Needs", *(where if many else ("Average delay", "Late"))
    rows = [row(*each) for each in in_class_order(scenario, worst_site).items()]
    sites = [site for site in worst_site.values() if site]
    notes = ["A class is met only if it is met at every site."] * many
    if any(site["on_time"] is None for site in sites):
        notes.append("A deadline that is met on average can still be missed by single packets.")
    if any(site["verdict"] == "unsure" for site in sites):
        notes.append("Unsure means that the figures, with their error, allow either verdict.")
    return Table(caption, header, rows, 3 + many, " ".join(notes))


def _place(site: WorstSite) -> str:
    others = (site["missed"] or site["unsure"]) - 1
    return site["aggregator"] + (f" (and {others:,} more)" if others > 0 else "")


def sites_section(scenario: Scenario, worst_site: WorstSites, sites: Sites | None) -> Section:
    """Where the delay arises, and the sites that are nearest their limits."""
    if not scenario.aggregators:
        return Section("The sites", [])
    tables = [_split(in_class_order(scenario, worst_site))]
    if sites is not None and len(scenario.aggregators) > 1:
        tables.append(_by_site(scenario, sites))
    return Section("The sites", [table for table in tables if table.rows])


def _split(worst_site: WorstSites) -> Table:
    rows: list[Sequence[Cell]] = []
    for name, site in worst_site.items():
        if site and (mean := site["mean"]) and (at_server := site["at_server"]) is not None:
            on_link = max(mean - at_server, 0)
            share = Bar(percent(on_link / mean), on_link / mean)
            rows.append((name, site["aggregator"], duration(on_link), duration(at_server), share))
    header = "Class", "Worst site", "On its link", "At the server", "The link's share"
    return Table("Where the average delay arises", header, rows, 2)


def _by_site(scenario: Scenario, sites: Sites) -> Table:
    """Each site is shown by the class that has the least room there."""
    classes, names = scenario.classes, scenario.classes.names
    mean, late = (np.array([sites[key][name] for name in names], float) for key in ("mean", "late"))
    words = np.array([sites["verdict"][name] for name in names], object)
    rank = sum((words == word) * weight for weight, word in enumerate(TONES, 1))
    allowed = allowed_late(classes)[:, np.newaxis].clip(min=1e-12)
    used = np.nan_to_num(np.fmax(mean / deadlines(classes)[:, np.newaxis], late / allowed))
    concern = 2 * rank + used / (1 + used)  # The verdict first, then the share of the limit.
    tightest, order = concern.argmax(axis=0), np.argsort(-concern.max(axis=0), kind="stable")

    def row(k: int) -> list[Cell]:
        name, site = names[tightest[k]], sites["aggregator"][k]
        if (word := sites["verdict"][name][k]) is None:
            return [site, IDLE, "–", "–", "–"]
        share = sites["late"][name][k]
        tag = verdict_tag(word, bool(np.isnan(allowed[tightest[k], 0])), share)
        return [site, tag, name, duration(sites["mean"][name][k]), late_share(share)]

    shown = order if len(order) <= MOST_ROWS else order[: MOST_ROWS - 2]
    caption, note = "Site by site, the worst first", ""
    if len(shown) < len(order):
        caption, note = (
            f"The worst {len(shown)} of {len(order):,} sites",
            "result.json lists them all.",
        )
    header = "Site", "Verdict", "Class with the least room", "Its average delay", "Late"
    return Table(caption, header, list(map(row, shown)), 3, note)
