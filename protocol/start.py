"""The schedules that the nodes have before the first round.

Each exchange has a start of its own: the paper's give every order the same share, and the price
exchange begins with the classes as listed. That makes their first rounds hard to compare, so
`--start` names one for all. It is a part of how the nodes are set up, and no frame carries it.
"""

from collections.abc import Sequence
from functools import cache

from m2msched.core.choices import Start
from m2msched.core.schedule import Mix, Share
from m2msched.core.solvers.lattice import uniform_mix

MOST_CLASSES_FOR_UNIFORM = 10
"""The uniform start needs over a thousand orders here, and each further class doubles that."""


def starting_mix(start: Start, classes: int, disciplines: Sequence[bool] = (False,)) -> Mix:
    """Return one node's first schedule.

    Args:
        start: `listed` is the classes in their listed order. `uniform` has the latencies of an
            equal share for every order, and for every discipline.
        classes: The number of classes.
        disciplines: The values of `preemptive` that the node allows. An MA never preempts.
    """
    if start == "listed":
        return (Share(tuple(range(classes)), 1.0, disciplines[0]),)
    return _uniform(classes, tuple(disciplines))


@cache
def _uniform(classes: int, disciplines: tuple[bool, ...]) -> Mix:
    return tuple(
        Share(entry.order, entry.share / len(disciplines), preemptive)
        for entry in uniform_mix(classes)
        for preemptive in disciplines
    )
