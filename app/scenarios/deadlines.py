"""From a class's deadline to its utility's a and b. The paper's delay requirement is b + 4/a."""

from typing import TypeVar

from m2msched.core.arrays import Floats

_Seconds = TypeVar("_Seconds", float, Floats)


def sigmoid_for(deadline: _Seconds) -> tuple[_Seconds, _Seconds]:
    """The a and b of a utility that is about half gone at half the deadline."""
    return 8 / deadline, deadline / 2
