"""Work that cannot fit is refused at once, with the estimate and the alternative.

Three things grow too fast. With R classes, γ has R! shares, α has about R·2^R and `sums` 2^R.
With M MAs that all hear one another, a round has M² deliveries. And each Ray actor is a process.
The exact method and the price exchange escape the first two, so most refusals point to them.
"""

import math

from m2msched.core.choices import Method
from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.core.solvers.lattice import MOST_CLASSES_BY_EDGES, MOST_CLASSES_BY_ORDERS
from m2msched.core.solvers.orders import MOST_CLASSES_BY_SUBSETS, ServerQueue
from m2msched.protocol.codec import LONGEST_FRAME
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.exchanges.one_round import (
    MOST_CLASSES_BY_SUMS,
    OneRoundExchange,
    SumsExchange,
)
from m2msched.protocol.exchanges.shares import AlphaExchange, ShareExchange
from m2msched.solving.settings import Settings
from m2msched.text.formatting import byte_count

_ACTOR_BYTES = 130e6
"""A Python process with Ray, NumPy and Numba loaded."""
_TYPICAL_ROUNDS = 10
_COPIES_BEHIND_RELAYS = 3
_COPIES_AT_THE_SERVER = 5
_VALUE_BYTES = 9
"""A float in msgpack."""
_FRAME_BYTES = 100
"""What a frame takes beside its values."""
_DECODED_VALUE_BYTES = 60
"""What a value takes while its frame is being decoded."""
_MOST_SSO_ENTRIES = 2e9
_MOST_LOSSY_DELIVERIES = 250_000
"""In one turn. Each is played as an event, with its acknowledgement."""

_USE_EXACT = "Use --method exact."
_USE_PRICE = "Use --exchange price."


class TooLarge(InputError):
    """A network that a method cannot hold."""


def alpha_values(classes: int) -> int:
    """Count the free values of α for R classes: Σ_r C(R, r)·(r − 1)."""
    return sum(math.comb(classes, r) * (r - 1) for r in range(2, classes + 1))


def gamma_values(classes: int) -> int:
    """Count the free values of γ for R classes: a share for each of the R! orders but one."""
    return math.factorial(classes) - 1


def _share_values(exchange: ShareExchange, classes: int) -> int:
    """Count the values in an MA's shares, before any packing."""
    return alpha_values(classes) if isinstance(exchange, AlphaExchange) else gamma_values(classes)


def answer_values(exchange: Exchange, classes: int) -> int:
    """Count the values in an MA's frame, even for more classes than the exchange can hold."""
    if isinstance(exchange, ShareExchange) and exchange.lossless:
        return _share_values(exchange, classes)
    return exchange.width(classes)


def check_solve_fits(scenario: Scenario, where: str, method: Method) -> None:
    """Raise `TooLarge` if a centralized method cannot hold the scenario that `where` names."""
    classes = len(scenario.classes)
    if method == "io":
        _check_classes(scenario, where, "--method io", MOST_CLASSES_BY_EDGES, _USE_EXACT)
    elif method != "exact":
        # SSO has a share for each order at each node.
        shares = (len(scenario.aggregators) + 1) * math.factorial(classes)
        remedy = f"It would need {shares:,} shares. {_USE_EXACT}"
        _check_classes(scenario, where, f"--method {method}", MOST_CLASSES_BY_ORDERS, remedy)
        if shares * classes > _MOST_SSO_ENTRIES:
            raise TooLarge(f"{where}: too large for --method {method}. {remedy}")
    if ServerQueue.of(scenario).needs_subsets:
        server = "a preemptive server whose packet sizes are not exponential"
        remedy = 'Merge classes, or set preemption = "never".'
        _check_classes(scenario, where, server, MOST_CLASSES_BY_SUBSETS, remedy)


def check_run_fits(
    scenario: Scenario, where: str, settings: Settings, actors: int, memory: float
) -> None:
    """Raise `TooLarge` if the distributed protocol cannot hold a scenario.

    Args:
        scenario: The network.
        where: Its name in the error.
        settings: The run's options.
        actors: How many actors are to hold MAs.
        memory: The bytes that all the cluster's machines have together.
    """
    classes = len(scenario.classes)
    exchange = settings.exchange.exchange
    if isinstance(exchange, ShareExchange):
        values = _share_values(exchange, classes)
        is_alpha = isinstance(exchange, AlphaExchange)
        most = MOST_CLASSES_BY_EDGES if is_alpha else MOST_CLASSES_BY_ORDERS
    else:
        values = exchange.width(classes)
        most = MOST_CLASSES_BY_SUMS if isinstance(exchange, SumsExchange) else classes
    size = byte_count(_value_bytes(exchange) * values)
    remedy = f"Each frame would carry {values:,} values ({size}). {_USE_PRICE}"
    _check_classes(scenario, where, f"--exchange {exchange.name}", most, remedy)
    if exchange.shared:
        _check_broadcasts(scenario, where, settings)
    check_solve_fits(scenario, where, "exact")  # Every run is scored against it.
    _check_memory(scenario, where, settings, values, actors, memory)


def _value_bytes(exchange: Exchange) -> int:
    """Return what a value takes in an answer. Those of `sums` have no type byte."""
    return _VALUE_BYTES - 1 if isinstance(exchange, SumsExchange) else _VALUE_BYTES


def _check_classes(scenario: Scenario, where: str, method: str, most: int, remedy: str) -> None:
    """Refuse more classes than a method holds."""
    if len(scenario.classes) > most:
        raise TooLarge(
            f"{where}: {len(scenario.classes)} classes, but {method} holds at most {most}. {remedy}"
        )


def _check_broadcasts(scenario: Scenario, where: str, settings: Settings) -> None:
    """Refuse more MAs than can all know of, and listen to, one another."""
    count = len(scenario.aggregators)
    roster_values = count * (len(scenario.classes) + 1)
    if _VALUE_BYTES * roster_values + _FRAME_BYTES > LONGEST_FRAME:
        raise TooLarge(f"{where}: the roster of {count:,} MAs outgrows a frame. {_USE_PRICE}")
    if not settings.faults(scenario).reliable and count**2 > _MOST_LOSSY_DELIVERIES:
        raise TooLarge(
            f"{where}: on a bad network, {count:,} MAs' broadcasts are {count**2:,} deliveries "
            f"a round, and the emulation plays at most {_MOST_LOSSY_DELIVERIES:,}. {_USE_PRICE}"
        )


def _check_memory(
    scenario: Scenario, where: str, settings: Settings, values: int, actors: int, memory: float
) -> None:
    """Estimate the memory of a run whose MAs send so many `values`, and refuse too much."""
    classes = len(scenario.classes)
    count = len(scenario.aggregators)

    has_relays = settings.tree(scenario).relays > 0
    frame_bytes = _value_bytes(settings.exchange.exchange) * values + _FRAME_BYTES
    for_each_actor = _ACTOR_BYTES if settings.backend == "ray" else 0
    if isinstance(settings.exchange.exchange, OneRoundExchange):
        # The one round is held as frames, and again as arrays.
        copies = _COPIES_BEHIND_RELAYS if has_relays else _COPIES_AT_THE_SERVER
        for_frames = copies * count * frame_bytes
    else:
        # All frames that leave an actor are kept, for restarts. With relays, fewer leave.
        rounds = _TYPICAL_ROUNDS // 2 if has_relays else _TYPICAL_ROUNDS
        for_frames = 2 * rounds * count * frame_bytes

    if isinstance(settings.exchange.exchange, ShareExchange):
        # With α or γ, each listener decodes a whole round, and keeps every MA's proposals.
        proposal = 8 * classes * 2 ** (classes - 1)
        for_each_actor += count * (_TYPICAL_ROUNDS * proposal + _DECODED_VALUE_BYTES * values)

    needed = for_frames + (actors + 1) * for_each_actor
    if needed > memory:
        most_actors = int((memory - for_frames) // (for_each_actor or 1)) - 1
        remedy = f"Use --actors {most_actors} or fewer, or none." if most_actors > 0 else _USE_PRICE
        raise TooLarge(
            f"{where}: {count:,} MAs in {actors:,} actors would take about {byte_count(needed)} "
            f"of memory, and there is {byte_count(memory)}. {remedy}"
        )
