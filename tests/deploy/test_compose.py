"""`make test-cluster`: the Compose files for real, with hosts that die and are cut off."""

import csv
import json
import shutil
from contextlib import contextmanager

import pytest
from containers import ROOT, Project, built_project, inspect, output, succeeds
from real_processes import (
    answer,
    finish,
    outcome,
    wait_for,
    wait_for_steps,
    works,
    write_long_scenario,
)

import m2msched

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    if not works("timeout", "30", "docker", "info"):
        pytest.skip("no Docker engine answers here")
    with built_project(tmp_path_factory.mktemp("compose")) as project:
        project.compose("up", "--detach", "--scale", "worker=2")
        (job,) = project.containers("job")
        assert output("docker", "wait", job) == "0\n", project.compose("logs")
        project.first_result = json.loads((project.results / "cluster/result.json").read_text())
        yield project


@pytest.fixture(scope="module")
def expected(project):
    scenario = write_long_scenario(project.results / "long")
    for path in (scenario.parent, *scenario.parent.iterdir()):
        path.chmod(0o755)  # The job is another user.
    return outcome(m2msched.run(scenario, backend="local").to_dict())


def wait_for_workers(project, workers):
    wait_for(lambda: project.workers_up() == set(workers), f"the workers to be {workers}")


@contextmanager
def long_job(project, expected):
    """Run the block in the middle of a run, and check that the run does not suffer."""
    wait_for_workers(project, project.containers("worker"))
    out = project.results / "cluster"
    for path in out.iterdir():
        if path.is_file():
            path.unlink()
    job = project.start_job("long/scenario.toml --actors 4 --json")
    wait_for_steps(job, out)
    result = {}
    yield result
    result |= answer(finish(job))
    assert_same(outcome(result), expected)
    assert result["lost"] == []


def assert_same(found, expected):
    # The image's Python and libraries may round differently from the host's.
    numbers = {key for key, value in expected.items() if isinstance(value, float)}
    assert found == expected | {key: pytest.approx(expected[key], rel=1e-9) for key in numbers}


def test_the_job_gets_a_local_runs_result_from_both_workers(project):
    result = project.first_result
    local = m2msched.run("smart-metering", backend="local").to_dict()
    assert_same(outcome(result), outcome(local))
    assert {place["host"] for place in result["placement"]} == set(project.containers("worker"))
    assert result["restarts"] == 0


def test_the_cluster_is_closed_and_unprivileged(project):
    assert inspect(f"{project.name}_cluster")["Internal"]
    for host in project.containers("head") + project.containers("worker"):
        details = inspect(host)
        assert list(details["NetworkSettings"]["Networks"]) == [f"{project.name}_cluster"]
        assert not details["HostConfig"]["PortBindings"]
        assert details["State"]["Health"]["Status"] == "healthy"
        assert output("docker", "exec", host, "id", "-u") == "1000\n"


def test_the_token_is_in_no_image_setting_or_log(project):
    head = project.containers("head")[0]
    token = output("docker", "exec", head, "cat", ".ray/auth_token")
    assert len(token) == 64
    assert token not in project.compose("logs") + output("docker", "inspect", *project.containers())
    in_image = ("docker", "run", "--rm", "--network=none", "--entrypoint=ls", project.name)
    assert output(*in_image, "-A", ".ray") == ""


def test_a_worker_is_killed(project, expected):
    victim, other = project.containers("worker")
    with long_job(project, expected) as result:
        output("docker", "kill", victim)
    output("docker", "start", victim)
    assert result["restarts"] > 0
    assert {place["host"] for place in result["placement"]} == {other}


def test_a_worker_is_cut_off_for_a_moment(project, expected):
    link = f"{project.name}_cluster", project.containers("worker")[0]
    with long_job(project, expected):
        output("docker", "network", "disconnect", *link)
        output("docker", "network", "connect", *link)


def test_a_worker_is_cut_off_until_given_up_and_then_joins_again(project, expected):
    victim, other = project.containers("worker")
    link = f"{project.name}_cluster", victim
    with long_job(project, expected) as result:
        output("docker", "network", "disconnect", *link)
        wait_for_workers(project, [other])
        output("docker", "network", "connect", *link)
    assert result["restarts"] > 0
    wait_for_workers(project, [victim, other])


def job_with_own_code(project, line):
    """Start a command in the job's container. The workers have none of its files."""
    for name in ("quantised.py", "shortest_first.py"):
        shutil.copy(ROOT / "examples" / name, project.results)
    (project.results / "mine.py").write_text(
        "import quantised\nfrom shortest_first import *\n\nexchange = quantised.exchange\n"
    )
    variables = ["PYTHONPATH=/results", "RAY_ADDRESS=head:6379"]
    return project.start_job("", line.split(), variables)


@pytest.mark.parametrize(
    ("command", "line", "tables"),
    [
        (
            "study",
            "--exchange price --exchange mine.py:exchange --loss 0.1 --seeds 150 --rounds 4",
            ("runs.csv", "rounds.csv", "summary.csv"),
        ),
        (
            "sweep",
            "smart-metering --vary traffic --values 0.5..1 --points 60 --policy mine.py:policy "
            "--packets 1000000",
            ("sweep.csv", "latency.csv"),
        ),
    ],
    ids=["study", "sweep"],
)
def test_tasks_give_the_same_tables_though_a_worker_is_killed(project, command, line, tables):
    victim, other = project.containers("worker")
    wait_for_workers(project, [victim, other])
    there, here = (project.results / f"{command}-{place}" for place in ("there", "here"))
    for folder in (there, here):
        folder.mkdir()
        folder.chmod(0o777)  # The job is another user.

    def finished():
        assert job.poll() is None, finish(job).stderr
        journal = there / f"{command}.journal"
        return journal.read_bytes().count(b"\n") - 1 if journal.exists() else 0

    job = job_with_own_code(project, f"{command} {line} --out {there.name}")
    wait_for(lambda: finished() > 5 and "ray::_task" in output("docker", "top", victim), "tasks")
    output("docker", "kill", victim)
    at_the_kill = finished()
    done = finish(job)
    output("docker", "start", victim)
    assert (done.returncode, "Joining head:6379" in done.stderr) == (0, True), done.stderr
    assert at_the_kill < {"study": 300, "sweep": 60}[command] - 10

    # The same image does it alone, so the tables must agree to the byte.
    alone = job_with_own_code(project, f"{command} {line} --address local --out {here.name}")
    done = finish(alone)
    assert (done.returncode, "Joining" in done.stderr) == (0, False), done.stderr
    for name in tables:
        assert (there / name).read_bytes() == (here / name).read_bytes()
    with (there / tables[0]).open(newline="") as file:
        assert {row["status"] for row in csv.DictReader(file)} == {"ok"}


def test_five_nodes_agree_through_the_broker_in_containers(project):
    nodes = Project(project.results, "deploy/mqtt/compose.yml")
    nodes.environment = project.environment  # which names the image that is already built
    expected = m2msched.run("smart-metering", backend="local")
    lines = {name: f"{name}: {count} subcarriers" for name, count in expected.subcarriers.items()}
    try:
        nodes.compose("build", "credentials")
        nodes.compose("up", "--detach")
        for name, line in (lines | {"server": f"utility V = {expected.utility:.6f}"}).items():
            (container,) = nodes.containers(name)
            assert output("docker", "wait", container) == "0\n", nodes.compose("logs")
            assert line in output("docker", "logs", container)
    finally:
        nodes.down()
        succeeds("docker", "image", "rm", f"{project.name}-broker")
