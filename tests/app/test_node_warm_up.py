"""A node compiles nothing once it has joined, where its peers would take that for silence."""

import subprocess
import sys
from pathlib import Path

import pytest

# In a process of its own, since other tests have loaded kernels into this one.
PLAY_ALL_METHODS = """
import gc, itertools, sys, warnings
from dataclasses import replace
import m2msched
from endpoint_network import Network, new_store
from m2msched.solving.exchanges import BUILT_IN
from m2msched.solving.warm_up import warm_up_node
from m2msched.text.progress import quiet
from numba.core.dispatcher import Dispatcher

def loaded():
    kernels = [each for each in gc.get_objects() if isinstance(each, Dispatcher)]
    return {f"{each.py_func.__name__}{types}" for each in kernels for types in each.signatures}

warnings.simplefilter("ignore")
scenario = m2msched.load_scenario(sys.argv[1])
warm_up_node(scenario.classes, quiet)
before = loaded()
assert before
choices = itertools.product(BUILT_IN, ["io", "exact"], ["greedy", "priced", "exact"])
updates = itertools.cycle(["mixed", "sequential", "simultaneous", "mixed", "sequential"])
stores = {"server": new_store("server")}
for (exchange, local, allocation), update in zip(choices, updates):
    methods = {"exchange": exchange, "local": local, "allocation": allocation, "max_rounds": 3}
    if exchange in ("alpha", "gamma"):
        methods["update"] = update
    assert Network(scenario, stores=stores, **methods).run().confirmations
assert Network(scenario, stores=stores, without=["ma2"]).run().confirmations
print(*sorted(loaded() - before), sep="\\n", end="")
"""


@pytest.mark.parametrize(
    "scenario", ["smart-metering", pytest.param("four-aggregators", marks=pytest.mark.soak)]
)
def test_no_method_calls_a_kernel_that_the_warm_up_has_not(scenario):
    command = [sys.executable, "-c", PLAY_ALL_METHODS, scenario]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr + done.stdout
