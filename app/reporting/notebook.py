"""What a notebook shows of a scenario or a result: the terminal's view, as a piece of HTML.

`core/display.py` calls this module. The words come from `views`, and Jinja escapes them.
"""

from dataclasses import fields
from typing import TYPE_CHECKING, Any

from m2msched.core.display import plain_fields
from m2msched.core.scenario import Scenario
from m2msched.reporting.page import render_fragment
from m2msched.reporting.report import Reportable, view_of
from m2msched.results.result import RunResult
from m2msched.storage.files import PathLike
from m2msched.text.formatting import counted
from m2msched.views.network import Uplinks, network_section
from m2msched.views.parts import MOST_ROWS, NO_VALUE, Parts, ViewSection, ViewTable, in_brief

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def html_of(shown: Any) -> str:
    """Set a scenario, or any command's result, as HTML."""
    if isinstance(shown, Scenario):
        remark = "Each aggregator is shown on its fewest subcarriers." if shown.spectrum else ""
        return render_fragment(shown.name, None, [network_section(Uplinks.fewest(shown), remark)])
    if isinstance(shown, Reportable):
        view = view_of(shown)
        return render_fragment(f"{view.name}: {view.subject}", view, in_brief(view.sections))
    return render_fragment(type(shown).__name__, None, [_fields_section(shown)])


def _fields_section(shown: Any) -> ViewSection:
    """List the fields of a result that has no view of its own, and how long its lists are."""
    plain = plain_fields(shown)
    rows = [[name, NO_VALUE if value is None else str(value)] for name, value in plain.items()]
    for each in fields(shown):
        value = getattr(shown, each.name)
        if isinstance(value, list | dict) and each.name != "options":
            is_text = isinstance(value, list) and all(isinstance(item, str) for item in value)
            if value and is_text and len(value) <= MOST_ROWS:
                rows.append([each.name, "; ".join(value)])
            else:
                rows.append([each.name, counted(len(value), "item")])
    parts: Parts = [ViewTable("", ["Attribute", "Value"], rows, text_columns=2)]
    return ViewSection("", parts)


def plot_run(result: RunResult, out: PathLike | None) -> "Figure":
    """Draw a run's gap against its rounds, bytes and seconds."""
    from m2msched.figures.convergence import draw_run_gap  # Matplotlib takes a second.

    return draw_run_gap(out, result)
