"""A node's connection to an MQTT 5 broker, which mends itself after an outage.

A thread makes one `Transport` after another, so the connection stays alive while the node computes.
Whenever one ends there is a `Trouble`. A final one, such as a wrong password, is an error at once.
After any other the thread tries again, for as long as the node's patience lasts.

That patience is for the whole of an outage, from the very first try. A connection that ends again
at once does not end the outage, or a broker that keeps throwing us out would hold us for ever.
"""

import random
import threading
import time
from collections.abc import Callable, Sequence
from queue import Empty
from typing import Self

from m2msched.core.errors import BrokerError
from m2msched.deploy.mqtt import troubles
from m2msched.deploy.mqtt.login import Login
from m2msched.deploy.mqtt.transport import Mailbox, Transport
from m2msched.deploy.mqtt.transport import Publication as Publication
from m2msched.deploy.mqtt.troubles import Trouble

_GLANCE_SECONDS = 0.1
"""The longest that `receive` waits, so that its caller soon learns of an outage."""
_POLL_SECONDS = 0.01
_STEADY_SECONDS = 10.0
"""A connection that has stood for this long has ended the outage before it."""
_STALL_SECONDS = 10.0
"""A node that is leaving waits this long for the broker to take one more publication."""
_FIRST_RETRY_SECONDS = 0.1
_LONGEST_RETRY_SECONDS = 5.0


class Connection:
    """Publishes and receives for one node. Entering it waits until the node has subscribed."""

    def __init__(
        self,
        login: Login,
        subscriptions: Sequence[str],
        patience: float,
        on_trouble: Callable[[str], object] = lambda _: None,
    ) -> None:
        """Prepare the connection.

        Args:
            login: Where the broker is, and who we are.
            subscriptions: The filters of the topics to hear.
            patience: An outage that lasts for this many seconds is an error.
            on_trouble: Is told each kind of trouble once, while we still try.
        """
        self.clock = 0.0
        """The seconds spent listening. An outage or our own work is not another node's silence."""
        self.reconnections = 0
        """How often it has subscribed anew. Publications may have been lost each time."""

        self._login = login
        self._subscriptions = list(subscriptions)
        self._patience = patience
        self._on_trouble = on_trouble
        self._told: set[Trouble] = set()
        self._outage = 0.0
        self._steady = 0.0
        self._subscribed: Transport | None = None

        self._mailbox = Mailbox()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._keep_connected, daemon=True)
        # The thread writes these three, and the node only reads them.
        self._transport = self._new_transport()
        self._last_ending: Trouble | None = None
        self._crash: BaseException | None = None

    def __enter__(self) -> Self:
        self._thread.start()
        try:
            while self._subscribed is None:
                time.sleep(_POLL_SECONDS)
                self._account_for(_POLL_SECONDS)
        except BaseException:
            self._close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    @property
    def online(self) -> bool:
        """Whether the broker is there, and takes what we publish."""
        transport = self._transport
        return transport.is_subscribed and transport.refusal is None

    def publish(self, publication: Publication) -> None:
        """Send a publication as soon as the broker takes it. This does not wait."""
        self._mailbox.unsent.append(publication)
        self._mailbox.ring()

    def receive(self, seconds: float) -> Publication | None:
        """Give the next publication, if one comes within these seconds. It may give up sooner.

        Raises:
            BrokerError: The broker refuses us for good, or the outage has outlasted our patience.
        """
        seconds = min(max(seconds, 1e-3), _GLANCE_SECONDS)
        start = time.monotonic()
        try:
            heard = self._mailbox.heard.get(timeout=seconds)
        except Empty:
            heard = None
        # Any more than we asked for is time in which this process was suspended.
        self._account_for(min(time.monotonic() - start, seconds))
        return heard

    def flush(self) -> None:
        """Wait until the broker has all that was published, or takes no more of it."""
        transport = self._transport
        least = transport.backlog
        stalled = 0.0
        while least and transport.is_subscribed and stalled < min(_STALL_SECONDS, self._patience):
            time.sleep(_POLL_SECONDS)
            backlog = transport.backlog
            stalled = 0.0 if backlog < least else stalled + _POLL_SECONDS
            least = min(least, backlog)

    def _account_for(self, waited: float) -> None:
        """Add some seconds of waiting to the clock or to the outage, and see if we must give up."""
        if self._crash is not None:
            raise self._crash
        if self._last_ending is not None and self._last_ending.final:
            raise BrokerError(self._in_words(self._last_ending))

        transport = self._transport
        if transport.is_subscribed and transport is not self._subscribed:
            self.reconnections += self._subscribed is not None
            self._subscribed = transport
            self._steady = 0.0
        if self.online:
            self.clock += waited
            self._steady += waited
            if self._steady >= min(_STEADY_SECONDS, self._patience):
                self._outage = 0.0
            return

        self._steady = 0.0
        self._outage += waited
        known = transport.refusal or self._last_ending
        if self._outage > self._patience:
            raise BrokerError(self._giving_up(known or self._silence(transport)))
        if known is not None and not known.final and known not in self._told:
            self._told.add(known)
            self._on_trouble(f"{self._in_words(known)} Trying for up to {self._patience:g} s.")

    @staticmethod
    def _silence(transport: Transport) -> Trouble:
        """Name the trouble of a first try that has neither failed nor succeeded."""
        return troubles.NO_MQTT if transport.is_open else troubles.NO_ANSWER

    def _in_words(self, trouble: Trouble) -> str:
        return f"the broker at {self._login.address} {trouble.cause}. {trouble.advice}"

    def _giving_up(self, trouble: Trouble) -> str:
        lasted = f"{self._patience:g} s"
        if self._subscribed is None:
            return f"{self._in_words(trouble)} It was tried for {lasted} (--deadline)."
        return (
            f"the broker at {self._login.address} has been away for {lasted} (--deadline). "
            f"It {trouble.cause}. {trouble.advice}"
        )

    def _new_transport(self) -> Transport:
        # A ping waits behind our frames, and the link counts as dead after two such times. So a
        # frame may take the whole deadline to leave. Under 30 s, pings would load a slow link.
        keepalive = int(min(max(self._patience / 2, 30), 1200))
        return Transport(self._login, self._subscriptions, self._mailbox, keepalive)

    def _keep_connected(self) -> None:
        """Be the thread: connect again and again, until the node closes or the trouble is final."""
        # Others count the time until we are back as our silence, so it stays short of theirs.
        longest_pause = min(_LONGEST_RETRY_SECONDS, self._patience / 10)
        pause = _FIRST_RETRY_SECONDS
        try:
            while True:
                start = time.monotonic()
                self._last_ending = self._transport.run()
                if self._last_ending is None or self._last_ending.final:
                    return
                if time.monotonic() - start >= _STEADY_SECONDS:
                    pause = _FIRST_RETRY_SECONDS
                # Gateways that lost a broker together should not all come back at one moment.
                if self._closed.wait(pause * random.uniform(0.5, 1)):
                    return
                pause = min(2 * pause, longest_pause)
                self._transport = self._new_transport()
        except Exception as error:
            self._crash = error
        finally:
            self._mailbox.close()

    def _close(self) -> None:
        self._mailbox.closing = True
        self._mailbox.ring()
        self._closed.set()
        # A thread that is still opening a connection cannot be woken. It ends by itself later.
        if self._transport.is_open:
            self._thread.join()
