"""Telling users what is wrong with their input: all of it at once, each problem with its place."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from itertools import islice

import numpy as np

from m2msched.core.arrays import Flags
from m2msched.core.errors import InputError

MOST_OF_A_KIND = 10
"""How many cases of one problem are spelled out. The rest are counted."""


class Problems:
    """Collects problems, so that one run tells of them all. Each is a line of the error."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, place: str, problem: str) -> None:
        """Record one problem."""
        self.found.append(f"{place}: {problem}".replace("\n", "\\n"))

    def add_each(self, bad: Flags, describe: Callable[[int], tuple[str, str]]) -> None:
        """Record the first few flagged entries, whose place and problem `describe` gives."""
        flagged = np.flatnonzero(bad)
        for index in flagged[:MOST_OF_A_KIND]:
            self.add(*describe(int(index)))
        if len(flagged) > MOST_OF_A_KIND:
            self.found[-1] += f" There are {len(flagged) - MOST_OF_A_KIND:,} more like this."

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Record the problems that the block raises, and go on after it."""
        try:
            yield
        except InputError as error:
            self.found += str(error).split("\n")

    def stop(self, kind: type[InputError] = InputError) -> None:
        """Raise the problems, if there are any."""
        if self.found:
            raise kind("\n".join(self.found))


def quoted(value: object) -> str:
    """A value as a message shows it: short, and on one line."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def suggestion(name: str, known: Iterable[str]) -> str:
    """The nearest known name, or else the choices."""
    spellings = {choice.casefold(): choice for choice in islice(known, 20_000)}
    if close := get_close_matches(name[:200].casefold(), spellings, n=1):
        return f"Did you mean {quoted(spellings[close[0]])}?"
    choices = ", ".join(islice(spellings.values(), 12)) + (", ..." if len(spellings) > 12 else "")
    return f"Use one of: {choices}." if choices else "Leave it out."


def repeats(names: Sequence[str]) -> Flags:
    """Which names have come before."""
    repeated = np.zeros(len(names), np.bool_)
    if len(set(names)) < len(names):
        first: dict[str, int] = {}
        repeated[:] = [first.setdefault(name, index) != index for index, name in enumerate(names)]
    return repeated
