"""A node's place on the broker: frames become publications, and back. It has no I/O either."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict

from m2msched.core.scenario import SERVER
from m2msched.deploy.mqtt.client import Publication
from m2msched.deploy.mqtt.topics import SIGNAL, Origin, Topics
from m2msched.nodes.signals import Signal, pack, unpack
from m2msched.protocol.codec import BadFrame, Header, peek
from m2msched.protocol.messages import SERVER_ADDRESS
from m2msched.protocol.meter import FrameTally, Meter
from m2msched.protocol.node import ProtocolNode, Sent


class Endpoint(ABC):
    """What the AS's program and an MA's have in common. Each session gets a new node.

    Args:
        name: The node's name.
        topics: Those of its network.
        patience: The seconds of another's silence after which to give up on it.
    """

    def __init__(self, name: str, topics: Topics, patience: float) -> None:
        self.name = name
        self.topics = topics
        self.closed = False
        """Whether it has no more to do, so that its result can be asked for."""
        self._patience = patience
        self._session = ""
        self._node: ProtocolNode | None = None
        self._names: dict[int, str] = {}
        """By address, the nodes whose frames it may hear."""
        self._meter = Meter()
        self._repeats = FrameTally()
        self._signals = FrameTally()
        self._refused = Counter[str]()
        self._outbox: list[Publication] = []

    def step(self, now: float, heard: Publication | None = None) -> list[Publication]:
        """Take the time and what has come, if anything. Give what is to be published."""
        try:
            if heard is not None:
                self._hear(heard, now)
        except BadFrame as bad:
            self._refused[bad.reason] += 1
        if not self.closed and now >= self.deadline:
            self._expire(now)
        published = self._outbox
        self._outbox = []
        return published

    @property
    @abstractmethod
    def deadline(self) -> float:
        """When to step, if nothing comes before."""

    @property
    @abstractmethod
    def progress(self) -> tuple[str, int, int | None]:
        """The stage, the steps done and their total."""

    @property
    def messages(self) -> dict[str, dict[str, int]]:
        """The frames that it sent in this session, and all its signals."""
        repeats = {"repeat": asdict(self._repeats)} if self._repeats.frames else {}
        # No frame is acknowledged, but programs written for 0.2.0 may read that count.
        no_acks = {"ack": asdict(FrameTally())}
        return no_acks | self._meter.read() | repeats | {SIGNAL: asdict(self._signals)}

    @property
    def refused(self) -> dict[str, int]:
        """How many messages it did not act on, by reason."""
        return dict(self._refused + (self._node.refused if self._node else Counter()))

    @abstractmethod
    def _expire(self, now: float) -> None:
        """Act on the time, now that the deadline has come."""

    @abstractmethod
    def _hear_signal(self, origin: Origin, signal: Signal, now: float) -> None:
        """Act on a signal."""

    @abstractmethod
    def _hear_frame(self, header: Header, frame: bytes, now: float) -> None:
        """Act on a frame of this session."""

    def _hear(self, heard: Publication, now: float) -> None:
        origin = self.topics.origin(heard.topic)
        if origin.channel == SIGNAL:
            self._hear_signal(origin, unpack(heard.payload), now)
            return
        if origin.sender == self.name:
            raise BadFrame("address")
        if origin.channel != self._session or self._node is None:
            raise BadFrame("stale")
        header = peek(heard.payload, self._node.codec.kinds)
        # Only the AS may speak for another, when it repeats a broadcast that an MA has missed.
        if origin.sender not in (self._names.get(header.sender), SERVER):
            raise BadFrame("address")
        self._hear_frame(header, heard.payload, now)

    def _enter(self, session: str, node: ProtocolNode | None, aggregators: Sequence[str]) -> None:
        """Leave any session for this one."""
        self._refused = Counter(self.refused)
        self._session = session
        self._node = node
        self._names = {SERVER_ADDRESS: SERVER} | dict(enumerate(aggregators))
        self._meter = Meter()
        self._repeats = FrameTally()

    def _send(self, sent: Sent) -> None:
        """Publish frames that the node has made."""
        self._meter.count(sent)
        for frame, target in zip(sent.frames, sent.targets.tolist(), strict=True):
            topic = self.topics.of(self.name, self._names.get(target), self._session)
            self._outbox.append(Publication(topic, frame))

    def _repeat(self, recipient: str, frame: bytes) -> None:
        """Publish a frame again, for one node that has lost it."""
        self._repeats.add(FrameTally(frames=1, bytes=len(frame), deliveries=1))
        self._outbox.append(Publication(self.topics.of(self.name, recipient, self._session), frame))

    def _signal(self, recipient: str | None, signal: Signal, *, receipt: bool = False) -> None:
        """Publish a signal, to all if there is no `recipient`.

        A node wants the broker's `receipt` for its first word, which shows whether it may publish,
        and for its last, which must have left before it does.
        """
        payload = pack(signal)
        self._signals.add(FrameTally(frames=1, bytes=len(payload), deliveries=1))
        topic = self.topics.of(self.name, recipient, SIGNAL)
        self._outbox.append(Publication(topic, payload, confirmed=receipt))
