"""A whole run within one node, off the air: nothing is lost, timed or counted."""

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.protocol.aggregator import Aggregators
from m2msched.protocol.direct import DirectAgreement
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.frames import Heard
from m2msched.protocol.methods import Methods
from m2msched.protocol.server import Server
from m2msched.protocol.site import Site
from m2msched.protocol.timers import Timers


def rehearse(
    site: Site, exchange: Exchange, methods: Methods, arrivals: Floats, links: Floats
) -> float:
    """The log V that a new network of MAs with this traffic and these links would reach."""
    agreement = DirectAgreement(site, exchange, methods)
    server = Server(agreement, Timers())
    aggregators = Aggregators(site.classes, exchange, 0, arrivals, links)
    rows, up = aggregators.addresses, aggregators.start(0.0)
    for stage in (agreement.stage_1(), agreement.stage_2()):
        down = server.start(stage, 0.0)
        while up or down:
            for sent in up:
                down += server.receive(Heard.at(0.0, sent.frames))
            up = []
            for sent in down:
                # One frame is a broadcast. Otherwise each MA has its own.
                which = np.zeros_like(rows) if len(sent.frames) == 1 else None
                up += aggregators.receive(Heard(sent.frames, which, rows, np.zeros(len(rows))))
            down = []
    return agreement.history[-1]
