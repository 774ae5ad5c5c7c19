"""The topics of one network. Each starts with its sender, so that a broker's ACL can bind it.

m2msched/NETWORK/SENDER/all/CHANNEL
m2msched/NETWORK/SENDER/to/RECIPIENT/CHANNEL

The channel is a session's id for that session's frames, and otherwise `signal`.
"""

import re
from typing import NamedTuple
from urllib.parse import unquote

SIGNAL = "signal"


def level(name: str) -> str:
    """A name as one level of a topic, and as a user in a broker's password file."""
    return re.sub("[%/+#:]", lambda found: f"%{ord(found[0]):02X}", name)


class Topics(NamedTuple):
    network: str

    def of(self, sender: str, recipient: str | None, channel: str) -> str:
        """With no `recipient`, that of a broadcast."""
        audience = "all" if recipient is None else f"to/{level(recipient)}"
        return f"{self._root}/{level(sender)}/{audience}/{channel}"

    def heard_by(self, name: str) -> list[str]:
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
