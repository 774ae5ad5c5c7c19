"""The verdict in a view: the headline, each class at its worst site, and the worst sites."""

from collections.abc import Iterator, Mapping

import numpy as np

from m2msched.core.scenario import Scenario
from m2msched.core.verdict import MISSING_DEPLOYMENTS, allowed_late
from m2msched.results.headline import headline, late_share, requirement, storm_moment, summary
from m2msched.results.verdicts import (
    Sites,
    Verdict,
    WorstSite,
    WorstSites,
    ranked_sites,
    tone,
    tone_of,
)
from m2msched.text.formatting import duration, percent
from m2msched.views.parts import (
    MOST_ROWS,
    NO_VALUE,
    TOP_ROWS,
    Bar,
    Cell,
    Tag,
    ViewSection,
    ViewTable,
    sentences,
)

NO_TRAFFIC = Tag("No traffic", "plain")


def verdict_tag(verdict: Verdict, *, on_average: bool, late: float | None) -> Tag:
    """Word one class's verdict. `on_average` says that only its mean delay was judged."""
    text = "Met on average" if verdict == "met" and on_average else verdict.capitalize()
    return Tag(text, tone_of(verdict, on_average=on_average, late=late))


def headline_tag(worst_site: WorstSites, opening: str = "") -> Tag:
    """Give all the classes' verdicts in a few sentences."""
    return Tag(sentences(opening, headline(worst_site)), tone(worst_site.values()))


def summary_tag(worst_site: WorstSites) -> Tag:
    """Give all the classes' verdicts in a few words, for a cell of a table."""
    return Tag(summary(worst_site), tone(worst_site.values()))


def in_class_order(scenario: Scenario, worst_site: WorstSites) -> dict[str, WorstSite | None]:
    """Put the classes in the scenario's order, as a JSON object's keys may come in any."""
    return {name: worst_site[name] for name in scenario.classes.names}


def deadline_table(
    scenario: Scenario,
    worst_site: WorstSites,
    late: Mapping[str, float | None],
    caption: str = "Deadlines",
) -> ViewTable:
    """Judge each class at its worst site. `late` is its share of late packets over all sites."""
    several_sites = len(scenario.aggregators) > 1
    header = ["Class", "Verdict", "Needs"]
    if several_sites:
        header += ["Worst site", "Average delay there", "Late there", "Late in all"]
    else:
        header += ["Average delay", "Late"]

    rows = []
    for name, site in in_class_order(scenario, worst_site).items():
        row: list[Cell] = [name]
        if site is None:
            row.append(NO_TRAFFIC)
            row += [NO_VALUE] * (len(header) - len(row))
        else:
            on_average = site["on_time"] is None
            row.append(verdict_tag(site["verdict"], on_average=on_average, late=site["late"]))
            row.append(requirement(site))
            if several_sites:
                row.append(_place(site))
            row += [duration(site["mean"]), late_share(site["late"])]
            if several_sites:
                row.append(late_share(late[name]))
        rows.append(row)

    sites = [site for site in worst_site.values() if site]
    notes = []
    if several_sites:
        notes.append("A class is met only if it is met at every site.")
    if any(site["on_time"] is None for site in sites):
        notes.append("A deadline that is met on average can still be missed by single packets.")
    if any(site["verdict"] == "unsure" for site in sites):
        notes.append("Unsure means that the figures, with their error, allow either verdict.")
    notes += _for_one_deployment(worst_site)
    text_columns = 4 if several_sites else 3
    return ViewTable(caption, header, rows, text_columns=text_columns, note=sentences(*notes))


def _for_one_deployment(worst_site: WorstSites) -> Iterator[str]:
    """State the storm's worst moment and the share of deployments that miss, if either was seen."""
    sites = {name: site for name, site in worst_site.items() if site}
    for name, site in sites.items():
        if "moment" in site:
            yield (
                f"Class {name} is judged at the storm's worst moment, when it starts "
                f"{storm_moment(site['moment'])}."
            )
    shares = [site["deployments"] for site in sites.values() if "deployments" in site]
    if shares:
        high = percent(max(each["high"] for each in shares))
        seen = [each["share"] for each in shares if each["share"] is not None]
        share = f"{percent(max(seen))} (at most {high})" if seen else f"at most {high}"
        yield (
            f"Periodic devices keep their phases. Some site misses in {share} of such deployments, "
            f"and {percent(MISSING_DEPLOYMENTS)} may."
        )


def _place(site: WorstSite) -> str:
    """Name the worst site, and count the others that fall short in the same way."""
    others = (site["missed"] or site["unsure"]) - 1
    return f"{site['aggregator']} (and {others:,} more)" if others > 0 else site["aggregator"]


def sites_section(scenario: Scenario, worst_site: WorstSites, sites: Sites | None) -> ViewSection:
    """Show where the delay arises and, if the result lists its `sites`, the worst of them."""
    tables = []
    if scenario.aggregators:
        tables.append(_link_and_server_table(in_class_order(scenario, worst_site)))
    if sites is not None and len(scenario.aggregators) > 1:
        tables.append(_sites_table(scenario, sites))
    return ViewSection("The sites", [table for table in tables if table.rows])


def _link_and_server_table(worst_site: WorstSites) -> ViewTable:
    """Split each class's mean delay at its worst site between that MA's link and the AS."""
    rows: list[list[Cell]] = []
    for name, site in worst_site.items():
        if site is None or not site["mean"] or site["at_server"] is None:
            continue
        on_link = max(site["mean"] - site["at_server"], 0)
        share = on_link / site["mean"]
        rows.append(
            [
                name,
                site["aggregator"],
                duration(on_link),
                duration(site["at_server"]),
                Bar(percent(share), share),
            ]
        )
    header = ["Class", "Worst site", "On its link", "At the server", "The link's share"]
    return ViewTable("Where the average delay arises", header, rows, text_columns=2)


def _sites_table(scenario: Scenario, sites: Sites) -> ViewTable:
    """List the worst sites, each by the class that has the least room there."""
    classes = scenario.classes
    on_average = dict(zip(classes.names, np.isnan(allowed_late(classes)).tolist(), strict=True))

    def row(k: int, name: str) -> list[Cell]:
        site = sites["aggregator"][k]
        verdict = sites["verdict"][name][k]
        if verdict is None:
            return [site, NO_TRAFFIC, NO_VALUE, NO_VALUE, NO_VALUE]
        late = sites["late"][name][k]
        tag = verdict_tag(verdict, on_average=on_average[name], late=late)
        return [site, tag, name, duration(sites["mean"][name][k]), late_share(late)]

    ranked = ranked_sites(classes, sites)
    caption = "Site by site, the worst first"
    note = ""
    if len(ranked) > MOST_ROWS:
        caption = f"The worst {TOP_ROWS} of {len(ranked):,} sites"
        note = "result.json lists them all."
        ranked = ranked[:TOP_ROWS]
    header = ["Site", "Verdict", "Class with the least room", "Its average delay", "Late"]
    rows = [row(k, name) for k, name in ranked]
    return ViewTable(caption, header, rows, text_columns=3, note=note)
