"""A sequence diagram as plain text, and as Mermaid source."""

import re

from rich.cells import cell_len, set_cell_size

from m2msched.results.sequence import Arrow, ArrowRow, Diagram, Heading, Remark
from m2msched.text.formatting import duration, printable

_WIDEST_NAME = 14


def _fitted(name: str, width: int) -> str:
    """The name centred in so many cells. A long one loses its middle, since ends tell MAs apart."""
    if cell_len(name) > _WIDEST_NAME:
        tail = name[-4:]
        name = f"{set_cell_size(name, _WIDEST_NAME - 1 - cell_len(tail))}…{tail}"
    return set_cell_size(" " * ((width - cell_len(name)) // 2) + name, width)


def _strokes(lanes: int, width: int, arrow: Arrow | None) -> str:
    line = list(("│".center(width)) * lanes)
    if arrow is not None:
        source = arrow.source * width + width // 2
        for lane in arrow.receivers(lanes):
            end = lane * width + width // 2
            for cell in range(min(source, end) + 1, max(source, end)):
                line[cell] = {" ": "─", "│": "┼"}.get(line[cell], line[cell])
            line[end] = ">" if end > source else "<"
        line[source] = "o"
    return "".join(line)


def as_text(diagram: Diagram) -> str:
    """One line an arrow. `o` marks the sender, and a broadcast has a head on every other lane."""
    names = [" ".join(printable(name).split()) for name in diagram.lanes]
    width = min(max(map(cell_len, names)), _WIDEST_NAME) + 1 | 1  # Odd, so that it has a middle.
    lines = [f"{'turn':>5} {'time':>10} {''.join(_fitted(name, width) for name in names)}"]
    last = None
    for row in diagram.rows():
        match row:
            case Heading(text):
                lines.append(text)
            case Remark(text):
                lines.append(f"{'':17}{_strokes(len(names), width, None)}{text}")
            case ArrowRow(turn, arrow):
                when = "" if turn is last else f"{turn.number:>5} {duration(turn.time):>10}"
                label = " ".join(printable(arrow.label).split())
                lines.append(f"{when:17}{_strokes(len(names), width, arrow)}{label}")
                last = turn
    return "".join(f"{line.rstrip()}\n" for line in lines)


def _plain(text: str) -> str:
    """Mermaid reads `#59;` as a character, so nothing in a name can end a line or open a tag."""
    return re.sub(r"[^A-Za-z0-9 .,()×-]", lambda found: f"#{ord(found[0])};", text)


def as_mermaid(diagram: Diagram) -> str:
    """Mermaid has no broadcast, so one is a dotted arrow to the server, or down to the first."""
    server = len(diagram.lanes) - 1
    lines = [f"participant n{lane} as {_plain(name)}" for lane, name in enumerate(diagram.lanes)]
    for row in diagram.rows():
        match row:
            case Heading(text) | Remark(text):
                lines.append(f"Note over n0,n{server}: {text}")
            case ArrowRow(turn, arrow):
                label = f"{turn.number}. {_plain(arrow.label.replace(': ', ', '))}"
                if arrow.target is None:
                    far = server if server in {*arrow.receivers(server + 1)} - {arrow.source} else 0
                    lines.append(f"n{arrow.source}-->>n{far}: {label}, to all")
                else:
                    lines.append(f"n{arrow.source}->>n{arrow.target}: {label}")
    return "sequenceDiagram\n" + "".join(f"    {line}\n" for line in lines)
