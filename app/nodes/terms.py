"""Terms: what the AS and an MA must have in common, for the answer to be that of one scenario.

An MA states its terms when it joins. The AS admits it only if they are its own, and otherwise names
the difference.
"""

import math

from pydantic import BaseModel, ConfigDict

from m2msched.scenarios.node_files import AggregatorSetup, ServerSetup
from m2msched.solving.exchanges import BUILT_IN, ChosenExchange
from m2msched.text.formatting import frequency, some_names
from m2msched.text.problems import quoted

PROTOCOL = 3
"""The version of all that the nodes' programs say to each other. Release 0.2.0 speaks 2."""

_ROUNDING = 1e-12
"""One value in two units may differ by this share."""


class Terms(BaseModel):
    """What one node's file and options say of the whole network."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    protocol: int
    classes: list[tuple[str, dict[str, float]]]
    bandwidth: float | None
    """That of a subcarrier; None with fixed links."""
    exchange: str | None
    """One of ours by name, or a user's by name and hash. None from an MA: any of ours."""
    header: float = 0.0
    mtu: float | None = None


VERSION_ONLY = Terms(protocol=PROTOCOL, classes=[], bandwidth=None, exchange=None)
"""All that an MA says while it has heard of no server. One of any release can object to it."""


def terms_of(setup: ServerSetup | AggregatorSetup, exchange: ChosenExchange | None) -> Terms:
    """Read a node's terms off its setup."""
    table = setup.classes
    columns = {"size": table.size, "size_cv": table.cv, "b": table.b, "a": table.a}
    columns |= {"beta": table.beta} | ({} if table.every is None else {"every": table.every})
    classes = [
        (name, {key: float(own[i]) for key, own in columns.items() if not math.isnan(own[i])})
        for i, name in enumerate(table.names)
    ]
    identity = None if exchange is None else exchange.label
    if exchange is not None and (code := exchange.code) is not None:
        identity = f"{code['name']} (SHA-256 {code['sha256']})"
    return Terms(
        protocol=PROTOCOL,
        classes=classes,
        bandwidth=setup.bandwidth,
        exchange=identity,
        header=table.framing.header,
        mtu=table.framing.mtu,
    )


def objection(server: Terms, aggregator: Terms) -> str | None:
    """Why the AS cannot admit an MA, as a sentence about the MA."""
    if aggregator.protocol != server.protocol:
        return (
            f"it speaks version {aggregator.protocol} of the protocol, and the server "
            f"{server.protocol}. Install the same m2msched on both."
        )
    if difference := _class_difference(server, aggregator):
        return f"it has another class table: {difference}. Give both the same [[class]] sections."
    if not _same(aggregator.bandwidth, server.bandwidth):
        own, theirs = (
            "fixed links" if width is None else f"subcarriers of {frequency(width)}"
            for width in (aggregator.bandwidth, server.bandwidth)
        )
        return f"its file has {own}, and the server's {theirs}. Give both the same [spectrum]."
    if not (_same(aggregator.header, server.header) and _same(aggregator.mtu, server.mtu)):
        return (
            f"its file has {_framing(aggregator)}, and the server's {_framing(server)}. "
            "Give both the same `header` and `mtu` in [links]."
        )
    if aggregator.exchange is None and server.exchange in BUILT_IN:
        return None
    if aggregator.exchange != server.exchange:
        own = f"the exchange {aggregator.exchange}" if aggregator.exchange else "no --exchange"
        return f"it has {own}, and the server {server.exchange}. Give both the same --exchange."
    return None


def _class_difference(server: Terms, aggregator: Terms) -> str | None:
    names, theirs = ([name for name, _ in terms.classes] for terms in (aggregator, server))
    if names != theirs:
        return f"its classes are {some_names(names, 12)}, and the server's {some_names(theirs, 12)}"
    for (name, own), (_, other) in zip(aggregator.classes, server.classes, strict=True):
        # Only `every` may be missing, which the AS has no use for.
        for key in filter(other.__contains__, own):
            if not _same(own[key], other[key]):
                origin = " (a and b follow from a deadline)" if key in ("a", "b") else ""
                return (
                    f"{quoted(name)} has {key} = {own[key]:.13g}, "
                    f"and at the server {other[key]:.13g}{origin}"
                )
    return None


def _framing(terms: Terms) -> str:
    mtu = "no MTU" if terms.mtu is None else f"an MTU of {terms.mtu:g} B"
    return f"a header of {terms.header:g} B and {mtu}"


def _same(one: float | None, other: float | None) -> bool:
    return math.isclose(one or 0.0, other or 0.0, rel_tol=_ROUNDING)
