"""The options of whatever reads a trace. Each is declared here, and nowhere else.

A public function takes them as `**reading: Unpack[ReadingOptions]`, and the command line makes its
flags from `FLAGS`. Only `columns` is older than this, and so is a keyword of its own.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, TypedDict, get_args

from m2msched.core.choices import Dates
from m2msched.core.errors import InputError

Correction: TypeAlias = Literal[
    "retained", "duplicates", "downlink", "fields", "batches", "totals", "sizes"
]
"""What the reader does to turn records into packets. `--keep` turns each off by this name."""

_ALL = "all"


class ReadingOptions(TypedDict, total=False):
    """How a trace is to be read."""

    keep: str | Sequence[str] | None
    """The corrections to turn off, as in ["retained", "sizes"], or "all"."""
    dates: Dates | None
    """How its dates are written, where the column leaves that open."""


class ReadingFlag(NamedTuple):
    """What `--help` says of an option."""

    metavar: str
    help: str
    is_repeated: bool = False


FLAGS = {
    "keep": ReadingFlag(
        "WHAT",
        "Take the trace as it was recorded in this respect: "
        f"{', '.join(get_args(Correction))} or {_ALL}. Repeatable.",
        is_repeated=True,
    ),
    "dates": ReadingFlag(
        "HOW", f"How the trace's dates are written: {', '.join(get_args(Dates))}."
    ),
}


class CheckedReading(NamedTuple):
    """The options, checked."""

    keep: frozenset[str]
    dates: Dates | None


def check_reading(options: Mapping[str, Any], *, has_trace: bool = True) -> CheckedReading:
    """Check a function's `**reading`. Where it was given no trace, there must be none."""
    from m2msched.text.options import check_choice  # Here, as --help needs no NumPy.

    for name, value in options.items():
        if name not in FLAGS:
            raise TypeError(f"got an unexpected keyword argument {name!r}")
        if value and not has_trace:
            raise InputError(f"--{name}: it says how to read a trace. Give a trace too.")
    dates = options.get("dates")
    if dates is not None:
        check_choice("dates", dates, Dates)
    keep = _listed(options.get("keep") or ())
    for name in keep:
        check_choice("keep", name, Literal[Correction, "all"])
    return CheckedReading(frozenset(get_args(Correction) if _ALL in keep else keep), dates)


def recorded_reading(options: Mapping[str, Any]) -> dict[str, Any]:
    """Give the options that were set, as a result stores them."""
    keep, dates = check_reading(options)
    return {name: value for name, value in (("keep", sorted(keep)), ("dates", dates)) if value}


def _listed(keep: object) -> list[str]:
    """Give the names in a text or a list of texts, each of which may hold several with commas."""
    texts = keep if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]
    return [name.strip() for text in texts for name in str(text).split(",")]
