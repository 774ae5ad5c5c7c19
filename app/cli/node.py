"""`m2msched node`: the server, or one aggregator, as a program that talks through a broker."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

import m2msched
from m2msched.cli.options import Json, ScenarioArgument
from m2msched.cli.protocol_options import with_protocol_options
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


def _login(metavar: str, help: str, default: str | bool = False) -> Any:
    return typer.Option(
        metavar=metavar, help=help, show_default=default, rich_help_panel="Logging in"
    )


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
Username = Annotated[str | None, _login("NAME", "The user at the broker.", "the node's name")]
PasswordFile = Annotated[
    Path | None, _login("FILE", "Holds the password.", "$M2MSCHED_BROKER_PASSWORD")
]
CaFile = Annotated[
    Path | None, _login("FILE", "The authority of the broker's certificate.", "the system's")
]
CertFile = Annotated[Path | None, _login("FILE", "This node's certificate, if it needs one.")]
KeyFile = Annotated[Path | None, _login("FILE", "That certificate's key.")]


def server(
    scenario: ScenarioArgument,
    broker: Broker,
    expect: Annotated[
        str, typer.Option(metavar="NAMES", help="The aggregators to wait for, as ma1,ma2,…")
    ],
    deadline: Deadline = "120 s",
    username: Username = None,
    password_file: PasswordFile = None,
    ca_file: CaFile = None,
    cert_file: CertFile = None,
    key_file: KeyFile = None,
    json: Json = False,
    **methods: Any,
) -> None:
    """Be the server. Its scenario needs no aggregators."""
    with _unfinished_past_deadline(), progress() as show:
        result = m2msched.run_server(
            scenario,
            broker=broker,
            expect=expect,
            deadline=deadline,
            username=username,
            password_file=password_file,
            ca_file=ca_file,
            cert_file=cert_file,
            key_file=key_file,
            progress=show,
            **methods,
        )
    if json:
        print_json(result.to_dict())
    else:
        _print_agreement(result)
    for advice in result.advice:
        note(advice)
    if result.lost or not result.converged:
        raise typer.Exit(UNFINISHED)


node.command()(with_protocol_options(server, only=_METHODS))


@node.command()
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
    username: Username = None,
    password_file: PasswordFile = None,
    ca_file: CaFile = None,
    cert_file: CertFile = None,
    key_file: KeyFile = None,
    json: Json = False,
) -> None:
    """Be one aggregator. Its scenario needs only the classes and its own row."""
    with _unfinished_past_deadline(), progress() as show:
        result = m2msched.run_aggregator(
            scenario,
            name=name,
            broker=broker,
            exchange=exchange,
            deadline=deadline,
            progress=show,
            username=username,
            password_file=password_file,
            ca_file=ca_file,
            cert_file=cert_file,
            key_file=key_file,
        )
    if json:
        print_json(result.to_dict())
    else:
        _print_own_plan(result)
    if result.lost:
        note(f"The server lost {some_names(result.lost, 20)}, and the others finished without.")
    if not result.converged:
        note("The rounds ended before they converged. The server says what would mend that.")
    if result.lost or not result.converged:
        raise typer.Exit(UNFINISHED)


@contextmanager
def _unfinished_past_deadline() -> Iterator[None]:
    try:
        yield
    except DeadlineError as error:
        complain(str(error))
        raise typer.Exit(UNFINISHED) from error


def _print_own_plan(result: "m2msched.AggregatorResult") -> None:
    """Print an MA's link and its schedule."""
    from m2msched.views.protocol import messages_in_words
    from m2msched.views.schedules import schedules_section

    count = result.subcarriers
    link = "a fixed link" if count is None else counted(count, "subcarrier")
    say(f"{result.nodes[0]}: {link}, for {bit_rate(result.rate)}", "bold")
    say()
    print_section(schedules_section([{"nodes": result.nodes, "mix": result.mix}]))
    say(f"It sent {messages_in_words(result.messages)}.")


def _print_agreement(result: "m2msched.ServerResult") -> None:
    """Print the plan as the AS knows it."""
    from m2msched.views.plan import utility_in_words
    from m2msched.views.protocol import messages_in_words, rounds_in_words
    from m2msched.views.schedules import schedules_section

    say(utility_in_words(result.utility, result.log_utility, gap=result.gap), "bold")
    say()
    if result.subcarriers is not None:
        counts = [[name, f"{count:,}"] for name, count in result.subcarriers.items()]
        print_table(ViewTable("The subcarriers", ["Aggregator", "Gets"], counts))
    delays = [[name, duration(latency)] for name, latency in result.latency.items()]
    print_table(ViewTable("Over all sites", ["Class", "Average delay"], delays))
    print_section(schedules_section(result.schedules))
    say(f"The nodes {rounds_in_words(result.rounds, result.converged)}.")
    say(f"They sent {messages_in_words(result.messages)}.")
