"""Run every benchmark, or those named: `python -m benchmarks solvers scale`."""

import subprocess
import sys

ALL = (
    "start",
    "solvers",
    "scale",
    "million",
    "study",
    "one_round",
    "wires",
    "tracking",
    "simulator",
    "links",
    "timings",
    "sizing",
    "reading",
    "writing",
    "nodes",
)

print("| Work | Target | Measured | |\n|---|---|---|---|", flush=True)
# Each in a process of its own, so that none inherits another's memory or cluster.
runs = [subprocess.run([sys.executable, "-m", f"benchmarks.{n}"]) for n in sys.argv[1:] or ALL]
sys.exit(any(run.returncode for run in runs))
