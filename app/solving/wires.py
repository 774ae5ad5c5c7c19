"""From `--wire` to what the emulation needs: the sizes of all that the `node` programs would say.

The topics and the signals are the programs' own. What the broker and TLS add is as Mosquitto 2 and
OpenSSL 3 have it, with the certificate and the passwords that `credentials.sh` makes.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from m2msched.actors.sessions import SessionScript, SessionStep, Way
from m2msched.actors.wire import ETHERNET_MTU, Broker, Wire, publication_size
from m2msched.core.choices import WireName
from m2msched.core.errors import InputError
from m2msched.core.scenario import SERVER, Scenario
from m2msched.deploy.mqtt.topics import DEFAULT_NETWORK, SIGNAL, Topics, level, new_token
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.tree import Tree, relay_name

_TCP_OPENING = SessionStep("to broker", 8), SessionStep("from broker", 8)
"""A SYN and its answer have 8 bytes of options more than other segments."""
_TLS_OPENING = (
    SessionStep("to broker", 517),  # ClientHello.
    SessionStep("from broker", 850),  # ServerHello, the certificate and its proof.
    SessionStep("to broker", 80),  # Finished.
    SessionStep("from broker", 510),  # Two session tickets.
)
_CONNECT = 36
"""The bytes of a CONNECT with our client id, but for the user's name and the password."""
_PASSWORD = 50
_CONNACK = 11
_SUBSCRIBE = 11
"""The bytes of a SUBSCRIBE to two filters, but for the filters."""
_SUBACK = 7
_PUBACK = 4
_DISCONNECT = 2

_TOPICS = Topics(DEFAULT_NETWORK)
# The signals belong to a layer above this one. A test holds these sizes to theirs.
_SIGNALS = {"Beat": 38, "Offer": 23, "Ready": 57, "Confirm": 19, "Holding": 19, "Farewell": 20}
_JOIN = 103
_JOIN_BY_CLASS = 70
_WELCOME = 57


def wire_of(name: WireName, scenario: Scenario, tree: Tree, loss: float) -> Wire | None:
    """Describe the wire of this name for a network, or return None for ideal links.

    Raises:
        InputError: If the scenario's MTU leaves no room beside the wire's headers.
    """
    if name == "ideal":
        return None
    mtu = ETHERNET_MTU if scenario.framing.mtu is None else int(scenario.framing.mtu)
    if name == "udp":
        wire = Wire(mtu, broker=None)
    else:
        broker = Broker(
            tls=name == "mqtts",
            name_lengths=_name_lengths(scenario, tree),
            broadcast_topic=len(_TOPICS.of("", None, new_token())),
            addressed_topic=len(_TOPICS.of("", "", new_token())),
        )
        wire = Wire(mtu, broker, loss)
    if mtu <= wire.headers:
        raise InputError(
            f"--wire {name}: each packet has {wire.headers} B of headers, so the scenario's mtu of "
            f"{mtu} B leaves no room for a frame. Raise the mtu, or use another --wire."
        )
    return wire


def _name_lengths(scenario: Scenario, tree: Tree) -> NDArray[Any]:
    """Count the bytes of each node's name in a topic, by address and with the AS's last."""
    names = [*scenario.aggregators, *map(relay_name, range(tree.relays)), SERVER]
    together = "".join(names)
    if not together.isascii() or level(together) != together:
        return np.array([len(level(name).encode()) for name in names], np.int32)
    return np.fromiter(map(len, names), np.int32, len(names))


def signal_sizes(scenario: Scenario, exchange: Exchange) -> dict[str, int]:
    """Return the usual bytes of each signal of a session, by its name in `nodes/signals.py`."""
    join = _JOIN + sum(_JOIN_BY_CLASS + len(name.encode()) for name in scenario.classes.names)
    welcome = _WELCOME + len(exchange.name)
    if exchange.shared:
        welcome += sum(len(name.encode()) + 1 for name in scenario.aggregators)
    return _SIGNALS | {"Join": join, "Welcome": welcome}


def session_script(broker: Broker, scenario: Scenario, exchange: Exchange) -> SessionScript:
    """List what each node says and hears before the first frame, and after the last."""
    sizes = signal_sizes(scenario, exchange)

    def secured(size: float) -> int:
        return int(broker.secured(np.array(size)))

    def published(signal: str, recipient: str | None, confirmed: bool = False) -> int:
        content = len(_TOPICS.of("", recipient, SIGNAL)) + sizes[signal]
        return secured(float(publication_size(np.array(content), confirmed)))

    def signal(way: Way, name: str, confirmed: bool = False) -> SessionStep:
        size = published(name, recipient="", confirmed=confirmed)
        receipt = secured(_PUBACK) if confirmed else 0
        return SessionStep(way, size, own_names=1, parent_names=1, receipt=receipt)

    filters = sum(map(len, _TOPICS.heard_by("")))
    joining = [
        *_TCP_OPENING,
        *(_TLS_OPENING if broker.tls else ()),
        SessionStep("to broker", secured(_CONNECT + broker.tls * _PASSWORD), own_names=1),
        SessionStep("from broker", secured(_CONNACK)),
        SessionStep("to broker", secured(_SUBSCRIBE + filters), own_names=1),
        SessionStep("from broker", secured(_SUBACK)),
        SessionStep("from broker", published("Beat", recipient=None) + len(SERVER)),
        signal("to parent", "Join", confirmed=True),
        signal("from parent", "Welcome"),
    ]
    leaving = [
        signal("from parent", "Offer"),
        signal("to parent", "Ready"),
        signal("from parent", "Confirm"),
        signal("to parent", "Holding"),
        signal("from parent", "Farewell"),
        SessionStep("to broker", secured(_DISCONNECT)),
        SessionStep("from broker", 0),  # TCP's FIN.
    ]
    return SessionScript(joining, leaving)
