"""The package as users get it: installed from a wheel or a git URL, away from the checkout."""

import shutil
import sys
import sysconfig
import venv
from pathlib import Path

import pytest
from real_processes import answer, new_machine

ROOT = Path(__file__).parents[1]
FOLDERS = {
    "app": "",
    "actors": "actors",
    "core": "core",
    "deploy": "deploy",
    "protocol": "protocol",
}
RUN = ("run", "smart-metering", "--json")
PIP = (sys.executable, "-m", "pip")
OFFLINE = ("--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir")


@pytest.fixture(scope="module")
def machine():
    with new_machine() as made:
        yield made


def succeed(machine, *command):
    done = machine.run(*command)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture
def source(tmp_path):
    """A copy of the sources, since a build leaves files beside them."""
    copy = tmp_path / "source"
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    return copy


def install(machine, requirement, folder):
    """Install into a new environment, which borrows this one's dependencies."""
    venv.create(folder, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", vars={"base": folder}))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = folder / "bin" / "python"
    succeed(machine, python, "-m", "pip", "install", *OFFLINE, "--ignore-installed", requirement)
    return folder / "bin" / "m2msched", packages / "m2msched"


def left_out(source, package):
    """The source files that the installed package lacks, apart from those for containers."""
    return {
        f"{folder}/{path.relative_to(source / folder)}"
        for folder, place in FOLDERS.items()
        for path in (source / folder).rglob("*")
        if path.is_file() and not (package / place / path.relative_to(source / folder)).exists()
    } - {"deploy/Dockerfile", "deploy/rayjob.yaml"}


def assert_the_papers_result(done):
    result = answer(done)
    assert list(result["subcarriers"].values()) == [16, 3, 10, 11]
    assert result["utility"] == pytest.approx(0.978034, abs=1e-6)


@pytest.mark.ray
def test_a_wheel_runs_on_ray_and_compiles_only_once(machine, source, tmp_path):
    succeed(machine, *PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, source)
    command, package = install(machine, next(tmp_path.glob("*.whl")), tmp_path / "venv")
    assert left_out(source, package) == set()
    assert sorted(path.name for path in package.parent.iterdir() if "-" not in path.name) == [
        "borrowed.pth",
        "m2msched",
    ]
    shutil.rmtree(source)

    def compiled():
        return {path: path.stat().st_mtime_ns for path in package.rglob("*.nb[ic]")}

    assert_the_papers_result(machine.run(command, *RUN, "--backend", "local"))
    first = compiled()
    assert first
    assert_the_papers_result(machine.run(command, *RUN))
    assert compiled() == first


@pytest.mark.ray
def test_a_git_url_installs_everything(machine, source, tmp_path):
    git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for step in (["init"], ["add", "."], ["commit", "-m", "Sources"]):
        succeed(machine, *git, *step)
    command, package = install(machine, f"git+{source.as_uri()}", tmp_path / "venv")
    assert left_out(source, package) == set()
    # The wheel's test has paid for compiling once already.
    assert_the_papers_result(machine.run(command, *RUN, "--actors", 1, NUMBA_DISABLE_JIT="1"))


def fake_python(path, release):
    """A Python that is as old as it says, as far as the Makefile asks."""
    pretend = f"import sys; sys.version_info = {release}; exec(sys.argv[1])"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(
        f'#!/bin/sh\n[ "$1" = -V ] && echo Python {".".join(map(str, release))} && exit\n'
        f'exec {sys.executable} -c "{pretend}" "$2"\n'
    )
    path.chmod(0o755)
    return path


def test_make_says_which_python_it_needs_and_replaces_an_old_venv(machine, tmp_path):
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    old = fake_python(tmp_path / ".venv" / "bin" / "python", (3, 10, 12))
    (tmp_path / ".venv" / "made").touch()

    refused = machine.run("make", "-C", tmp_path, "run", f"PYTHON={old}")
    assert refused.returncode != 0
    assert f"needs Python 3.11 to 3.14, but {old} is Python 3.10.12" in refused.stderr

    def steps():
        return machine.run("make", "-nC", tmp_path, ".venv/made", f"PYTHON={sys.executable}").stdout

    assert "venv --clear .venv" in steps()
    fake_python(old, (3, 12, 0))
    assert "venv --clear" not in steps()
