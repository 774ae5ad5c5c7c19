"""The flags of the distributed protocol, made from the declarations in `solving/options.py`."""

import functools
import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Annotated, Any, Literal, get_origin

import typer

from m2msched.cli.options import choices_help
from m2msched.solving.options import OPTIONS, Option, value_type


def with_protocol_options(
    command: Callable[..., None], only: Collection[str] | None = None
) -> Callable[..., None]:
    """Give a command the protocol's flags, or `only` those with these names.

    The command's `**options` gets just the flags that the user gave, so that `--resume` can tell
    them from defaults.
    """
    return with_flags(command, [_flag(name) for name in OPTIONS if only is None or name in only])


def with_flags(command: Callable[..., None], flags: list[inspect.Parameter]) -> Callable[..., None]:
    """Put these flags in the place of a command's `**` parameter, which gets those that are set."""
    own = [
        parameter
        for parameter in inspect.signature(command).parameters.values()
        if parameter.kind != parameter.VAR_KEYWORD
    ]

    @functools.wraps(command)
    def wrapper(**given: Any) -> None:
        unset = {flag.name for flag in flags if given[flag.name] is None}
        command(**{name: value for name, value in given.items() if name not in unset})

    # Typer finds a command's flags in its signature and its annotations.
    wrapper.__signature__ = inspect.Signature(own + flags)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in own + flags}
    return wrapper


def _flag(name: str) -> inspect.Parameter:
    """Make the parameter from which Typer builds an option's flag."""
    option = OPTIONS[name]
    kind = value_type(name)
    help = option.help
    if get_origin(kind) is Literal:
        help = choices_help(help, kind)
    elif get_origin(kind) is Sequence:
        kind = list[str]  # The flag may be repeated.
    elif kind not in (int, float):
        kind = str
    flag = typer.Option(
        f"--{name.replace('_', '-')}",
        help=help,
        metavar=option.metavar,
        show_default=_shown_default(option),
        rich_help_panel=option.group,
    )
    annotation = Annotated[kind | None, flag]  # type: ignore[valid-type]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _shown_default(option: Option) -> str | bool:
    """Word an option's default for `--help`. False shows none."""
    if option.shown_default is not None:
        return option.shown_default
    if option.default in (None, ()):
        return False
    if isinstance(option.default, float):
        return f"{option.default:g}".replace("e-0", "e-")
    return str(option.default)
