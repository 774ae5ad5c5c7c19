"""The options of the distributed protocol. Each is declared here, once.

A line of `RunOptions` gives an option's name, type, default, limits and help. All else is derived
from it: the keyword of `run` and `track`, the command line's flag, the check of a given value, the
attribute of `Settings`, and the entry in a result's `options` and in a checkpoint. To add an
option, add its line and read `settings.NAME` where it has its effect. One that has the name of a
field of `Methods` or `Faults` reaches the nodes or the network by itself.

`--help` imports this module, so it must load no NumPy.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias, TypedDict, get_args

from m2msched.core.choices import BackendName, Bidding, Local, Start, Update, WireName
from m2msched.protocol.methods import Methods

if TYPE_CHECKING:
    from m2msched.protocol.exchanges.interface import Exchange
else:
    Exchange = object

Duration: TypeAlias = float | str
"""A number of seconds, or a text such as "50 ms"."""

METHOD = "Method"
WHERE_IT_RUNS = "Where it runs"
"""These options change no frame, so a resumed run may have others."""
BAD_NETWORK = "A bad network"


@dataclass(frozen=True)
class Option:
    """All that there is to say of an option, beside its name and its type."""

    group: str
    """Its panel in `--help`."""
    help: str
    default: Any = None
    """Only an option whose default is None may be given as None."""
    metavar: str = "NAME"
    shown_default: str | None = None
    """How `--help` words the default, where its value would not do."""
    least: float = 0
    """The lower limit of a number or a duration."""
    most: float = math.inf


class RunOptions(TypedDict, total=False):
    """The keywords of `run` and `track`, named as their flags.

    Durations are seconds, or texts like "50 ms". `m2msched run --help` explains each option.
    """

    exchange: Annotated[
        str | Exchange | type[Exchange],
        Option(
            METHOD,
            "What the nodes send each round: alpha, gamma, price, central, sums, or your own as "
            "FILE.py:NAME.",
            default="alpha",
        ),
    ]
    update: Annotated[
        Update,
        Option(METHOD, "How the aggregators' answers of a round are put together.", Methods.update),
    ]
    local: Annotated[Local, Option(METHOD, "How each node solves its own problem.", Methods.local)]
    allocation: Annotated[
        Bidding, Option(METHOD, "How the spare subcarriers are shared out.", Methods.allocation)
    ]
    max_rounds: Annotated[
        int,
        Option(
            METHOD,
            "Give up on stage 2 after this many rounds.",
            default=Methods.max_rounds,
            metavar="N",
            least=1,
        ),
    ]
    rounds: Annotated[
        int | None,
        Option(METHOD, "Play exactly this many rounds, converged or not.", metavar="N", least=1),
    ]
    start: Annotated[
        Start | None,
        Option(
            METHOD,
            "The schedules before the first round.",
            shown_default="uniform for alpha and gamma, else listed",
        ),
    ]
    tolerance: Annotated[
        float,
        Option(
            METHOD,
            "Stop at a move worth this much in log utility.",
            default=Methods.tolerance,
            metavar="X",
            most=1,
        ),
    ]
    fan_in: Annotated[
        int | None,
        Option(
            METHOD,
            "With price or sums: add relays, so that no node has over K children.",
            metavar="K",
            least=2,
        ),
    ]

    backend: Annotated[
        BackendName, Option(WHERE_IT_RUNS, "On Ray actors, or all in this process.", default="ray")
    ]
    actors: Annotated[
        int | None,
        Option(
            WHERE_IT_RUNS,
            "Actors for the aggregators.",
            metavar="N",
            shown_default="one each up to 8, else one a core",
            least=1,
        ),
    ]
    address: Annotated[
        str | None,
        Option(
            WHERE_IT_RUNS,
            "The cluster to join: HOST:PORT, auto, or local for a private one.",
            metavar="ADDRESS",
            shown_default="$RAY_ADDRESS, or else local",
        ),
    ]
    timeout: Annotated[
        Duration,
        Option(
            WHERE_IT_RUNS,
            "Replace an actor that takes longer than this.",
            default=60.0,
            metavar="T",
            shown_default="60 s",
            least=0.1,
            most=1e6,
        ),
    ]

    wire: Annotated[
        WireName,
        Option(
            BAD_NETWORK,
            "What carries the frames. All but ideal count headers, delays and waits for data.",
            default="ideal",
        ),
    ]
    loss: Annotated[
        float,
        Option(
            BAD_NETWORK, "The chance that a delivery is lost.", default=0.0, metavar="P", most=1
        ),
    ]
    burst: Annotated[
        float,
        Option(
            BAD_NETWORK,
            "Deliveries in a row that share their fate, on average.",
            default=1.0,
            metavar="N",
            least=1,
            most=1000,
        ),
    ]
    duplicate: Annotated[
        float,
        Option(
            BAD_NETWORK, "The chance that a delivery comes twice.", default=0.0, metavar="P", most=1
        ),
    ]
    corrupt: Annotated[
        float,
        Option(
            BAD_NETWORK,
            "The chance that a delivery is cut short.",
            default=0.0,
            metavar="P",
            most=1,
        ),
    ]
    delay: Annotated[
        Duration,
        Option(
            BAD_NETWORK,
            "The mean delay on the emulated clock, such as 50ms.",
            default=0.0,
            metavar="T",
        ),
    ]
    silence: Annotated[
        Sequence[str],
        Option(
            BAD_NETWORK,
            "Cut an aggregator or a relay off, for a time or for good.",
            default=(),
            metavar="NAME@TURN[+T]",
        ),
    ]
    deadline: Annotated[
        Duration | None,
        Option(
            BAD_NETWORK,
            "Give up on an aggregator silent for this long.",
            metavar="T",
            shown_default="200 repeats",
        ),
    ]
    seed: Annotated[int, Option(BAD_NETWORK, "Fixes every random draw.", default=0, metavar="N")]


OPTIONS: dict[str, Option] = {
    name: get_args(hint)[1] for name, hint in RunOptions.__annotations__.items()
}
"""The declaration of each option, by name."""

CROSSED_BY_A_STUDY = ("exchange", "update", "allocation", "fan_in", "loss", "delay", "wire")
SHARED_BY_A_STUDY = [
    name
    for name, option in OPTIONS.items()
    if option.group != WHERE_IT_RUNS and name not in (*CROSSED_BY_A_STUDY, "seed", "start")
]
"""The options that `study` passes to all its runs alike. It declares `seed` and `start` itself."""


def value_type(name: str) -> Any:
    """Return the type of an option's values, leaving None aside."""
    hint = get_args(RunOptions.__annotations__[name])[0]
    for plain in (int, float, str, Duration, Start):
        if hint == plain | None:
            return plain
    return hint
