"""The options of the distributed protocol, which `run` and `track` share."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any, TypedDict

from m2msched.actors.methods import Methods
from m2msched.core.choices import Backend, Bidding, Exchange, Local, Update
from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.protocol.channel import Faults, Silence
from m2msched.text.notes import note
from m2msched.text.options import check_choice, number, seconds, whole_number
from m2msched.text.problems import quoted, suggestion

_SILENCE = re.compile(r"(?P<name>.+?)(?:@(?P<turn>\d{1,12})(?:\+(?P<length>[^@]+))?)?", re.DOTALL)
_WHERE_IT_RUNS = ("backend", "actors", "address", "timeout")


class RunOptions(TypedDict, total=False):
    """The keywords of `run`, named as its flags. Durations are seconds, or texts like "50 ms"."""

    exchange: Exchange
    update: Update
    local: Local
    allocation: Bidding
    max_rounds: int
    tolerance: float
    backend: Backend
    actors: int | None
    address: str | None
    timeout: float | str
    loss: float
    burst: float
    duplicate: float
    corrupt: float
    delay: float | str
    silence: Sequence[str]
    deadline: float | str | None
    seed: int


@dataclass(frozen=True)
class Settings(Methods):
    """Those options, checked, with their defaults filled in."""

    backend: Backend = "ray"
    actors: int | None = None
    address: str | None = None
    timeout: float = 60.0
    loss: float = 0.0
    burst: float = 1.0
    duplicate: float = 0.0
    corrupt: float = 0.0
    delay: float = 0.0
    silence: Sequence[str] = ()
    deadline: float | None = None
    seed: int = 0

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Settings":
        known = [field.name for field in fields(cls)]
        for name in options.keys() - known:
            raise TypeError(f"unknown option {name!r}. {suggestion(name, known)}")
        given = asdict(cls()) | dict(options)
        choices = {"exchange": Exchange, "update": Update, "local": Local, "allocation": Bidding}
        for name, literal in (choices | {"backend": Backend}).items():
            check_choice(name, given[name], literal)
        for name, least in (("max_rounds", 1), ("seed", 0), ("actors", 1)):
            if name != "actors" or given[name] is not None:
                given[name] = whole_number(name, given[name], least)
        for name in ("loss", "duplicate", "corrupt", "tolerance"):
            given[name] = number(name, given[name], 0, 1)
        given["burst"] = number("burst", given["burst"], 1, 1000)
        for name in ("delay", "timeout", "deadline"):
            if name != "deadline" or given[name] is not None:
                given[name] = seconds(name, given[name])
        given["timeout"] = number("timeout", given["timeout"], 0.1, 1e6)
        silence = given["silence"]
        given["silence"] = [silence] if isinstance(silence, str) else list(map(str, silence))
        if given["address"] is not None and given["backend"] == "local":
            raise InputError("--address names a Ray cluster. Leave out it or --backend local.")
        if given["exchange"] == "price":
            if given["update"] != "mixed":
                note(f"--exchange price always mixes, so --update {given['update']} is not used.")
            given |= {"update": "mixed", "local": "exact"}
        return cls(**given)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def deciding(self) -> dict[str, Any]:
        """The options that the frames depend on, which a resumed run must keep."""
        return {key: value for key, value in asdict(self).items() if key not in _WHERE_IT_RUNS}

    def faults(self, scenario: Scenario) -> Faults:
        silences = tuple(_silence(text, scenario.aggregators) for text in self.silence)
        chances = self.loss, self.burst, self.duplicate, self.corrupt
        return Faults(*chances, self.delay, silences, self.deadline, self.seed)


def _silence(text: str, aggregators: Sequence[str]) -> Silence:
    """NAME, NAME@TURN or NAME@TURN+DURATION."""
    parts = _SILENCE.fullmatch(text)
    name = parts["name"] if parts else text
    if parts is None or name not in aggregators:
        raise InputError(
            f"--silence: {quoted(name)} is not an aggregator. {suggestion(name, aggregators)} "
            "The form is NAME@TURN, or NAME@TURN+DURATION."
        )
    length = seconds("silence", parts["length"]) if parts["length"] else math.inf
    return Silence(aggregators.index(name), int(parts["turn"] or 0), length)
