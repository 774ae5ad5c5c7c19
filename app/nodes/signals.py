"""Signals: how programs that start and stop at any time get into one session, and out of it.

A *session* is one play of the protocol, from the hellos on, by one *incarnation* (one start) of
each program. A signal tells its sender's whole state, so it may be lost or repeated.

An MA's status carries its *terms*: what its file says of the network. The AS admits it only if they
are its own, and otherwise names the difference.
"""

import math
from typing import Annotated, Literal, Self

import msgpack
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from m2msched.protocol.codec import UNPACK_ERRORS, VERSION, BadFrame
from m2msched.protocol.meter import FrameTally
from m2msched.scenarios.node_files import AggregatorSetup, ServerSetup
from m2msched.solving.exchanges import BUILT_IN, ChosenExchange
from m2msched.text.formatting import frequency, some_names
from m2msched.text.problems import quoted

FORMAT: Literal[1] = 1

Token = Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Terms(_Part):
    """What the AS and an MA must have in common, for the answer to be that of one scenario."""

    protocol: int
    classes: list[tuple[str, dict[str, float]]]
    bandwidth: float | None
    """That of a subcarrier; None with fixed links."""
    exchange: str | None
    """One of ours by name, or a user's by name and hash. None from an MA: any of ours."""


class SessionOutcome(_Part):
    """How a session ended."""

    converged: bool = False
    lost: list[str] = []
    error: str | None = None
    infeasible: bool = False


class Signal(_Part):
    format: Literal[1] = FORMAT

    def pack(self) -> bytes:
        packed: bytes = msgpack.packb(self.model_dump(exclude_defaults=True) | {"format": FORMAT})
        return packed

    @classmethod
    def unpack(cls, payload: bytes) -> Self:
        try:
            fields = msgpack.unpackb(payload)
            if isinstance(fields, dict) and fields.get("format", FORMAT) != FORMAT:
                raise BadFrame("version")
            return cls.model_validate(fields)
        except (ValidationError, *UNPACK_ERRORS) as error:
            raise BadFrame("malformed") from error


class Status(Signal):
    """From an MA that is new, or that hears nothing of the AS, or that has an outcome."""

    incarnation: Token
    terms: Terms
    finished: Token | None = None
    """The session whose outcome it holds."""
    messages: dict[str, FrameTally] = {}
    """With `finished`, all that it sent."""


class Notice(Signal):
    """From the AS: in answer to each status, and whenever its state changes."""

    incarnation: Token | None
    """That of the MA whom it is for; None for any of that name."""
    session: Token
    aggregators: list[str] = []
    """By address."""
    exchange: str = ""
    outcome: SessionOutcome | None = None
    closed: bool = False
    """Whether the MA may leave. All stay until all hold the outcome, in case one starts again."""


_ROUNDING = 1e-12
"""One value in two units may differ by this share."""


def terms_of(setup: ServerSetup | AggregatorSetup, exchange: ChosenExchange | None) -> Terms:
    table = setup.classes
    columns = {"size": table.size, "size_cv": table.cv, "b": table.b, "a": table.a}
    columns |= {"beta": table.beta} | ({} if table.every is None else {"every": table.every})
    classes = [
        (name, {key: float(own[i]) for key, own in columns.items() if not math.isnan(own[i])})
        for i, name in enumerate(table.names)
    ]
    identity = None if exchange is None else exchange.label
    if exchange is not None and (code := exchange.code) is not None:
        identity = f"{code['name']} (SHA-256 {code['sha256']})"
    return Terms(protocol=VERSION, classes=classes, bandwidth=setup.bandwidth, exchange=identity)


def objection(server: Terms, aggregator: Terms) -> str | None:
    """Why the AS cannot admit an MA, as a sentence about the MA."""
    if aggregator.protocol != server.protocol:
        return (
            f"it speaks version {aggregator.protocol} of the protocol, and the server "
            f"{server.protocol}. Install the same m2msched on both."
        )
    if difference := _class_difference(server, aggregator):
        return f"it has another class table: {difference}. Give both the same [[class]] sections."
    if not _same(aggregator.bandwidth or 0.0, server.bandwidth or 0.0):
        own, theirs = (
            "fixed links" if width is None else f"subcarriers of {frequency(width)}"
            for width in (aggregator.bandwidth, server.bandwidth)
        )
        return f"its file has {own}, and the server's {theirs}. Give both the same [spectrum]."
    if aggregator.exchange is None and server.exchange in BUILT_IN:
        return None
    if aggregator.exchange != server.exchange:
        own = f"the exchange {aggregator.exchange}" if aggregator.exchange else "no --exchange"
        return f"it has {own}, and the server {server.exchange}. Give both the same --exchange."
    return None


def _class_difference(server: Terms, aggregator: Terms) -> str | None:
    names, theirs = ([name for name, _ in terms.classes] for terms in (aggregator, server))
    if names != theirs:
        return f"its classes are {some_names(names, 12)}, and the server's {some_names(theirs, 12)}"
    for (name, own), (_, other) in zip(aggregator.classes, server.classes, strict=True):
        # Only `every` may be missing, which the AS has no use for.
        for key in filter(other.__contains__, own):
            if not _same(own[key], other[key]):
                origin = " (a and b follow from a deadline)" if key in ("a", "b") else ""
                return (
                    f"{quoted(name)} has {key} = {own[key]:.13g}, "
                    f"and at the server {other[key]:.13g}{origin}"
                )
    return None


def _same(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=_ROUNDING)
