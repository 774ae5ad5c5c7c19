"""The tables that a sweep writes."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from m2msched.results.needs import needs_in_words
from m2msched.results.stored import RESULT_FILE
from m2msched.results.verdicts import overall
from m2msched.storage.files import write_csv
from m2msched.studies.sweep_points import LATENCY_KEYS, SweepPoint

SWEEP_FILES = (RESULT_FILE, "sweep.csv", "latency.csv", "subcarriers.csv", "sweep.png")

_WHICH = ("curve", "method", "allocation", "policy")
_WORTH = ("status", "utility", "log_utility", "log_utility_ci95", "gap", "bound")
_JUDGED = ("verdict", "late", "worst_site", "worst_site_mean", "worst_site_late")


def write_tables(folder: Path, parameter: str, unit: str, points: Sequence[SweepPoint]) -> None:
    """A row for each point; for each point and class; and for each point and MA."""

    def which(point: SweepPoint) -> list[object]:
        return [parameter, point.value, unit, *(getattr(point, key) for key in _WHICH)]

    head = ("parameter", "value", "unit", *_WHICH)
    write_csv(
        folder / "sweep.csv",
        (*head, *_WORTH, "notes", "verdict", "needs"),
        ([*which(point), *_outcome(point, unit)] for point in points),
    )
    write_csv(
        folder / "latency.csv",
        (*head, "class", *LATENCY_KEYS, *_JUDGED),
        ([*which(point), *row] for point in points for row in _by_class(point)),
    )
    if points[0].allocation is not None:
        write_csv(
            folder / "subcarriers.csv",
            (*head, "aggregator", "subcarriers"),
            ([*which(p), *held] for p in points for held in (p.subcarriers or {}).items()),
        )


def _outcome(point: SweepPoint, unit: str) -> list[object]:
    verdict = "missed" if point.verdict is None else overall(point.verdict)
    needs = point.needs and needs_in_words(point.needs, unit)
    return [*(getattr(point, key) for key in _WORTH), " ".join(point.notes), verdict, needs]


def _by_class(point: SweepPoint) -> Iterator[list[object]]:
    for name, site in (point.worst_site or {}).items():
        judged: list[object] = [None] * len(_JUDGED)
        if site is not None and point.late is not None:
            where = site["aggregator"], site["mean"], site["late"]
            judged = [site["verdict"], point.late[name], *where]
        yield [name, *(point.classes[name][key] for key in LATENCY_KEYS), *judged]
