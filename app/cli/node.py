"""`m2msched node`: the server, or one aggregator, as a program that talks through a broker."""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

import m2msched
from m2msched.cli.options import Json, ScenarioArgument
from m2msched.cli.protocol_options import with_protocol_options
from m2msched.cli.run import finish
from m2msched.cli.terminal import (
    UNFINISHED,
    complain,
    note,
    print_json,
    print_section,
    print_table,
    progress,
    say,
)
from m2msched.core.errors import DeadlineError
from m2msched.text.formatting import bit_rate, counted, duration, some_names
from m2msched.views.parts import ViewTable

node = typer.Typer(
    no_args_is_help=True, help="Run the server, or one aggregator, through an MQTT broker."
)

_METHODS = "exchange", "update", "local", "allocation", "max_rounds", "tolerance"


Broker = Annotated[
    str,
    typer.Option(
        metavar="URL",
        help="mqtt://HOST:PORT, or mqtts:// for TLS. Add /NAME to keep networks apart.",
    ),
]
Deadline = Annotated[
    str, typer.Option(metavar="T", help="Give up on a node, or the broker, silent for this long.")
]
State = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Remember here who holds which subcarriers, from run to run."),
]

# By keyword: the flag's type, its placeholder, its help, and the default that the help shows.
_LOGIN_FLAGS: dict[str, tuple[Any, str, str, str | bool]] = {
    "username": (str, "NAME", "The user at the broker.", "the node's name"),
    "client_id": (str, "ID", "For a broker that takes only some ids.", "a random one"),
    "password_file": (Path, "FILE", "Holds the password.", "$M2MSCHED_BROKER_PASSWORD"),
    "ca_file": (Path, "FILE", "The authority of the broker's certificate.", "the system's"),
    "cert_file": (Path, "FILE", "This node's certificate, if it needs one.", False),
    "key_file": (Path, "FILE", "That certificate's key.", False),
}


def _with_login_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags for logging in. It gets them among its `**options`."""
    parameters = [
        parameter
        for parameter in inspect.signature(command).parameters.values()
        if parameter.kind != parameter.VAR_KEYWORD
    ]
    for name, (kind, metavar, help, default) in _LOGIN_FLAGS.items():
        option = typer.Option(
            metavar=metavar, help=help, show_default=default, rich_help_panel="Logging in"
        )
        annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(name, keyword, default=None, annotation=annotation))
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


@_with_login_flags
def server(
    scenario: ScenarioArgument,
    broker: Broker,
    expect: Annotated[
        str, typer.Option(metavar="NAMES", help="The aggregators to wait for, as ma1,ma2,…")
    ],
    deadline: Deadline = "120 s",
    state: State = None,
    release: Annotated[
        str,
        typer.Option(
            metavar="NAMES",
            help="Aggregators that are off the air, whose subcarriers may go to others.",
            show_default=False,
        ),
    ] = "",
    json: Json = False,
    **options: Any,
) -> None:
    """Be the server. Its scenario needs no aggregators."""
    with _unfinished_past_deadline(), progress() as show:
        result = m2msched.run_server(
            scenario,
            broker=broker,
            expect=expect,
            deadline=deadline,
            state=state,
            release=release,
            progress=show,
            **options,
        )
    if json:
        print_json(result.to_dict())
    else:
        _print_agreement(result)
    finish(result)
    if not result.confirmed:
        raise typer.Exit(UNFINISHED)


node.command()(with_protocol_options(server, only=_METHODS))


@node.command()
@_with_login_flags
def aggregator(
    scenario: ScenarioArgument,
    broker: Broker,
    name: Annotated[
        str | None,
        typer.Option("--name", metavar="NAME", help="Which aggregator, if the file has several."),
    ] = None,
    exchange: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Accept only this exchange. Your own, FILE.py:NAME, must be given here too.",
            show_default="the server's",
        ),
    ] = None,
    deadline: Deadline = "120 s",
    state: State = None,
    json: Json = False,
    **options: Any,
) -> None:
    """Be one aggregator. Its scenario needs only the classes and its own row."""

    display = ExitStack()

    def print_plan(plan: "m2msched.AggregatorResult") -> None:
        display.close()  # A live bar would draw standard output to itself.
        if json:
            print_json(plan.to_dict())
        else:
            _print_own_plan(plan)
        sys.stdout.flush()

    with _unfinished_past_deadline(), display:
        show = display.enter_context(progress())
        result = m2msched.run_aggregator(
            scenario,
            name=name,
            broker=broker,
            exchange=exchange,
            deadline=deadline,
            state=state,
            on_confirmed=print_plan,
            progress=show,
            **options,
        )
    if not result.confirmed:
        print_plan(result)
    for advice in result.advice:
        note(advice)
    if result.lost:
        note(f"The server lost {some_names(result.lost, 20)}, and the others finished without.")
    if not result.converged:
        note("The rounds ended before they converged. The server says what would mend that.")
    if result.lost or not result.converged or not result.confirmed:
        raise typer.Exit(UNFINISHED)


@contextmanager
def _unfinished_past_deadline() -> Iterator[None]:
    """End with `UNFINISHED`, and not as for bad input, if another node is silent for too long."""
    try:
        yield
    except DeadlineError as error:
        complain(str(error))
        raise typer.Exit(UNFINISHED) from error


def _standing(result: "m2msched.AggregatorResult | m2msched.ServerResult") -> str:
    """Say whether a plan may be used."""
    return f"Plan {result.plan_id} is {'confirmed' if result.confirmed else 'NOT confirmed'}."


def _print_own_plan(result: "m2msched.AggregatorResult") -> None:
    """Print an MA's link and its schedule."""
    from m2msched.views.protocol import messages_in_words
    from m2msched.views.schedules import schedules_section

    count = result.subcarriers
    link = "a fixed link" if count is None else counted(count, "subcarrier")
    if result.first_subcarrier is not None:
        link += f" from number {result.first_subcarrier}"
    say(f"{result.nodes[0]}: {link}, for {bit_rate(result.rate)}", "bold")
    say(_standing(result))
    say()
    print_section(schedules_section([{"nodes": result.nodes, "mix": result.mix}]))
    say(f"It sent {messages_in_words(result.messages)}.")


def _print_agreement(result: "m2msched.ServerResult") -> None:
    """Print the plan as the AS knows it."""
    from m2msched.views.plan import utility_in_words
    from m2msched.views.protocol import messages_in_words, rounds_in_words
    from m2msched.views.schedules import schedules_section

    say(utility_in_words(result.utility, result.log_utility, gap=result.gap), "bold")
    say(_standing(result))
    say()
    if result.subcarriers is not None and result.first_subcarrier is not None:
        rows = [
            [name, f"{count:,}", f"{result.first_subcarrier[name]:,}"]
            for name, count in result.subcarriers.items()
        ]
        print_table(ViewTable("The subcarriers", ["Aggregator", "Gets", "From number"], rows))
    delays = [[name, duration(latency)] for name, latency in result.latency.items()]
    print_table(ViewTable("Over all sites", ["Class", "Average delay"], delays))
    print_section(schedules_section(result.schedules))
    say(f"The nodes {rounds_in_words(result.rounds, result.converged)}.")
    say(f"They sent {messages_in_words(result.messages)}.")
