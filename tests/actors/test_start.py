"""What a run says and loads before its first frame, and where its options come from."""

import os
import subprocess
import sys
from typing import Annotated, get_type_hints

import numpy as np
import pytest

import m2msched
from m2msched.core.arrays import kernel
from m2msched.solving.options import BAD_NETWORK, OPTIONS, Option, RunOptions
from m2msched.text.progress import COMPILING, announcing_compilation


def test_only_a_kernel_of_ours_that_is_not_cached_is_announced():
    import numba

    def total(values):
        return values.sum()

    said, users = [], numba.njit(total)
    with announcing_compilation(said.append):
        users(np.ones(2))
        assert said == []
        total.__module__ = kernel.__module__
        ours = numba.njit(total)
        ours(np.ones(2))
        assert said == [COMPILING]
        ours(np.ones(2))
        assert said == [COMPILING]


@pytest.mark.soak
def test_a_first_piped_run_says_that_it_compiles_and_a_second_does_not(tmp_path):
    command = [sys.executable, "-m", "m2msched", "run", "smart-metering", "--backend", "local"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for times in (1, 0):
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        assert (done.stderr.count(COMPILING), done.stdout.count(COMPILING)) == (times, 0)


@pytest.mark.parametrize(
    ("command", "arguments"),
    [
        ("simulate", "single-server"),
        ("compare", "single-server"),
        ("size", "single-server"),
        ("sweep", "single-server --vary traffic --values 1"),
        ("paper", ""),
    ],
)
def test_every_command_says_that_it_compiles(cli, monkeypatch, command, arguments):
    import numba

    def first_run(*_, **__):
        def uncached():
            return 1

        uncached.__module__ = kernel.__module__
        numba.njit(uncached)()
        raise m2msched.InputError("far enough")

    monkeypatch.setattr(m2msched, command, first_run)
    assert cli(command, *arguments.split()).stderr.endswith(f"{COMPILING}\nerror: far enough\n")


QUICK_LOAD = """
import sys
import m2msched
from m2msched.actors.kernel_loading import load_kernels_quickly
load_kernels_quickly()
result = m2msched.run("smart-metering", backend="local", loss=0.1)
print(result.history, result.emulated_time, "numba.np.arrayobj" in sys.modules)
"""


def test_an_actor_loads_kernels_without_numbas_array_modules_and_gets_the_same_figures():
    result = m2msched.run("smart-metering", backend="local", loss=0.1)  # This fills the cache.
    command = [sys.executable, "-c", QUICK_LOAD]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout == f"{result.history} {result.emulated_time} False\n"


def test_one_declaration_gives_an_option_its_keyword_check_flag_and_record(monkeypatch):
    import typer
    from typer.testing import CliRunner

    from m2msched.cli.protocol_options import with_protocol_options

    option = Option(BAD_NETWORK, "A new one.", default=2, least=1, most=5)
    monkeypatch.setitem(RunOptions.__annotations__, "new_one", Annotated[int, option])
    monkeypatch.setitem(OPTIONS, "new_one", option)

    assert m2msched.run("single-server", backend="local").options["new_one"] == 2
    with pytest.raises(m2msched.InputError, match=r"--new-one: .* from 1 to 5"):
        m2msched.run("single-server", backend="local", new_one=6)

    given, app = {}, typer.Typer()
    app.command("new")(with_protocol_options(lambda **options: given.update(options)))
    assert CliRunner().invoke(app, ["--new-one", "3"]).exit_code == 0
    assert given == {"new_one": 3}


def test_a_program_can_read_the_types_of_the_options():
    assert get_type_hints(m2msched.RunOptions)["loss"] is float
