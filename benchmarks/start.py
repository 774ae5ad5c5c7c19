"""What a small run costs over Ray itself."""

import sys
from collections.abc import Iterator

from benchmarks.harness import Row, python, report, watched

IDLE = """
from m2msched.deploy.ray.session import ray_session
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
    # A machine's pace drifts, so each run is set against its neighbour.
    pairs = [[watched(c, sample=False).seconds for c in (python(IDLE), RUN)] for _ in range(5)]
    idle, run = sorted(pairs, key=lambda pair: pair[1] / pair[0])[2]
    yield Row(
        "`run smart-metering` against starting Ray with five idle actors",
        "≤ 1.7 times",
        f"{run / idle:.2f} times ({run:.1f} s against {idle:.1f} s)",
        run <= 1.7 * idle,
    )


if __name__ == "__main__":
    sys.exit(not report(measure()))
