"""The convex problem inside every method: the best mix of a few latency vectors.

With z = a·(l − b), it minimises Σ β·softplus(z) over the simplex. Each pass moves share from the
worst column in use to the best of all, which alone would converge, and then takes Newton steps
among the columns in use, which make it converge fast. Every step has an exact line search. Only
ratios of slopes are used, so it finds the optimum even where the utility is flat to the last bit.
"""

import math

import numpy as np

from m2msched.core.arrays import Floats, kernel, lean_kernel
from m2msched.core.utility import Utility

_ROUNDING = 2e-15
_MOST_PASSES = 300


@lean_kernel
def slopes(beta: Floats, z: Floats, slope: Floats, curvature: Floats) -> None:
    """The derivatives of β·softplus(z), all times one factor that keeps them from underflowing."""
    top = -math.inf
    for i in range(len(z)):
        if beta[i] > 0 and z[i] > top:
            top = z[i]
    for i in range(len(z)):
        small = math.exp(-abs(z[i]))
        if beta[i] == 0:
            slope[i] = curvature[i] = 0.0
        elif z[i] >= 0:
            slope[i] = beta[i] / (1 + small)
            curvature[i] = slope[i] * small / (1 + small)
        else:
            slope[i] = beta[i] * (small if top >= 0 else math.exp(z[i] - top)) / (1 + small)
            curvature[i] = slope[i] / (1 + small)


@kernel
def _line_search(beta: Floats, z: Floats, direction: Floats, longest: float) -> float:
    """The step of at most `longest` at which the objective stops falling."""
    moved, slope, curvature = np.empty(len(z)), np.empty(len(z)), np.empty(len(z))
    low, high, step, last_move = 0.0, longest, longest, math.inf
    for _ in range(200):
        for i in range(len(z)):
            moved[i] = z[i] + step * direction[i]
        slopes(beta, moved, slope, curvature)
        first = second = size = 0.0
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
        # Newton's step while it stays in the bracket and shrinks fast; else bisection.
        following = step - first / second
        if not (low < following < high and 2 * abs(following - step) <= last_move):
            following = (low + high) / 2
        last_move, step = abs(following - step), following
    return step


@kernel
def _descend(beta: Floats, z: Floats, columns: Floats, shares: Floats, change: Floats) -> bool:
    """Move `shares` and `z` along `change`, and tell whether that emptied a share."""
    direction = np.zeros(len(z))
    longest, emptied = math.inf, -1
    for j in range(len(shares)):
        if change[j] != 0:
            for i in range(len(z)):
                direction[i] += change[j] * columns[j, i]
            if change[j] < 0 and shares[j] < -change[j] * longest:
                longest, emptied = -shares[j] / change[j], j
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
    """Newton's direction among the columns in use, with the largest share as the balance."""
    slope, curvature = np.empty(len(z)), np.empty(len(z))
    slopes(beta, z, slope, curvature)
    balance, free, count = 0, np.empty(len(shares), np.int64), 0
    for j in range(len(shares)):
        if shares[j] > shares[balance]:
            balance = j
    for j in range(len(shares)):
        if shares[j] > 0 and j != balance:
            free[count] = j
            count += 1

    # Each row is [Hessian | −gradient]. The ridge makes a flat direction a long step, not a NaN.
    system = np.zeros((count, count + 1))
    for row in range(count):
        for i in range(len(z)):
            along = columns[free[row], i] - columns[balance, i]
            system[row, count] -= slope[i] * along
            system[row, row] += 1e-14 * slope[i] * along**2 + 1e-200
            for other in range(count):
                across = columns[free[other], i] - columns[balance, i]
                system[row, other] += curvature[i] * along * across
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
    columns = np.empty((count, classes))
    for j in range(count):
        for i in range(classes):
            columns[j, i] = utility.a[i] * latencies[j, i]
    z, own = np.empty(classes), np.empty(classes)
    slope, curvature = np.empty(classes), np.empty(classes)

    for _ in range(_MOST_PASSES):
        for i in range(classes):
            own[i] = 0.0
            for j in range(count):
                own[i] += shares[j] * columns[j, i]
            z[i] = own[i] + utility.a[i] * (offset[i] - utility.b[i])
        slopes(utility.beta, z, slope, curvature)
        best, worst, least, most = 0, 0, math.inf, -math.inf
        for j in range(count):
            cost = 0.0
            for i in range(classes):
                cost += slope[i] * (columns[j, i] - own[i])
            if cost < least:
                best, least = j, cost
            if shares[j] > 0 and cost > most:
                worst, most = j, cost

        # Optimal, once the costs differ by no more than rounding in the columns and in z explains.
        noise = 0.0
        for i in range(classes):
            apart = abs(columns[best, i] - columns[worst, i])
            noise += slope[i] * (own[i] + apart) + curvature[i] * (own[i] + abs(z[i])) * apart
        if not most - least > _ROUNDING * noise:
            break
        change = np.zeros(count)
        change[best], change[worst] = 1.0, -1.0
        _descend(utility.beta, z, columns, shares, change)
        while _descend(utility.beta, z, columns, shares, _newton(utility.beta, z, columns, shares)):
            pass

    whole = 0.0
    for j in range(count):
        whole += shares[j]
    for j in range(count):
        shares[j] /= whole


def best_mix(utility: Utility, latencies: Floats) -> Floats:
    """The shares that maximise log V(shares·latencies)."""
    shares = np.zeros(len(latencies))
    shares[0] = 1.0
    improve_mix(utility, np.zeros(latencies.shape[1]), latencies, shares)
    return shares
