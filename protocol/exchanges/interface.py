"""An exchange: its messages, and what the AS and the MAs do with them.

A round is a question from the AS, an answer from each MA, and then the AS's announcements. The
nodes see to the rest: frames, acknowledgements, silence, and when to stop.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.choices import Local, Update
from m2msched.core.queueing.latency import Queues
from m2msched.core.scenario import Classes
from m2msched.core.schedule import Mix, Order, Share
from m2msched.core.solvers import exact
from m2msched.core.solvers.orders import ServerQueue, ranked
from m2msched.protocol.messages import Message


@dataclass(frozen=True, eq=False)
class ServerView:
    """The AS's own queue, and the MAs' as their hellos described them."""

    queue: ServerQueue
    queues: Queues
    update: Update
    local: Local

    @property
    def classes(self) -> int:
        return len(self.queue.classes)

    @property
    def aggregators(self) -> int:
        return len(self.queues.rates)

    def log_utility(self, latency: Floats) -> float:
        """log V at these latencies from end to end."""
        return self.queue.utility.log_value(latency)

    def price(self, latency: Floats) -> Floats:
        """What a second of each class's latency costs there, over the largest such price."""
        return self.queue.utility.relative_price(latency)

    def best_order(self, price: Floats) -> Order:
        """The order that is cheapest at every MA."""
        return ranked(self.queue.classes, self.queue.totals, price)

    def aggregator_latency(self, order: Sequence[int]) -> Floats:
        """Each MA's weighted latencies under one order."""
        return self.queues.latency(order)

    def cheapest(self, price: Floats) -> Mix:
        """The AS's own cheapest order, as a schedule."""
        order, preemptive = self.queue.cheapest(price).choice
        return (Share(order, 1.0, preemptive),)

    def best_mix(self, at_aggregators: Floats) -> Mix:
        """The AS's best schedule, when the MAs add this to the latencies."""
        return exact.server_response(self.queue, at_aggregators)

    def latency(self, mix: Mix) -> Floats:
        """The latencies at the AS under a schedule."""
        return self.queue.latency(mix)


@dataclass(frozen=True, eq=False)
class AggregatorView:
    """Some MAs' own queues, a row each. Their addresses start at `first`."""

    table: Classes
    totals: Floats
    queues: Queues
    first: int
    network: ServerView | None
    """All that the AS knows, where answers are shared."""

    @property
    def classes(self) -> int:
        return len(self.table)

    @property
    def rows(self) -> int:
        return len(self.queues.rates)

    def best_order(self, price: Floats) -> Order:
        """The order that is cheapest at every MA."""
        return ranked(self.table, self.totals, price)

    def latency(self, order: Sequence[int], rows: Ints) -> Floats:
        """These MAs' weighted latencies under one order."""
        return self.queues.select(rows).latency(order)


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
