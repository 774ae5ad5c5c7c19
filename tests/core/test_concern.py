"""What fares worst, against Python's own comparison of tuples."""

import numpy as np
import pytest

from m2msched.core.verdict import MET, MISSED, UNSURE, Concern


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_the_worst_along_an_axis_is_the_first_greatest_tuple(axis):
    keys = np.random.default_rng(axis).integers(0, 3, (3, 4, 5, 6))  # Few values, so many ties.
    concern = Concern(keys[0].astype(np.int8), keys[1] - 1.0, keys[2] - 1.0)
    worst, reduced = concern.worst(axis), concern.worst_of(axis)
    lines = np.moveaxis(np.stack(concern, axis=-1), axis, -2)
    for index in np.ndindex(worst.shape):
        tuples = list(map(tuple, lines[index]))
        assert worst[index] == tuples.index(max(tuples))
        assert tuple(reduced.at(index)) == max(tuples)


def test_the_verdict_decides_first_then_the_judged_figure_then_the_mean():
    concern = Concern.from_figures(
        np.array([MET, MET, MET, MET, UNSURE, MISSED], np.int8),
        mean=np.array([0.9, 0.2, 0.3, 0.95, 0.1, 0.1]),
        late=np.array([0.001, 0.005, 0.005, np.nan, 0.02, 0.011]),
        deadline=np.array(1.0),
        allowed=np.array(0.01),
    )
    assert concern.order().tolist() == [5, 4, 2, 1, 0, 3]
