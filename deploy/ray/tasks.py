"""Independent jobs as Ray tasks, one CPU each, on the cluster of the present `ray_session`.

The function is put in Ray's object store once. Each worker process unpickles it once, and keeps it
for its later tasks, so what it has loaded or compiled serves them too.

A job depends on nothing but the function and its own argument. So when a worker or its host dies,
Ray simply runs the job again elsewhere. An error that the function itself raises would only recur,
and is passed on to the caller.
"""

import pickle
import secrets
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import ray
from ray.exceptions import RayError, RayTaskError

from m2msched.core.errors import ClusterError
from m2msched.deploy.ray.preflight import cpu_wait_seconds

_Key = TypeVar("_Key")

ATTEMPTS = 4
_MOST_PENDING = 1000
"""Enough waiting tasks to keep a large cluster busy, and to show an autoscaler the demand."""
_POLL_SECONDS = 2.0
_WORKER_START_SECONDS = 60

_unpickled: dict[str, Callable[[Any], Any]] = {}
"""In a worker process, the function of its latest task, under that function's token."""


def _task(token: str, pickled: bytes, job: Any) -> Any:
    """Do one job, in a worker process."""
    if token not in _unpickled:
        _unpickled.clear()
        _unpickled[token] = pickle.loads(pickled)
    return _unpickled[token](job)


def run_tasks(
    function: object,
    jobs: Mapping[_Key, Any],
    on_answer: Callable[[_Key, Any], None],
    on_lost: Callable[[_Key, str], None],
    most_at_once: int | None = None,
) -> None:
    """Apply a function to every job, on the cluster. The tasks that are left end with any error.

    Args:
        function: What unpickles to the function.
        jobs: Its argument for each key.
        on_answer: Gets each job's key and answer, in any order.
        on_lost: Gets the key of a job whose worker died at every attempt, and Ray's reason.
        most_at_once: A limit on the tasks that run side by side. By default it is the cluster's.

    Raises:
        ClusterError: If no CPU is free, or all hosts have gone and none comes in their place.
    """
    _wait_for_a_whole_cpu()
    token = secrets.token_hex(8)
    pickled = ray.put(pickle.dumps(function))
    task = ray.remote(num_cpus=1, max_retries=ATTEMPTS - 1)(_task)
    waiting = deque(jobs.items())
    pending: dict[Any, _Key] = {}
    try:
        while waiting or pending:
            while waiting and len(pending) < (most_at_once or _MOST_PENDING):
                key, job = waiting.popleft()
                pending[task.remote(token, pickled, job)] = key
            reference = _next_finished(list(pending))
            key = pending.pop(reference)
            try:
                answer = ray.get(reference)
            except RayTaskError as error:
                raise error.cause from None
            except RayError as error:
                on_lost(key, str(error).strip().partition("\n")[0])
            else:
                on_answer(key, answer)
    finally:
        # A program's own connection outlasts us, and would go on with them.
        for reference in pending:
            ray.cancel(reference, force=True, recursive=False)


def _wait_for_a_whole_cpu() -> None:
    """Raise unless a task can start. Others may hold so much of each host that none ever would."""
    demand = ray.remote(num_cpus=1)(lambda: None).remote()
    served, _ = ray.wait([demand], timeout=max(cpu_wait_seconds(), _WORKER_START_SECONDS))
    if not served:
        ray.cancel(demand)
        raise ClusterError(
            "no host of the cluster has a whole CPU free, which a task needs. Add a host, or "
            "give --address local to work on this machine."
        )


def _next_finished(pending: list[Any]) -> Any:
    """Wait for one task to finish, for as long as the cluster has a CPU or may soon get one."""
    had_cpu = time.monotonic()
    while True:
        finished, _ = ray.wait(pending, timeout=_POLL_SECONDS)
        if finished:
            return finished[0]
        if ray.cluster_resources().get("CPU"):
            had_cpu = time.monotonic()
        elif time.monotonic() - had_cpu > cpu_wait_seconds():
            raise ClusterError(
                f"the cluster has had no host with a CPU for {cpu_wait_seconds():g} s. Add one. "
                "If there was an --out, the same command then continues from where it stopped."
            )
