"""The least steps that pass a test, for many searches at once."""

from collections.abc import Callable

import numpy as np

from m2msched.core.arrays import Flags, Ints


def least(
    passes: Callable[[Ints, Flags], tuple[Flags, int]],
    start: Ints,
    floor: Ints,
    ceiling: Ints,
    below: float,
    jump: int = 1,
) -> Ints | None:
    """Gallop from `start` until each search has a step that fails and one that passes; then bisect.

    The searches move together, because one simulation tests a step for every site at once.

    Args:
        passes: Takes a step for each search, and which searches are still open. It returns which
            steps passed, and the least difference of steps that it could tell.
        start: The step that each search tries first.
        floor: The lowest step that each may take.
        ceiling: The highest.
        below: The searches are given up once their steps cannot add up to less than this.
        jump: The length of the first leap. Each further one is twice as long.

    Returns:
        The least steps that passed, or None if a search fails at its ceiling or they are given up.
    """
    if floor.sum() >= below:
        return None
    # The highest step known to fail and the lowest known to pass. Out of range means none yet.
    failing = floor - 1
    passing = ceiling + 1
    steps = start.clip(floor, ceiling)
    unsettled = np.ones(len(start), bool)
    while unsettled.any():
        passed, stride = passes(steps, unsettled)
        passing = np.where(unsettled & passed, steps, passing)
        failing = np.where(unsettled & ~passed, steps, failing)
        if (failing >= ceiling).any() or (failing + 1).sum() >= below:
            return None

        rising = passing > ceiling
        falling = failing < floor
        unsettled = passing - failing > np.where(rising | falling, 1, stride)
        jump = max(jump, stride)
        steps = np.select(
            condlist=[~unsettled, rising, falling],
            choicelist=[passing, failing + jump, passing - jump],
            default=(failing + passing) // 2,
        )
        steps = steps.clip(floor, ceiling)
        jump *= 2
    return passing if passing.sum() < below else None
