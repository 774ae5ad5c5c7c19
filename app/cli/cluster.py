"""`m2msched cluster`: start, join, inspect and stop a cluster that spans machines."""

import sys
from contextlib import nullcontext
from typing import TYPE_CHECKING, Annotated

import typer

import m2msched
from m2msched.cli.options import Json
from m2msched.cli.terminal import note, print_json, print_table, say
from m2msched.deploy.ray.addresses import DEFAULT_PORT, LOOPBACK
from m2msched.deploy.ray.tokens import token_place

if TYPE_CHECKING:
    from m2msched.deploy.ray.cluster import Cluster

cluster = typer.Typer(no_args_is_help=True, help="Run a Ray cluster that spans machines.")

_HOST_HELP = "The name or IPv4 address at which the other machines reach this one."
Cpus = Annotated[
    int | None,
    typer.Option(min=0, metavar="N", help="CPUs to offer to actors.", show_default="all"),
]
Block = Annotated[
    bool,
    typer.Option("--block", help="Stay in the foreground, and stop the host on Ctrl-C or SIGTERM."),
]


@cluster.command()
def start(
    host: Annotated[str, typer.Option(help=_HOST_HELP)] = LOOPBACK,
    port: Annotated[int, typer.Option(help="The head's port; 0 for any free one.")] = DEFAULT_PORT,
    cpus: Cpus = None,
    block: Block = False,
    json: Json = False,
) -> None:
    """Start a cluster's head on this machine."""
    started = m2msched.start_cluster(host=host, port=port, cpus=cpus)
    if started.hosts[0].ip == LOOPBACK:
        note("Only this machine can reach the cluster. To let others join, start it with --host.")
    else:
        note(f"To add a machine, give it the token in {token_place()}, and run there:")
        note(f"m2msched cluster join {started.address}")
    _show(started, json, block)


@cluster.command()
def join(
    address: Annotated[str, typer.Argument(metavar="ADDRESS", help="The head, as HOST:PORT.")],
    host: Annotated[
        str | None, typer.Option(help=_HOST_HELP, show_default="the one that the head sees")
    ] = None,
    cpus: Cpus = None,
    block: Block = False,
    json: Json = False,
) -> None:
    """Add this machine to a cluster."""
    _show(m2msched.join_cluster(address, host=host, cpus=cpus), json, block)


@cluster.command()
def status(
    address: Annotated[
        str | None, typer.Option(help="The head, as HOST:PORT.", show_default="this machine's")
    ] = None,
    json: Json = False,
) -> None:
    """List a cluster's live hosts."""
    _show(m2msched.cluster_status(address), json)


@cluster.command()
def stop(json: Json = False) -> None:
    """Stop the hosts that `start` and `join` left running on this machine."""
    stopped = m2msched.stop_cluster()
    if json:
        print_json(stopped.to_dict())
    elif count := len(stopped.processes):
        say(f"Stopped {count} host{'s' * (count > 1)}.")
    else:
        say("No host was running on this machine.")


def _show(found: "Cluster", json: bool, block: bool = False) -> None:
    from m2msched.deploy.ray.cluster import blocking

    with blocking(found) if block else nullcontext():
        if json:
            print_json(found.to_dict())
        else:
            rows = [
                (host.ip, host.name, "head" if host.head else "member", f"{host.cpus:g}")
                for host in found.hosts
            ]
            print_table(f"Cluster at {found.address}", ("host", "name", "role", "CPUs"), rows, 3)
        sys.stdout.flush()
