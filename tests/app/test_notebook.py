"""Scenarios and results at a prompt and in a notebook."""

from dataclasses import replace
from pathlib import Path

import pytest
from networks import run_locally

import m2msched
from m2msched.core.display import Displayed
from m2msched.results.stored import Stored
from m2msched.views.plan import run_view

MARKUP = "<img src=x>"
SAMPLES = Path(__file__).parents[1] / "samples"


def marked_up():
    scenario = m2msched.generate(3, classes=2, spare=2)
    classes = replace(scenario.classes, names=(MARKUP, "b"))
    return replace(scenario, name=MARKUP, classes=classes, aggregators=(MARKUP, "y", "z"))


@pytest.mark.parametrize(
    "make",
    [
        lambda scenario: scenario,
        m2msched.check,
        m2msched.solve,
        run_locally,
        lambda scenario: m2msched.simulate(scenario, packets=2000),
    ],
)
def test_names_stay_text(make):
    html = make(marked_up())._repr_html_()
    assert "&lt;img src=x&gt;" in html
    assert "<img" not in html


def test_neither_form_grows_with_the_network():
    scenario = m2msched.generate(3000)
    result = run_locally(scenario, exchange="price")
    assert repr(scenario) == f"<Scenario {scenario.name!r}: aggregators=3000, classes=4>"
    assert "converged=True" in repr(result)
    for shown in scenario, result, m2msched.check(scenario):
        assert len(repr(shown)) < 200
        assert len(shown._repr_html_()) < 30_000
    assert run_view(result).findings[0].answer in result._repr_html_()


def test_no_result_has_the_repr_that_lists_all_its_fields():
    public = [getattr(m2msched, name) for name in m2msched.__all__]
    kinds = [kind for kind in public if isinstance(kind, type) and issubclass(kind, Stored)]
    assert len(kinds) > 10
    for kind in kinds:
        assert kind.__repr__ is Displayed.__repr__ or kind is m2msched.Study


def test_a_run_plots_its_own_figures(tmp_path):
    result = run_locally("smart-metering", wire="udp")
    drawing = result.plot(tmp_path / "gap.svg")
    against_bytes = drawing.axes[1].lines[0]
    assert against_bytes.get_xdata().tolist() == result.by_round["wire_bytes"]
    assert against_bytes.get_ydata()[0] == result.by_round["gap"][0]
    assert drawing._repr_png_().startswith(b"\x89PNG")
    assert (tmp_path / "gap.svg").exists()


def test_a_run_of_the_first_release_shows_and_plots_too():
    old = m2msched.load_result(SAMPLES / "format-1" / "run")
    assert old.by_round is old.by_node is None
    assert old.plot().axes
    assert "leaves out headers" in old._repr_html_()
