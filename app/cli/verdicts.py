"""The verdict on the terminal, for every command that gives one."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from m2msched.cli.terminal import print_table, say
from m2msched.results.headline import bottleneck, headline, late_share, requirement
from m2msched.text.formatting import duration

if TYPE_CHECKING:
    from m2msched.results.verdicts import WorstSites


def print_verdict(
    worst_site: "WorstSites", late: Mapping[str, float | None], caveats: Iterable[str] = ()
) -> None:
    """The headline, the bottleneck, and each class at its worst site."""
    verdicts = {site["verdict"] for site in worst_site.values() if site}
    colour = "red" if "missed" in verdicts else "yellow" if "unsure" in verdicts else "green"
    say(headline(worst_site), f"bold {colour}")
    for caveat in caveats:
        say(caveat, "yellow")
    if found := bottleneck(worst_site):
        say(f"Bottleneck: {found.node}. {found.explanation}")
    say()
    rows = [
        (
            *(name, site["verdict"], requirement(site), site["aggregator"]),
            *(duration(site["mean"]), late_share(site["late"]), late_share(late[name])),
        )
        for name, site in worst_site.items()
        if site
    ]
    header = "class", "verdict", "needs", "site", "mean", "late", "overall"
    print_table("Deadlines, at each class's worst site", header, rows, 4)
