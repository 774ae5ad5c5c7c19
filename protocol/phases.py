"""When a node may hear each message, and what it can be asked to say."""

from enum import Enum, auto

from m2msched.protocol import messages as m
from m2msched.protocol.messages import Message


class OutOfTurn(RuntimeError):
    """Our own fault: a node was cued to say what it cannot say yet, or ever."""


class Cue(Enum):
    """What the coordinator asks a node to say. A cue is not traffic, and carries no answer."""

    HELLO = auto()
    SET_UP = auto()
    ASSIGN = auto()
    BID = auto()
    GRANT = auto()
    CALL = auto()
    OFFER = auto()
    CLEAR = auto()
    SEARCH = auto()
    START = auto()
    PRICE = auto()
    PROPOSE = auto()
    WEIGH = auto()
    DROP = auto()
    REPORT = auto()
    LOOK_UP = auto()


class Phase(Enum):
    NEW = auto()
    STAGE_1 = auto()
    STAGE_2 = auto()


def _leading_to(phase: Phase, *messages: type[Message]) -> dict[type[Message], Phase]:
    return dict.fromkeys(messages, phase)


_ANY_TIME = m.Hello, m.Change, m.Lost, m.Recall
_OPENING_STAGE_1 = m.Setup, m.Call, m.Award

TRANSITIONS = {
    Phase.NEW: {
        **_leading_to(Phase.NEW, *_ANY_TIME),
        **_leading_to(Phase.STAGE_1, m.Setup),
    },
    Phase.STAGE_1: {
        **_leading_to(Phase.STAGE_1, *_ANY_TIME, *_OPENING_STAGE_1),
        **_leading_to(Phase.STAGE_1, m.Assignment, m.Bid, m.Grant, m.Offer),
        **_leading_to(Phase.STAGE_2, m.Roster),
    },
    Phase.STAGE_2: {
        **_leading_to(Phase.STAGE_2, *_ANY_TIME, m.Roster),
        **_leading_to(Phase.STAGE_2, m.Alpha, m.Gamma, m.Prices, m.Quote, m.Weights),
        **_leading_to(Phase.STAGE_1, *_OPENING_STAGE_1),
    },
}
"""The messages that are legal in each phase, and the phase to which each leads."""
