"""Users name their own classes and nodes. No terminal, plot or spreadsheet may obey a name."""

import csv
import json
import re
import warnings

import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from pages import AWKWARD_CLASSES, AWKWARD_NODES, AWKWARD_TITLE, Page, awkward_scenario, blank_plots

import m2msched
from m2msched.cli import terminal
from m2msched.figures.style import figure, shortened
from m2msched.scenarios.document import scenario_to_document

CLASSES, NODES = AWKWARD_CLASSES, AWKWARD_NODES
FIRST = [f"priority:{name}" for name in CLASSES]
LOCAL = ("--exchange", "price", "--backend", "local")
FEW = ("--packets", 3000)
SWEPT = f"aggregator.{NODES[-1]}.arrivals.{CLASSES[4]}"
SWEEP = ("--vary", SWEPT, "--values", "1, 2", "--policy", FIRST[3], *FEW, "--workers", 1)

# For each command: its options, and the names that it must print, draw and write to CSV.
COMMANDS = {
    "check": ((), CLASSES + NODES, [], []),
    "solve": ((), [AWKWARD_TITLE, *CLASSES, *NODES], [], []),
    "run": (
        LOCAL,
        [AWKWARD_TITLE, *CLASSES, *NODES],
        [f"Convergence: {shortened(AWKWARD_TITLE)}"],
        [],
    ),
    "simulate": (("--policy", FIRST[0], *FEW), CLASSES, [], CLASSES),
    "compare": (FEW, CLASSES + FIRST, CLASSES + FIRST, CLASSES + FIRST),
    "sweep": (SWEEP, [SWEPT], [*CLASSES, f"{SWEPT} (packets/s)"], CLASSES + NODES),
    "track": (("--blocks", 3, "--no-baselines", *LOCAL), [AWKWARD_TITLE], NODES, []),
    "lookup": (("--points", 2), [], [], []),
}


@pytest.fixture
def scenario(tmp_path, monkeypatch):
    """A file in an otherwise empty tree, deep enough for a name like ../../y to show in it."""
    (home := tmp_path / "a" / "b" / "c").mkdir(parents=True)
    monkeypatch.chdir(home)
    monkeypatch.setattr(terminal._stdout, "_width", 200)
    record = {"format": 1, "command": "solve", "scenario": scenario_to_document(awkward_scenario())}
    (home / "net.json").write_text(json.dumps(record))
    return "net.json"


@pytest.fixture
def drawn(monkeypatch):
    """The labels of every figure that is saved, but for any that would be set as a formula."""
    labels, save = [], Figure.savefig

    def spy(drawing, *arguments, **options):
        save(drawing, *arguments, **options)
        labels.extend(t.get_text() for t in drawing.findobj(Text) if not t.get_parse_math())

    monkeypatch.setattr(Figure, "savefig", spy)
    return labels


def cells_of(folder):
    """The text in all its CSVs as a spreadsheet shows it, which must take none for a formula."""
    cells = set()
    for path in folder.rglob("*.csv"):
        with path.open(encoding="utf-8", newline="") as file:
            cells.update(cell for row in csv.reader(file) for cell in row)
    assert not [cell for cell in cells if re.match(r"[=+@]|-\D", cell)]
    return {cell.removeprefix("'") for cell in cells}


@pytest.mark.parametrize("command", COMMANDS)
def test_names_stay_text_in_every_command(tmp_path, cli, scenario, drawn, command):
    options, printed, labelled, tabled = COMMANDS[command]
    done = cli(command, scenario, *options, *["--out", "out"] * (command != "check"))
    assert done.status == 0, done.stderr
    assert "Warning" not in done.stderr
    assert [name for name in printed if name not in done.stdout] == []
    assert {label.strip("\N{ZERO WIDTH SPACE}") for label in drawn} >= set(labelled)
    assert cells_of(tmp_path) >= set(tabled)
    if command not in ("check", "lookup"):
        with blank_plots():
            assert cli("report", "out").status == 0
        page = Page("out/report.html")
        assert [name for name in (AWKWARD_TITLE, *CLASSES, *NODES) if name not in page.text] == []
        assert "script" not in page.tags
    for path in filter(lambda path: path.is_file(), tmp_path.rglob("[!.]*")):
        assert re.fullmatch(r"a/b/c/(out/)?[a-z]+\.[a-z]+", path.relative_to(tmp_path).as_posix())


def test_names_stay_text_in_the_overhead_plot(scenario, drawn):
    network = m2msched.make_scenario(
        [[1, 1]], size=1, server_rate=9, rates=9, deadline=9, name="$x^$"
    )
    m2msched.overhead(network, out="out")
    assert any("$x^$" in label for label in drawn)


def test_names_stay_text_in_a_sequence_diagram(cli, scenario):
    with blank_plots():
        cli("run", scenario, *LOCAL, "--out", "out")
    text, mermaid = (cli("trace", "out", "--format", kind).stdout for kind in ("text", "mermaid"))
    assert all(name in text for name in NODES)
    lanes = re.findall(r"participant n\d as (.*)", mermaid)
    assert all(re.fullmatch(r"([\w .]|-|#\d+;)+", lane) for lane in lanes)
    decoded = [re.sub(r"#(\d+);", lambda code: chr(int(code[1])), lane) for lane in lanes]
    assert decoded == [*NODES, "server"]


def test_departures_keep_their_names_and_can_be_read_again(tmp_path, cli, scenario):
    with (tmp_path / "a/b/c/trace.csv").open("w", encoding="utf-8", newline="") as file:
        rows = zip(range(7), CLASSES, [*NODES, NODES[0]], strict=True)
        csv.writer(file).writerows([("time", "class", "aggregator"), *rows])
    first = cli("simulate", scenario, "--trace", "trace.csv", "--departures", "out/left.csv")
    assert cells_of(tmp_path / "a/b/c/out") >= {*CLASSES, *NODES}
    assert cli("simulate", scenario, "--trace", "out/left.csv").stdout == first.stdout != ""


def test_an_error_quotes_a_name_as_text(cli, scenario):
    done = cli("simulate", scenario, "--policy", "priority:[red]y[/]")
    assert done.status == 2
    assert "priority:[red]y[/]" in done.stderr
    assert FIRST[1] in done.stderr


@pytest.mark.parametrize(("suffix", "notes"), [("png", 1), ("svg", 0)])
def test_letters_that_no_font_has_get_one_note_where_they_are_lost(tmp_path, suffix, notes):
    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        figure(tmp_path / f"plot.{suffix}") as drawing,
    ):
        drawing.suptitle("\N{LINEAR B SYLLABLE B008 A}\N{LINEAR B SYLLABLE B038 E}")
    assert [each.category for each in caught] == [m2msched.InputNote] * notes
