"""The convex problem inside every method: the best mix of a few latency vectors.

Given some *columns* of latencies, find the shares, none negative and 1 in all, whose mix has the
best log V. With z = a·(l − b) that is to minimise Σ β·softplus(z) over the simplex. It is the small
problem that the paper's Algorithm 1 solves for each subset, and the inner step of `frank_wolfe`.

The paper solves the Lagrange conditions, and clips any share that comes out negative. That can miss
the optimum, so this is an active-set method. Each pass of `improve_mix` does two things:

1. It moves share from the dearest column in use to the cheapest of all. That alone would converge,
   and it is how a column comes into use.
2. It takes Newton steps among the columns in use, which make it converge fast. A step that empties
   a share takes that column out of use, and another step follows.

Every step has an exact line search. Only ratios of slopes are used, so it finds the optimum even
where the utility is flat to the last bit. The kernels use plain loops, which Numba compiles far
sooner than array expressions.
"""

import math

import numpy as np

from m2msched.core.arrays import Floats, kernel, lean_kernel
from m2msched.core.utility import Utility

_ROUNDING = 2e-15
"""The relative error that a short sum of doubles may have."""
_MOST_PASSES = 300
_MOST_LINE_STEPS = 200

_RELATIVE_RIDGE = 1e-14
_LEAST_RIDGE = 1e-200
"""These two go on the Hessian's diagonal, so that a flat direction is a long step and no NaN."""


@lean_kernel
def slopes(beta: Floats, z: Floats, slope: Floats, curvature: Floats) -> None:
    """Fill in the first and second derivatives of β·softplus(z).

    Where every z is negative they are all divided by e^max(z), which keeps them from underflowing.
    """
    top = -math.inf
    for i in range(len(z)):
        if beta[i] > 0 and z[i] > top:
            top = z[i]
    for i in range(len(z)):
        small = math.exp(-abs(z[i]))
        if beta[i] == 0:
            slope[i] = 0.0
            curvature[i] = 0.0
        elif z[i] >= 0:
            slope[i] = beta[i] / (1 + small)
            curvature[i] = slope[i] * small / (1 + small)
        else:
            scaled = small if top >= 0 else math.exp(z[i] - top)
            slope[i] = beta[i] * scaled / (1 + small)
            curvature[i] = slope[i] / (1 + small)


@kernel
def _line_search(beta: Floats, z: Floats, direction: Floats, longest: float) -> float:
    """The step along `direction`, of at most `longest`, at which the objective stops falling."""
    moved = np.empty(len(z))
    slope = np.empty(len(z))
    curvature = np.empty(len(z))
    low = 0.0
    high = longest
    step = longest
    last_move = math.inf
    for _ in range(_MOST_LINE_STEPS):
        for i in range(len(z)):
            moved[i] = z[i] + step * direction[i]
        slopes(beta, moved, slope, curvature)

        # The derivatives along the line, and the size of the terms that make up the first.
        first = 0.0
        second = 0.0
        size = 0.0
        for i in range(len(z)):
            first += slope[i] * direction[i]
            second += curvature[i] * direction[i] ** 2
            size += slope[i] * abs(direction[i])
        if first <= 0:
            low = step
        else:
            high = step
        if abs(first) <= _ROUNDING * size or high - low <= _ROUNDING * high:
            break

        # Take Newton's step while it stays in the bracket and shrinks fast. Otherwise bisect.
        following = step - first / second
        if not (low < following < high and 2 * abs(following - step) <= last_move):
            following = (low + high) / 2
        last_move = abs(following - step)
        step = following
    return step


@kernel
def _descend(beta: Floats, z: Floats, columns: Floats, shares: Floats, change: Floats) -> bool:
    """Move `shares` and `z` along `change` while that helps. Tell whether it emptied a share."""
    direction = np.zeros(len(z))
    longest = math.inf
    emptied = -1  # The share that runs out first.
    for j in range(len(shares)):
        if change[j] != 0:
            for i in range(len(z)):
                direction[i] += change[j] * columns[j, i]
            if change[j] < 0 and shares[j] < -change[j] * longest:
                longest = -shares[j] / change[j]
                emptied = j
    if emptied < 0:
        return False

    step = _line_search(beta, z, direction, longest)
    for j in range(len(shares)):
        shares[j] = max(shares[j] + step * change[j], 0.0)
    for i in range(len(z)):
        z[i] += step * direction[i]
    if step == longest:
        shares[emptied] = 0.0
    return step == longest


@kernel
def _newton(beta: Floats, z: Floats, columns: Floats, shares: Floats) -> Floats:
    """Newton's direction for the shares that are in use, or zeros if there is none.

    The largest share is the *balance*: it gives up what the others gain, so the sum stays 1.
    """
    slope = np.empty(len(z))
    curvature = np.empty(len(z))
    slopes(beta, z, slope, curvature)

    balance = 0
    for j in range(len(shares)):
        if shares[j] > shares[balance]:
            balance = j
    free = np.empty(len(shares), np.int64)
    count = 0
    for j in range(len(shares)):
        if shares[j] > 0 and j != balance:
            free[count] = j
            count += 1

    # Each row is [Hessian | −gradient].
    system = np.zeros((count, count + 1))
    for row in range(count):
        for i in range(len(z)):
            along = columns[free[row], i] - columns[balance, i]
            system[row, count] -= slope[i] * along
            system[row, row] += _RELATIVE_RIDGE * slope[i] * along**2 + _LEAST_RIDGE
            for other in range(count):
                across = columns[free[other], i] - columns[balance, i]
                system[row, other] += curvature[i] * along * across

    # Gaussian elimination, which needs no pivoting as the matrix is positive definite.
    for pivot in range(count):
        for row in range(pivot + 1, count):
            factor = system[row, pivot] / system[pivot, pivot]
            for other in range(pivot, count + 1):
                system[row, other] -= factor * system[pivot, other]
    change = np.zeros(len(shares))
    for row in range(count - 1, -1, -1):
        rest = system[row, count]
        for other in range(row + 1, count):
            rest -= system[row, other] * change[free[other]]
        change[free[row]] = rest / system[row, row]
        change[balance] -= change[free[row]]
    if not math.isfinite(change[balance]):
        change[:] = 0.0
    return change


@kernel
def improve_mix(utility: Utility, offset: Floats, latencies: Floats, shares: Floats) -> None:
    """Maximise log V(offset + shares·latencies), starting from `shares` and updating them."""
    count, classes = latencies.shape
    columns = np.empty((count, classes))  # The latencies, in the units of z.
    for j in range(count):
        for i in range(classes):
            columns[j, i] = utility.a[i] * latencies[j, i]
    mixed = np.empty(classes)
    z = np.empty(classes)
    slope = np.empty(classes)
    curvature = np.empty(classes)

    for _ in range(_MOST_PASSES):
        for i in range(classes):
            mixed[i] = 0.0
            for j in range(count):
                mixed[i] += shares[j] * columns[j, i]
            z[i] = mixed[i] + utility.a[i] * (offset[i] - utility.b[i])
        slopes(utility.beta, z, slope, curvature)

        # Find the cheapest column of all, and the dearest that is in use.
        cheapest = 0
        dearest = 0
        least = math.inf
        most = -math.inf
        for j in range(count):
            cost = 0.0
            for i in range(classes):
                cost += slope[i] * (columns[j, i] - mixed[i])
            if cost < least:
                cheapest = j
                least = cost
            if shares[j] > 0 and cost > most:
                dearest = j
                most = cost

        # The mix is optimal once rounding in the columns and in z explains their difference.
        noise = 0.0
        for i in range(classes):
            apart = abs(columns[cheapest, i] - columns[dearest, i])
            from_columns = slope[i] * (abs(mixed[i]) + apart)
            from_z = curvature[i] * (abs(mixed[i]) + abs(z[i])) * apart
            noise += from_columns + from_z
        if not most - least > _ROUNDING * noise:
            break

        change = np.zeros(count)
        change[cheapest] = 1.0
        change[dearest] = -1.0
        _descend(utility.beta, z, columns, shares, change)
        emptied = True
        while emptied:
            change = _newton(utility.beta, z, columns, shares)
            emptied = _descend(utility.beta, z, columns, shares, change)

    whole = 0.0
    for j in range(count):
        whole += shares[j]
    for j in range(count):
        shares[j] /= whole


def best_mix(utility: Utility, latencies: Floats) -> Floats:
    """The shares of the rows of `latencies` that maximise log V(shares·latencies)."""
    shares = np.zeros(len(latencies))
    shares[0] = 1.0
    improve_mix(utility, np.zeros(latencies.shape[1]), latencies, shares)
    return shares
