"""The topics on which the nodes publish.

Each topic starts with its sender, so that a broker's ACL can bind it to that user:

    m2msched/NETWORK/SENDER/all/CHANNEL
    m2msched/NETWORK/SENDER/to/RECIPIENT/CHANNEL

The channel is a session's id for that session's frames, and otherwise `signal`.
"""

import re
import secrets
from typing import NamedTuple
from urllib.parse import unquote

from m2msched.protocol.codec import BadFrame

DEFAULT_NETWORK = "default"
SIGNAL = "signal"


def level(name: str) -> str:
    """A name as one level of a topic, and as a user in a broker's password file."""
    return re.sub("[%/+#:]", lambda found: f"%{ord(found[0]):02X}", name)


class Origin(NamedTuple):
    """What a topic says of its publication."""

    sender: str
    channel: str
    was_split: bool
    """Whether the broker has turned a dot in it into a slash."""


class Topics(NamedTuple):
    """Names the topics of one network."""

    network: str
    hides_dots: bool = False
    """Whether the broker takes a dot for a slash, as RabbitMQ does, so that a sender's dots must be
    escaped. Other brokers get them as they are, since that is how an ACL knows the user."""

    def of(self, sender: str, recipient: str | None, channel: str) -> str:
        """Name the topic to publish on. With no `recipient`, it is that of a broadcast."""
        audience = "all" if recipient is None else f"to/{level(recipient)}"
        own = _without_dots(sender) if self.hides_dots else level(sender)
        return f"{self._root}/{own}/{audience}/{channel}"

    def heard_by(self, name: str) -> list[str]:
        """List the filters to which this node subscribes."""
        return [f"{self._root}/+/all/+", f"{self._root}/+/to/{level(name)}/+"]

    def origin(self, topic: str) -> Origin:
        """Read a topic that was heard, or raise `BadFrame`."""
        is_whole = topic.startswith(f"{self._root}/")
        levels = topic[len(self._root) + 1 :].split("/")
        name = unquote(levels[0])
        # An ACL goes by the letter, so to it "m%611" is another user than "ma1".
        if len(levels) < 3 or levels[0] not in (level(name), _without_dots(name)):
            raise BadFrame("address")
        return Origin(name, channel=levels[-1], was_split=len(levels) > 4 or not is_whole)

    @property
    def _root(self) -> str:
        return f"m2msched/{level(self.network)}"


def _without_dots(name: str) -> str:
    return level(name).replace(".", "%2E")


def new_token() -> str:
    """Draw the name of an incarnation or a session."""
    return secrets.token_hex(8)
