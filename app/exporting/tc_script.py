"""The shell script that gives a Linux device a plan's rate and priorities.

The textbook HTB, in which each class has a share of the rate, is not strict: a class may spend its
own tokens while a more urgent one waits. So the script stacks two, and needs no other qdisc:

    the shaper       one class, at the link's rate
      the bands      a class for each priority, each so fast that it never holds a packet back
        a FIFO each

The text of the script is in `script.sh`. A name goes only into a comment, on one line, and the
device into a quoted word. So no name can become a command.
"""

import shlex
from collections.abc import Iterator, Mapping
from importlib.resources import files
from string import Template

from m2msched.exporting.gateway_plan import GatewayPlan
from m2msched.text.formatting import bit_rate

_SLACK = 0.0001
"""The seconds that the shaper may make up for. With none, each late timer would cost some rate."""
_ENDLESS = "pfifo limit 100000"
_USUAL_MTU = 1500
_LONGEST_QUEUE = 2**32 - 1


class _ScriptTemplate(Template):
    """Its blanks are written @name, since $ is the shell's."""

    delimiter = "@"


def tc_script(
    plan: GatewayPlan, *, device: str, rate: int, marks: Mapping[str, int | None], overhead: int
) -> str:
    """Write the script.

    Args:
        plan: The bands, with the plan's MTU, buffer and doubts.
        device: The gateway's device for its link.
        rate: The bytes a second to send. The kernel takes a whole number.
        marks: Each class's DSCP, if it has one.
        overhead: The bytes that the link adds to each IP packet.
    """
    mtu = None if plan.framing is None else plan.framing.mtu
    queue = _ENDLESS
    if plan.buffer is not None:
        # The bands cannot share a buffer, so each gets it all, and room for the packet in service.
        limit = min(round(plan.buffer + (mtu or _USUAL_MTU)), _LONGEST_QUEUE)
        queue = f"bfifo limit {limit}"
    text = files("m2msched.exporting").joinpath("script.sh").read_text(encoding="utf-8")
    return _ScriptTemplate(text).substitute(
        summary="\n".join(f"# {line}".rstrip() for line in _summary(plan, rate, marks)),
        device=shlex.quote(device),
        bits=8 * rate,
        burst=max(round(rate * _SLACK), 1),
        overhead=overhead,
        mtu="" if mtu is None else int(mtu) - overhead,
        queue=queue,
        last=len(plan.bands),
        bands="\n".join(_band_lines(plan, marks)),
    )


def _summary(plan: GatewayPlan, rate: int, marks: Mapping[str, int | None]) -> Iterator[str]:
    """Say what the script does, for the comment at its top."""
    yield f"The plan of the aggregator {_as_text(plan.aggregator)}: {bit_rate(rate)}, in strict"
    yield "priority. Have each class's packets marked with its DSCP."
    yield ""
    yield "    priority  DSCP  class"
    for priority, band in enumerate(plan.bands, 1):
        for name in band:
            mark = "none" if marks[name] is None else str(marks[name])
            yield f"    {priority:<8}  {mark:<4}  {_as_text(name)}"
    yield ""
    yield "Packets with any other mark go with the last."
    for doubt in plan.doubts:
        yield f"WARNING: {_on_one_line(doubt)}"


def _band_lines(plan: GatewayPlan, marks: Mapping[str, int | None]) -> Iterator[str]:
    """Call the script's own function once for each band, with the DSCPs that lead there."""
    for priority, band in enumerate(plan.bands, 1):
        codes = sorted({mark for name in band if (mark := marks[name]) is not None})
        yield " ".join(map(str, ["band", priority, *codes]))


def _as_text(name: str) -> str:
    return f'"{_on_one_line(name)}"'


def _on_one_line(text: str) -> str:
    """Escape all that could end a comment, or hide a part of it from a reader."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
