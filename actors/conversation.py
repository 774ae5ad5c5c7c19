"""Turn-taking: cue some nodes, put their frames on the air, and deal with MAs that fall silent."""

from collections.abc import Callable, Sequence
from operator import methodcaller
from typing import Any, NamedTuple, Protocol

import numpy as np

from m2msched.actors.collector import collector_paused
from m2msched.actors.crew import Crew
from m2msched.core.arrays import Floats, Ints
from m2msched.core.scenario import Scenario
from m2msched.protocol.air import Air
from m2msched.protocol.channel import Faults
from m2msched.protocol.codec import decode, encode, peek
from m2msched.protocol.lossy_air import LossyAir
from m2msched.protocol.messages import SERVER_ADDRESS, Hello, Message
from m2msched.protocol.node import reals
from m2msched.protocol.phases import Cue

_NOBODY = np.empty(0, np.int64)


class Steps(Protocol):
    """A record of the nodes' answers, from which a new coordinator can catch up."""

    def recall_or(self, step: Callable[[], Any]) -> Any:
        """The next answer on record; if there is none, take the step and record its answer."""


class NoSteps:
    def recall_or(self, step: Callable[[], Any]) -> Any:
        return step()


class Logged(NamedTuple):
    """All that one turn put on the air."""

    turn: int
    round: int
    """The round of stage 2, or 0 outside one."""
    time: float
    """On the emulated clock, at the turn's end."""
    frames: Sequence[bytes]


class Conversation:
    """The turns of one network, numbered from 1."""

    def __init__(
        self,
        scenario: Scenario,
        crew: Crew,
        faults: Faults,
        steps: Steps | None = None,
        log: Callable[[Logged], None] | None = None,
    ) -> None:
        self.scenario, self.crew = scenario, crew
        # Until it is assigned more, an MA talks on one subcarrier.
        self.air = (Air if faults.reliable else LossyAir)(faults, scenario.links.copy())
        self.round = 0
        self._turn, self._steps, self._log = 0, steps or NoSteps(), log

    def aggregators(self, cue: Cue, speakers: Ints | None = None) -> None:
        """Let these MAs speak, or all, at the same time."""
        air, turn = self.air, self._turn + 1
        speakers = air.listeners() if speakers is None else speakers[air.live[speakers]]
        if not len(speakers):
            return

        def step() -> tuple[list[bytes], list[int]]:
            groups = self.crew.by_host(speakers)
            cues = {host: methodcaller("speak", cue, turn, rows) for host, rows in groups.items()}
            answers = self.crew.ask(cues)
            frames = [frame for host in groups for frame in answers.get(host, ())]
            return frames, [k for h in groups if h not in answers for k in groups[h].tolist()]

        self._carry(*self._steps.recall_or(step))

    def server(self, cue: Cue, about: Ints = _NOBODY) -> Message | None:
        """Let the AS speak, and return the first thing that it said."""
        question = methodcaller("speak", cue, self._turn + 1, about)
        frames = self._steps.recall_or(lambda: self.crew.ask_server(question))
        self._carry(frames, [])
        return decode(frames[0]).message if frames else None

    def latency(self) -> Floats:
        """The end-to-end latencies as the AS sees them. Looking is not traffic."""
        question = methodcaller("latency")
        return np.array(self._steps.recall_or(lambda: self.crew.ask_server(question).tolist()))

    def drop(self, aggregators: Sequence[int]) -> None:
        """Give up on these MAs, and have the AS tell the others."""
        rows = np.array(sorted(aggregators), np.int64)
        self.air.live[rows] = False
        self.server(Cue.DROP, rows)

    @collector_paused()
    def _carry(self, frames: Sequence[bytes], unreachable: Sequence[int]) -> None:
        self._turn += 1
        carried = self.air.carry(self._turn, frames)
        if self._log is not None:
            self._log(Logged(self._turn, self.round, self.air.now, [*frames, *carried.upkeep]))
        silent = sorted({*unreachable, *carried.silent})
        # For an MA that never gets to say hello, the AS falls back on the scenario's figures.
        planned = [self._planned_hello(k) for k in silent] if self._turn == 1 else []
        headers = [*carried.headers, *map(peek, planned)]
        self.crew.deliver(self._turn, [*carried.frames, *planned], headers)
        if silent:
            self.drop(silent)

    def _planned_hello(self, k: int) -> bytes:
        hello = Hello(reals(self.scenario.arrivals[k]), float(self.scenario.links[k]))
        return encode(k, SERVER_ADDRESS, self._turn, hello)
