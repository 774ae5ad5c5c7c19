"""Running m2msched as a user would, in real processes with a home folder of their own."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

import m2msched
from m2msched.deploy.ray.host import is_running, wait_until

# Only a hang should reach this, however busy the machine is.
PATIENCE = 300

M2MSCHED = (sys.executable, "-m", "m2msched")
UNSHARE = ("unshare", "--map-root-user", "--net")


def works(*command):
    return shutil.which(command[0]) and subprocess.run(command, capture_output=True).returncode == 0


def can_isolate():
    return works(*UNSHARE, "ip", "link", "set", "lo", "up")


class Machine:
    """A user's home and temporary folders, and the programs that they run."""

    def __init__(self, root):
        self.home, self.temp = root / "home", root / "t"
        self.home.mkdir()
        self.temp.mkdir()
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("RAY_", "XDG_"))}
        self.environment = inherited | {"HOME": str(self.home), "TMPDIR": str(self.temp)}
        self.started = []
        self.prefix = ()  # what each command runs under

    def start(self, *command, **variables):
        process = subprocess.Popen(
            list(map(str, (*self.prefix, *command))),
            env=self.environment | variables,
            cwd=self.home,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            process_group=0,  # as a shell starts a job, which Ctrl-C then reaches as a whole
            # If the tests run in the background, they ignore Ctrl-C, and would pass that on.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        self.started.append(process)
        return process

    def run(self, *command, **variables):
        return finish(self.start(*command, **variables))

    def m2msched(self, *arguments, **variables):
        return self.run(*M2MSCHED, *arguments, **variables)


@contextmanager
def new_machine():
    # pytest's own folders are too deep for the paths of Ray's sockets.
    with tempfile.TemporaryDirectory(prefix="m2m", dir="/tmp") as root:
        machine = Machine(Path(root))
        try:
            yield machine
        finally:
            for process in machine.started:
                with process:
                    process.kill()
            if (machine.home / ".local" / "state").exists():
                machine.m2msched("cluster", "stop")


def finish(process):
    stdout, stderr = process.communicate(timeout=PATIENCE)
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def wait_for(condition, what):
    assert wait_until(condition, PATIENCE), f"gave up waiting for {what}"


def family(pid):
    """A process and all its descendants."""
    process = psutil.Process(pid)
    return [process, *process.children(recursive=True)]


def survivors(processes):
    return [process for process in processes if is_running(process)]


def names(processes):
    found = set()
    for process in processes:
        with suppress(psutil.Error):
            found.add(process.name())
    return found


def raylet_of(processes):
    (raylet,) = (process for process in processes if names([process]) == {"raylet"})
    return raylet


def answer(done):
    """What a command that must succeed printed with --json."""
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def outcome(result):
    """The part of a run's result that does not depend on where the nodes ran."""
    counts = {key: result[key] for key in ("subcarriers", "grants", "rounds", "messages")}
    return counts | {"log_utility": result["log_utility"], **result["latency"]}


def write_long_scenario(folder):
    """A network whose run takes over a thousand steps, so that there is time to act during it."""
    m2msched.generate(12, spare=3000, out=folder)
    return folder / "scenario.toml"


def wait_for_steps(run, out):
    """Wait until the run that writes into `out` is well under way."""
    log = out / "checkpoint.log"

    def under_way():
        assert run.poll() is None, finish(run).stderr
        return log.exists() and log.stat().st_size > 4096

    wait_for(under_way, "the first steps")


def start_long_run(machine, *options):
    scenario, out = write_long_scenario(machine.home / "long"), machine.home / "out"
    run = machine.start(*M2MSCHED, "run", scenario, "--actors", 2, "--out", out, *options)
    wait_for_steps(run, out)
    return run
