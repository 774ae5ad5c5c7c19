"""The `m2msched` command: its subcommands, and how errors become exit statuses."""

import signal
import sys
from types import FrameType
from typing import Annotated, NoReturn

import typer

import m2msched
from m2msched.cli.terminal import BAD_INPUT, FAILED, complain
from m2msched.core.errors import ClusterError, InputError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"m2msched {m2msched.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Share out subcarriers and schedule packets in a machine-to-machine uplink."""


def _terminate(signum: int, _frame: FrameType | None) -> NoReturn:
    # An exception unwinds through the blocks that stop our own processes; the default would not.
    sys.exit(128 + signum)


def main() -> None:
    """Run the command line."""
    signal.signal(signal.SIGTERM, _terminate)
    try:
        app(prog_name="m2msched")
    except InputError as error:
        complain(str(error))
        sys.exit(BAD_INPUT)
    except (ClusterError, OSError) as error:
        complain(str(error))
        sys.exit(FAILED)
