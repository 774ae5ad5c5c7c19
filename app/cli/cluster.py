"""`m2msched cluster`: start, join, inspect and stop a cluster that spans machines."""

import sys
from contextlib import nullcontext
from typing import TYPE_CHECKING, Annotated

import typer

import m2msched
from m2msched.cli.options import (
    Json,
)
from m2msched.cli.terminal import (
    note,
    print_json,
    print_table,
    say,
)
from m2msched.deploy.ray.addresses import DEFAULT_PORT, LOOPBACK
from m2msched.deploy.ray.tokens import token_place
from m2msched.text.formatting import counted
from m2msched.views.parts import ViewTable

if TYPE_CHECKING:
    from m2msched.deploy.ray.cluster import Cluster

cluster = typer.Typer(no_args_is_help=True, help="Run a Ray cluster that spans machines.")

_HOST_HELP = "The name or IPv4 address at which the other machines reach this one."
CpusOption = Annotated[
    int | None,
    typer.Option(min=0, metavar="N", help="CPUs to offer to actors.", show_default="all"),
]
BlockOption = Annotated[
    bool,
    typer.Option("--block", help="Stay in the foreground, and stop the host on Ctrl-C or SIGTERM."),
]


@cluster.command()
def start(
    host: Annotated[str, typer.Option(help=_HOST_HELP)] = LOOPBACK,
    port: Annotated[int, typer.Option(help="The head's port; 0 for any free one.")] = DEFAULT_PORT,
    cpus: CpusOption = None,
    block: BlockOption = False,
    as_json: Json = False,
) -> None:
    """Start a cluster's head on this machine."""
    started = m2msched.start_cluster(host=host, port=port, cpus=cpus)
    if started.hosts[0].ip == LOOPBACK:
        note("Only this machine can reach the cluster. To let others join, start it with --host.")
    else:
        note(f"To add a machine, give it the token in {token_place()}, and run there:")
        note(f"m2msched cluster join {started.address}")
    _show(started, as_json=as_json, block=block)


@cluster.command()
def join(
    address: Annotated[str, typer.Argument(metavar="ADDRESS", help="The head, as HOST:PORT.")],
    host: Annotated[
        str | None, typer.Option(help=_HOST_HELP, show_default="the one that the head sees")
    ] = None,
    cpus: CpusOption = None,
    block: BlockOption = False,
    as_json: Json = False,
) -> None:
    """Add this machine to a cluster."""
    joined = m2msched.join_cluster(address, host=host, cpus=cpus)
    _show(joined, as_json=as_json, block=block)


@cluster.command()
def status(
    address: Annotated[
        str | None, typer.Option(help="The head, as HOST:PORT.", show_default="this machine's")
    ] = None,
    as_json: Json = False,
) -> None:
    """List a cluster's live hosts."""
    _show(m2msched.cluster_status(address), as_json=as_json)


@cluster.command()
def stop(as_json: Json = False) -> None:
    """Stop the hosts that `start` and `join` left running on this machine."""
    stopped = m2msched.stop_cluster()
    if as_json:
        print_json(stopped.to_dict())
    elif stopped.processes:
        say(f"Stopped {counted(len(stopped.processes), 'host')}.")
    else:
        say("No host was running on this machine.")


def _show(found: "Cluster", *, as_json: bool, block: bool = False) -> None:
    """List a cluster's hosts. With `block`, then wait for a signal, and stop this machine's."""
    from m2msched.deploy.ray.cluster import blocking

    with blocking(found) if block else nullcontext():
        if as_json:
            print_json(found.to_dict())
        else:
            rows = [
                (host.ip, host.name, "head" if host.head else "member", f"{host.cpus:g}")
                for host in found.hosts
            ]
            header = ["Host", "Name", "Role", "CPUs"]
            print_table(ViewTable(f"Cluster at {found.address}", header, rows, text_columns=3))
        sys.stdout.flush()  # Whoever reads a pipe needs the address before the wait begins.
