"""A sequence diagram as an image."""

from matplotlib.axes import Axes

from m2msched.figures.style import (
    COLOURS,
    figure,
    shortened,
)
from m2msched.results.sequence import ArrowRow, Diagram, Heading, Remark
from m2msched.storage.files import PathLike


def _draw_arrow(axes: Axes, row: ArrowRow, height: int, lanes: int) -> None:
    """One row: the turn's number, the arrow and its label. The AS's have their own colour."""
    turn, arrow = row
    is_from_server = arrow.source == lanes - 1
    colour = COLOURS[1 if is_from_server else 0]
    for target in arrow.receivers(lanes):
        if target != arrow.source:
            style = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0}
            axes.annotate("", (target, height), (arrow.source, height), arrowprops=style)
    axes.plot(arrow.source, height, "o", color=colour, markersize=8)
    axes.text(-0.2, height, f"turn {turn.number}", ha="right", va="center")
    axes.text(lanes - 0.8, height, shortened(arrow.label, 60), va="center")


def draw_sequence(path: PathLike, diagram: Diagram, title: str) -> None:
    """Time runs down. A dot marks the sender, and a broadcast has a head on every other lane."""
    rows = list(diagram.rows())
    lanes = len(diagram.lanes)
    with figure(path, (3.6 + 0.9 * lanes, 1.0 + 0.4 * len(rows))) as drawing:
        drawing.suptitle(title)
        axes = drawing.subplots()
        axes.set(xlim=(-0.1, lanes - 0.9), ylim=(len(rows) - 0.5, -0.7), yticks=[], frame_on=False)
        axes.xaxis.tick_top()
        axes.set_xticks(range(lanes), [shortened(name, 14) for name in diagram.lanes])
        axes.grid(color="black")
        for height, row in enumerate(rows):
            match row:
                case Heading(text) | Remark(text):
                    box = {"facecolor": "#eeeeee", "edgecolor": "none"}
                    axes.text((lanes - 1) / 2, height, text, ha="center", va="center", bbox=box)
                case ArrowRow():
                    _draw_arrow(axes, row, height, lanes)
