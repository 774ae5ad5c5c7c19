"""What a small run costs over Ray itself."""

import sys
from collections.abc import Iterator

from benchmarks.harness import Row, python, report, timed, watched

IDLE = """
from m2msched.deploy.session import ray_session
with ray_session():
    import ray
    @ray.remote(num_cpus=0.001)
    class Idle:
        def ready(self): pass
    actors = [Idle.remote() for _ in range(5)]
    ray.get([actor.ready.remote() for actor in actors])
"""
RUN = [sys.executable, "-m", "m2msched", "run", "smart-metering", "--json"]


def measure() -> Iterator[Row]:
    watched(RUN)  # The first run compiles.
    idle, run = (timed(lambda c=c: watched(c, sample=False), 3)[0] for c in (python(IDLE), RUN))
    yield Row(
        "`run smart-metering` against starting Ray with five idle actors",
        "≤ 1.7 times",
        f"{run / idle:.2f} times ({run:.1f} s against {idle:.1f} s)",
        run <= 1.7 * idle,
    )


if __name__ == "__main__":
    sys.exit(not report(measure()))
