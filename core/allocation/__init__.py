"""How many subcarriers each MA gets: the paper's stage 1, and its centralized MINLP.

`greedy` is the paper's Algorithm 2. `auction` gives the subcarriers to the MAs that save most at
the end-to-end prices, and `thresholds` holds that auction with sums alone, for relays.
`branch_and_bound` solves the MINLP, and `relaxation` gives the paper's upper bound on it.
"""
