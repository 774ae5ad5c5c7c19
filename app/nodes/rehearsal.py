"""Compiling a node's kernels before it meets the others, to whom that would be silence."""

from m2msched.core.scenario import Classes, Scenario
from m2msched.protocol.aggregator import Aggregators
from m2msched.protocol.direct import DirectAgreement
from m2msched.protocol.exchanges.alpha import AlphaExchange
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.exchanges.price import PriceExchange
from m2msched.protocol.frames import Heard, Sent
from m2msched.protocol.methods import Methods
from m2msched.protocol.node import Node
from m2msched.protocol.server import Server
from m2msched.protocol.site import Site
from m2msched.protocol.timers import Timers
from m2msched.scenarios.generating import generate
from m2msched.scenarios.sizes import PacketSizes


def rehearse(like: Classes) -> None:
    """Play two rounds on a network of one MA, which between them use the kernels of all methods."""
    sizes: PacketSizes = "exponential" if (like.cv == 1).all() else "constant"
    tiny = generate(1, classes=2, spare=1, packet_sizes=sizes)
    _play(tiny, AlphaExchange(), Methods(max_rounds=1))
    _play(tiny, PriceExchange(), Methods(local="exact", allocation="priced", max_rounds=1))


def _play(tiny: Scenario, exchange: Exchange, methods: Methods) -> None:
    agreement = DirectAgreement(Site.of(tiny), exchange, methods)
    server = Server(agreement, Timers())
    aggregator = Aggregators(tiny.classes, exchange, 0, tiny.arrivals, tiny.links)
    up = aggregator.start(0.0)
    for stage in (agreement.stage_1, agreement.stage_2):
        down = server.start(stage(), 0.0) + _deliver(up, server)
        while down:
            down = _deliver(_deliver(down, aggregator), server)
        up = []


def _deliver(sent: list[Sent], node: Node) -> list[Sent]:
    return [reply for each in sent for reply in node.receive(Heard.at(0.0, each.frames))]
