"""Lists what a program can rely on, one fact a line: `python tests/samples/interface.py > FILE`.

Run it once on each release, as `interface-VERSION.txt`, and never edit that file. It uses only
public names, so it runs on any version. A later one must keep these facts and need no more.
"""

import csv
import dataclasses
import inspect
import io
import json
import shutil
import sys
from contextlib import chdir, redirect_stderr, redirect_stdout
from importlib.metadata import entry_points
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal, get_args, get_origin, get_type_hints
from unittest import mock

import typer.main

import m2msched

SAMPLES = Path(__file__).parent / "format-1"
MAIN = entry_points(group="console_scripts")["m2msched"]
# Programs make these themselves. The other classes only come back from functions.
CONSTRUCTED = ("Dispatcher", "Scenario")
LINES = (
    "init --out init",
    "generate 3 --out generate",
    "check scenario.toml",
    "check absent.toml",
    "solve scenario.toml --out solve",
    "solve single-server",
    "run scenario.toml --backend local --out run",
    "run scenario.toml --backend local --exchange price --max-rounds 1",
    "simulate scenario.toml --schedule solve --packets 5000 --out simulate",
    "simulate scenario.toml --trace trace.csv --departures departures/packets.csv",
    "compare scenario.toml --policy optimal --policy wfs --packets 5000 --out compare",
    "sweep scenario.toml --vary traffic --values 1,3 --policy fcfs --packets 5000 --workers 1 "
    "--out sweep",
    "lookup scenario.toml --points 2 --out lookup",
    "track scenario.toml --blocks 2 --backend local --out track",
    "overhead scenario.toml --out overhead",
    "trace run --turns 2 --out trace",
    "report solve --out report",
)


def python_facts():
    for name in m2msched.__all__:
        member = getattr(m2msched, name)
        yield f"python: {name}"
        if not inspect.isclass(member) or name in CONSTRUCTED:
            yield from _arguments(name, member)
        if inspect.isclass(member):
            yield from _class_facts(name, member)


def _arguments(name, function):
    parameters = list(inspect.signature(function).parameters.values())
    for place, each in enumerate(parameters):
        yield f"python: {name} takes {each.name}"
        if each.default is each.empty and each.kind is not each.VAR_KEYWORD:
            yield f"python: {name} needs {each.name}"
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"python: {name} takes {each.name} in place {place}"
        if each.default not in (each.empty, None) and not callable(each.default):
            yield f"python: {name} has the default {each.name}={each.default!r}"


def _class_facts(name, kind):
    for base in kind.__mro__[1:-1]:
        if base.__module__ == "builtins" or base.__name__ in m2msched.__all__:
            yield f"python: {name} is a {base.__name__}"
    fields = (
        [each.name for each in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    inherited = {*dir(Warning), *dir(dict)}
    for attribute in sorted({*fields, *dir(kind), *kind.__annotations__} - inherited):
        if not attribute.startswith("_"):
            yield f"python: {name}.{attribute}"
            if inspect.isfunction(method := getattr(kind, attribute, None)):
                yield from _arguments(f"{name}.{attribute}", method)


def flag_facts(name="m2msched", command=None):
    command = command or typer.main.get_command(sys.modules[MAIN.load().__module__].app)
    options = [each for each in command.params if each.param_type_name == "option"]
    arguments = [each for each in command.params if each not in options]
    yield f"flags: {name}"
    for place, argument in enumerate(arguments):
        yield f"flags: {name} takes argument {place}"
        yield from [f"flags: {name} needs argument {place}"] * argument.required
    for option in options:
        yield from [f"flags: {name} needs {option.opts[0]}"] * option.required
        for flag in (*option.opts, *option.secondary_opts):
            yield f"flags: {name} {flag}{'' if option.is_flag else ' VALUE'}"
            yield from [f"flags: {name} {flag} can be repeated"] * option.multiple
            for value in _choices(get_type_hints(command.callback)[option.name]):
                yield f"flags: {name} {flag} {value}"
    for word, below in getattr(command, "commands", {}).items():
        yield from flag_facts(f"{name} {word}", below)


def _choices(hint):
    if get_origin(hint) is Literal:
        return get_args(hint)
    return [value for part in get_args(hint) for value in _choices(part)]


def output_facts():
    """Each of the `LINES`: its exit status, its JSON's keys, its files and their columns."""
    with TemporaryDirectory() as folder, chdir(folder):
        for name in ("scenario.toml", "aggregators.csv"):
            shutil.copy(SAMPLES / name, name)
        Path("trace.csv").write_text("time,class,aggregator\n0,alarm,plant\n1,reading,suburb\n")
        Path("departures").mkdir()
        for line in LINES:
            status, printed = _call([*line.split(), "--json"])
            command = line.split()[0]
            yield f"output: {line}: exits with {status}"
            yield from (f"output: {command} prints {key}" for key in _keys(printed) if key)
            for option, value in printed.get("options", {}).items():  # These show the defaults.
                yield f"output: {line}: has {option}={json.dumps(value)}"
        for path in sorted(Path().glob("*/[!.]*")):
            yield f"output: {path}"
            if path.suffix == ".csv" and path.parent.name not in ("init", "generate"):
                header = next(csv.reader(path.read_text("utf-8").splitlines()))
                yield from (f"output: {path} column {at} is {n}" for at, n in enumerate(header))


def _call(arguments):
    printed, status = io.StringIO(), 0
    with (
        mock.patch("sys.argv", ["m2msched", *arguments]),
        redirect_stdout(printed),
        redirect_stderr(io.StringIO()),
    ):
        try:
            MAIN.load()()
        except SystemExit as stop:
            status = stop.code or 0
    return status, json.loads(printed.getvalue())


def _keys(value, path=""):
    """Each key, and the type of what is not null. Items of a list stand together, under []."""
    yield path
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _keys(item, f"{path}.{key}")
    elif isinstance(value, list):
        for item in value:
            yield from _keys(item, f"{path}[]")
    elif value is not None:
        yield f"{path} as {'number' if type(value) in (int, float) else type(value).__name__}"


if __name__ == "__main__":
    print(*dict.fromkeys([*python_facts(), *flag_facts(), *output_facts()]), sep="\n")
