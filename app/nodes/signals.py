"""Signals: how programs that start and stop at any time get into one session, and out of it.

A *session* is one play of the protocol, from the hellos on, by one *incarnation* (one start) of
each program. A signal tells its sender's whole state, so it may be lost or repeated.
"""

from typing import Annotated, Literal, Self

import msgpack
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from m2msched.protocol.codec import UNPACK_ERRORS, BadFrame
from m2msched.protocol.meter import Tally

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


class Outcome(_Part):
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
    messages: dict[str, Tally] = {}
    """With `finished`, all that it sent."""


class Notice(Signal):
    """From the AS: in answer to each status, and whenever its state changes."""

    incarnation: Token | None
    """That of the MA whom it is for; None for any of that name."""
    session: Token
    aggregators: list[str] = []
    """By address."""
    exchange: str = ""
    outcome: Outcome | None = None
    closed: bool = False
    """Whether the MA may leave. All stay until all hold the outcome, in case one starts again."""
