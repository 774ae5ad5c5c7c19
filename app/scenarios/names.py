"""What makes a good name for a class, an aggregator or a storm."""

import re
from collections.abc import Sequence

import numpy as np

from m2msched.core.arrays import Flags
from m2msched.core.scenario import SERVER
from m2msched.text.problems import Problems, quoted, repeats

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def name_problems(names: Sequence[str], reserved: str | None = None) -> list[tuple[Flags, str]]:
    """Each way in which names are wrong, with the names that are wrong in it."""
    problems, repeated = [], repeats(names)
    if not all(map(str.strip, names)):
        empty = np.array([not name.strip() for name in names])
        problems.append((empty, "is empty. Give a name."))
        repeated &= ~empty
    problems.append((repeated, "is repeated. Give each its own name."))
    if reserved in names:
        taken = np.array([name == reserved for name in names])
        problems.append((taken, "is reserved for the server. Choose another name."))
    if _UNPRINTABLE.search("".join(names)):
        broken = np.array([bool(_UNPRINTABLE.search(name)) for name in names])
        problems.append((broken, "holds a line break or another control character. Remove it."))
    return problems


def check_names(problems: Problems, where: str, kind: str, names: Sequence[str]) -> None:
    """Record what is wrong with the names of one `kind` of thing."""
    for bad, problem in name_problems(names, SERVER if kind == "aggregator" else None):

        def describe(at: int, problem: str = problem) -> tuple[str, str]:
            return f"{where}, {kind} {at + 1}", f"the name {quoted(names[at])} {problem}"

        problems.add_each(bad, describe)
