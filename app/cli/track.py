"""`m2msched track`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import m2msched
from m2msched.cli.options import Json, Out, ScenarioArgument
from m2msched.cli.protocol_options import with_protocol_options
from m2msched.cli.terminal import UNFINISHED, note, print_json, print_table, progress, say
from m2msched.text.formatting import byte_count, percent, some_names

if TYPE_CHECKING:
    from m2msched.tracking.result import Tracking


@with_protocol_options
def track(
    scenario: ScenarioArgument,
    blocks: Annotated[
        int | None,
        typer.Option(metavar="N", help="How many to follow.", show_default="100, or all measured"),
    ] = None,
    fading: Annotated[bool, typer.Option(help="Let a spectrum's gains fade.")] = True,
    correlation: Annotated[
        float, typer.Option(metavar="X", help="Of the channel from one block to the next.")
    ] = 0.0,
    drift: Annotated[
        float, typer.Option(metavar="X", help="How far traffic moves in a block; 0.01 is 1%.")
    ] = 0.0,
    conditions: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Measured gains and traffic over time.")
    ] = None,
    threshold: Annotated[
        float, typer.Option(metavar="X", help="Solve again when log V may lose more than this.")
    ] = 1e-3,
    lookup: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Answer from this table where it will do.")
    ] = None,
    baselines: Annotated[
        bool, typer.Option(help="Compare with never solving again, and with always.")
    ] = True,
    out: Out = None,
    json: Json = False,
    **options: Any,
) -> None:
    """Follow a changing channel and changing traffic, and solve again only when it matters."""
    with progress() as show:
        result = m2msched.track(
            scenario,
            blocks=blocks,
            fading=fading,
            correlation=correlation,
            drift=drift,
            conditions=conditions,
            threshold=threshold,
            lookup=lookup,
            baselines=baselines,
            out=out,
            progress=show,
            **options,
        )
    if json:
        print_json(result.to_dict())
    else:
        _print(result)
        if out:
            say(f"Wrote the result, a table of the blocks and a plot to {out}.")
    if result.lost:
        note(f"Lost {some_names(result.lost, 20)}: silent past the deadline.")
    if not result.converged and len(result.lost) < len(result.scenario.aggregators):
        note("Some solves did not converge. Use --update mixed, or raise --max-rounds.")
    if result.lost or not result.converged:
        raise typer.Exit(UNFINISHED)


def _print(result: "Tracking") -> None:
    outage, blocks = result.outage, result.blocks
    low, high = map(percent, outage.interval)
    say(f"{result.scenario.name}: {len(blocks):,} blocks", "bold")
    say(f"Outage in {percent(outage.probability)} of them (95% interval {low} to {high}).")
    if outage.causes:
        say(f"Caused by {some_names([f'{n} ({c:,})' for n, c in outage.causes.items()], 8)}.")
    for target, count in (outage.subcarriers_needed or {}).items():
        answer = "too few blocks to say" if count is None else f"{count:,}"
        say(f"Subcarriers needed for {target} outage: {answer}.")
    if result.options["lookup"]:
        say(f"The table answered {sum(block.looked_up for block in blocks):,} blocks.")
    say()
    rows = [
        (
            *(name, f"{found.mean_utility:.6f}"),
            "–" if found.mean_loss is None else f"{found.mean_loss:.2g}",
            *(f"{count:,}" for count in (found.unstable, found.solves, found.frames)),
            byte_count(found.bytes),
        )
        for name, found in result.strategies.items()
    ]
    header = "re-solve", "mean utility", "mean loss", "unstable", "solves", "frames", "bytes"
    print_table("Strategies on the same blocks (loss in log V, where stable)", header, rows)
