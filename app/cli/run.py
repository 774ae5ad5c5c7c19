"""`m2msched run`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import m2msched
from m2msched.cli.options import Json, Out, ScenarioArgument
from m2msched.cli.protocol_options import with_protocol_options
from m2msched.cli.terminal import UNFINISHED, note, print_result, progress, say

if TYPE_CHECKING:
    from m2msched.nodes.results import ServerResult
    from m2msched.results.result import RunResult


@with_protocol_options
def run(
    scenario: ScenarioArgument,
    resume: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Continue the run that had this --out.")
    ] = None,
    out: Out = None,
    json: Json = False,
    **options: Any,
) -> None:
    """Let the aggregators and the server share out the subcarriers and agree on their schedules."""
    from m2msched.views.plan import run_view

    with progress() as show:
        result = m2msched.run(scenario, resume=resume, out=out, progress=show, **options)
    print_result(result, run_view(result), as_json=json)
    folder = out or resume
    if folder and not json:
        say(f"Wrote the result, the frames and a plot to {folder}.")
    finish(result)


def finish(result: "RunResult | ServerResult") -> None:
    """Print a run's advice, and exit with `UNFINISHED` if it lost MAs or did not converge."""
    for advice in result.advice:
        note(advice)
    # A run of fixed length has done what was asked of it, and its output says how far it came.
    is_cut_short = not result.converged and getattr(result, "options", {}).get("rounds") is None
    if result.lost or is_cut_short:
        raise typer.Exit(UNFINISHED)
