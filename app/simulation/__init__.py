"""Simulating packets under a policy, and comparing policies.

`simulate` and `compare` take the same four steps, and each step has a module:

1. `workload` checks which packets are asked for: the scenario's own, a storm's or a trace's.
2. `experiment` fixes the network that they cross, and builds each policy for it.
3. `trial` turns what `core.simulator` counted under one policy into utilities and verdicts.
4. `notes` says what a reader must know before trusting those.

`results` defines what the two commands return.
"""
