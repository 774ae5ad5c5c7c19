"""An exchange: its messages, and what the AS and the MAs do with them.

A round is a question from the AS, an answer from each MA, and then the AS's announcements. The
nodes see to the rest: frames, acknowledgements, silence, and when to stop.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.schedule import Mix
from m2msched.protocol.exchanges.views import AggregatorView, ServerView
from m2msched.protocol.messages import Message


class ServerSide(ABC):
    """The AS's part in one stage 2. `aggregators` are the MAs' addresses, 0 to M − 1."""

    def question(self) -> Message | None:
        """What opens a round. With None, the MAs answer what they have heard so far."""
        return None

    @abstractmethod
    def enter(self, aggregators: Ints, answers: NDArray[Any]) -> None:
        """Take these MAs' answers, a row each. A lost MA gives none."""

    def decide(self) -> Sequence[Message]:
        """End a round, and give what the MAs are to be told."""
        return ()

    @abstractmethod
    def latency(self) -> Floats:
        """Each class's mean latency from end to end, under the schedules now in force."""

    @abstractmethod
    def own_mix(self) -> Mix:
        """The AS's schedule."""

    @abstractmethod
    def mixes(self, aggregators: Ints) -> Sequence[Mix]:
        """The schedules that these MAs had when they were last heard."""

    def freeze(self, aggregators: Ints) -> None:  # noqa: B027
        """These MAs are lost, and keep their schedules whatever is decided."""

    def gap(self) -> float:
        """What log V is still open to proof. Stage 2 goes on until that is within the tolerance."""
        return 0.0


class AggregatorSide(ABC):
    """The part of some MAs in one stage 2. `rows` index those of the view."""

    def accepts(self, message: Message) -> bool:
        """Whether a message of the AS makes sense now. If not, it is refused and counted."""
        return True

    @abstractmethod
    def hear(self, message: Message) -> None:
        """Take a question or an announcement, once for all rows."""

    @abstractmethod
    def answer(self, rows: Ints) -> NDArray[Any]:
        """These MAs' answers, a row each. It is called once a round for each MA."""

    def enter(self, aggregators: Ints, answers: NDArray[Any]) -> None:  # noqa: B027
        """Where answers are shared: take those of all MAs. Then `answer` must keep no state."""

    def freeze(self, aggregators: Ints) -> None:  # noqa: B027
        """The MAs with these addresses are lost."""

    @abstractmethod
    def mixes(self, rows: Ints) -> Sequence[Mix]:
        """These MAs' schedules."""


class Exchange(ABC):
    """A way to agree on the schedules. `last` is the same side in the stage 2 before, or None."""

    name: str
    """What its frames are counted under, unless a message has a `kind`."""
    announcements: Sequence[type[Message]]
    """All that the AS says, its questions too."""
    answer: type[Message]
    """What an MA says. Its one field is an array."""
    shared: bool = False
    """Whether the MAs hear each other's answers, and are told each other's traffic and links."""

    def width(self, classes: int) -> int:
        """The length of an answer."""
        return classes

    def accepts(self, answers: NDArray[Any], classes: int) -> Flags:
        """Which rows make sense as answers. The others are refused and counted."""
        return np.ones(len(answers), bool)

    @abstractmethod
    def server(self, view: ServerView, last: Any) -> ServerSide: ...

    @abstractmethod
    def aggregators(self, view: AggregatorView, last: Any) -> AggregatorSide: ...
