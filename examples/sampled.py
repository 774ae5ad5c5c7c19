"""Block Frank–Wolfe, in which only a random sample of the aggregators speaks in each round.

    m2msched run smart-metering --exchange examples/sampled.py:exchange --tolerance 1e-3

The server announces prices, a step and a seed. The seed picks the sample. Each aggregator in it
moves its schedule by that step towards the cheapest order, and says how its latencies changed. The
others send nothing. Changes add up, so this also works through relays, with --fan-in.
"""

import numpy as np
from numpy.typing import NDArray

from m2msched import AggregatorSide, Exchange, Message, ServerSide, Share


class Step(Message):
    price: NDArray[np.float64]
    step: float
    seed: int


class Change(Message):
    latency: NDArray[np.float64]


def moved(mix, order, step):
    """Return a schedule that has given a share `step` of its time to an order."""
    shares = {entry.order: (1 - step) * entry.share for entry in mix}
    shares[order] = shares.get(order, 0.0) + step
    return tuple(Share(order, share) for order, share in shares.items())


class Aggregators(AggregatorSide):
    def __init__(self, view, last):
        self.view = view
        self.schedules = last.schedules if last else [view.start_mix()] * view.rows

    def hear(self, message):
        self.order = self.view.best_order(message.price)
        self.step = message.step

    def answer(self, rows):
        before = np.vstack([self.view.mix_latency(self.schedules[row], [row]) for row in rows])
        for row in rows:
            self.schedules[row] = moved(self.schedules[row], self.order, self.step)
        return self.step * (self.view.latency(self.order, rows) - before)

    def mixes(self, rows):
        return [self.schedules[row] for row in rows]


class Server(ServerSide):
    def __init__(self, exchange, view, last):
        self.exchange = exchange
        self.view = view
        self.own = last.own if last else view.own_start_mix()
        self.schedules = last.schedules if last else [view.start_mix()] * view.aggregators
        self.lost = np.zeros(view.aggregators, bool)
        self.at_aggregators = None
        self.round = 0

    def wants_survey(self):
        return self.at_aggregators is None

    def enter_survey(self, total):
        self.at_aggregators = total

    def question(self):
        step = 2 / (self.exchange.share * self.round + 2)
        self.round += 1
        self.asked = Step(self.view.price(self.latency()), step, seed=self.round)
        return self.asked

    def enter(self, aggregators, answers):
        self.at_aggregators = self.at_aggregators + answers.sum(axis=0)
        if self.view.relayed:  # A sum names nobody, but the seed tells who has moved.
            sample = self.exchange.whom_to_ask(self.asked, np.arange(self.view.aggregators))
            aggregators = np.flatnonzero(sample & ~self.lost)
        order = self.view.best_order(self.asked.price)
        for address in aggregators:
            self.schedules[address] = moved(self.schedules[address], order, self.asked.step)

    def decide(self):
        self.own = self.view.best_mix(self.at_aggregators)
        return []

    def freeze(self, aggregators):
        self.lost[aggregators] = True

    def latency(self):
        return self.view.latency(self.own) + self.at_aggregators

    def own_mix(self):
        return self.own

    def mixes(self, aggregators):
        return [self.schedules[address] for address in aggregators]


class Sampled(Exchange):
    name = "sampled"
    announcements = (Step,)
    answer = Change
    answers_add_up = True

    def __init__(self, share=0.2):
        self.share = share

    def whom_to_ask(self, question, aggregators):
        # Each address has a draw of its own, so any node can tell who is in the sample.
        draws = np.random.default_rng(question.seed).random(aggregators.max() + 1)
        return draws[aggregators] < self.share

    def server(self, view, last):
        return Server(self, view, last)

    def aggregators(self, view, last):
        return Aggregators(view, last)


exchange = Sampled()
