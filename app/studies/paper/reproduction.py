"""`paper`: every figure of the paper, and a verdict on each of its claims."""

from dataclasses import astuple, dataclass, field, fields
from pathlib import Path
from typing import Any, ClassVar

from m2msched.figures.curves import Chart, draw_chart
from m2msched.figures.sequence import draw_sequence
from m2msched.results.sequence import Diagram
from m2msched.results.stored import RESULT_FILE, Stored, write_record
from m2msched.simulation.workload import PACKETS
from m2msched.storage.files import PathLike, write_csv
from m2msched.storage.outputs import writing
from m2msched.studies.paper.charts import charts_of
from m2msched.studies.paper.claims import Claim, claims_of
from m2msched.studies.paper.experiments import run_experiments
from m2msched.studies.workers import worker_count
from m2msched.text import limits
from m2msched.text.options import whole_number
from m2msched.text.progress import OnProgress, quiet

_SEQUENCE = "05-sequence"
_FEWEST_PACKETS = 10_000
"""A replication then has a few dozen packets of the rarest class, enough for a variance."""


@dataclass(frozen=True)
class Figure:
    """A figure's numbers, as its CSV has them. Its files are `name`.png and `name`.csv."""

    name: str
    title: str
    columns: list[str]
    rows: list[list[Any]] = field(repr=False)


@dataclass(frozen=True)
class Paper(Stored):
    """The result of `paper`."""

    command: ClassVar[str] = "paper"

    options: dict[str, Any] = field(repr=False)
    figures: list[Figure] = field(repr=False)
    claims: list[Claim]


def paper(
    *,
    packets: int = PACKETS,
    seed: int = 0,
    workers: int | None = None,
    out: PathLike | None = None,
    progress: OnProgress = quiet,
) -> Paper:
    """Run the paper's experiments, judge its claims, and draw its 13 figures into `out`.

    Args:
        packets: How many packets each simulated point gets. With fewer, more claims are left
            undecided.
        seed: Fixes the packets and the random networks.
        workers: How many processes share the work. The default is one a core, up to 16.
        out: A folder in which to write `result.json`, `claims.csv`, and each figure as a PNG and
            as a CSV file.
        progress: Is called with the stage's name, and with how far it has come.

    Returns:
        Each figure's numbers, and each claim with what was found and its verdict.

    Raises:
        InputError: An option is out of range.
    """
    packets = whole_number("packets", packets, _FEWEST_PACKETS, limits.PACKETS)
    seed = whole_number("seed", seed, 0, 2**48)
    workers = worker_count(workers)
    files = RESULT_FILE, "claims.csv", "[01][0-9]-*.csv", "[01][0-9]-*.png"
    with writing("paper", out, files, inputs=()) as output:
        experiments = run_experiments(packets, seed, workers, progress)
        charts = charts_of(experiments)
        figures = [_numbers(name, chart) for name, chart in charts.items()]
        figures.append(_arrows(experiments.sequence))
        result = Paper(
            options={"packets": packets, "seed": seed},
            figures=sorted(figures, key=lambda figure: figure.name),
            claims=claims_of(experiments),
        )
        if output.folder:
            _write(output.folder, result, charts, experiments.sequence, progress)
    return result


def _numbers(name: str, chart: Chart) -> Figure:
    """List a chart's dots, a row for each."""
    rows = [
        [f"{panel}, {curve}" if panel else curve, *dot]
        for panel, curves in chart.panels.items()
        for curve, dots in curves.items()
        for dot in dots
    ]
    return Figure(name, chart.title, ["curve", chart.x, chart.y, "ci95"], rows)


def _arrows(diagram: Diagram) -> Figure:
    """List the sequence diagram's arrows, which stand for figure 5's numbers."""
    rows = [
        [turn.number, diagram.lanes[arrow.source], arrow.kind, arrow.values, arrow.bytes]
        for turn in diagram.turns
        for arrow in turn.arrows
    ]
    title = "One round among three MAs and the AS, from a run's frames"
    return Figure(_SEQUENCE, title, ["turn", "sender", "kind", "values", "bytes"], rows)


def _write(
    folder: Path, result: Paper, charts: dict[str, Chart], sequence: Diagram, progress: OnProgress
) -> None:
    """Write each figure's two files, the claims, and last the result."""
    for done, figure in enumerate(result.figures):
        progress("Drawing the figures", done, len(result.figures))
        write_csv(folder / f"{figure.name}.csv", figure.columns, figure.rows)
        if figure.name == _SEQUENCE:
            draw_sequence(folder / f"{figure.name}.png", sequence, figure.title)
        else:
            draw_chart(folder / f"{figure.name}.png", charts[figure.name])
    header = [column.name for column in fields(Claim)]
    write_csv(folder / "claims.csv", header, map(astuple, result.claims))
    write_record(folder, result.to_dict())
