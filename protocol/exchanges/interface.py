"""An exchange: the messages of stage 2, and what the AS and the MAs do with them.

An `Exchange` names its messages, and makes a `ServerSide` and an `AggregatorSide` for each stage 2.
Each side is given a *view*, which holds what its nodes know of the network. The nodes then call the
two sides in this order in every round:

    at the AS                               at the MAs
    question()           -- broadcast -->   hear(question)
    enter(answers)       <-- a row each --  answer(rows)
    decide()             -- broadcast -->   hear(announcement)
    latency(), gap()

The nodes see to the rest: frames, acknowledgements, silence, and when to stop.

An *order* lists the classes' indices, the highest priority first. A *schedule*, or mix, is a list
of `Share`s that add up to 1. An MA's latencies are *weighted* by its share w_ik of each class's
packets, so that those of all nodes add up to the means from end to end.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.choices import Local, Start, Update
from m2msched.core.queueing.latency import Queues
from m2msched.core.scenario import Classes
from m2msched.core.schedule import Mix, Order, Share
from m2msched.core.solvers import exact
from m2msched.core.solvers.orders import ServerQueue, ranked
from m2msched.protocol.messages import Message
from m2msched.protocol.start import starting_mix


@dataclass(frozen=True, eq=False)
class ServerView:
    """What the application server (AS) knows of the network in one stage 2.

    Latencies are in seconds. Arrays of latencies or prices have an entry for each class.

    Attributes:
        queue: The AS's own queue.
        queues: The MAs' queues as their hellos described them, on their present subcarriers.
        update: The run's `--update`.
        local: The run's `--local`.
        start: The run's `--start`, or None if it has none.
    """

    queue: ServerQueue
    queues: Queues
    update: Update
    local: Local
    start: Start | None = None

    @property
    def classes(self) -> int:
        """The number of classes."""
        return len(self.queue.classes)

    @property
    def aggregators(self) -> int:
        """The number of MAs."""
        return len(self.queues.rates)

    def start_mix(self) -> Mix:
        """Return the MAs' first schedule: that of `--start`, or else the classes as listed."""
        return starting_mix(self.start or "listed", self.classes)

    def own_start_mix(self) -> Mix:
        """Return the AS's first schedule: that of `--start`, or else the classes as listed."""
        return starting_mix(self.start or "listed", self.classes, self.queue.disciplines)

    def log_utility(self, latency: Floats) -> float:
        """Return log V, the logarithm of the system utility.

        Args:
            latency: Each class's mean latency from end to end.
        """
        return self.queue.utility.log_value(latency)

    def price(self, latency: Floats) -> Floats:
        """Return what a second of each class's latency costs, over the largest such price.

        Args:
            latency: The mean latencies from end to end at which to take the slope of log V.
        """
        return self.queue.utility.relative_price(latency)

    def best_order(self, price: Floats) -> Order:
        """Return the order that is cheapest at every MA.

        Args:
            price: The price of each class's latency, on any scale.
        """
        return ranked(self.queue.classes, self.queue.totals, price)

    def aggregator_latency(self, order: Sequence[int]) -> Floats:
        """Return the weighted latencies under one order, with a row for each MA.

        Args:
            order: The classes' indices, the highest priority first.
        """
        return self.queues.latency(order)

    def cheapest(self, price: Floats) -> Mix:
        """Return the AS's own cheapest order, as a schedule of one share.

        Args:
            price: The price of each class's latency, on any scale.
        """
        order, preemptive = self.queue.cheapest(price).choice
        return (Share(order, 1.0, preemptive),)

    def best_mix(self, at_aggregators: Floats) -> Mix:
        """Return the AS's best schedule while the MAs keep theirs.

        Args:
            at_aggregators: The sum of all MAs' weighted latencies, which is ψ_i in the paper.
        """
        return exact.server_response(self.queue, at_aggregators)

    def latency(self, mix: Mix) -> Floats:
        """Return the latencies at the AS alone.

        Args:
            mix: The AS's schedule.
        """
        return self.queue.latency(mix)


@dataclass(frozen=True, eq=False)
class AggregatorView:
    """What some aggregators (MAs) with consecutive addresses know in one stage 2.

    Attributes:
        table: The class table.
        totals: Each class's arrivals in the whole network.
        queues: These MAs' own queues on their present subcarriers, with a row for each.
        first: The address of the MA in row 0.
        network: All that the AS knows if the exchange is `shared`, and otherwise None.
        start: The run's `--start`, or None if it has none.
    """

    table: Classes
    totals: Floats
    queues: Queues
    first: int
    network: ServerView | None
    start: Start | None = None

    @property
    def classes(self) -> int:
        """The number of classes."""
        return len(self.table)

    @property
    def rows(self) -> int:
        """The number of MAs in this view."""
        return len(self.queues.rates)

    def start_mix(self) -> Mix:
        """Return the MAs' first schedule: that of `--start`, or else the classes as listed."""
        return starting_mix(self.start or "listed", self.classes)

    def best_order(self, price: Floats) -> Order:
        """Return the order that is cheapest at every MA.

        Args:
            price: The price of each class's latency, on any scale.
        """
        return ranked(self.table, self.totals, price)

    def latency(self, order: Sequence[int], rows: Ints) -> Floats:
        """Return some MAs' weighted latencies under one order, with a row for each.

        Args:
            order: The classes' indices, the highest priority first.
            rows: The MAs, counted from 0 within this view.
        """
        return self.queues.select(rows).latency(order)


class ServerSide(ABC):
    """The AS's part in one stage 2.

    A subclass must give `enter`, `latency`, `own_mix` and `mixes`.
    """

    def question(self) -> Message | None:
        """Open a round. By default there is no question, and the MAs answer what they have heard.

        Returns:
            One of the exchange's `announcements`, or None.
        """
        return None

    @abstractmethod
    def enter(self, aggregators: Ints, answers: NDArray[Any]) -> None:
        """Take some MAs' answers. A lost MA gives none.

        Args:
            aggregators: The addresses of the MAs that answered, from 0 to M − 1.
            answers: Their answers, a row each.
        """

    def decide(self) -> Sequence[Message]:
        """End a round, once all its answers are in.

        Returns:
            The `announcements` that the MAs are to be told, in order. By default there are none.
        """
        return ()

    @abstractmethod
    def latency(self) -> Floats:
        """Return each class's mean latency from end to end, under the schedules now in force."""

    @abstractmethod
    def own_mix(self) -> Mix:
        """Return the AS's schedule."""

    @abstractmethod
    def mixes(self, aggregators: Ints) -> Sequence[Mix]:
        """Return the schedules that some MAs had when they were last heard.

        Args:
            aggregators: Their addresses.
        """

    def freeze(self, aggregators: Ints) -> None:  # noqa: B027
        """Note that some MAs are lost, and keep their schedules whatever is decided.

        Args:
            aggregators: Their addresses. At the start of a stage 2 these are all lost so far.
        """

    def gap(self) -> float:
        """Return a proven bound on what log V could still gain.

        Stage 2 converges only once this is within the tolerance. With the default of 0, it does so
        as soon as a round barely moves the latencies.
        """
        return 0.0


class AggregatorSide(ABC):
    """The part of some MAs in one stage 2. They are the rows of its view.

    A subclass must give `hear`, `answer` and `mixes`.
    """

    def accepts(self, message: Message) -> bool:
        """Say whether a message makes sense now. If not, it is refused and counted.

        Args:
            message: A question or an announcement of the AS. By default all are accepted.
        """
        return True

    @abstractmethod
    def hear(self, message: Message) -> None:
        """Take a message of the AS, once for all rows.

        Args:
            message: A question or an announcement that `accepts` has let through.
        """

    @abstractmethod
    def answer(self, rows: Ints) -> NDArray[Any]:
        """Return some MAs' answers, a row each. It is called once a round for each MA.

        Args:
            rows: The MAs, counted from 0 within the view. They may come in any grouping.
        """

    def enter(self, aggregators: Ints, answers: NDArray[Any]) -> None:  # noqa: B027
        """Take the MAs' answers, where the exchange is `shared`. `answer` must then keep no state.

        Args:
            aggregators: The addresses of all MAs that answered, this side's own among them.
            answers: Their answers, a row each.
        """

    def freeze(self, aggregators: Ints) -> None:  # noqa: B027
        """Note that some MAs are lost.

        Args:
            aggregators: Their addresses in the whole network.
        """

    @abstractmethod
    def mixes(self, rows: Ints) -> Sequence[Mix]:
        """Return some MAs' schedules.

        Args:
            rows: The MAs, counted from 0 within the view.
        """


class Exchange(ABC):
    """A way for the AS and the MAs to agree on their schedules.

    A subclass sets `name`, `announcements` and `answer`, and gives `server` and `aggregators`.
    """

    name: str
    """What its frames are counted under, unless a message has a `kind`."""
    announcements: Sequence[type[Message]]
    """All the messages that the AS sends, its questions too."""
    answer: type[Message]
    """The message that an MA sends. Its one field is an array."""
    shared: bool = False
    """Whether the MAs hear each other's answers, and are told each other's traffic and links."""

    def width(self, classes: int) -> int:
        """Return the length of an answer. By default it has a value for each class.

        Args:
            classes: The number of classes.
        """
        return classes

    def accepts(self, answers: NDArray[Any], classes: int) -> Flags:
        """Flag the rows that make sense as answers. The others are refused and counted.

        Args:
            answers: Some answers of the right width, a row each. By default all are accepted.
            classes: The number of classes.
        """
        return np.ones(len(answers), bool)

    @abstractmethod
    def server(self, view: ServerView, last: Any) -> ServerSide:
        """Make the AS's side of a new stage 2.

        Args:
            view: What the AS knows.
            last: Its side of the stage 2 before, whose schedules to start from, or None.
        """

    @abstractmethod
    def aggregators(self, view: AggregatorView, last: Any) -> AggregatorSide:
        """Make some MAs' side of a new stage 2.

        Args:
            view: What these MAs know.
            last: Their side of the stage 2 before, whose schedules to start from, or None.
        """
