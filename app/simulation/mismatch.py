"""How a trace differs from the traffic that its scenario describes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from m2msched.core.arrays import Flags, Floats
from m2msched.core.scenario import SERVER, Scenario
from m2msched.core.simulator.state import Arrivals
from m2msched.simulation.results import PolicyOutcome
from m2msched.text.formatting import amount, byte_count, duration, listed
from m2msched.text.problems import quoted
from m2msched.traces.dispersion import FEWEST_PACKETS, dispersion

_RATIO, _DEVIATIONS = 1.25, 4
"""A figure differs if it is off by this ratio, and by more than chance would explain."""
_FEWEST = 30
_MOST_CLAUSES = 4
_TIMINGS = {"bursty": "in bursts", "regular": "at regular times"}


def _differs(seen: Floats, expected: Floats, variance: Floats) -> Flags:
    apart = np.maximum(seen, expected) > _RATIO * np.minimum(seen, expected)
    return np.asarray(apart & ((seen - expected) ** 2 > _DEVIATIONS**2 * variance))


@dataclass(frozen=True, eq=False)
class Mismatch:
    """Rows of nodes are the MAs, and last the server."""

    scenario: Scenario
    link_rates: Floats
    trace: Arrivals

    @cached_property
    def seconds(self) -> float:
        """From the first packet to the last, and one mean gap more: n instants fill n gaps."""
        gaps = np.count_nonzero(np.diff(self.trace.time))
        return float((self.trace.time[-1] - self.trace.time[0]) * (gaps + 1) / max(gaps, 1))

    @cached_property
    def _bytes(self) -> Floats:
        sent = np.bincount(self.trace.entry, self.trace.size, len(self.link_rates) + 1)
        return np.append(sent[:-1], sent.sum())

    @cached_property
    def _arrivals(self) -> Floats:
        return np.vstack([self.scenario.arrivals, self.scenario.totals])

    @cached_property
    def _rates(self) -> Floats:
        return np.append(self.link_rates, self.scenario.server_rate)

    @cached_property
    def busiest(self) -> int:
        """The node that the trace loads most."""
        return int((self._bytes / self._rates).argmax())

    def name(self, node: int) -> str:
        return (*self.scenario.aggregators, SERVER)[node]

    def _place(self, node: int) -> str:
        return "the server" if node == len(self.link_rates) else quoted(self.name(node))

    def load(self, node: int) -> float | None:
        """The trace's. None if all its packets come at one instant."""
        return float(self._bytes[node] / self._rates[node] / self.seconds) if self.seconds else None

    def scenario_load(self, node: int) -> float:
        return float(self.scenario.classes.offered(self._arrivals[node]) / self._rates[node])

    def _loads(self) -> Iterator[str]:
        classes = self.scenario.classes
        expected = classes.offered(self._arrivals) * self.seconds
        squares = np.bincount(self.trace.entry, self.trace.size**2, len(expected))
        squares[-1] = squares.sum()
        variance = np.maximum(self._arrivals @ (2 * classes.half_square) * self.seconds, squares)
        if (odd := _differs(self._bytes, expected, variance)).any():
            node = int(np.where(odd, abs(self._bytes - expected) / self._rates, -1).argmax())
            yield (
                f"it offers a load of {self.load(node):.3g} at {self._place(node)}, where the "
                f"scenario says {self.scenario_load(node):.3g}"
            )

    def _classes(self) -> Iterator[str]:
        classes, trace = self.scenario.classes, self.trace
        counts = np.bincount(trace.kind, minlength=len(classes)).astype(float)
        expected = self.scenario.totals * self.seconds
        rates = _differs(counts, expected, np.maximum(counts, expected)) & (self.seconds > 0)
        size = np.bincount(trace.kind, trace.size, len(classes)) / np.maximum(counts, 1)
        sizes = _differs(size, classes.size, (classes.size * classes.cv) ** 2 / counts.clip(1))
        for i in np.flatnonzero(counts).tolist():
            name = quoted(classes.names[i])
            if rates[i]:
                seen, stated = amount(counts[i] / self.seconds), amount(self.scenario.totals[i])
                yield f"{name} sends {seen} packets a second, not {stated}"
            if sizes[i] and counts[i] >= _FEWEST:
                seen, stated = byte_count(size[i]), byte_count(classes.size[i])
                yield f"the packets of {name} have {seen} on average, not {stated}"

    def _timings(self) -> Iterator[str]:
        classes, trace = self.scenario.classes, self.trace
        for i in np.flatnonzero(~classes.timed).tolist():
            times = trace.time[trace.kind == i] - trace.time[0]
            if not self.seconds:
                kind = "bursty" if len(times) >= FEWEST_PACKETS else "unknown"
            else:
                kind = dispersion(times, self.seconds).kind
            if kind in _TIMINGS:
                yield f"{quoted(classes.names[i])} comes {_TIMINGS[kind]}, not at random"

    def notes(self, outcome: PolicyOutcome) -> Iterator[str]:
        """`outcome` is that of any policy on the trace."""
        for name, row in outcome.classes.items():
            if not row.packets:
                yield (
                    f"The trace has no packet of class {quoted(name)}, so it gets no verdict and "
                    "the utility leaves it out."
                )
        amounts = [*(self._loads() if self.seconds else ()), *self._classes()]
        if clauses := [*amounts, *self._timings()]:
            more = len(clauses) - _MOST_CLAUSES
            yield (
                f"The trace is not the scenario's traffic: {'; '.join(clauses[:_MOST_CLAUSES])}"
                f"{f'; and {more} more' * (more > 0)}. The model's figures, the subcarriers and "
                "the optimal schedule are for the scenario's."
                + " `init --from` writes a scenario with the trace's rates and sizes."
                * bool(amounts)
            )
        if len(self.trace.time) >= _FEWEST and (self.load(self.busiest) or 0) > 1:
            yield (
                f"The trace overloads {self._place(self.busiest)}: the backlog grows for as "
                "long as it lasts, so a longer recording would fare worse than this one."
            )
        apart = [
            f"{quoted(name)} takes {duration(row.mean)} against {duration(row.model_mean)}"
            for name, row in outcome.classes.items()
            if row.packets >= _FEWEST and row.mean and row.model_mean
            if not 0.5 < row.mean / row.model_mean < 2
        ]
        if apart:
            yield f"Under {outcome.policy} the replay is far from the model: {listed(apart)}."
