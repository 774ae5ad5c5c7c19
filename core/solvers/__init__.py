"""The best schedules for given links: what the paper's stage 2 and its centralized scheme solve.

There are three methods. `sso` is the paper's single-stage optimization, and `io` its iterative
optimization, Algorithm 1. `exact` reaches SSO's optimum without listing the R! orders.

They stand on four parts. `orders` finds the cheapest order at given prices, `mixing` the best mix
of a few orders, and `frank_wolfe` alternates the two. `lattice` converts between α, γ and mixes.
"""
