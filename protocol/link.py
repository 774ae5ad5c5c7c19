"""One node's end of its links: it acknowledges, repeats what is missing and ignores what is stale.

A frame is numbered by its turn, since a sender has at most one for each peer in a turn.
"""

from collections.abc import Iterable

from m2msched.protocol.codec import Header, encode
from m2msched.protocol.messages import SERVER_ADDRESS, Ack, Repeat


class Endpoint:
    def __init__(self, address: int) -> None:
        self._address = address
        self._heard: dict[int, int] = {}
        self._unanswered: dict[int, int] = {}

    def expect(self, peers: Iterable[int], turn: int) -> None:
        """Note that a frame has gone out to these peers."""
        self._unanswered.update(dict.fromkeys(peers, turn))

    def missing(self, peers: Iterable[int]) -> list[int]:
        """Those of these peers that have not acknowledged their frame."""
        return [peer for peer in peers if peer in self._unanswered]

    def give_up(self, peers: Iterable[int]) -> None:
        for peer in peers:
            del self._unanswered[peer]

    def repeat(self, frame: bytes, header: Header, missing: list[int]) -> bytes:
        """The frame again, naming those that should answer, so that the others keep quiet."""
        aggregators = tuple(peer for peer in missing if peer != SERVER_ADDRESS)
        message = Repeat(frame, aggregators, SERVER_ADDRESS in missing)
        return encode(self._address, header.recipient, header.turn, message)

    def receive(self, header: Header) -> tuple[bool, bytes | None]:
        """Whether a frame is news, and the answer to it."""
        if header.message is Ack:
            is_news = self._unanswered.get(header.sender) == header.turn
            if is_news:
                del self._unanswered[header.sender]
            return is_news, None
        last = self._heard.get(header.sender, -1)
        self._heard[header.sender] = max(last, header.turn)
        # A copy of the latest frame may mean that its acknowledgement was lost. Older ones do not.
        ack = encode(self._address, header.sender, header.turn, Ack())
        return header.turn > last, ack if header.turn >= last else None
