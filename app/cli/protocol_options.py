"""The flags of the distributed protocol, which `run` and `track` share."""

import functools
import inspect
from collections.abc import Callable, Collection
from typing import Annotated, Any, Literal, NamedTuple, get_origin

import typer

from m2msched.cli.options import choices_help
from m2msched.core.choices import BackendName, Bidding, Local, Update


class _Flag(NamedTuple):
    kind: Any
    default: str | bool
    help: str
    metavar: str | None = None


_PANELS = {
    "Method": {
        "exchange": _Flag(
            str,
            "alpha",
            "What the nodes send each round: alpha, gamma, price, or your own as FILE.py:NAME.",
            "NAME",
        ),
        "update": _Flag(
            Update, "mixed", "How the aggregators' answers of a round are put together."
        ),
        "local": _Flag(Local, "io", "How each node solves its own problem."),
        "allocation": _Flag(Bidding, "greedy", "How the spare subcarriers are shared out."),
        "max_rounds": _Flag(int, "100", "Give up on stage 2 after this many rounds.", "N"),
        "tolerance": _Flag(float, "1e-8", "Stop at a move worth this much in log utility.", "X"),
        "fan_in": _Flag(
            int, False, "With prices: add relays, so that no node has over K children.", "K"
        ),
    },
    "Where it runs": {
        "backend": _Flag(BackendName, "ray", "On Ray actors, or all in this process."),
        "actors": _Flag(
            int, "one each up to 8, else one a core", "Actors for the aggregators.", "N"
        ),
        "address": _Flag(
            str,
            "$RAY_ADDRESS, or else local",
            "The cluster to join: HOST:PORT, auto, or local for a private one.",
            "ADDRESS",
        ),
        "timeout": _Flag(str, "60 s", "Replace an actor that takes longer than this.", "T"),
    },
    "A bad network": {
        "loss": _Flag(float, "0", "The chance that a delivery is lost.", "P"),
        "burst": _Flag(float, "1", "Deliveries in a row that share their fate, on average.", "N"),
        "duplicate": _Flag(float, "0", "The chance that a delivery comes twice.", "P"),
        "corrupt": _Flag(float, "0", "The chance that a delivery is cut short.", "P"),
        "delay": _Flag(str, "0", "The mean delay on the emulated clock, such as 50ms.", "T"),
        "silence": _Flag(
            list[str],
            False,
            "Cut an aggregator or a relay off, for a time or for good.",
            "NAME@TURN[+T]",
        ),
        "deadline": _Flag(
            str, "200 repeats", "Give up on an aggregator silent for this long.", "T"
        ),
        "seed": _Flag(int, "0", "Fixes every random draw.", "N"),
    },
}


def _parameter(name: str, flag: _Flag, panel: str) -> inspect.Parameter:
    is_choice = get_origin(flag.kind) is Literal
    option = typer.Option(
        f"--{name.replace('_', '-')}",
        help=choices_help(flag.help, flag.kind) if is_choice else flag.help,
        metavar="NAME" if is_choice else flag.metavar,
        show_default=flag.default,
        rich_help_panel=panel,
    )
    annotation = Annotated[flag.kind | None, option]  # type: ignore[name-defined]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def with_protocol_options(
    command: Callable[..., None], only: Collection[str] | None = None
) -> Callable[..., None]:
    """Give a command these flags, or `only` some. Its `**options` gets those that the user gave."""
    flags = [_parameter(n, f, panel) for panel, group in _PANELS.items() for n, f in group.items()]
    flags = [flag for flag in flags if only is None or flag.name in only]
    own = [p for p in inspect.signature(command).parameters.values() if p.kind != p.VAR_KEYWORD]

    @functools.wraps(command)
    def wrapper(**given: Any) -> None:
        unset = {flag.name for flag in flags if given[flag.name] is None}
        command(**{name: value for name, value in given.items() if name not in unset})

    wrapper.__signature__ = inspect.Signature(own + flags)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in own + flags}
    return wrapper
