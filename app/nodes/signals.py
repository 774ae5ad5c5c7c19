"""Signals: how programs that start and stop at any time get into one session, and out of it.

A *session* is one play of the protocol, from the hellos on. It ends in one plan, whose `plan_id` is
the session's id. When nothing goes wrong, this is all that an MA and the AS say:

    MA                                 AS
     | <------------ Beat ------------- |    To all: there is a server.
     | ------------- Join ------------> |    Its terms, and what it holds.
     | <----------- Welcome ----------- |    The session, and its address there.
     | <=== the protocol's frames ====> |
     | <------------ Offer ------------ |    Its subcarriers, which it may not use yet.
     | ------------- Ready -----------> |
     | <----------- Confirm ----------- |    Nobody else holds any of them.
     | ------------ Holding ----------> |    It has let go of its earlier ones.
     | <----------- Farewell ---------- |

`Position` and `Again` mend losses, `Rival` stops a second server, and `Refusal` turns an MA away.
Any signal may be lost or come twice.

A signal is the msgpack array [tag, *fields]. `Join` and `Refusal` alone are maps, in a form that
every release reads, so that two releases can always tell each other that they differ.
"""

from typing import Annotated, Any, Literal, NamedTuple, TypeAlias

import msgpack
from pydantic import BaseModel, Field, TypeAdapter, ValidationError

from m2msched.nodes.ledger import Block, Memory
from m2msched.nodes.terms import Terms
from m2msched.protocol.codec import UNPACK_ERRORS, BadFrame

Token = Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]
"""A random name for a session, or for an *incarnation*, which is one start of a program."""

Natural = Annotated[int, Field(ge=0, lt=1 << 48)]

_MAP_FORMAT = 1


class Join(BaseModel):
    """An MA asks for a place in a session."""

    format: Literal[1] = 1
    incarnation: Token
    terms: Terms
    memory: Memory = Memory()
    patience: Annotated[float, Field(gt=0)] | None = None
    """The seconds of the AS's silence after which it gives up."""


class Reason(BaseModel):
    """Why an MA gets no plan."""

    error: str
    infeasible: bool = False


class Refusal(BaseModel):
    """The AS turns an MA away, or tells all that it has stopped."""

    format: Literal[1] = 1
    incarnation: Token | None
    """That of the MA whom it is for, or None for all."""
    session: Token
    """The AS's incarnation. The key is named as release 0.2.0 reads it."""
    outcome: Reason
    closed: bool = True


class Beat(NamedTuple):
    """The AS tells all that it is there. An MA that is not in this session then joins."""

    server: Token
    session: Token
    probe: Natural
    """Counts the beats that have asked anybody."""
    asked: list[Natural]
    """The addresses of the MAs that are to give their `Position`."""


class Welcome(NamedTuple):
    """The AS gives an MA its place in a session."""

    incarnation: Token
    server: Token
    session: Token
    serial: Natural
    """Counts this server's sessions, so that an MA never goes back to an earlier one."""
    address: Natural
    exchange: str
    aggregators: list[str]
    """All names by address if the MAs are to hear each other, and otherwise none."""


class Position(NamedTuple):
    """An MA says how far it has come: because it was asked, or has noticed a gap."""

    session: Token
    turn: Natural
    """The turn of the AS's frame that it is waiting for."""
    probe: Natural | None
    """That of the beat which asked, if one did."""


class Again(NamedTuple):
    """The AS lacks an MA's last answer."""

    session: Token


class Offer(NamedTuple):
    """The AS says how the session ended, and where an MA's subcarriers are."""

    session: Token
    turn: Natural
    """The turn after the last, at which an MA has had every frame."""
    block: Block | None
    """None with fixed links."""
    converged: bool
    lost: list[str]


class Ready(NamedTuple):
    """An MA has the whole plan, and remembers that it may be confirmed."""

    session: Token
    messages: dict[str, tuple[Natural, Natural, Natural, Natural]]
    """What it sent, as the fields of a `FrameTally` for each kind."""


class Confirm(NamedTuple):
    """The AS tells an MA to use the plan."""

    session: Token


class Holding(NamedTuple):
    """An MA uses the plan, and no earlier one."""

    session: Token


class Farewell(NamedTuple):
    """The AS has no more to say to an MA."""

    session: Token
    why_unconfirmed: str | None


class Rival(NamedTuple):
    """A server tells another, which it has heard, who it is. The later of the two then stops."""

    to: Token
    started: float
    """When it started, by its own wall clock."""
    server: Token
    description: str


Signal: TypeAlias = (
    Join
    | Refusal
    | Beat
    | Welcome
    | Position
    | Again
    | Offer
    | Ready
    | Confirm
    | Holding
    | Farewell
    | Rival
)

_ARRAYS = Beat, Welcome, Position, Again, Offer, Ready, Confirm, Holding, Farewell, Rival
"""A signal's tag is its place here."""
_READERS: list[TypeAdapter[Any]] = [TypeAdapter(kind) for kind in _ARRAYS]


def pack(signal: Signal) -> bytes:
    """Give a signal's bytes."""
    fields: object
    if isinstance(signal, Join):
        fields = {"format": _MAP_FORMAT} | signal.model_dump(exclude_defaults=True)
    elif isinstance(signal, Refusal):
        fields = signal.model_dump()
    else:
        fields = [_ARRAYS.index(type(signal)), *signal]
    packed: bytes = msgpack.packb(fields)
    return packed


def unpack(payload: bytes) -> Signal:
    """Read a signal, or raise `BadFrame`."""
    try:
        match msgpack.unpackb(payload):
            case [int(tag), *fields] if 0 <= tag < len(_READERS):
                signal: Signal = _READERS[tag].validate_python(fields)
                return signal
            case {"format": found} if found != _MAP_FORMAT:
                raise BadFrame("version")
            case {"terms": _} as fields:
                return Join.model_validate(fields)
            case fields:
                return Refusal.model_validate(fields)
    except (ValidationError, *UNPACK_ERRORS) as error:
        raise BadFrame("malformed") from error
