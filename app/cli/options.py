"""Arguments and options that mean the same in every command."""

from pathlib import Path
from typing import Annotated, Any, get_args

import typer

ScenarioArgument = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO",
        help="A scenario file or folder, or a bundled scenario such as smart-metering.",
    ),
]
Out = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="Write the result into this folder.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Seed = Annotated[int, typer.Option("--seed", metavar="N", help="Fixes every random draw.")]
Workers = Annotated[
    int | None,
    typer.Option("--workers", metavar="N", help="Processes to work in.", show_default="one a core"),
]


def choices_help(help: str, choices: Any) -> str:
    """Help that lists a Literal's values, which Typer's own column would break inside a word."""
    return f"{help.removesuffix('.')}: {', '.join(get_args(choices))}."


def choice(help: str, choices: Any) -> Any:
    """An option whose value is one of a Literal's."""
    return typer.Option(metavar="NAME", help=choices_help(help, choices))
