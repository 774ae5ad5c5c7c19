"""A user's weights for `wrr`, `drr` and `wfs`."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TypeAlias

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.core.simulator.policies import WEIGHTED
from m2msched.text.problems import quoted

Weights: TypeAlias = Mapping[str, float] | Sequence[float] | Floats
"""One for each class: by name, or in the scenario's order."""

_WIDEST_WEIGHTS = 1e9


def checked_weights(
    weights: Weights | None, scenario: Scenario, names: Sequence[str]
) -> Floats | None:
    """A user's weights in the scenario's order, if those of `names` that take weights can."""
    if weights is None:
        return None
    if not set(names) & set(WEIGHTED):
        raise InputError(f"--weights: only {', '.join(WEIGHTED)} take them. Choose one of those.")
    classes = scenario.classes.names
    given = list(weights) if np.iterable(weights) else []
    if isinstance(weights, Mapping):
        given = [weights[name] for name in classes] if set(weights) == set(classes) else []
    if len(given) != len(classes):
        raise InputError(f"--weights: give one for each class: {', '.join(classes)}.")
    if not all(isinstance(weight, Real) and 1e-30 < float(weight) < 1e30 for weight in given):
        raise InputError(f"--weights: {quoted(weights)} are not all finite numbers above 0.")
    values = np.array(given, float)
    if values.max() > values.min() * _WIDEST_WEIGHTS:
        raise InputError("--weights: more than 10^9 times apart. For that, use a priority policy.")
    if "wrr" in names and (values != np.round(values)).any():
        raise InputError("--weights: those of wrr are packets a visit. Give whole numbers.")
    return values
