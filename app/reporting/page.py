"""A view as one HTML page, with its style and its plots inside it.

The words all come from `views`, as plain text that Jinja escapes. The templates choose how to set a
part or a cell by the name of its class in `views.parts`.
"""

import base64
import re
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from jinja2 import Environment, PackageLoader, StrictUndefined

from m2msched.text.formatting import printable
from m2msched.views.parts import Part, Plot, View, ViewSection, in_brief, in_full

_LARGEST_SVG = 1_000_000
"""In bytes. A plot of very many points is smaller as pixels."""
_LONGEST_UNBROKEN = 18
_AFTER_A_MARK = re.compile(r"(?<=[,:/_.])(?=[^\W\d])")
"""Where a long name may break: between a mark and a letter, as in `order:alarm,reading`."""

_TEMPLATES = Environment(
    loader=PackageLoader("m2msched.reporting"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["kind"] = lambda part: type(part).__name__
_TEMPLATES.filters["drawn"] = lambda plot: _data_uri(plot)
_TEMPLATES.filters["pieces"] = lambda text: _pieces(text)
_TEMPLATES.filters["longest_word"] = lambda text: max(
    (len(word) for piece in _pieces(text) for word in piece.split()), default=0
)


def render_page(view: View, version: str) -> str:
    """Set the whole of a view as HTML. `version` is that of the m2msched that made its result."""
    sections = [
        ViewSection(section.title, in_full(section.parts))
        for section in in_full(view.sections)
        if section.parts
    ]
    html = _TEMPLATES.get_template("report.html").render(
        view=view, findings=in_full(view.findings), sections=sections, version=version
    )
    return printable(html)


def _pieces(text: str) -> list[str]:
    """Cut a text at the marks within its long names, where a browser would not break a line."""
    pieces = [""]
    for word in re.split(r"(\s+)", text):
        first, *rest = _AFTER_A_MARK.split(word) if len(word) > _LONGEST_UNBROKEN else [word]
        pieces[-1] += first
        pieces += rest
    return pieces


def render_fragment(title: str, view: View | None, sections: Sequence[ViewSection]) -> str:
    """Set what the terminal shows of some sections, under any view's answer, for a notebook."""
    brief = []
    for heading, parts in sections:
        shown: list[Part] = in_brief(parts)
        brief.append(ViewSection(heading, [part for part in shown if not isinstance(part, Plot)]))
    html = _TEMPLATES.get_template("fragment.html").render(
        title=title,
        view=view,
        findings=[] if view is None else in_brief(view.findings),
        sections=[section for section in brief if section.parts],
    )
    return printable(html)


def _data_uri(plot: Plot) -> str:
    """Draw a plot as a vector image, whose text the browser sets in any script, or as pixels."""
    with TemporaryDirectory() as folder:
        vector = Path(folder, "plot.svg")
        plot.draw(vector)
        # Without the date in its metadata, a result always gives the same page.
        image = re.sub(rb"(?s)<metadata>.*?</metadata>", b"", vector.read_bytes())
        kind = "svg+xml"
        if len(image) > _LARGEST_SVG:
            pixels = vector.with_suffix(".png")
            plot.draw(pixels)
            image = pixels.read_bytes()
            kind = "png"
    return f"data:image/{kind};base64,{base64.b64encode(image).decode()}"
