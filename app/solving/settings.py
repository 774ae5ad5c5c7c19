"""The options of the distributed protocol, which `run` and `track` share."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, TypedDict

from m2msched.actors.actor import Emulation
from m2msched.actors.channel import Faults, Silence
from m2msched.core.choices import BackendName, Bidding, Local, Update
from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.methods import Methods
from m2msched.protocol.relay import stand_ins
from m2msched.protocol.server import Agreement, DirectAgreement, RelayedAgreement
from m2msched.protocol.server_state import ServerSpec
from m2msched.protocol.tree import Tree, relay_name
from m2msched.solving.exchanges import BUILT_IN, ChosenExchange, choose_exchange
from m2msched.text.notes import note
from m2msched.text.options import check_choice, number, seconds, whole_number
from m2msched.text.problems import quoted, suggestion

_SILENCE = re.compile(r"(?P<name>.+?)(?:@(?P<turn>\d{1,12})(?:\+(?P<length>[^@]+))?)?", re.DOTALL)
_WHERE_IT_RUNS = ("backend", "actors", "address", "timeout")


class RunOptions(TypedDict, total=False):
    """The keywords of `run`, named as its flags. Durations are seconds, or texts like "50 ms"."""

    exchange: str | Exchange | type[Exchange]
    update: Update
    local: Local
    allocation: Bidding
    max_rounds: int
    tolerance: float
    fan_in: int | None
    backend: BackendName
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

    exchange: ChosenExchange = field(default_factory=lambda: choose_exchange("alpha"))
    fan_in: int | None = None
    backend: BackendName = "ray"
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
    def of(cls, options: Mapping[str, Any], trusted: bool = True) -> "Settings":
        """An exchange that is not `trusted` comes from a file, and must be one of ours."""
        known = [field.name for field in fields(cls)]
        for name in options.keys() - known:
            raise TypeError(f"unknown option {name!r}. {suggestion(name, known)}")
        given = vars(cls()) | dict(options)
        if not trusted and options.get("exchange", "alpha") not in tuple(BUILT_IN):
            raise InputError(f"--exchange: give {options['exchange']} again; a file loads no code.")
        given["exchange"] = choose_exchange(given["exchange"])
        choices = {"update": Update, "local": Local, "allocation": Bidding}
        for name, literal in (choices | {"backend": BackendName}).items():
            check_choice(name, given[name], literal)
        for name, least in (("max_rounds", 1), ("seed", 0), ("actors", 1), ("fan_in", 2)):
            if name not in ("actors", "fan_in") or given[name] is not None:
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
        is_price = given["exchange"].label == "price" and given["exchange"].code is None
        if given["fan_in"] is not None and not is_price:
            raise InputError("--fan-in: relays add up quotes, so they need --exchange price.")
        if given["fan_in"] is not None and given["allocation"] == "exact":
            raise InputError(
                "--allocation exact needs each aggregator's figures, and with --fan-in the server "
                "hears only sums. Use --allocation priced."
            )
        if is_price:
            if given["update"] != "mixed":
                note(f"--exchange price always mixes, so --update {given['update']} is not used.")
            given |= {"update": "mixed", "local": "exact"}
        return cls(**given)

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"exchange": self.exchange.label}

    def deciding(self) -> dict[str, Any]:
        """The options that the frames depend on, which a resumed run must keep."""
        deciding = {
            key: value for key, value in self.to_dict().items() if key not in _WHERE_IT_RUNS
        }
        code = self.exchange.code
        return deciding if code is None else deciding | {"code": [code["name"], code["sha256"]]}

    def tree(self, scenario: Scenario) -> Tree:
        return Tree(len(scenario.aggregators), self.fan_in)

    def emulation(self, scenario: Scenario, logs: bool = False) -> Emulation:
        return Emulation(self.tree(scenario), scenario.server_rate, self.faults(scenario), logs)

    @property
    def methods(self) -> Methods:
        return Methods(**{own.name: getattr(self, own.name) for own in fields(Methods)})

    def agreement(self, scenario: Scenario) -> Agreement:
        """The AS's. The scenario's figures stand in for a child that never speaks."""
        site, children = ServerSpec.of(scenario), self.tree(scenario).children_of_server()
        stand_in = stand_ins(scenario.classes, children, scenario.arrivals, scenario.links)
        if children.tier:
            return RelayedAgreement(site, children, self.methods, stand_in)
        return DirectAgreement(site, self.exchange.exchange, self.methods, stand_in)

    def faults(self, scenario: Scenario) -> Faults:
        relays = map(relay_name, range(self.tree(scenario).relays))
        nodes = [*scenario.aggregators, *relays] if self.silence else []
        silences = tuple(_silence(text, nodes) for text in self.silence)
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
