"""Compiling a node's kernels before it meets the others, to whom that would be silence."""

from m2msched.core.choices import PacketSizes
from m2msched.core.scenario import Classes
from m2msched.protocol.exchanges.alpha import AlphaExchange
from m2msched.protocol.exchanges.price import PriceExchange
from m2msched.protocol.methods import Methods
from m2msched.protocol.rehearsal import rehearse
from m2msched.protocol.site import Site
from m2msched.scenarios.generator import generate


def compile_kernels(like: Classes) -> None:
    """Play two rounds on a network of one MA, which between them use the kernels of all methods."""
    sizes: PacketSizes = "exponential" if (like.cv == 1).all() else "constant"
    tiny = generate(1, classes=2, spare=1, packet_sizes=sizes)
    for exchange, methods in (
        (AlphaExchange(), Methods(max_rounds=1)),
        (PriceExchange(), Methods(local="exact", allocation="priced", max_rounds=1)),
    ):
        rehearse(Site.of(tiny), exchange, methods, tiny.arrivals, tiny.links)
