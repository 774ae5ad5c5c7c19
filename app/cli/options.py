"""Arguments and options that mean the same in every command."""

from pathlib import Path
from typing import Annotated

import typer

ScenarioArgument = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO",
        help="A scenario file, or single-server, four-aggregators or smart-metering.",
    ),
]
Out = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="Write the result into this folder.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Seed = Annotated[int, typer.Option("--seed", min=0, help="Fixes every random draw.")]
Workers = Annotated[
    int | None,
    typer.Option("--workers", metavar="N", help="Processes to work in.", show_default="one a core"),
]
