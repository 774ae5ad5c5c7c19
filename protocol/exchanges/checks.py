"""Checks on what an exchange gives, made at the node where it gives it.

A user's exchange may have mistakes. If a bad answer were simply sent, the far end would refuse it,
and all that the user would see is an MA that fell silent. So each value is checked before it goes
in a frame or a result, and a mistake raises an `InputError` that names the method's file and line.

Each function takes that `method`, and returns what it gave in the form that the nodes use.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.errors import InputError
from m2msched.core.schedule import Mix, Share, merged
from m2msched.protocol.codec import Codec, columns_of
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.exchanges.proposals import SUM_TOLERANCE
from m2msched.protocol.messages import BuiltIn, Message

_DTYPES = {"floats": np.float64, "packed": np.float64, "ints": np.int64, "octets": np.uint8}


def _mistake(method: Callable[..., Any], problem: str) -> InputError:
    """Make an error that points at the user's method."""
    code = method.__code__
    return InputError(f"{code.co_filename}, line {code.co_firstlineno}: {code.co_name} {problem}")


def answer_dtype(exchange: Exchange) -> Any:
    """Return the type of an answer's values, or None unless the answer is just one array."""
    wire_types = list(exchange.answer.fields.values())
    if len(wire_types) != 1:
        return None
    return _DTYPES.get(str(wire_types[0]))


def no_answers(exchange: Exchange, classes: int) -> NDArray[Any]:
    """Return an array with the width and the type of the exchange's answers, but no rows."""
    return np.zeros((0, exchange.width(classes)), answer_dtype(exchange))


def checked_answers(
    exchange: Exchange, method: Callable[..., Any], answers: Any, *, rows: int, classes: int
) -> NDArray[Any]:
    """Check that there is an answer for each of `rows` MAs, and that the AS would accept it."""
    array = np.asarray(answers)
    dtype = answer_dtype(exchange)
    shape = rows, exchange.width(classes)
    if array.shape != shape:
        raise _mistake(method, f"gave the shape {array.shape}, where {shape} is due.")
    if not np.can_cast(array.dtype, dtype):
        raise _mistake(method, f"gave {array.dtype}, where {np.dtype(dtype)} is due.")
    if not np.isfinite(array).all():
        raise _mistake(method, "gave a number that is not finite.")
    if not exchange.accepts(array, classes).all():
        raise _mistake(method, "gave a row that the exchange does not accept.")
    return array.astype(dtype, copy=False)


def checked_asked(exchange: Exchange, poll: Message | None, aggregators: Ints) -> Flags | None:
    """Flag those of some MAs that a polling frame of stage 2 asks, or return None for all."""
    question = poll if type(poll) in exchange.announcements else None
    asked = exchange.whom_to_ask(question, aggregators)
    if asked is None:
        return None
    flags = np.asarray(asked)
    if flags.dtype != bool or flags.shape != aggregators.shape:
        problem = f"gave {flags.dtype} of the shape {flags.shape}, where a bool for each MA is due."
        raise _mistake(exchange.whom_to_ask, problem)
    return flags


def checked_quorum(method: Callable[[int], Any], asked: int) -> int | None:
    """Call a side's `quorum_of`, and return None if the round is to wait for all."""
    quorum = method(asked) if asked else 0
    if not isinstance(quorum, int | np.integer) or quorum < min(asked, 1):
        raise _mistake(method, f"gave {quorum!r}, where a whole number of at least 1 is due.")
    return int(quorum) if quorum < asked else None


def checked_messages(exchange: Exchange, method: Callable[..., Any], said: Any) -> list[Message]:
    """Check that the AS says only what the exchange lists, and that the MAs could read it."""
    if not isinstance(said, Sequence):
        raise _mistake(method, f"gave {said!r}, where a list of messages is due.")
    for message in said:
        if type(message) not in exchange.announcements:
            raise _mistake(method, f"gave {message!r}, which `announcements` does not list.")
        if not isinstance(message, BuiltIn) and not _survives(Codec.of(exchange), message):
            raise _mistake(method, f"gave {message!r}: a field is not finite, or not of its type.")
    return list(said)


def _survives(codec: Codec, message: Message) -> bool:
    """Say whether a message can be packed and then read back."""
    anyone = np.zeros(1, np.int64)
    try:
        frames, _ = codec.pack(
            type(message), turn=1, senders=anyone, recipients=anyone, columns=columns_of(message)
        )
    except (TypeError, ValueError, OverflowError):
        return False
    return bool(codec.read(frames, refused=Counter()))


def checked_latency(method: Callable[[], Any], classes: int) -> Floats:
    """Call a side's `latency`, and check that it gives a number for each class."""
    latency = np.array(method(), np.float64)
    if latency.shape != (classes,) or not np.isfinite(latency).all():
        raise _mistake(method, f"gave {latency}, where a number for each class is due.")
    return latency


def checked_mix(
    method: Callable[..., Any], mix: Any, classes: int, disciplines: Sequence[bool] = (False,)
) -> Mix:
    """Check a schedule, and return it with its largest share first and none empty or repeated.

    `disciplines` has the values of `preemptive` that the node allows. An MA never preempts.
    """
    try:
        entries = tuple(map(_as_share, mix))
    except (TypeError, ValueError, IndexError) as error:
        raise _mistake(method, f"gave {mix!r}, which is no list of Shares.") from error
    if any(sorted(entry.order) != list(range(classes)) for entry in entries):
        raise _mistake(method, "gave an order that does not have each class once.")
    if any(entry.preemptive not in disciplines for entry in entries):
        raise _mistake(method, f"gave a share with preemptive={not disciplines[0]}.")
    shares = [entry.share for entry in entries]
    if not (abs(sum(shares) - 1) <= SUM_TOLERANCE and min(shares) >= 0):
        raise _mistake(method, f"gave the shares {shares}, which do not make up 1.")

    # A schedule that is already tidy is left as it is, to the last digit.
    is_sorted = shares == sorted(shares, reverse=True)
    is_distinct = len({(entry.order, entry.preemptive) for entry in entries}) == len(entries)
    if is_sorted and is_distinct and shares[-1] > 0:
        return entries
    return merged(entries)


def _as_share(entry: Any) -> Share:
    """Make a `Share` of plain numbers from (order, share) or (order, share, preemptive)."""
    order = tuple(map(int, entry[0]))
    return Share(order, share=float(entry[1]), preemptive=any(entry[2:]))


def checked_mixes(
    method: Callable[[Ints], Any], rows: Ints, classes: int
) -> tuple[list[Mix], Ints]:
    """Call a side's `mixes` for these MAs. Return their distinct schedules, and which each has."""
    mixes = list(method(rows)) if len(rows) else []
    if len(mixes) != len(rows):
        raise _mistake(method, f"gave {len(mixes)} schedules for {len(rows)} MAs.")
    # A million MAs often share one schedule object, which then needs checking only once.
    identities = np.fromiter(map(id, mixes), np.int64, len(mixes))
    _, firsts, which = np.unique(identities, return_index=True, return_inverse=True)
    return [checked_mix(method, mixes[first], classes) for first in firsts.tolist()], which
