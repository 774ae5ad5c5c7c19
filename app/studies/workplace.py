"""Where the independent jobs of a study or a sweep run: on this machine's cores, or on a cluster.

Both places take the same function, with the user's code packed in the same way, and a job's answer
does not depend on which process gave it. So both give the same tables.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from m2msched.core.errors import ClusterError
from m2msched.deploy.ray.discovery import ClusterChoice
from m2msched.studies.shipping import OwnModule, Shipment
from m2msched.studies.workers import Job, Key, Reply, work_through, worker_count
from m2msched.text.progress import OnProgress

_TASK_CODE = ("policies", "results", "scenarios", "simulation", "solving", "studies")
"""The packages that a task runs, beside those that an actor does."""


@dataclass(frozen=True)
class Workplace:
    """The processes that share the jobs."""

    cluster: ClusterChoice | None
    """The Ray cluster on which each job is a task, or None for processes of our own."""
    workers: int | None
    """How many jobs may run at once. By default every core has one."""

    @classmethod
    def choose(cls, workers: int | None, address: str | None) -> "Workplace":
        """Check `--workers` and `--address`. With no address, RAY_ADDRESS may name a cluster."""
        if workers is not None:
            workers = worker_count(workers)
        cluster = ClusterChoice(address)
        # `auto` is left to the session, which knows whether this program is connected already.
        is_named = address == "auto" or cluster.head is not None
        return cls(cluster if is_named else None, workers)

    def work_through(
        self,
        function: Callable[[Job], Reply],
        jobs: Mapping[Key, Job],
        on_answer: Callable[[Key, Reply], None],
        *,
        progress: OnProgress,
        modules: Mapping[str, OwnModule],
        whole: Iterable[str] = (),
        if_lost: Callable[[Job, str], Reply] | None = None,
    ) -> None:
        """Apply `function` to every job.

        Args:
            function: It must give the same answer for a job whenever and wherever it is called.
            jobs: Its argument for each key.
            on_answer: Gets each job's key and answer, one call at a time and in any order.
            progress: Is told of the steps of joining a cluster.
            modules: The user's modules that the function needs, as for a `Shipment`.
            whole: The modules that define the user's classes, likewise.
            if_lost: Makes the answer for a job whose Ray worker died at every attempt, from the
                job and the reason. Without it, that is an error.
        """
        if not jobs:
            return
        if self.cluster is None:
            workers = min(worker_count(self.workers), len(jobs))
            shipment = Shipment(function, modules, whole) if workers > 1 else None
            work_through(function, jobs, workers, on_answer, shipment)
            return

        from m2msched.deploy.ray.session import ray_session

        shipment = Shipment(function, modules, whole)
        with ray_session(self.cluster, progress):
            # These import Ray, which has to wait until the session has set its environment.
            from m2msched.deploy.ray.preflight import check_hosts
            from m2msched.deploy.ray.tasks import ATTEMPTS, run_tasks

            def on_lost(key: Key, cause: str) -> None:
                reason = f"its worker died {ATTEMPTS} times, perhaps for want of memory: {cause}"
                if if_lost is None:
                    raise ClusterError(f"a job was given up, as {reason}")
                on_answer(key, if_lost(jobs[key], reason))

            check_hosts(_TASK_CODE)
            progress("Waiting for the cluster's first answer")
            run_tasks(shipment, jobs, on_answer, on_lost, most_at_once=self.workers)
