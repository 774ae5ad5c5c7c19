"""One TCP connection to a broker, from the login until either side ends it.

Paho speaks MQTT. This module adds the three things that Paho leaves out:

- It keeps to the limits in the broker's CONNACK: Receive Maximum, Maximum QoS and Maximum Packet
  Size. A publication waits in the `Mailbox` until they let it go, so that the order is kept.
- It offers a publication again if the broker refuses it for now, as with "Quota exceeded".
- It waits on the socket itself. Paho's loop uses select(), which fails in a program that has over
  1,024 files open.

A `Transport` is used by one thread alone, which shares only the `Mailbox` with the node.
"""

import selectors
import socket
import ssl
import time
from collections import deque
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, NamedTuple, cast

from paho.mqtt.client import MQTT_LOG_ERR, Client, DisconnectFlags, MQTTMessage, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from m2msched.deploy.mqtt import troubles
from m2msched.deploy.mqtt.login import Login
from m2msched.deploy.mqtt.troubles import Trouble

_HANDSHAKE_SECONDS = 30.0
"""For each step of opening a connection. TLS's longest step takes 10 s at 2 kbit/s."""
_GOODBYE_SECONDS = 5.0
_TICK_SECONDS = 0.25
"""How often to look at the timers, while nothing comes or goes."""
_FIRST_PAUSE_SECONDS = 0.25
_LONGEST_PAUSE_SECONDS = 8.0


class Publication(NamedTuple):
    """A message on a topic, to send or as it was heard."""

    topic: str
    payload: bytes
    confirmed: bool = False
    """Whether the broker is to say that it took it (QoS 1), and so to show if it will not."""


class BrokerLimits(NamedTuple):
    """What a broker says that it takes. The defaults are MQTT's, for one that does not say."""

    unconfirmed: int = 65_535
    """Receive Maximum: how many publications may await its confirmation at once."""
    qos: int = 2
    packet_size: int = 268_435_460

    @classmethod
    def of(cls, connack: Properties | None) -> "BrokerLimits":
        """Read them from a CONNACK's properties."""
        unstated = cls()
        return cls(
            unconfirmed=getattr(connack, "ReceiveMaximum", unstated.unconfirmed),
            qos=getattr(connack, "MaximumQoS", unstated.qos),
            packet_size=getattr(connack, "MaximumPacketSize", unstated.packet_size),
        )


def packet_size(publication: Publication, qos: int) -> int:
    """Count the bytes of a publication's PUBLISH packet."""
    packet_id = 2 if qos else 0
    # The topic follows two bytes for its length, and one byte says that there are no properties.
    body = 2 + len(publication.topic.encode()) + packet_id + 1 + len(publication.payload)
    length_field = -(-body.bit_length() // 7)
    return 1 + length_field + body


class Mailbox:
    """What a node and the thread that keeps its connection hand to each other."""

    def __init__(self) -> None:
        self.heard = SimpleQueue[Publication]()
        self.unsent = deque[Publication]()
        self.closing = False
        # A byte on this pair wakes the thread, which can wait only for sockets.
        self.bell, self._button = socket.socketpair()
        self._button.setblocking(False)

    def ring(self) -> None:
        """Have the thread look at `unsent` and `closing`."""
        with suppress(OSError):  # It has been rung enough already, or the thread has ended.
            self._button.send(b"!")

    def close(self) -> None:
        self.bell.close()
        self._button.close()


class Transport:
    """Logs in, subscribes, and then carries publications between a mailbox and the broker."""

    def __init__(
        self, login: Login, subscriptions: list[str], mailbox: Mailbox, keepalive: int
    ) -> None:
        """`keepalive` is the seconds of quiet after which to check that the broker is there."""
        self.is_open = False
        """Whether the TCP connection was made, and TLS's on it."""
        self.is_subscribed = False
        self.refusal: Trouble | None = None
        """Why the broker takes nothing for now, though the connection stands."""

        self._login = login
        self._subscriptions = subscriptions
        self._mailbox = mailbox
        self._keepalive = keepalive
        self._limits: BrokerLimits | None = None
        self._unconfirmed: dict[int, Publication] = {}
        self._refused: list[Publication] = []
        self._pause = _FIRST_PAUSE_SECONDS
        self._paused_until = 0.0
        self._ending: Trouble | None = None
        self._socket_error = ""
        self._client = self._new_client()

    @property
    def backlog(self) -> int:
        """Count the publications that are still to be written or confirmed, or about so many."""
        waiting = len(self._mailbox.unsent) + len(self._unconfirmed) + len(self._refused)
        return waiting + self._client.want_write()

    def run(self) -> Trouble | None:
        """Serve until the connection ends, and say why. None means that the node closed it."""
        address = self._login.address
        try:
            self._client.connect(address.host, address.port, self._keepalive)
        except OSError as error:
            return troubles.unreachable(self._login, error)
        self.is_open = True
        try:
            self._serve()
        finally:
            self.is_subscribed = False
            self._hang_up()
            self._mailbox.unsent.extendleft(reversed([*self._refused, *self._unconfirmed.values()]))
        return None if self._mailbox.closing else self._ending

    def _new_client(self) -> Client:
        login = self._login
        client = Client(CallbackAPIVersion.VERSION2, login.client_id, protocol=MQTTv5)
        client.username_pw_set(login.username, login.password)  # type: ignore[arg-type]
        if login.tls is not None:
            client.tls_set_context(login.tls)
        client.connect_timeout = _HANDSHAKE_SECONDS
        # Paho's limit cannot be changed once the broker has stated its own, so we count instead.
        client.max_inflight_messages = 0
        client.on_socket_open = self._on_socket_open
        # With this set, Paho writes only when told to. All of a step then shares TCP's segments.
        client.on_socket_register_write = lambda *_: None
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_publish = self._on_publish
        client.on_message = self._on_message
        client.on_disconnect = self._on_disconnect
        client.on_log = self._on_log
        return client

    def _serve(self) -> None:
        """Read, write and mind the timers, until the connection ends or is to be closed."""
        link = self._client.socket()
        if not isinstance(link, socket.socket):
            return
        with selectors.DefaultSelector() as selector:
            selector.register(self._mailbox.bell, selectors.EVENT_READ)
            selector.register(link, selectors.EVENT_READ)
            while self._ending is None and not self._mailbox.closing:
                writing = selectors.EVENT_WRITE if self._client.want_write() else 0
                selector.modify(link, selectors.EVENT_READ | writing)
                # TLS may hold bytes that it has read already, which the selector cannot see.
                buffered = isinstance(link, ssl.SSLSocket) and link.pending()
                for key, _ in selector.select(0 if buffered else _TICK_SECONDS):
                    if key.fileobj is self._mailbox.bell:
                        self._mailbox.bell.recv(4096)
                self._client.loop_read()
                self._client.loop_misc()
                self._publish_what_may_go()
                self._client.loop_write()

    def _publish_what_may_go(self) -> None:
        """Hand Paho the mailbox's publications, in order, until one has to wait."""
        if self._limits is None or not self.is_subscribed or time.monotonic() < self._paused_until:
            return
        unsent = self._mailbox.unsent
        while self._refused:
            unsent.appendleft(self._refused.pop())
        while unsent and self._ending is None:
            publication = unsent[0]
            qos = min(int(publication.confirmed), self._limits.qos)
            if qos and len(self._unconfirmed) >= self._limits.unconfirmed:
                return
            size = packet_size(publication, qos)
            if size > self._limits.packet_size:
                self._end(troubles.too_large(size, self._limits.packet_size))
                return
            receipt = self._client.publish(publication.topic, publication.payload, qos=qos)
            if qos:
                self._unconfirmed[receipt.mid] = publication
            unsent.popleft()

    def _hang_up(self) -> None:
        """Say goodbye, and let the broker close first.

        A socket that is closed while bytes still come is reset, and then what it has yet to send is
        lost. On a slow link that would be the node's last words.
        """
        link = self._client.socket()
        if not isinstance(link, socket.socket):
            return
        # Paho closes its socket as soon as it has written the goodbye, so we hold a copy.
        with link, suppress(OSError), socket.fromfd(link.fileno(), link.family, link.type) as copy:
            self._client.disconnect()
            self._client.loop_write()
            copy.shutdown(socket.SHUT_WR)
            give_up = time.monotonic() + _GOODBYE_SECONDS
            while self._limits is not None and (left := give_up - time.monotonic()) > 0:
                copy.settimeout(left)
                if not copy.recv(4096):
                    break

    def _end(self, trouble: Trouble) -> None:
        """End the connection. The first cause stands, as later ones follow from it."""
        self._ending = self._ending or trouble

    def _on_socket_open(self, _client: Client, _data: Any, link: Any) -> None:
        # Each frame waits for the one before, so Nagle's algorithm would stall every turn.
        cast(socket.socket, link).setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _on_connect(
        self, client: Client, _data: Any, _flags: Any, reason: ReasonCode, said: Properties | None
    ) -> None:
        if reason.is_failure:
            self._end(troubles.login_refused(self._login, reason, said))
            return
        self._limits = BrokerLimits.of(said)
        # The broker keeps nothing for us between connections, and TCP loses nothing within one.
        # So confirming what we hear would only cost bytes.
        fresh = SubscribeOptions(
            qos=0, noLocal=True, retainHandling=SubscribeOptions.RETAIN_DO_NOT_SEND
        )
        client.subscribe([(topic, fresh) for topic in self._subscriptions])

    def _on_subscribe(
        self, _client: Client, _data: Any, _id: int, reasons: list[ReasonCode], said: Any
    ) -> None:
        for reason in reasons:
            if reason.is_failure:
                self._end(troubles.subscription_refused(self._login, reason, said))
        self.is_subscribed = self._ending is None

    def _on_publish(
        self, _client: Client, _data: Any, packet_id: int, reason: ReasonCode, said: Properties
    ) -> None:
        publication = self._unconfirmed.pop(packet_id, None)
        if publication is None:
            return
        if not reason.is_failure:
            if not self._refused:
                self.refusal = None
                self._pause = _FIRST_PAUSE_SECONDS
            return
        self.refusal = troubles.publication_refused(self._login, reason, said)
        if self.refusal.final:
            self._end(self.refusal)
        if not self._refused:
            self._paused_until = time.monotonic() + self._pause
            self._pause = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)
        self._refused.append(publication)

    def _on_message(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        self._mailbox.heard.put(Publication(message.topic, bytes(message.payload)))

    def _on_disconnect(
        self, _client: Client, _data: Any, flags: DisconnectFlags, reason: ReasonCode, said: Any
    ) -> None:
        if flags.is_disconnect_packet_from_server:
            self._end(troubles.thrown_out(self._login, reason, said))
        elif self._limits is not None:
            self._end(troubles.connection_lost(self._login))
        elif str(reason) in ("Keep alive timeout", "Protocol error"):
            self._end(troubles.NO_MQTT)
        else:
            self._end(troubles.hung_up(self._login, self._socket_error))

    def _on_log(self, _client: Client, _data: Any, level: int, text: str) -> None:
        """Keep a socket's error, which Paho tells in no other way."""
        if level == MQTT_LOG_ERR:
            self._socket_error = text
