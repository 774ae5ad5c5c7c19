"""A verdict in words, the same on the terminal and in a report. All of it is from `worst_site`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from m2msched.text.formatting import counted, duration, listed, percent

if TYPE_CHECKING:
    from m2msched.results.verdicts import WorstSite, WorstSites

_MOST_SENTENCES = 3
_SERVER = "server"


class Bottleneck(NamedTuple):
    node: str
    explanation: str


def late_share(share: float | None) -> str:
    """`1.58%`. Limits such as 99.99% need more digits than a load does."""
    if share is None:
        return "–"
    if 0 < share < 1e-6:
        return "<0.0001%"
    return ">99.9%" if 0.9995 <= share < 1 else f"{100 * share:.3g}%"


def requirement(site: "WorstSite") -> str:
    """`99% in 20 s`, or `mean 20 s`."""
    deadline = duration(site["deadline"])
    if site["on_time"] is None:
        return f"mean {deadline}"
    return f"{100 * site['on_time']:.10g}% in {deadline}"


def evidence(site: "WorstSite") -> str:
    """The figure that the verdict rests on, beside its limit."""
    deadline, late = duration(site["deadline"]), site["late"]
    if site["on_time"] is not None:
        allowed = late_share(1 - site["on_time"])
        if late is None:
            return f"its late share is not known, and {allowed} may be late"
        return f"{late_share(late)} of its packets take over {deadline}, and {allowed} may"
    if site["mean"] is None:
        return f"its mean latency is not known, and may be {deadline}"
    beside = "" if late is None else f", and {late_share(late)} are late"
    return f"its packets take {duration(site['mean'])} on average against {deadline}{beside}"


def headline(worst_site: "WorstSites") -> str:
    """All the verdicts in a few sentences, the worst first."""
    sites = _by_concern(worst_site)
    if not sites:
        return "No class has any traffic."
    met = {name: site for name, site in sites.items() if site["verdict"] == "met"}
    if len(met) == len(sites):
        return _all_met(met)
    if all(map(_is_unproven, sites.values())):
        return "Every class is unsure: these figures cannot show whether it meets its deadline."
    sentences = []
    for word, rest in (("missed", "Also missed"), ("unsure", "Also unsure")):
        names = [name for name, site in sites.items() if site["verdict"] == word]
        sentences += [shortfall(name, sites[name]) for name in names[:_MOST_SENTENCES]]
        if others := names[_MOST_SENTENCES:]:
            sentences.append(f"{rest}: {listed(others)}.")
    for on_average in (False, True):
        if names := [n for n in worst_site if n in met and _on_average(met[n]) == on_average]:
            verb = "meets its deadline" if len(names) == 1 else "meet their deadlines"
            sentences.append(f"{_classes(names)} {verb}{' on average' * on_average}.")
    return " ".join(sentences)


def summary(worst_site: "WorstSites") -> str:
    """All the verdicts in a few words, for a row of a table."""
    sites = _by_concern(worst_site)
    for word, opening in (("missed", "Missed by"), ("unsure", "Unsure of")):
        if names := [name for name, site in sites.items() if site["verdict"] == word]:
            return f"{opening} {listed(names, 3)}"
    return "All met" + " on average" * any(map(_on_average, sites.values()))


def bottleneck(worst_site: "WorstSites") -> Bottleneck | None:
    """The node that delays most the class and site that are nearest their limit, or most past."""
    for name, site in _by_concern(worst_site).items():
        mean, at_server, where = site["mean"], site["at_server"], site["aggregator"]
        if not mean or at_server is None or _is_unproven(site):
            continue
        missed = site["verdict"] == "missed"
        fares = "is furthest past its limit" if missed else "has the least room"
        if where == _SERVER:
            return Bottleneck(where, f"Class {name} {fares}, and takes {duration(mean)}.")
        share = min(at_server / mean, 1.0)
        node, place = (_SERVER, "at the server") if share > 0.5 else (where, "on that site's link")
        return Bottleneck(
            node,
            f"Class {name} at {where} {fares}. Of its {duration(mean)} on average, "
            f"{percent(max(share, 1 - share))} is spent {place}.",
        )
    return None


def _by_concern(worst_site: "WorstSites") -> dict[str, "WorstSite"]:
    from m2msched.results.verdicts import by_concern

    return by_concern(worst_site)


def _on_average(site: "WorstSite") -> bool:
    return site["on_time"] is None


def _all_met(sites: dict[str, "WorstSite"]) -> str:
    averaged = [name for name, site in sites.items() if _on_average(site)]
    everywhere = " at every site" * any(site["sites"] > 1 for site in sites.values())
    if len(averaged) == len(sites):
        text = f"Every class meets its deadline on average{everywhere and ','}{everywhere}."
    else:
        but = f", {listed(averaged)} only on average" if averaged else ""
        text = f"Every class meets its deadline{everywhere}{but}."
    late, name = max(((sites[name]["late"] or 0, name) for name in averaged), default=(0, ""))
    if late >= 1e-4:
        text += f" Still, {late_share(late)} of the packets of {name} are late{_at(sites[name])}."
    return text


def shortfall(name: str, site: "WorstSite") -> str:
    """The sentence for a class that is missed or unsure."""
    missed = site["verdict"] == "missed"
    count = site["missed" if missed else "unsure"]
    where = _at(site)
    if count > 1:
        where = f" at {count:,} of {counted(site['sites'], 'site')}, and is worst{where}"
    if missed:
        return f"Class {name} misses its deadline{where}: {evidence(site)}."
    return f"Class {name} is unsure{where}: {evidence(site)}{_range(site)}."


def _range(site: "WorstSite") -> str:
    what, shown = ("mean", duration) if _on_average(site) else ("share", late_share)
    low, high = site["low"], site["high"]
    if high is None:
        return f", but the true {what} could be higher"
    return f", but the true {what} could be from {shown(low or 0)} to {shown(high)}"


def _is_unproven(site: "WorstSite") -> bool:
    return site["low"] is None and site["high"] is None


def _at(site: "WorstSite") -> str:
    return "" if site["aggregator"] == _SERVER else f" at {site['aggregator']}"


def _classes(names: Sequence[str]) -> str:
    return f"Class{'es' * (len(names) > 1)} {listed(names)}"
