"""A verdict in words, the same on the terminal and in a report.

Everything here is said from a result's `worst_site`, which has each class at the site where it
fares worst. Nothing is judged anew.
"""

from collections.abc import Sequence
from typing import NamedTuple

from m2msched.core.scenario import SERVER
from m2msched.core.verdict import MISSING_DEPLOYMENTS
from m2msched.results.verdicts import Verdict, WorstSite, WorstSites, by_concern
from m2msched.text.formatting import counted, duration, listed, percent

_MOST_SENTENCES = 3
"""So many classes with one verdict get a sentence each. Any others are only named."""

_WORTH_A_MENTION = 1e-4
"""From this late share on, a headline says so even though every class is met."""


class Bottleneck(NamedTuple):
    """The node at which more capacity would help most, and the sentences that say why."""

    node: str
    explanation: str


def late_share(share: float | None) -> str:
    """Write a share as in `1.58%`. Limits such as 99.99% need more digits than a load does."""
    if share is None:
        return "–"
    if 0 < share < 1e-6:
        return "<0.0001%"
    if 0.9995 <= share < 1:
        return ">99.9%"
    return f"{100 * share:.3g}%"


def requirement(site: WorstSite) -> str:
    """What is asked of a class, as in `99% in 20 s` or `mean 20 s`."""
    deadline = duration(site["deadline"])
    if site["on_time"] is None:
        return f"mean {deadline}"
    return f"{100 * site['on_time']:.10g}% in {deadline}"


def headline(worst_site: WorstSites) -> str:
    """All the verdicts in a few sentences, the worst first."""
    sites = by_concern(worst_site)
    if not sites:
        return "No class has any traffic."
    if len(_having("met", sites)) == len(sites):
        return _all_met(sites)
    if all(map(_is_unproven, sites.values())):
        return "Every class is unsure: these figures cannot show whether it meets its deadline."

    sentences = []
    for verdict in ("missed", "unsure"):
        names = _having(verdict, sites)
        sentences += [shortfall(name, sites[name]) for name in names[:_MOST_SENTENCES]]
        if others := names[_MOST_SENTENCES:]:
            sentences.append(f"Also {verdict}: {listed(others)}.")
    met = _having("met", worst_site)
    if by_late := [name for name in met if not _on_average(sites[name])]:
        sentences.append(f"{_meet(by_late)}.")
    if by_mean := [name for name in met if _on_average(sites[name])]:
        sentences.append(f"{_meet(by_mean)} on average.")
    return " ".join(sentences)


def summary(worst_site: WorstSites) -> str:
    """All the verdicts in a few words, for a row of a table."""
    sites = by_concern(worst_site)
    if missed := _having("missed", sites):
        return f"Missed by {listed(missed, 3)}"
    if unsure := _having("unsure", sites):
        return f"Unsure of {listed(unsure, 3)}"
    return "All met on average" if any(map(_on_average, sites.values())) else "All met"


def shortfall(name: str, site: WorstSite) -> str:
    """The sentence for a class that is missed or unsure."""
    missed = site["verdict"] == "missed"
    count = site["missed"] if missed else site["unsure"]
    where = _at(site)
    if _by_deployments(site):
        return _deployments_sentence(name, site)
    if count > 1:
        where = f" at {count:,} of {counted(site['sites'], 'site')}, and is worst{where}"
    if "moment" in site:
        where += f", if the storm starts {storm_moment(site['moment'])}"
    if missed:
        return f"Class {name} misses its deadline{where}: {_evidence(site)}."
    return f"Class {name} is unsure{where}: {_evidence(site)}, but {_doubt(site)}."


def storm_moment(seconds: float) -> str:
    """Say when a storm starts, as in `5 s after the mark`, at which aligned devices begin."""
    if not seconds:
        return "on the mark"
    return f"{duration(abs(seconds))} {'after' if seconds > 0 else 'before'} the mark"


def _by_deployments(site: WorstSite) -> bool:
    """Whether a verdict is worse than the site's figure over all phases would have it."""
    if "deployments" not in site:
        return False
    limit = site["deadline"] if site["on_time"] is None else 1 - site["on_time"]
    if site["verdict"] == "missed":
        return (site["low"] or 0) <= limit
    return site["high"] is not None and site["high"] <= limit


def _deployments_sentence(name: str, site: WorstSite) -> str:
    """The sentence for a class that falls short in too many draws of the phases, or may."""
    shares = site["deployments"]
    allowed = percent(MISSING_DEPLOYMENTS)
    if site["verdict"] == "missed":
        return (
            f"Class {name} misses its deadline for good in {percent(shares['share'] or 0)} of "
            f"deployments, and {allowed} may: the periodic devices keep the phases that they get."
        )
    return (
        f"Class {name} is unsure: it is on time on average over the periodic devices' phases, but "
        f"could miss in up to {percent(shares['high'])} of deployments, and {allowed} may."
    )


def bottleneck(worst_site: WorstSites) -> Bottleneck | None:
    """The node that delays most the class that fares worst, at that class's worst site.

    A class whose figures are unknown or unproven is passed over, so there may be none.
    """
    for name, site in by_concern(worst_site).items():
        mean = site["mean"]
        at_server = site["at_server"]
        if not mean or at_server is None or site["low"] is None:
            continue
        where = site["aggregator"]
        missed = site["verdict"] == "missed"
        fares = "is furthest past its limit" if missed else "has the least room"
        if where == SERVER:
            return Bottleneck(SERVER, f"Class {name} {fares}, and takes {duration(mean)}.")
        opening = f"Class {name} at {where} {fares}. Of its {duration(mean)} on average,"
        share = min(at_server / mean, 1.0)
        if share > 0.5:
            return Bottleneck(SERVER, f"{opening} {percent(share)} is spent at the server.")
        return Bottleneck(where, f"{opening} {percent(1 - share)} is spent on that site's link.")
    return None


def _all_met(sites: dict[str, WorstSite]) -> str:
    """The headline where every class is met. It owns up to what "on average" leaves out."""
    averaged = [name for name, site in sites.items() if _on_average(site)]
    many_sites = any(site["sites"] > 1 for site in sites.values())
    text = "Every class meets its deadline"
    if len(averaged) == len(sites):
        text += " on average, at every site" if many_sites else " on average"
    else:
        if many_sites:
            text += " at every site"
        if averaged:
            text += f", {listed(averaged)} only on average"
    text += "."

    late, name = max(((sites[name]["late"] or 0, name) for name in averaged), default=(0, ""))
    if late >= _WORTH_A_MENTION:
        text += f" Still, {late_share(late)} of the packets of {name} are late{_at(sites[name])}."
    return text


def _evidence(site: WorstSite) -> str:
    """The figure that the verdict rests on, beside its limit."""
    deadline = duration(site["deadline"])
    late = site["late"]
    if site["on_time"] is not None:
        allowed = late_share(1 - site["on_time"])
        if late is None:
            return f"its late share is not known, and {allowed} may be late"
        return f"{late_share(late)} of its packets take over {deadline}, and {allowed} may"
    if site["mean"] is None:
        return f"its mean latency is not known, and may be {deadline}"
    beside = "" if late is None else f", and {late_share(late)} are late"
    return f"its packets take {duration(site['mean'])} on average against {deadline}{beside}"


def _doubt(site: WorstSite) -> str:
    """What the judged figure could truly be."""
    figure = "mean" if _on_average(site) else "share"
    if site["high"] is None:
        return f"the true {figure} could be higher"
    shown = duration if _on_average(site) else late_share
    return f"the true {figure} could be from {shown(site['low'] or 0)} to {shown(site['high'])}"


def _having(verdict: Verdict, sites: WorstSites) -> list[str]:
    return [name for name, site in sites.items() if site and site["verdict"] == verdict]


def _on_average(site: WorstSite) -> bool:
    return site["on_time"] is None


def _is_unproven(site: WorstSite) -> bool:
    return site["low"] is None and site["high"] is None


def _at(site: WorstSite) -> str:
    return "" if site["aggregator"] == SERVER else f" at {site['aggregator']}"


def _meet(names: Sequence[str]) -> str:
    if len(names) == 1:
        return f"Class {names[0]} meets its deadline"
    return f"Classes {listed(names)} meet their deadlines"
