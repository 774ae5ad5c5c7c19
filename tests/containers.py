"""The Compose file on a real Docker engine, without pulling any image."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import tomllib
from contextlib import ExitStack, contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[1]
OFFICIAL_BASE = "python:3.11-slim"


def output(*command, **options):
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=1800, **options
    )
    assert done.returncode == 0, f"{command}\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    return done.stdout


def succeeds(*command):
    return subprocess.run(command, capture_output=True, timeout=300).returncode == 0


def inspect(name):
    return json.loads(output("docker", "inspect", name))[0]


def _bootstrap(image, scratch):
    """Make a stand-in for the official image from the Debian mirror that apt uses."""
    assert shutil.which("debootstrap") and os.geteuid() == 0, (
        f"Run `docker pull {OFFICIAL_BASE}` first, or run as root with debootstrap installed."
    )
    sources = output(
        "apt-get", "indextargets", "--format", "$(CODENAME) $(REPO_URI)", "Label: Debian"
    )
    suite, mirror = min(line.split() for line in sources.splitlines())  # before SUITE-updates
    root = scratch / "root"
    output("debootstrap", "--variant=minbase", "--include=python3-venv", suite, root, mirror)
    output("tar", "-C", root, "--exclude=./var/cache/apt", "-cf", scratch / "root.tar", ".")
    shutil.rmtree(root)
    output("docker", "import", scratch / "root.tar", image)


def _add_wheels(base, image, scratch):
    """Make an image in which pip finds all it needs without a network."""
    script = "import platform; print(platform.python_version())"
    version = output("docker", "run", "--rm", "--network=none", base, "python3", "-c", script)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    context = scratch / "context"
    output(
        *(sys.executable, "-m", "pip", "download", "--dest", context / "wheels"),
        *("--only-binary=:all:", "--python-version", version.strip()),
        *("--constraint", ROOT / "constraints.txt"),
        *project["project"]["dependencies"],
        *project["build-system"]["requires"],
    )
    (context / "Dockerfile").write_text(
        f"FROM {base}\nCOPY wheels /wheels\nENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels\n"
    )
    output("docker", "build", "--force-rm", "--tag", image, context)


class Project:
    """A Compose file under a name of its own, so that it touches nothing else on the engine."""

    def __init__(self, results, file="docker-compose.yml"):
        self.name = f"m2mtest{secrets.token_hex(4)}"
        self.results = results
        v2 = succeeds("docker", "compose", "version")
        self.command = ["docker", "compose"] if v2 else ["docker-compose"]
        self.command += ["--file", str(ROOT / file), "--project-name", self.name]
        self.environment = os.environ | {
            "M2MSCHED_IMAGE": self.name,
            "M2MSCHED_BASE": f"{self.name}-wheels",
            "M2MSCHED_RESULTS": str(results),
            "M2MSCHED_RUN": "smart-metering --actors 4",
        }

    def compose(self, *arguments):
        return output(*self.command, *arguments, env=self.environment)

    def start_job(self, run, command=(), variables=()):
        """Start the Compose file's job on the arguments of `run`, or else on another `command`."""
        settings = [word for each in variables for word in ("-e", each)]
        return subprocess.Popen(
            [*self.command, "run", "--rm", "--no-deps", "-T", *settings, "job", *command],
            env=self.environment | {"M2MSCHED_RUN": run},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def containers(self, service=None):
        labels = [f"project={self.name}", *([f"service={service}"] if service else [])]
        filters = [f"--filter=label=com.docker.compose.{label}" for label in labels]
        return output("docker", "ps", "--all", "--quiet", *filters).split()

    def workers_up(self):
        """The names of the hosts that the head would give actors to."""
        head = self.containers("head")[0]
        status = output("docker", "exec", head, "m2msched", "cluster", "status", "--json")
        return {host["name"] for host in json.loads(status)["hosts"] if host["cpus"]}

    def down(self):
        if containers := self.containers():  # Jobs too, which Compose would leave running.
            succeeds("docker", "rm", "--force", *containers)
        self.compose("down", "--volumes")


@contextmanager
def built_project(scratch):
    (scratch / "results").mkdir()
    project = Project(scratch / "results")
    with ExitStack() as stack:
        for suffix in ("-debian", "-wheels", ""):
            stack.callback(succeeds, "docker", "image", "rm", project.name + suffix)
        base = os.environ.get("M2MSCHED_BASE", OFFICIAL_BASE)
        if not succeeds("docker", "image", "inspect", base):
            base = f"{project.name}-debian"
            _bootstrap(base, scratch)
        _add_wheels(base, f"{project.name}-wheels", scratch)
        project.compose("build")
        stack.callback(project.down)
        yield project
