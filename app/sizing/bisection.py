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

    `passes` takes a step for each search, and which searches are still open. It returns which
    steps passed, and the least difference of steps that it could tell. The result is None if a
    search fails at its ceiling, or if the steps cannot add up to less than `below`.
    """
    if floor.sum() >= below:
        return None
    failing, passing = floor - 1, ceiling + 1
    steps, unsettled = start.clip(floor, ceiling), np.ones(len(start), bool)
    while unsettled.any():
        passed, stride = passes(steps, unsettled)
        passing = np.where(unsettled & passed, steps, passing)
        failing = np.where(unsettled & ~passed, steps, failing)
        if (failing >= ceiling).any() or (failing + 1).sum() >= below:
            return None
        rising, falling = passing > ceiling, failing < floor
        unsettled = passing - failing > np.where(rising | falling, 1, stride)
        jump = max(jump, stride)
        choices = passing, failing + jump, passing - jump
        steps = np.select([~unsettled, rising, falling], choices, (failing + passing) // 2)
        steps, jump = steps.clip(floor, ceiling), 2 * jump
    return passing if passing.sum() < below else None
