import pytest
from matplotlib.figure import Figure

from m2msched.figures.style import log_scale


@pytest.mark.parametrize(
    ("limits", "expected"),
    [((0.015, 0.07), ["0.02", "0.03", "0.04", "0.06"]), ((0.005, 20), [])],
)
def test_a_log_axis_has_plain_minor_labels_only_where_it_is_short(limits, expected):
    drawing = Figure()
    axes = drawing.add_subplot(ylim=limits)
    log_scale(axes.yaxis)
    drawing.draw_without_rendering()
    ticks = axes.get_yticklabels(minor=True)
    shown = [tick.get_text() for tick in ticks if limits[0] < tick.get_position()[1] < limits[1]]
    assert [text for text in shown if text] == expected
