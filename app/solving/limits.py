"""Work that cannot fit is refused at once, with the estimate and the alternative."""

import math

from m2msched.core.choices import Method
from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.core.solvers.lattice import MOST_CLASSES_BY_EDGES, MOST_CLASSES_BY_ORDERS
from m2msched.core.solvers.orders import MOST_CLASSES_BY_SUBSETS, ServerQueue
from m2msched.protocol.codec import LONGEST_FRAME
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.exchanges.shares import AlphaExchange, ShareExchange
from m2msched.solving.settings import Settings
from m2msched.text.formatting import byte_count

_ACTOR_BYTES = 130e6
"""A Python process with Ray, NumPy and Numba loaded."""
_TYPICAL_ROUNDS = 10
_MOST_SSO_ENTRIES = 2e9
_MOST_LOSSY_DELIVERIES = 250_000
"""In one turn. Each is played as an event, with its acknowledgement."""


class TooLarge(InputError):
    """A network that a method cannot hold."""


def alpha_values(classes: int) -> int:
    """Σ_r C(R, r)·(r − 1)."""
    return sum(math.comb(classes, r) * (r - 1) for r in range(2, classes + 1))


def gamma_values(classes: int) -> int:
    return math.factorial(classes) - 1


def answer_values(exchange: Exchange, classes: int) -> int:
    """The values in an MA's frame, also for more classes than the exchange could be built for."""
    if isinstance(exchange, ShareExchange) and exchange.lossless:
        return (alpha_values if isinstance(exchange, AlphaExchange) else gamma_values)(classes)
    return exchange.width(classes)


def _check_classes(scenario: Scenario, where: str, method: str, most: int, remedy: str) -> None:
    if len(scenario.classes) > most:
        raise TooLarge(
            f"{where}: {len(scenario.classes)} classes, but {method} holds at most {most}. {remedy}"
        )


def check_solve_fits(scenario: Scenario, where: str, method: Method) -> None:
    classes, nodes = len(scenario.classes), len(scenario.aggregators) + 1
    exact = "Use --method exact."
    if method == "io":
        _check_classes(scenario, where, "--method io", MOST_CLASSES_BY_EDGES, exact)
    elif method != "exact":
        shares = nodes * math.factorial(classes)
        remedy = f"It would need {shares:,} shares. {exact}"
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
    """`actors` hold the MAs, and `memory` is what all the cluster's machines have."""
    classes, count = len(scenario.classes), len(scenario.aggregators)
    price = "Use --exchange price."
    exchange, ledger = settings.exchange.exchange, 0
    if isinstance(exchange, ShareExchange):
        is_alpha = isinstance(exchange, AlphaExchange)
        values = (alpha_values if is_alpha else gamma_values)(classes)
        most = MOST_CLASSES_BY_EDGES if is_alpha else MOST_CLASSES_BY_ORDERS
        remedy = f"Each frame would carry {values:,} values ({byte_count(9 * values)}). {price}"
        _check_classes(scenario, where, f"--exchange {exchange.name}", most, remedy)
        ledger = 8 * classes * 2 ** (classes - 1)
    else:
        values = exchange.width(classes)
    if exchange.shared:
        if 9 * count * (classes + 1) > LONGEST_FRAME - 100:
            raise TooLarge(f"{where}: the roster of {count:,} MAs outgrows a frame. {price}")
        if not settings.faults(scenario).reliable and count**2 > _MOST_LOSSY_DELIVERIES:
            raise TooLarge(
                f"{where}: on a bad network, {count:,} MAs' broadcasts are {count**2:,} deliveries "
                f"a round, and the emulation plays at most {_MOST_LOSSY_DELIVERIES:,}. {price}"
            )
    check_solve_fits(scenario, where, "exact")

    # All frames that leave a host are kept, for restarts. With α or γ, each listener decodes a
    # whole round (some 60 bytes a value while it does) and keeps every MA's proposals.
    rounds = _TYPICAL_ROUNDS / (2 if settings.tree(scenario).relays else 1)
    frames = 2 * rounds * count * (9 * values + 100)
    listener = count * (_TYPICAL_ROUNDS * ledger + 60 * values) if ledger else 0
    process = _ACTOR_BYTES if settings.backend == "ray" else 0
    needed = frames + (actors + 1) * (process + listener)
    if needed > memory:
        most_actors = int((memory - frames) // (process + listener or 1)) - 1
        remedy = f"Use --actors {most_actors} or fewer, or none." if most_actors > 0 else price
        raise TooLarge(
            f"{where}: {count:,} MAs in {actors:,} actors would take about {byte_count(needed)} "
            f"of memory, and there is {byte_count(memory)}. {remedy}"
        )
