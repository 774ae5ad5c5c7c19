"""The commands' own plots, drawn to go inside a page."""

import base64
import re
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

from m2msched.reporting.layout import Picture

_LARGEST_SVG = 1_000_000


def picture(draw: Callable[[Path], None], caption: str) -> Picture:
    return Picture(_image(draw), caption)


def _image(draw: Callable[[Path], None]) -> str:
    """A vector image, whose text the browser sets in any script; or pixels, if that is too big."""
    with TemporaryDirectory() as folder:
        draw(path := Path(folder, "plot.svg"))
        # Without the date in its metadata, a result always gives the same page.
        kind, image = "svg+xml", re.sub(rb"(?s)<metadata>.*?</metadata>", b"", path.read_bytes())
        if len(image) > _LARGEST_SVG:
            draw(path := path.with_suffix(".png"))
            kind, image = "png", path.read_bytes()
    return f"data:image/{kind};base64,{base64.b64encode(image).decode()}"
