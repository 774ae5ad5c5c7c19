"""`m2msched study`."""

from functools import partial
from typing import Annotated, Any, get_args

import typer

import m2msched
from m2msched.cli.options import AddressOption, Json, Out, WorkersOption
from m2msched.cli.protocol_options import with_protocol_options
from m2msched.cli.terminal import UNFINISHED, note, print_result, progress, say
from m2msched.core.choices import Bidding, ExchangeName, Update, WireName
from m2msched.solving.options import SHARED_BY_A_STUDY

_CROSSED = "Crossed: give several, with commas or by repeating the flag"


def _crossed(metavar: str, help: str, default: str) -> Any:
    """Declare an option of which every value is run with every value of the others."""
    return typer.Option(metavar=metavar, help=help, show_default=default, rich_help_panel=_CROSSED)


def _names(choices: Any) -> str:
    return ", ".join(get_args(choices))


@partial(with_protocol_options, only=SHARED_BY_A_STUDY)
def study(
    scenario: Annotated[
        str | None,
        typer.Argument(metavar="[SCENARIO]", help="Study this network, not generated ones."),
    ] = None,
    exchange: Annotated[
        list[str] | None,
        _crossed("NAME", f"{_names(ExchangeName)}, or your own as FILE.py:NAME.", "all of ours"),
    ] = None,
    update: Annotated[list[str] | None, _crossed("NAME", f"{_names(Update)}.", "mixed")] = None,
    allocation: Annotated[
        list[str] | None, _crossed("NAME", f"{_names(Bidding)}.", "greedy")
    ] = None,
    fan_in: Annotated[
        list[str] | None, _crossed("VALUES", "A relay's most children, or 0 for no relays.", "0")
    ] = None,
    aggregators: Annotated[
        list[str] | None, _crossed("VALUES", "Those of a generated network, as 10,100.", "10")
    ] = None,
    classes: Annotated[
        list[str] | None, _crossed("VALUES", "Those of a generated network, as 2..8.", "4")
    ] = None,
    loss: Annotated[
        list[str] | None, _crossed("VALUES", "The chance that a delivery is lost.", "0")
    ] = None,
    delay: Annotated[
        list[str] | None, _crossed("VALUES", "The mean delay, as 0,50ms.", "0")
    ] = None,
    wire: Annotated[list[str] | None, _crossed("NAME", f"{_names(WireName)}.", "ideal")] = None,
    seeds: Annotated[
        int, typer.Option(metavar="N", help="Run each combination with so many seeds.")
    ] = 10,
    seed: Annotated[int, typer.Option(metavar="N", help="The first of the seeds.")] = 0,
    spare: Annotated[
        int | None,
        typer.Option(metavar="N", help="Generate networks with N spare subcarriers to share out."),
    ] = None,
    start: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="The first schedules: listed, uniform, or each exchange's own."
        ),
    ] = "listed",
    gap: Annotated[
        float, typer.Option(metavar="X", help="Count a run until log V stays this near the best.")
    ] = 1e-6,
    workers: WorkersOption = None,
    address: AddressOption = None,
    out: Out = None,
    as_json: Json = False,
    **options: Any,
) -> None:
    """Compare exchanges over many networks, faults and seeds. With --out, table and plot them."""
    from m2msched.views.study import study_view

    # What is not given is left out, so that the function's own default holds.
    crossed = {
        "exchange": exchange,
        "update": update,
        "allocation": allocation,
        "fan_in": fan_in,
        "aggregators": aggregators,
        "classes": classes,
        "loss": loss,
        "delay": delay,
        "wire": wire,
    }
    options |= {name: values for name, values in crossed.items() if values}
    with progress() as show:
        result = m2msched.study(
            scenario,
            seeds=seeds,
            seed=seed,
            spare=spare,
            start=start,  # type: ignore[arg-type]
            gap=gap,
            workers=workers,
            address=address,
            out=out,
            progress=show,
            **options,
        )
    print_result(result, study_view(result), as_json=as_json)
    if out and not as_json:
        say(f"Wrote the result, its tables and plots to {out}.")
    if result.resumed:
        note(f"Took {result.resumed:,} of the runs from the study that was interrupted.")
    if all(run.status != "ok" for run in result.runs):
        raise typer.Exit(UNFINISHED)
