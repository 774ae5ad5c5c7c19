"""Checking what an exchange gives, where it is made. Refused at the far end, it is silence."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from m2msched.core.arrays import Floats, Ints
from m2msched.core.errors import InputError
from m2msched.core.schedule import Mix, Share, merged
from m2msched.protocol.codec import Codec, columns_of
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.exchanges.proposals import SUM_TOLERANCE
from m2msched.protocol.messages import BuiltIn, Message

_DTYPES = {"floats": np.float64, "ints": np.int64, "octets": np.uint8}


def _mistake(method: Callable[..., Any], problem: str) -> InputError:
    code = method.__code__
    return InputError(f"{code.co_filename}, line {code.co_firstlineno}: {code.co_name} {problem}")


def answer_dtype(exchange: Exchange) -> Any:
    """None unless its answer has one field, which is an array."""
    kinds = list(exchange.answer.fields.values())
    return _DTYPES.get(str(kinds[0])) if len(kinds) == 1 else None


def no_answers(exchange: Exchange, classes: int) -> NDArray[Any]:
    return np.zeros((0, exchange.width(classes)), answer_dtype(exchange))


def checked_answers(
    exchange: Exchange, method: Callable[..., Any], answers: Any, rows: int, classes: int
) -> NDArray[Any]:
    array, dtype = np.asarray(answers), answer_dtype(exchange)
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


def checked_messages(exchange: Exchange, method: Callable[..., Any], said: Any) -> list[Message]:
    if not isinstance(said, Sequence):
        raise _mistake(method, f"gave {said!r}, where a list of messages is due.")
    for message in said:
        if type(message) not in exchange.announcements:
            raise _mistake(method, f"gave {message!r}, which `announcements` does not list.")
        if not isinstance(message, BuiltIn) and not _survives(Codec.of(exchange), message):
            raise _mistake(method, f"gave {message!r}: a field is not finite, or not of its type.")
    return list(said)


def _survives(codec: Codec, message: Message) -> bool:
    ends = np.zeros(1, np.int64)
    try:
        frames, _ = codec.pack(type(message), 1, ends, ends, columns_of(message))
    except (TypeError, ValueError, OverflowError):
        return False
    return bool(codec.read(frames, Counter()))


def checked_latency(method: Callable[[], Any], classes: int) -> Floats:
    latency = np.array(method(), np.float64)
    if latency.shape != (classes,) or not np.isfinite(latency).all():
        raise _mistake(method, f"gave {latency}, where a number for each class is due.")
    return latency


def checked_mix(
    method: Callable[..., Any], mix: Any, classes: int, disciplines: Sequence[bool] = (False,)
) -> Mix:
    try:
        shares = tuple(Share(tuple(map(int, e[0])), float(e[1]), any(e[2:])) for e in mix)
    except (TypeError, ValueError, IndexError) as error:
        raise _mistake(method, f"gave {mix!r}, which is no list of Shares.") from error
    if any(sorted(entry.order) != list(range(classes)) for entry in shares):
        raise _mistake(method, "gave an order that does not have each class once.")
    if any(entry.preemptive not in disciplines for entry in shares):
        raise _mistake(method, f"gave a share with preemptive={not disciplines[0]}.")
    parts = [entry.share for entry in shares]
    if not (abs(sum(parts) - 1) <= SUM_TOLERANCE and min(parts) >= 0):
        raise _mistake(method, f"gave the shares {parts}, which do not make up 1.")
    is_tidy = parts == sorted(parts, reverse=True) and parts[-1] > 0
    return shares if is_tidy and len({e[::2] for e in shares}) == len(shares) else merged(shares)


def checked_mixes(
    method: Callable[[Ints], Any], rows: Ints, classes: int
) -> tuple[list[Mix], Ints]:
    """The distinct schedules of these MAs, and which of them each has."""
    mixes = list(method(rows)) if len(rows) else []
    if len(mixes) != len(rows):
        raise _mistake(method, f"gave {len(mixes)} schedules for {len(rows)} MAs.")
    identities = np.fromiter(map(id, mixes), np.int64, len(mixes))
    _, first, which = np.unique(identities, return_index=True, return_inverse=True)
    return [checked_mix(method, mixes[at], classes) for at in first.tolist()], which
