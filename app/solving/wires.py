"""From `--wire` to what the emulation needs: the sizes of all that the `node` programs would say.

The topics and the signals are the programs' own, and are measured here. What the broker and TLS add
is as Mosquitto 2 and OpenSSL 3 have it, with the certificate that `credentials.sh` makes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from m2msched.actors.sessions import SessionScript, SessionStep
from m2msched.actors.wire import ETHERNET_MTU, Broker, Wire, publication_size
from m2msched.core.choices import WireName
from m2msched.core.errors import InputError
from m2msched.core.scenario import SERVER, Scenario
from m2msched.protocol.tree import Tree, relay_name

_TCP_OPENING = SessionStep("to broker", 8), SessionStep("from broker", 8)
"""A SYN and its answer have 8 bytes of options more than other segments."""
_TLS_OPENING = (
    SessionStep("to broker", 517),  # ClientHello.
    SessionStep("from broker", 1300),  # ServerHello, the certificate and its proof.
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
            broadcast_topic=len("m2msched/default//all/") + 16,
            addressed_topic=len("m2msched/default//to//") + 16,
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
    return np.fromiter(map(len, names), np.int32, len(names))


def session_script(broker: Broker, scenario: Scenario, shared: bool) -> SessionScript:
    """List what each node says and hears before the first frame, and after the last."""

    def secured(size: float) -> int:
        return int(broker.secured(np.array(size)))

    def signal(way: Any, payload: int, confirmed: bool = False) -> SessionStep:
        topic = len("m2msched/default//to//signal")
        size = secured(float(publication_size(np.array(topic + payload), confirmed)))
        receipt = secured(_PUBACK) if confirmed else 0
        return SessionStep(way, size, own_names=1, parent_names=1, receipt=receipt)

    filters = len("m2msched/default/+/all/+") + len("m2msched/default/+/to//+")
    connecting: Sequence[SessionStep] = [
        *_TCP_OPENING,
        *(_TLS_OPENING if broker.tls else ()),
        SessionStep("to broker", secured(_CONNECT + broker.tls * _PASSWORD), own_names=1),
        SessionStep("from broker", secured(_CONNACK)),
        SessionStep("to broker", secured(_SUBSCRIBE + filters), own_names=1),
        SessionStep("from broker", secured(_SUBACK)),
    ]
    names = int(broker.name_lengths.sum()) + len(broker.name_lengths) if shared else 0
    joining = [
        signal("to parent", 130 + 65 * len(scenario.classes), confirmed=True),
        signal("from parent", 65 + names),
    ]
    concluding = [
        signal("from parent", 30),
        signal("to parent", 100),
        signal("from parent", 20),
        signal("to parent", 20, confirmed=True),
        signal("from parent", 20, confirmed=True),
    ]
    closing = [SessionStep("to broker", secured(_DISCONNECT)), SessionStep("from broker", 0)]
    return SessionScript([*connecting, *joining], [*concluding, *closing])
