"""From a policy's name, file or object to what the simulator and the Dispatcher run.

`named_policy` is the one way in. A built-in name leads straight to `core.simulator.policies`. A
user's own code becomes a `user_policy`, which rests on three more modules:

- `checked_scheduler` loads it and calls it in Python, and tells each mistake by the user's line.
- `compiler` turns it into machine code for the simulator, if that would act just as the Python.
- `interpreter` lets the simulator's compiled loop call it back in Python, if not.

Only the last two load Numba, and a Dispatcher needs neither.
"""
