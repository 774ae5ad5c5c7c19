"""`init`: a scenario to start from."""

from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Unpack

from m2msched.core.errors import InputError
from m2msched.scenarios.sources import BUNDLED, SCENARIO_FILE
from m2msched.scenarios.writer import SCENARIO_FILES
from m2msched.storage.files import PathLike, write_text
from m2msched.storage.outputs import writing
from m2msched.text.options import check_path
from m2msched.text.problems import quoted, suggestion
from m2msched.traces.account import TraceAccount
from m2msched.traces.options import ReadingOptions, check_reading


def init(
    out: PathLike = ".",
    *,
    name: str | None = None,
    trace: PathLike | None = None,
    columns: Mapping[str, str] | None = None,
    **reading: Unpack[ReadingOptions],
) -> Path:
    """Write a scenario.toml to start from, with its table of aggregators if it has one.

    By default it is a commented example.

    Args:
        out: The folder for the files.
        name: A bundled scenario to copy instead.
        trace: Recorded packets, whose traffic the scenario is to describe instead. What a trace
            cannot show, such as links and deadlines, gets a stand-in that is marked FILL IN.
        columns: The trace's own names for its time, class, aggregator and size columns, where they
            are not the usual ones, as in {"class": "port"}.
        **reading: How to read the trace: `keep` and `dates`, as on the command line.

    Returns:
        The path of the scenario file.

    Raises:
        InputError: The arguments do not go together, the trace cannot be read, or `out` cannot be
            written.
    """
    write_starter(out, name=name, trace=trace, columns=columns, reading=reading)
    return Path(out, SCENARIO_FILE)


def write_starter(
    out: PathLike,
    *,
    name: str | None,
    trace: PathLike | None,
    columns: Mapping[str, str] | None,
    reading: ReadingOptions,
) -> TraceAccount | None:
    """Do the work of `init`, and give the account of the trace if there is one."""
    check_path("out", out)
    check_reading(reading, has_trace=trace is not None)
    if trace is not None:
        check_path("from", trace)
    if name is not None and trace is not None:
        raise InputError("--from: give either a bundled scenario's name or a trace, not both.")
    if columns and trace is None:
        raise InputError("--column: only a trace has columns. Add --from TRACE.")
    if name is not None and name not in BUNDLED:
        raise InputError(
            f"{quoted(name)} is not a bundled scenario. {suggestion(str(name), BUNDLED)} "
            "To name a folder for the files, use --out; to read a trace, use --from."
        )
    account = None
    with writing("init", out, SCENARIO_FILES, inputs=[trace]) as output:
        assert output.folder is not None
        if trace is not None:
            from m2msched.starters.from_trace import write_from_trace  # It alone needs SciPy.

            account = write_from_trace(output.folder, trace, columns, reading)
        elif name is not None:
            _copy(f"bundled/{name}.toml", output.folder / SCENARIO_FILE)
        else:
            for file in SCENARIO_FILES:
                _copy(f"templates/{file}", output.folder / file)
    return account


def _copy(resource: str, path: Path) -> None:
    """Copy one of the scenario files that come with the package."""
    write_text(path, files("m2msched.scenarios").joinpath(resource).read_text(encoding="utf-8"))
