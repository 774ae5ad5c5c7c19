"""`export`: from a result to the script for one gateway."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

from m2msched.core.errors import InputError
from m2msched.exporting.gateway_plan import UNCONFIRMED, Exportable, GatewayPlan, gateway_plan
from m2msched.exporting.marks import marks_for
from m2msched.exporting.tc_script import tc_script
from m2msched.nodes.results import AggregatorResult, ServerResult
from m2msched.results.result import Result, RunResult
from m2msched.results.stored import RESULT_FILE, Stored, from_record, read_record
from m2msched.sizing.result import Sizing
from m2msched.storage.files import PathLike, file_in, write_text
from m2msched.storage.outputs import writing
from m2msched.text import units
from m2msched.text.formatting import bit_rate, byte_count
from m2msched.text.notes import note
from m2msched.text.options import is_number, whole_number
from m2msched.text.problems import quoted

SCRIPT_FILE = "gateway.sh"

_KINDS: dict[str, type[Exportable]] = {
    kind.command: kind for kind in (Result, RunResult, Sizing, AggregatorResult, ServerResult)
}
_DEVICE = re.compile(r"[^\s/:]+")
_LONGEST_DEVICE = 15
"""Linux takes any name of up to so many bytes that has no space, slash or colon."""
_FASTEST = 10e9 / 8
"""Well below the rate of the bands, which must never hold a packet back."""
_MOST_OVERHEAD = 1000
_UDP_OVER_IP = 28


@dataclass(frozen=True)
class Export(Stored):
    """A script for a Linux gateway, and what it puts in force."""

    command: ClassVar[str] = "export"
    rerunnable: ClassVar[bool] = False

    aggregator: str
    device: str
    rate: int
    """The bytes a second to which the device is shaped."""
    priorities: list[list[str]]
    """The classes, the first served first. Those that share a list are served by arrival."""
    dscp: dict[str, int | None]
    """The mark that each class's packets must have. One of the last priority may have none."""
    warnings: list[str]
    """Why the plan is not to be relied on, if the command that made it did not finish."""
    file: str | None
    """Where the script was written, if anywhere."""
    script: str = field(repr=False)


def export(
    plan: PathLike | Exportable,
    *,
    device: str,
    aggregator: str | None = None,
    dscp: Mapping[str, int | str] | None = None,
    rate: float | str | None = None,
    overhead: int = 0,
    unconfirmed: bool = False,
    out: PathLike | None = None,
) -> Export:
    """Write one aggregator's plan as a `tc` script: its rate, and strict priority by DSCP.

    Nothing on this machine is changed. The script is for the gateway, where it can be run again,
    and undoes itself when given the argument `undo`.

    Args:
        plan: A result of `solve`, `run`, `size` or a node: the object, its folder or its file.
        device: The gateway's network device for its link, such as "eth0".
        aggregator: Whose plan it is. It may be left out if there is only one.
        dscp: The marks of some classes, as numbers or as names such as "EF". By default the classes
            get 3, 7, 11, … in the order of their sorted names, whatever their priority.
        rate: The link's rate in place of the plan's, in bytes a second or as in "64 kbps".
        overhead: The bytes that the link adds to each IP packet, which count against its rate.
        unconfirmed: Whether to take a node's plan that is not `confirmed`, which is else refused.
        out: The script's own name if it ends in .sh, and else a folder for gateway.sh.

    Returns:
        The script, with its rate, priorities and marks. Each of its `warnings` is an InputNote too.

    Raises:
        InputError: `plan` is no such result, an option is wrong, or `tc` cannot express the plan.
            The message then gives the `size` command for a plan that it can.
    """
    _check_device(device)
    overhead = whole_number("overhead", overhead, 0, _MOST_OVERHEAD)
    if not isinstance(dscp, Mapping | None):
        raise InputError('--dscp: give a mark for each class by name, as in {"alarm": "EF"}.')
    source = os.fspath(plan) if isinstance(plan, str | os.PathLike) else None
    gateway = gateway_plan(_read(plan), aggregator, source)
    if UNCONFIRMED in gateway.doubts and not unconfirmed:
        raise InputError(f"{UNCONFIRMED} To export it all the same, give --unconfirmed.")
    marks = marks_for(gateway.bands, dscp or {})
    shaped = _rate_to_shape(gateway, rate)
    _check_framing(gateway, overhead)
    for doubt in gateway.doubts:
        note(doubt)

    script = tc_script(gateway, device=device, rate=shaped, marks=marks, overhead=overhead)
    return Export(
        aggregator=gateway.aggregator,
        device=device,
        rate=shaped,
        priorities=gateway.bands,
        dscp=marks,
        warnings=gateway.doubts,
        file=None if out is None else str(_write(script, Path(out), source)),
        script=script,
    )


def _read(plan: PathLike | Exportable) -> Exportable:
    """Read and check a stored result, or pass on one that is in memory."""
    if isinstance(plan, Exportable):
        return plan
    if not isinstance(plan, str | os.PathLike):
        raise InputError(
            f"export cannot read {quoted(type(plan).__name__)} objects. Give a result of solve, "
            "run, size or a node, or the folder that holds one."
        )
    path = file_in(plan, RESULT_FILE)
    record = read_record(path, _KINDS)
    return from_record(_KINDS[record["command"]], record, str(path))


def _check_device(device: object) -> None:
    """Refuse a name that no Linux device can have."""
    is_word = isinstance(device, str) and device.isprintable() and _DEVICE.fullmatch(device)
    if not is_word or device in (".", "..") or len(str(device).encode()) > _LONGEST_DEVICE:
        raise InputError(
            f"--device: {quoted(device)} is no device's name. Give one such as eth0 or wwan0, "
            "as `ip link` lists them on the gateway."
        )


def _rate_to_shape(plan: GatewayPlan, given: float | str | None) -> int:
    """Choose the user's rate or the plan's, in whole bytes a second."""
    rate = plan.rate if given is None else given
    if rate is None:
        raise InputError(
            f"--rate: this result does not give the rate of {quoted(plan.aggregator)}. Give it, "
            "or export that aggregator's own result."
        )
    if isinstance(rate, str):
        try:
            rate = units.RATE.parse(rate)
        except ValueError as error:
            raise InputError(f"--rate: {error}") from error
    if not is_number(rate, 1, _FASTEST):
        raise InputError(
            f"--rate: {quoted(rate)} B/s cannot be shaped. Give from 8 bit/s to "
            f"{bit_rate(_FASTEST)}."
        )
    if plan.rate is not None and round(rate) < round(plan.rate):
        note(f"--rate is below the plan's {bit_rate(plan.rate)}, so its verdict does not hold.")
    return round(rate)


def _check_framing(plan: GatewayPlan, overhead: int) -> None:
    """Point out where the shaper may count a packet's bytes otherwise than the plan does."""
    framing = plan.framing
    if framing is None:
        return
    if framing.mtu is not None and framing.mtu <= overhead:
        raise InputError(f"--overhead: it fills the plan's mtu of {byte_count(framing.mtu)}.")
    if framing.header > _UDP_OVER_IP and not overhead:
        note(
            f"the plan's header is {byte_count(framing.header)}, and the script counts IP's bytes. "
            "If a part of it lies below IP, give that part as --overhead."
        )


def _write(script: str, out: Path, source: str | None) -> Path:
    """Write the script where `out` says, but never over its `source`, and return its path."""
    # Unlike `Path.is_dir`, this does not raise on a name that is too long.
    is_script = out.suffix == ".sh" and not os.path.isdir(out)  # noqa: PTH112
    folder = None if is_script else out
    files = [out] if is_script else []
    with writing("export", folder, [SCRIPT_FILE], inputs=[source], files=files) as output:
        write_text(output.folder / SCRIPT_FILE if output.folder else output.file(out), script)
    return out if is_script else out / SCRIPT_FILE
