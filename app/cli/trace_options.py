"""The flags of whatever reads a trace, made from the declarations in `traces/options.py`."""

import inspect
from collections.abc import Callable
from typing import Annotated

import typer

from m2msched.cli.protocol_options import with_flags
from m2msched.traces.options import FLAGS


def with_trace_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command these flags. Its `**reading` gets those that the user gave."""
    flags = []
    for name, (metavar, help, is_repeated) in FLAGS.items():
        kind = list[str] if is_repeated else str
        option = typer.Option(f"--{name}", metavar=metavar, help=help, show_default=False)
        annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
        keyword = inspect.Parameter.KEYWORD_ONLY
        flags.append(inspect.Parameter(name, keyword, default=None, annotation=annotation))
    return with_flags(command, flags)
