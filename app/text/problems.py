"""Telling users what is wrong with their input: all of it at once, each problem with its place.

A problem is one line of the form "place: cause. Remedy.", such as

    scenario.toml, server, rate: the unit is missing. Write it as in "4 Mbps".

A reader collects them in `Problems` for as long as it can go on, and then raises them as one
InputError. So a user mends a file in one pass, and not one run for each slip.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from itertools import islice

import numpy as np

from m2msched.core.arrays import Flags
from m2msched.core.errors import InputError

MOST_OF_A_KIND = 10
"""How many cases of one problem are spelled out. The rest are counted."""

_LONGEST_QUOTE = 60
_MOST_CHOICES_SHOWN = 12
_MOST_CHOICES_SEARCHED = 20_000
_LONGEST_NAME_SEARCHED = 200
"""The search for a near name is slow, and a scenario may have millions of aggregators."""


class Problems:
    """Collects problems, so that one run tells of them all. Each is a line of the error."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, place: str, problem: str) -> None:
        """Record one problem. A line break in it is escaped, so that it stays one line."""
        self.found.append(f"{place}: {problem}".replace("\n", "\\n"))

    def add_each(self, bad: Flags, describe: Callable[[int], tuple[str, str]]) -> None:
        """Record the first few entries that `bad` flags, and count the rest.

        `describe` takes an entry's flat index, and gives its place and its problem. It is called
        only for those that are spelled out, so a million bad rows cost no more than ten.
        """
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
        """Raise the problems as one error of this `kind`, if there are any."""
        if self.found:
            raise kind("\n".join(self.found))


def quoted(value: object) -> str:
    """Show a value in a message: as Python writes it, on one line, and cut if it is long."""
    text = repr(value)
    if len(text) <= _LONGEST_QUOTE:
        return text
    return text[: _LONGEST_QUOTE - len("...")] + "..."


def suggestion(name: str, known: Iterable[str]) -> str:
    """Give the remedy for an unknown name: the nearest known one, or else a list of them."""
    spellings = {choice.casefold(): choice for choice in islice(known, _MOST_CHOICES_SEARCHED)}
    if close := get_close_matches(name[:_LONGEST_NAME_SEARCHED].casefold(), spellings, n=1):
        return f"Did you mean {quoted(spellings[close[0]])}?"
    choices = ", ".join(islice(spellings.values(), _MOST_CHOICES_SHOWN))
    if len(spellings) > _MOST_CHOICES_SHOWN:
        choices += ", ..."
    return f"Use one of: {choices}." if choices else "Leave it out."


def repeats(names: Sequence[str]) -> Flags:
    """Flag each name that has come before in the list."""
    repeated = np.zeros(len(names), np.bool_)
    if len(set(names)) < len(names):
        first: dict[str, int] = {}
        repeated[:] = [first.setdefault(name, index) != index for index, name in enumerate(names)]
    return repeated
