"""The one way from what a user gives as a policy to something that can be run.

It takes two steps, since a search or a sweep runs one policy on many networks. `resolve_policy`
checks the name, file or object once, and needs only the classes' names. `NamedPolicy.build` then
makes the simulator's `Policy` for each network, with the weights that `checked_weights` has passed.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TypeAlias

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Schedules
from m2msched.core.simulator import policies
from m2msched.core.simulator.policies import (
    ACCUMULATING,
    OPTIMAL,
    ORDER,
    PRIORITY,
    WEIGHTED,
    Policy,
)
from m2msched.core.simulator.schedulers.interface import Node, Queue, Scheduler
from m2msched.policies.user_policy import UserPolicy
from m2msched.text.problems import quoted, suggestion
from m2msched.text.user_code import CodeRecord, UserCode, names_code


@dataclass(frozen=True, eq=False)
class NamedPolicy:
    """A checked policy, which can be built for any network with its classes, and be pickled."""

    name: str
    order: tuple[int, ...] | None = None
    """For `fcfs`, `priority:` and `order:`, the classes that come first. The rest go by arrival."""
    user: UserPolicy | None = None
    """The user's own scheduler, unless the policy is built in."""

    @property
    def needs_schedules(self) -> bool:
        """Whether it follows a solver's schedules, which `build` must then be given."""
        return self.user is None and self.name in (OPTIMAL, ACCUMULATING)

    @property
    def takes_weights(self) -> bool:
        """Whether it reads a weight for each class."""
        return self.user is None and self.name in WEIGHTED

    @property
    def code(self) -> CodeRecord | None:
        """What a result stores of a user's code."""
        return None if self.user is None else self.user.record

    @property
    def fingerprint(self) -> str:
        """A text that is equal only for policies that act alike. A built-in one's is its name."""
        return self.name if self.user is None else f"{self.name} {self.user.digest()}"

    @property
    def notes(self) -> list[str]:
        """Why a user's policy runs slowly, if it does."""
        return [] if self.user is None else self.user.notes

    def build(
        self,
        scenario: Scenario,
        link_rates: Floats,
        schedules: Schedules | None = None,
        weights: Floats | None = None,
    ) -> Policy:
        """Make the policy for one network. One that takes no schedules or weights ignores them."""
        if self.user is not None:
            setting = policies.led_by((), len(scenario.classes))
            policy = policies.everywhere(
                self.user.scheduler, setting, scenario, preempts=self.user.preemptive
            )
            return replace(policy, link=self.user.link)
        if self.order is not None:
            return policies.ordered(self.order, scenario)
        if not self.needs_schedules:
            return policies.baseline(self.name, scenario, weights if self.takes_weights else None)
        if schedules is None:
            raise ValueError(f"{self.name} is built from schedules")
        if self.name == OPTIMAL:
            return policies.scheduled(schedules)
        return policies.accumulating(scenario, link_rates, schedules)


PolicySource: TypeAlias = (
    str | Scheduler | type[Scheduler] | Callable[[Node, Sequence[Queue]], int] | NamedPolicy
)
"""What a user may give as a policy: a name, FILE.py:NAME, an instance, a class or a function."""

ClassWeights: TypeAlias = Mapping[str, float] | Sequence[float] | Floats
"""A weight for each class: by name, or in the scenario's order."""

# Within these bounds a scheduler's credits neither overflow nor round a small weight away.
_LEAST_WEIGHT = 1e-30
_GREATEST_WEIGHT = 1e30
_WIDEST_RATIO = 1e9


def policy_names(classes: Sequence[str]) -> tuple[str, ...]:
    """List the built-in policies for these classes, but for the many fixed orders."""
    general = (OPTIMAL, ACCUMULATING, "edf", "fcfs", *WEIGHTED, "max-weight")
    one_class_first = tuple(PRIORITY + name for name in classes)
    return general + one_class_first


def order_name(classes: Iterable[str]) -> str:
    """Name the policy that serves these classes in this order."""
    return ORDER + ",".join(classes)


def resolve_policy(
    source: PolicySource, classes: Sequence[str], *, stored: bool = False
) -> NamedPolicy:
    """Check what a user gave as a policy, and load its code if it has any.

    Args:
        source: A built-in policy's name, FILE.py:NAME, or a scheduler.
        classes: The names of the scenario's classes.
        stored: Whether `source` was read from a result. Such a name never loads code.

    Raises:
        InputError: The name is unknown, or the code is no policy or may not be loaded.
    """
    if isinstance(source, NamedPolicy):
        return source
    if not isinstance(source, str):
        user = UserPolicy(source, tuple(classes))
        return NamedPolicy(user.name, user=user)

    known = policy_names(classes)
    if source == "fcfs":
        return NamedPolicy(source, order=())
    if source in known and source.startswith(PRIORITY):
        first = classes.index(source.removeprefix(PRIORITY))
        return NamedPolicy(source, order=(first,))
    if source in known:
        return NamedPolicy(source)
    if source.startswith(ORDER):
        order = _read_order(source.removeprefix(ORDER), classes)
        return NamedPolicy(order_name(classes[kind] for kind in order), order=order)

    names_an_object = stored and source.startswith("<")
    if not names_code(source) and not names_an_object:
        advice = suggestion(source, (*known, order_name(classes), "FILE.py:NAME"))
        raise InputError(f"--policy: {quoted(source)} is unknown. {advice}")
    if stored:
        raise InputError(
            f"the result was made with the code {quoted(source)}, and a stored file never loads "
            "code. If you trust it, give it as the policy yourself."
        )
    code = UserCode.read(source, "--policy")
    return NamedPolicy(source, user=UserPolicy(code, tuple(classes)))


def _read_order(text: str, classes: Sequence[str]) -> tuple[int, ...]:
    """Turn a list of classes' names, with commas between them, into their indices."""
    parts = text.split(",")
    order: list[int] = []
    while parts:
        # A class's own name may hold commas, so the longest that fits is taken.
        spans = {",".join(parts[:count]).strip(): count for count in range(len(parts), 0, -1)}
        name = next((name for name in spans if name in classes), parts[0].strip())
        if name not in classes:
            advice = suggestion(name, classes)
            raise InputError(f"--policy {ORDER} no class is named {quoted(name)}. {advice}")
        if classes.index(name) in order:
            raise InputError(f"--policy {ORDER} {quoted(name)} comes twice. Name each class once.")
        order.append(classes.index(name))
        del parts[: spans[name]]
    return tuple(order)


def checked_weights(
    weights: ClassWeights | None, scenario: Scenario, names: Sequence[str]
) -> Floats | None:
    """Check a user's weights for the policies with these `names`, and put them in class order.

    Raises:
        InputError: None of the policies takes weights, or one of them cannot use these.
    """
    if weights is None:
        return None
    if not set(names) & set(WEIGHTED):
        raise InputError(f"--weights: only {', '.join(WEIGHTED)} take them. Choose one of those.")

    classes = scenario.classes.names
    if isinstance(weights, Mapping):
        given = [weights[name] for name in classes] if set(weights) == set(classes) else []
    else:
        given = list(weights) if np.iterable(weights) else []
    if len(given) != len(classes):
        raise InputError(f"--weights: give one for each class: {', '.join(classes)}.")
    if not all(_is_weight(weight) for weight in given):
        raise InputError(f"--weights: {quoted(weights)} are not all finite numbers above 0.")

    values = np.array(given, float)
    if values.max() > values.min() * _WIDEST_RATIO:
        raise InputError("--weights: more than 10^9 times apart. For that, use a priority policy.")
    if "wrr" in names and (values != np.round(values)).any():
        raise InputError("--weights: those of wrr are packets a visit. Give whole numbers.")
    return values


def _is_weight(value: object) -> bool:
    return isinstance(value, Real) and _LEAST_WEIGHT < float(value) < _GREATEST_WEIGHT
