"""The protocol's options as they were given for one run: checked, and turned into its parts.

`options.py` declares them. `Settings` checks each value against its declaration and the options
against one another, and builds what they describe: the tree, the faults and the AS's agreement.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields, replace
from typing import TYPE_CHECKING, Any, Literal, get_origin

from m2msched.actors.actor import Emulation
from m2msched.actors.channel import Faults, Silence
from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.protocol.exchanges.shares import ShareExchange
from m2msched.protocol.methods import Methods
from m2msched.protocol.relay import stand_ins
from m2msched.protocol.server import Agreement, DirectAgreement, RelayedAgreement
from m2msched.protocol.server_state import ServerSpec
from m2msched.protocol.start import MOST_CLASSES_FOR_UNIFORM
from m2msched.protocol.tree import Tree, relay_name
from m2msched.solving.exchanges import BUILT_IN, ChosenExchange, choose_exchange
from m2msched.solving.options import OPTIONS, WHERE_IT_RUNS, Duration, value_type
from m2msched.solving.wires import wire_of
from m2msched.text.notes import note
from m2msched.text.options import check_choice, number, seconds, whole_number
from m2msched.text.problems import quoted, suggestion

_OVER_TCP = "mqtt", "mqtts"
_MOST_LOSS_OVER_TCP = 0.4
"""TCP doubles its wait with each loss in a row, so from 0.5 on its mean wait has no bound."""
_SILENCE = re.compile(r"(?P<name>.+?)(?:@(?P<turn>\d{1,12})(?:\+(?P<length>[^@]+))?)?", re.DOTALL)


class Settings:
    """Has an attribute for each of the `RunOptions`, with its checked value or else its default.

    Durations are in seconds, and `exchange` has been loaded.

    Raises:
        TypeError: For a name that is not an option's.
        InputError: For a bad value, or for options that do not go together.
    """

    exchange: ChosenExchange

    if TYPE_CHECKING:

        def __getattr__(self, option: str) -> Any: ...

    def __init__(self, /, **given: Any) -> None:
        for name in given.keys() - OPTIONS.keys():
            raise TypeError(f"unknown option {name!r}. {suggestion(name, list(OPTIONS))}")
        values = {
            name: _checked(name, given.get(name, option.default))
            for name, option in OPTIONS.items()
        }
        values["exchange"] = choose_exchange(values["exchange"])
        vars(self).update(_reconciled(values))
        self._silences_among: Sequence[str] | None = None
        self._silences: tuple[Silence, ...] = ()

    @classmethod
    def of(cls, options: Mapping[str, Any], trusted: bool = True) -> "Settings":
        """Check a mapping of options. One that is not `trusted`, as from a file, loads no code."""
        if not trusted and "exchange" in options and options["exchange"] not in tuple(BUILT_IN):
            raise InputError(f"--exchange: give {options['exchange']} again; a file loads no code.")
        return cls(**options)

    def to_dict(self) -> dict[str, Any]:
        """Return all the options as a result records them, the AS's methods first."""
        values = {name: getattr(self, name) for name in OPTIONS}
        return asdict(self.methods) | values | {"exchange": self.exchange.label}

    def deciding(self) -> dict[str, Any]:
        """Return the options that the frames depend on, which a resumed run must keep.

        With a user's exchange, `code` identifies its class and its file's content, and `settings`
        the instance.
        """
        deciding = {
            name: value
            for name, value in self.to_dict().items()
            if OPTIONS[name].group != WHERE_IT_RUNS
        }
        code = self.exchange.code
        if code is not None:
            deciding["code"] = [code["name"], code["sha256"]]
            deciding["settings"] = self.exchange.settings
        return deciding

    @property
    def methods(self) -> Methods:
        """The options that the AS acts on."""
        return Methods(**self._options_for(Methods))

    def tree(self, scenario: Scenario) -> Tree:
        """Return who talks to whom: the MAs to the AS, or with `fan_in` through relays."""
        return Tree(len(scenario.aggregators), self.fan_in)

    def faults(self, scenario: Scenario) -> Faults:
        """Return what is wrong with the network.

        Raises:
            InputError: If `silence` names no node of this scenario.
        """
        # Finding the names can mean a search of a million, so it is done once.
        if self.silence and self._silences_among is not scenario.aggregators:
            relays = map(relay_name, range(self.tree(scenario).relays))
            nodes = [*scenario.aggregators, *relays]
            self._silences = tuple(_silence(text, nodes) for text in self.silence)
            self._silences_among = scenario.aggregators
        faults = Faults(silences=self._silences, **self._options_for(Faults))
        # TCP makes good its own losses, so the protocol sees none.
        return replace(faults, loss=0.0) if self.wire in _OVER_TCP else faults

    def emulation(
        self, scenario: Scenario, logs: bool = False, observed: bool = False
    ) -> Emulation:
        """Return the emulated network.

        Args:
            scenario: The network.
            logs: Whether the actors report the frames that they send.
            observed: Whether they report the nodes' schedules after each round.

        Raises:
            InputError: If the scenario has too many classes for `start`, or no room for `wire`.
        """
        classes = len(scenario.classes)
        if self.start == "uniform" and classes > MOST_CLASSES_FOR_UNIFORM:
            raise InputError(
                f"--start uniform takes at most {MOST_CLASSES_FOR_UNIFORM} classes, and this "
                f"scenario has {classes}. Use --start listed."
            )
        return Emulation(
            tree=self.tree(scenario),
            server_rate=scenario.server_rate,
            faults=self.faults(scenario),
            logs=logs,
            observed=observed,
            start=self.start,
            wire=wire_of(self.wire, scenario, self.tree(scenario), self.loss),
        )

    def agreement(self, scenario: Scenario) -> Agreement:
        """Return the AS's side of the protocol, not yet played.

        The scenario's figures stand in for a child that never speaks.
        """
        spec = ServerSpec.of(scenario)
        children = self.tree(scenario).children_of_server()
        stand_in = stand_ins(
            scenario.classes, children, scenario.arrivals, scenario.links, scenario.link_delays
        )
        if children.tier > 0:
            return RelayedAgreement(spec, children, self.exchange.exchange, self.methods, stand_in)
        return DirectAgreement(spec, self.exchange.exchange, self.methods, stand_in)

    def _options_for(self, part: type[Methods | Faults]) -> dict[str, Any]:
        """Return the options that have the names of this dataclass's fields."""
        names = [field.name for field in fields(part)]
        return {name: getattr(self, name) for name in names if name in OPTIONS}


def _checked(name: str, value: Any) -> Any:
    """Check one value against its option's type and limits, and return it in its plain form."""
    option = OPTIONS[name]
    kind = value_type(name)
    if value is None and option.default is None:
        return None
    if get_origin(kind) is Literal:
        check_choice(name, value, kind)
    elif get_origin(kind) is Sequence:
        return [value] if isinstance(value, str) else list(map(str, value))
    elif kind is int:
        return whole_number(name, value, int(option.least), option.most)
    elif kind is float:
        return number(name, value, option.least, option.most)
    elif kind == Duration:
        return number(name, seconds(name, value), option.least, option.most)
    return value


def _reconciled(values: dict[str, Any]) -> dict[str, Any]:
    """Refuse options that do not go together, and set those that the exchange fixes."""
    if values["address"] is not None and values["backend"] == "local":
        raise InputError("--address names a Ray cluster. Leave out it or --backend local.")
    if values["wire"] in _OVER_TCP:
        _check_faults_over_tcp(values)
    chosen = values["exchange"]
    if chosen.code is None and not isinstance(chosen.exchange, ShareExchange):
        if values["update"] != "mixed":
            note(
                f"--exchange {chosen.label} always mixes, so --update {values['update']} is not "
                "used."
            )
        values = values | {"update": "mixed", "local": "exact"}
    if values["fan_in"] is not None:
        _check_relays(values)
    return values


def _check_relays(values: Mapping[str, Any]) -> None:
    """Refuse methods that need more than the sums which relays pass up."""
    chosen = values["exchange"]
    if not chosen.exchange.answers_add_up:
        remedy = "" if chosen.code is None else ", or one of your own that sets `answers_add_up`"
        raise InputError(
            f"--fan-in: relays add up answers, so they need --exchange price or sums{remedy}."
        )
    if values["allocation"] == "exact":
        raise InputError(
            "--allocation exact needs each aggregator's figures, and with --fan-in the server "
            "hears only sums. Use --allocation priced."
        )
    if values["update"] == "sequential":
        raise InputError(
            "--update sequential polls each aggregator alone, and with --fan-in the server hears "
            "only sums. Leave out one of them."
        )


def _check_faults_over_tcp(values: Mapping[str, Any]) -> None:
    """Refuse the faults that the emulation of a broker's connections does not play."""
    wire = f"--wire {values['wire']}"
    for name in ("duplicate", "corrupt"):
        if values[name]:
            raise InputError(
                f"--{name}: with {wire}, TCP hands on each frame whole and once. "
                "Use --loss, or --wire udp."
            )
    if values["silence"]:
        raise InputError(
            f"--silence: {wire} does not play a connection that breaks. Use --wire udp."
        )
    if values["loss"] > _MOST_LOSS_OVER_TCP:
        raise InputError(
            f"--loss: with {wire} it can be at most {_MOST_LOSS_OVER_TCP:g}, since TCP's "
            "connections do not stand more. Use --wire udp."
        )


def _silence(text: str, nodes: Sequence[str]) -> Silence:
    """Read NAME, NAME@TURN or NAME@TURN+DURATION. `nodes` has the names by address."""
    parts = _SILENCE.fullmatch(text)
    name = parts["name"] if parts else text
    if parts is None or name not in nodes:
        raise InputError(
            f"--silence: {quoted(name)} is not an aggregator. {suggestion(name, nodes)} "
            "The form is NAME@TURN, or NAME@TURN+DURATION."
        )
    length = seconds("silence", parts["length"]) if parts["length"] else math.inf
    return Silence(address=nodes.index(name), turn=int(parts["turn"] or 0), seconds=length)
