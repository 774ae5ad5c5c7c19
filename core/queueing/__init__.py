"""What queueing theory says of a given schedule.

`stability` says whether a queue keeps up, and `assumptions` whether the formulas describe a
scenario at all. `latency` gives the paper's mean latencies. `late` gives the share of packets that
miss a deadline, from the Laplace `transforms` of the waits and their numerical `inversion`.
"""
