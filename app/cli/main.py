"""The `m2msched` command: its subcommands, and how errors become exit statuses."""

import atexit
import gc
import io
import signal
import sys
import warnings
from importlib import import_module
from types import FrameType
from typing import Annotated, NoReturn

import typer

import m2msched
from m2msched.cli.help import BareFlags
from m2msched.cli.terminal import BAD_INPUT, FAILED, complain, note
from m2msched.core.errors import ClusterError, InputError
from m2msched.text.notes import InputNote, ShownNote

# The command NAME is the function, or the group of subcommands, NAME in cli/NAME.py.
_COMMANDS = {
    "Make a scenario": ("init", "check", "generate"),
    "Find the schedules": ("run", "solve"),
    "Size a network": ("size", "export"),
    "Simulate packets": ("simulate", "compare"),
    "Follow changing conditions": ("track", "lookup"),
    "Measure and explain": ("study", "report", "sweep", "overhead", "trace", "paper"),
    "Run across machines": ("cluster", "node"),
}

app = typer.Typer(
    help="Share out subcarriers and schedule packets in a machine-to-machine uplink.\n\n"
    "Devices send packets through aggregators (MAs), such as gateways, to one application server "
    "(the AS). Each class of packets has a deadline. A scenario describes such a network, and "
    "m2msched init writes one to start from.",
    cls=BareFlags,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _add_commands() -> None:
    """Register each command, under its panel of the help."""
    for panel, names in _COMMANDS.items():
        for name in names:
            command = getattr(import_module(f"m2msched.cli.{name}"), name)
            if isinstance(command, typer.Typer):
                app.add_typer(command, name=name, rich_help_panel=panel)
            else:
                app.command(rich_help_panel=panel)(command)


_add_commands()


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
    """Take the options that come before a command."""


def _terminate(signum: int, _frame: FrameType | None) -> NoReturn:
    """Exit by an exception, so that the blocks that stop our own processes are unwound."""
    sys.exit(128 + signum)


def _show_warning(message: Warning | str, category: type[Warning], *_source: object) -> None:
    """Print a warning without the line of our source that raised it."""
    label = "note" if category is InputNote else category.__name__
    note(f"{label}: {message}")


def main() -> None:
    """Run the command line, and turn the errors that a user can mend into messages."""
    signal.signal(signal.SIGTERM, _terminate)
    # Imports make many objects and little garbage. Walking them, then and at exit, takes 0.3 s.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):  # Its encoding may lack a letter of some name.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(action="default", category=InputNote):
            warnings.simplefilter("ignore", ShownNote)
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            app(prog_name="m2msched")
    except InputError as error:
        complain(str(error))
        sys.exit(BAD_INPUT)
    except (ClusterError, OSError) as error:
        complain(str(error))
        sys.exit(FAILED)
    except ModuleNotFoundError as error:  # A gateway's install has only what a node needs.
        complain(f"this needs {error.name}, which is not installed. `pip check` lists what is not.")
        sys.exit(FAILED)
