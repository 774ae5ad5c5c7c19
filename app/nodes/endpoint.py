"""A node's place on the broker: frames become publications, and back. It has no I/O either.

Each topic starts with its sender, so that a broker's ACL can bind it to that user:

    m2msched/NETWORK/SENDER/all/CHANNEL
    m2msched/NETWORK/SENDER/to/RECIPIENT/CHANNEL

The channel is a session's id for that session's frames, and otherwise `signal`.
"""

import re
import secrets
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from typing import NamedTuple
from urllib.parse import unquote

from m2msched.core.scenario import SERVER
from m2msched.deploy.mqtt.client import Publication
from m2msched.nodes.signals import Signal
from m2msched.protocol.codec import BadFrame, peek
from m2msched.protocol.messages import SERVER_ADDRESS
from m2msched.protocol.meter import FrameTally, Meter
from m2msched.protocol.node import ProtocolNode, Sent

SIGNAL = "signal"


def level(name: str) -> str:
    """A name as one level of a topic, and as a user in a broker's password file."""
    return re.sub("[%/+#:]", lambda found: f"%{ord(found[0]):02X}", name)


class Topics(NamedTuple):
    """Names the topics of one network."""

    network: str

    def of(self, sender: str, recipient: str | None, channel: str) -> str:
        """Name the topic to publish on. With no `recipient`, it is that of a broadcast."""
        audience = "all" if recipient is None else f"to/{level(recipient)}"
        return f"{self._root}/{level(sender)}/{audience}/{channel}"

    def heard_by(self, name: str) -> list[str]:
        """List the filters to which this node subscribes."""
        return [f"{self._root}/+/all/+", f"{self._root}/+/to/{level(name)}/+"]

    def origin(self, topic: str) -> tuple[str | None, str]:
        """The sender and the channel of a topic that was heard."""
        sender, *_, channel = topic.removeprefix(f"{self._root}/").split("/")
        # An ACL goes by the letter, so to it "m%611" is another user than "ma1".
        name = unquote(sender)
        return name if level(name) == sender else None, channel

    @property
    def _root(self) -> str:
        return f"m2msched/{level(self.network)}"


def new_token() -> str:
    return secrets.token_hex(8)


class Endpoint(ABC):
    """What the AS's program and an MA's have in common. Each session gets a new node."""

    def __init__(self, name: str, topics: Topics, patience: float) -> None:
        """`patience` is the seconds of another's silence after which to give up on it."""
        self.name, self.topics, self._patience = name, topics, patience
        self._interval = min(1.0, patience / 10)
        """The seconds after which to say something again."""
        self.closed = False
        self._session = ""
        self._node: ProtocolNode | None = None
        self._names: dict[int, str] = {}
        self._meter, self._signals, self._refused = Meter(), FrameTally(), Counter[str]()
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
        published, self._outbox = self._outbox, []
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
        return self._meter.read() | {SIGNAL: asdict(self._signals)}

    @property
    def refused(self) -> dict[str, int]:
        return dict(self._refused + (self._node.refused if self._node else Counter()))

    @abstractmethod
    def _expire(self, now: float) -> None: ...

    @abstractmethod
    def _hear_signal(self, sender: str, payload: bytes, now: float) -> None: ...

    @abstractmethod
    def _hear_frame(self, sender: str, frame: bytes, now: float) -> None: ...

    def _hear(self, heard: Publication, now: float) -> None:
        sender, channel = self.topics.origin(heard.topic)
        if sender is None or sender == self.name:
            raise BadFrame("address")
        if channel == SIGNAL:
            self._hear_signal(sender, heard.payload, now)
        elif channel != self._session or self._node is None:
            raise BadFrame("stale")
        elif self._names.get(peek(heard.payload, self._node.codec.kinds).sender) != sender:
            raise BadFrame("address")
        else:
            self._hear_frame(sender, heard.payload, now)

    def _enter(self, session: str, node: ProtocolNode, aggregators: Sequence[str]) -> None:
        self._refused = Counter(self.refused)
        self._session, self._node, self._meter = session, node, Meter()
        self._names = {SERVER_ADDRESS: SERVER} | dict(enumerate(aggregators))

    def _send(self, sent: Sequence[Sent]) -> None:
        for each in sent:
            self._meter.count(each)
            for frame, target in zip(each.frames, each.targets.tolist(), strict=True):
                topic = self.topics.of(self.name, self._names.get(target), self._session)
                self._outbox.append(Publication(topic, frame))

    def _signal(self, recipient: str, signal: Signal) -> None:
        topic, payload = self.topics.of(self.name, recipient, SIGNAL), signal.pack()
        self._signals.add(FrameTally(1, 0, len(payload), 1))
        self._outbox.append(Publication(topic, payload, confirmed=True))
