"""A connection to an MQTT 5 broker, which mends itself after an outage."""

import secrets
import socket
import ssl
import time
from collections.abc import Sequence
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, Self

from paho.mqtt.client import Client, MQTTMessage, MQTTMessageInfo, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from m2msched.core.errors import BrokerError
from m2msched.deploy.mqtt.login import PASSWORD_VARIABLE, Login

_CONNECT_SECONDS = 4.0
"""How long a first connection may take. A broker that is just starting gets as long to listen."""
_KEEPALIVE_SECONDS = 10
_GLANCE_SECONDS = 0.1
_BAD_LOGIN = "Bad user name or password", "Not authorized"


class Publication(NamedTuple):
    topic: str
    payload: bytes
    confirmed: bool = False
    """Whether the broker is to say that it took it (QoS 1), and so to show if it will not."""


class Connection:
    """Paho's thread keeps the connection alive while a node computes, and queues what comes."""

    def __init__(self, login: Login, subscriptions: Sequence[str], patience: float) -> None:
        """An outage that lasts for `patience` seconds is an error."""
        self.clock = 0.0
        """The seconds spent listening. An outage or our own work is not another node's silence."""
        self._login, self._subscriptions, self._patience = login, subscriptions, patience
        self._inbox = SimpleQueue[Publication | BrokerError]()
        self._online = self._was_online = False
        self._outage = 0.0
        self._last_confirmed: MQTTMessageInfo | None = None

        # A random id, or a second program under one name would throw out the first unnoticed.
        client = Client(CallbackAPIVersion.VERSION2, f"m2m{secrets.token_hex(8)}", protocol=MQTTv5)
        client.username_pw_set(login.username, login.password)  # type: ignore[arg-type]
        if login.tls is not None:
            client.tls_set_context(login.tls)
        client.connect_timeout = _CONNECT_SECONDS
        client.reconnect_delay_set(1, 1)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_subscribe, client.on_publish = self._on_subscribe, self._on_publish
        client.on_message = self._on_message
        self._client = client

    def __enter__(self) -> Self:
        self._connect()
        self._client.loop_start()
        try:
            while not self._was_online:
                self.receive(_GLANCE_SECONDS)
        except BaseException:
            self._close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    @property
    def online(self) -> bool:
        return self._online

    def publish(self, publication: Publication) -> None:
        """During an outage, only one that is to be confirmed is kept for later."""
        topic, payload, confirmed = publication
        receipt = self._client.publish(topic, payload, qos=int(confirmed))
        if confirmed:
            self._last_confirmed = receipt

    def receive(self, seconds: float) -> Publication | None:
        """The next publication, if one comes soon: within these seconds, or sooner."""
        seconds, start = min(max(seconds, 1e-3), _GLANCE_SECONDS), time.monotonic()
        try:
            news = self._inbox.get(timeout=seconds)
        except Empty:
            news = None
        if isinstance(news, BrokerError):
            raise news
        waited = min(time.monotonic() - start, seconds)  # This process may have been suspended.
        if self._online:
            self.clock, self._outage = self.clock + waited, 0.0
        else:
            self._outage += waited
        if not self._was_online and self._outage > _CONNECT_SECONDS:
            raise self._error("does not answer as an MQTT 5 broker. Check the address.")
        if self._was_online and self._outage > self._patience:
            raise self._error(
                f"has been away for {self._patience:g} s. Start it again, or raise --deadline."
            )
        return news

    def flush(self) -> None:
        """Give the broker a few seconds to take all that was to be confirmed."""
        if self._last_confirmed is not None and not self._last_confirmed.rc:
            self._last_confirmed.wait_for_publish(_CONNECT_SECONDS)

    def _connect(self) -> None:
        address, give_up = self._login.address, time.monotonic() + _CONNECT_SECONDS
        while True:
            try:
                self._client.connect(address.host, address.port, _KEEPALIVE_SECONDS)
                return
            except ssl.SSLCertVerificationError as error:
                raise self._error(
                    f"has a certificate that cannot be trusted ({error.verify_message.strip('.')})."
                    " Give its authority's as --ca-file, and a host name that it was made for."
                ) from error
            except (ssl.SSLError, ConnectionResetError) as error:
                raise self._hung_up() from error
            except OSError as error:
                if not isinstance(error, ConnectionRefusedError) or time.monotonic() > give_up:
                    raise self._error(
                        f"cannot be reached ({error.strerror or error}). "
                        "Check the address, and that it is running."
                    ) from error
            time.sleep(2 * _GLANCE_SECONDS)

    def _close(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()

    def _error(self, problem: str) -> BrokerError:
        return BrokerError(f"the broker at {self._login.address} {problem}")

    def _hung_up(self) -> BrokerError:
        if self._login.tls is None:
            return self._error("hung up. If that port is for TLS, give mqtts:// for mqtt://.")
        return self._error(
            "hung up. Check that the port is for TLS, and whether it asks for a client's "
            "certificate (--cert-file) from an authority that it knows."
        )

    def _on_connect(
        self, client: Client, _data: Any, _flags: Any, reason: ReasonCode, *_: Any
    ) -> None:
        if not reason.is_failure:
            # Each frame waits for the one before, so Nagle's algorithm would stall every turn.
            if isinstance(link := client.socket(), socket.socket):
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            fresh = SubscribeOptions(
                qos=1, noLocal=True, retainHandling=SubscribeOptions.RETAIN_DO_NOT_SEND
            )
            client.subscribe([(topic, fresh) for topic in self._subscriptions])
        elif str(reason) in _BAD_LOGIN:
            password = self._login.password
            having = "no password" if password is None else "that password"
            if password and password != password.strip():
                having += ", which starts or ends with a space"
            self._refused(
                f"the user {self._login.username!r} with {having}. "
                f"Check --username, and --password-file or {PASSWORD_VARIABLE}."
            )
        elif not self._was_online:
            self._refused(f"to connect ({reason}).")

    def _on_subscribe(
        self, _client: Client, _data: Any, _id: int, reasons: list[ReasonCode], *_: Any
    ) -> None:
        if any(reason.is_failure for reason in reasons):
            self._refused(f"to let {self._login.username!r} subscribe. Check its ACL.")
        else:
            self._online = self._was_online = True

    def _on_publish(
        self, _client: Client, _data: Any, _id: int, reason: ReasonCode, *_: Any
    ) -> None:
        if reason.is_failure:
            self._refused(
                f"to let the user {self._login.username!r} publish as this node ({reason}). "
                "Check --username, and the broker's ACL."
            )

    def _on_disconnect(self, *_: Any) -> None:
        self._online = False
        if not self._was_online:
            self._inbox.put(self._hung_up())

    def _on_message(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        self._inbox.put(Publication(message.topic, bytes(message.payload)))

    def _refused(self, what: str) -> None:
        self._inbox.put(self._error(f"refuses {what}"))
