"""The package as users get it: installed from a wheel or a git URL, away from the checkout."""

import re
import shutil
import sys
import sysconfig
import tomllib
import venv
from importlib import metadata
from pathlib import Path

import pytest
from brokers import needs_mosquitto, running_broker
from packaging.requirements import Requirement
from real_processes import answer, finish, new_machine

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
UNCOMPILED = {"NUMBA_DISABLE_JIT": "1"}  # One test pays for compiling the solvers.
OFFLINE = ("--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir")


@pytest.fixture(scope="module")
def machine():
    with new_machine() as made:
        yield made


def succeed(machine, *command):
    done = machine.run(*command)
    assert done.returncode == 0, done.stdout + done.stderr


def copy_sources(copy):
    """A build leaves files beside them."""
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    return copy


def install(machine, requirement, folder):
    """Install into a new environment, which borrows this one's dependencies."""
    venv.create(folder, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", vars={"base": folder}))
    (packages / "borrowed.pth").write_text(str(Path(pytest.__file__).parents[1]))
    python = folder / "bin" / "python"
    succeed(machine, python, "-m", "pip", "install", *OFFLINE, "--ignore-installed", requirement)
    return folder / "bin" / "m2msched", packages / "m2msched"


def left_out(source, package):
    """The source files that the installed package lacks, apart from those for containers."""
    lacking = {
        f"{folder}/{path.relative_to(source / folder)}"
        for folder, place in FOLDERS.items()
        for path in (source / folder).rglob("*")
        if path.is_file() and not (package / place / path.relative_to(source / folder)).exists()
    }
    for_containers = "deploy/Dockerfile", "deploy/rayjob.yaml", "deploy/mqtt/"
    return {name for name in lacking if name.endswith(".py") or not name.startswith(for_containers)}


def assert_the_papers_result(done):
    result = answer(done)
    assert list(result["subcarriers"].values()) == [16, 3, 10, 11]
    assert result["utility"] == pytest.approx(0.978034, abs=1e-6)


@pytest.fixture(scope="module")
def wheel(machine, tmp_path_factory):
    """The command and the package's folder, from a wheel whose sources are gone."""
    folder = tmp_path_factory.mktemp("wheel")
    source = copy_sources(folder / "source")
    succeed(machine, *PIP, "wheel", *OFFLINE, "--wheel-dir", folder, source)
    command, package = install(machine, next(folder.glob("*.whl")), folder / "venv")
    assert left_out(source, package) == set()
    shutil.rmtree(source)
    return command, package


@pytest.mark.ray
def test_a_wheel_runs_on_ray_and_compiles_only_once(machine, wheel):
    command, package = wheel
    assert sorted(path.name for path in package.parent.iterdir() if "-" not in path.name) == [
        "borrowed.pth",
        "m2msched",
    ]

    def compiled():
        return {path: path.stat().st_mtime_ns for path in package.rglob("*.nb[ic]")}

    assert_the_papers_result(machine.run(command, *RUN, "--backend", "local"))
    first = compiled()
    assert first
    assert_the_papers_result(machine.run(command, *RUN))
    assert compiled() == first


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_an_example_runs_against_a_wheel(machine, wheel, example):
    shutil.copy(example, machine.home)
    if re.search(r"^(def )?policy\b", example.read_text(), re.MULTILINE):
        line = f"simulate four-aggregators --packets 2000 --policy {example.name}:policy"
        result = answer(machine.run(wheel[0], *line.split(), "--json"))
        assert example.name in result["options"]["policy"]
    else:
        line = f"run four-aggregators --backend local --exchange {example.name}:exchange"
        if example.stem in ("admm", "sampled"):  # These need hundreds of rounds to converge.
            line += " --rounds 5"
        result = answer(machine.run(wheel[0], *line.split(), "--json", **UNCOMPILED))
        assert example.name in result["options"]["exchange"]
    assert 0 < result["utility"] < 1


def with_their_dependencies(requirements):
    """The installed distributions that pip would bring for these requirements."""
    found, wanted = {}, [Requirement(text) for text in requirements]
    while wanted:
        requirement = wanted.pop()
        is_needed = requirement.marker is None or requirement.marker.evaluate({"extra": ""})
        if is_needed and requirement.name not in found:
            found[requirement.name] = metadata.distribution(requirement.name)
            wanted += map(Requirement, found[requirement.name].requires or [])
    return found


@needs_mosquitto
def test_a_gateway_needs_only_its_own_requirements(machine, wheel, tmp_path):
    lines = (ROOT / "deploy/mqtt/requirements.txt").read_text().splitlines()
    requirements = [line for line in lines if not line.startswith("#")]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert set(requirements) < set(project["dependencies"])

    venv.create(tmp_path / "venv", symlinks=True)
    packages = Path(sysconfig.get_path("purelib", vars={"base": tmp_path / "venv"}))
    installed = {*wheel[1].parent.glob("m2msched*")}
    for distribution in with_their_dependencies(requirements).values():
        tops = {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}
        installed |= {distribution.locate_file(top) for top in tops}
    for path in installed:
        (packages / path.name).symlink_to(path)
    python = tmp_path / "venv" / "bin" / "python"
    assert "No module named 'ray'" in machine.run(python, "-c", "import ray").stderr

    def start(*arguments):
        return machine.start(python, "-m", "m2msched", *arguments, **UNCOMPILED)

    with running_broker(tmp_path) as broker:
        at_broker = "smart-metering", "--broker", broker.url, "--json"
        server = start("node", "server", *at_broker, "--expect", "ma1")
        own = answer(finish(start("node", "aggregator", *at_broker, "--name", "ma1")))
        assert answer(finish(server))["subcarriers"] == {"ma1": own["subcarriers"]}
    succeed(machine, python, "-c", f"import m2msched; m2msched.Dispatcher({own!r})")
    lacking = finish(start("report", tmp_path))
    assert (lacking.returncode, "which is not installed" in lacking.stderr) == (1, True)


def test_a_git_url_installs_everything(machine, tmp_path):
    source = copy_sources(tmp_path / "source")
    git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for step in (["init"], ["add", "."], ["commit", "-m", "Sources"]):
        succeed(machine, *git, *step)
    command, package = install(machine, f"git+{source.as_uri()}", tmp_path / "venv")
    assert left_out(source, package) == set()
    assert_the_papers_result(machine.run(command, *RUN, "--backend", "local", **UNCOMPILED))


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
