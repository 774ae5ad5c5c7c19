"""The data of a study's figures. It stands alone so that a study can be summed up without them."""

from typing import NamedTuple

from m2msched.core.arrays import Floats


class Band(NamedTuple):
    """A figure over the seeds, at each `x`. It is infinite where those runs have none."""

    x: Floats
    low: Floats
    median: Floats
    high: Floats


class BandRow(NamedTuple):
    """A row of panels: for each of `rounds`, `bytes` and `seconds`, a band for each method."""

    title: str
    panels: dict[str, dict[str, Band]]
    on_a_wire: bool
    """Whether its bytes are those of IP, and not of the frames alone."""
    against: str = ""
    """The option that is on the x axes, where the costs are on the y axes."""
