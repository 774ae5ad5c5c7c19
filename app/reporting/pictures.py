"""The commands' own plots, drawn to go inside a page."""

import base64
import re
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib as mpl

from m2msched.reporting.page import Picture

_LARGEST_SVG = 1_000_000


def picture(draw: Callable[[Path], None], caption: str) -> Picture:
    """A vector image, whose text the browser sets in any script; or pixels, if that is too big."""
    # With a fixed salt and no date, a result always gives the same page.
    as_text = mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "m2msched"})
    with TemporaryDirectory() as folder, as_text:
        draw(path := Path(folder, "plot.svg"))
        kind, image = "svg+xml", re.sub(rb"(?s)<metadata>.*?</metadata>", b"", path.read_bytes())
        if len(image) > _LARGEST_SVG:
            draw(path := path.with_suffix(".png"))
            kind, image = "png", path.read_bytes()
    return Picture(f"data:image/{kind};base64,{base64.b64encode(image).decode()}", caption)
