"""Reading reports, and the results that their tests share."""

import json
import re
from html.parser import HTMLParser
from pathlib import Path
from unittest import mock

import m2msched

SAMPLES = Path(__file__).parent / "samples" / "format-1"
REPORTED = ("run", "solve", "simulate", "compare", "sweep", "track")

AWKWARD_CLASSES = ["<b>x</b>", "[red]x[/]", "$x^$", "_low", "=SUM(1)", "../x", "警报"]
AWKWARD_NODES = ["<img src=x>", "a->>b;%%#", "@A1+:tada:", '"{{7*7}}', "_محطة", "../../y"]
AWKWARD_TITLE = "</title><script>document.title=1</script>"


def awkward_scenario():
    """Names that HTML, Rich, Matplotlib, Mermaid, Jinja, spreadsheets or paths would obey."""
    return m2msched.make_scenario(
        [[1.0] * len(AWKWARD_CLASSES)] * len(AWKWARD_NODES),
        size=100,
        deadline=[0.2 * (n + 1) for n in range(len(AWKWARD_CLASSES))],
        server_rate=20_000,
        gains=1.0,
        subcarriers=20,
        bandwidth=15e3,
        name=AWKWARD_TITLE,
        classes=AWKWARD_CLASSES,
        aggregators=AWKWARD_NODES,
    )


def blank_plots():
    """Saving a plot takes most of a report's time, so tests of its words leave that out."""
    return mock.patch("matplotlib.figure.Figure.savefig")


def file_of(folder):
    return folder / ("lookup.json" if folder.name == "lookup" else "result.json")


def record_of(folder):
    return json.loads(file_of(folder).read_bytes())


class Page(HTMLParser):
    """A report's tags, its text, and the cells of its tables' rows."""

    def __init__(self, file):
        super().__init__()
        self.tags, self.rows, self._words, self._in_cell = [], [], [], False
        self.feed(re.sub("(?s)<style>.*?</style>", "", Path(file).read_text(encoding="utf-8")))
        self.rows = [[" ".join(cell.split()) for cell in row] for row in self.rows]
        self.text = " ".join("".join(self._words).split())

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        if tag == "tr":
            self.rows.append([])
        elif tag in ("th", "td"):
            self.rows[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("th", "td")

    def handle_data(self, data):
        self._words.append(data)
        if self._in_cell:
            self.rows[-1][-1] += data

    def row(self, name):
        """The other cells of the first row that starts with this name."""
        return next(row[1:] for row in self.rows if row[0] == name)
