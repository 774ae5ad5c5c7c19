"""The `m2msched` command: its subcommands, and how errors become exit statuses."""

import io
import signal
import sys
import warnings
from types import FrameType
from typing import Annotated, NoReturn

import typer

import m2msched
from m2msched.cli.check import check
from m2msched.cli.cluster import cluster
from m2msched.cli.compare import compare
from m2msched.cli.generate import generate
from m2msched.cli.init import init
from m2msched.cli.lookup import lookup
from m2msched.cli.overhead import overhead
from m2msched.cli.paper import paper
from m2msched.cli.report import report
from m2msched.cli.run import run
from m2msched.cli.simulate import simulate
from m2msched.cli.solve import solve
from m2msched.cli.sweep import sweep
from m2msched.cli.terminal import BAD_INPUT, FAILED, complain, note
from m2msched.cli.trace import trace
from m2msched.cli.track import track
from m2msched.core.errors import ClusterError, InputError
from m2msched.text.notes import InputNote

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (run, solve):
    app.command(rich_help_panel="Find the schedules")(_command)
for _command in (track, lookup):
    app.command(rich_help_panel="Follow changing conditions")(_command)
for _command in (init, check, generate):
    app.command(rich_help_panel="Make a scenario")(_command)
for _command in (simulate, compare):
    app.command(rich_help_panel="Simulate packets")(_command)
for _command in (report, sweep, overhead, trace, paper):
    app.command(rich_help_panel="Measure and explain")(_command)
app.add_typer(cluster, name="cluster", rich_help_panel="Run across machines")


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


def _show_warning(message: Warning | str, category: type[Warning], *_source: object) -> None:
    note(f"{'note' if category is InputNote else category.__name__}: {message}")


def main() -> None:
    """Run the command line."""
    signal.signal(signal.SIGTERM, _terminate)
    if isinstance(sys.stdout, io.TextIOWrapper):  # Its encoding may lack a letter of some name.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(action="default", category=InputNote):
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            app(prog_name="m2msched")
    except InputError as error:
        complain(str(error))
        sys.exit(BAD_INPUT)
    except (ClusterError, OSError) as error:
        complain(str(error))
        sys.exit(FAILED)
