"""`node server` and `node aggregator`: one node, on a real broker and the real clock."""

import csv
import ipaddress
from collections.abc import Sequence
from typing import Unpack

from m2msched.core.choices import Bidding, Local, PacketSizes, Update
from m2msched.core.errors import InputError
from m2msched.core.scenario import SERVER, Classes
from m2msched.deploy.mqtt.client import Connection
from m2msched.deploy.mqtt.login import BrokerOptions, Login
from m2msched.nodes.aggregator import AggregatorEndpoint
from m2msched.nodes.endpoint import Endpoint, Topics, level
from m2msched.nodes.results import AggregatorResult, ServerResult
from m2msched.nodes.server import ServerEndpoint
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.exchanges.price import PriceExchange
from m2msched.protocol.exchanges.shares import AlphaExchange
from m2msched.protocol.methods import Methods
from m2msched.protocol.server_state import ServerSpec
from m2msched.protocol.tracking import rehearse
from m2msched.scenarios.generator import generate
from m2msched.scenarios.node_files import load_aggregator, load_server
from m2msched.scenarios.sources import ScenarioSource
from m2msched.scenarios.validity import check_names
from m2msched.solving.exchanges import choose_exchange
from m2msched.solving.settings import Settings
from m2msched.text.notes import note
from m2msched.text.options import number, seconds
from m2msched.text.problems import Problems, suggestion
from m2msched.text.progress import OnProgress, quiet

DEADLINE = 120.0


def run_server(
    scenario: ScenarioSource,
    *,
    broker: str,
    expect: str | Sequence[str],
    deadline: float | str = DEADLINE,
    exchange: str | Exchange | type[Exchange] = "alpha",
    update: Update = Methods.update,
    local: Local = Methods.local,
    allocation: Bidding = Methods.allocation,
    max_rounds: int = Methods.max_rounds,
    tolerance: float = Methods.tolerance,
    progress: OnProgress = quiet,
    **login: Unpack[BrokerOptions],
) -> ServerResult:
    """Be the AS of the MAs that `expect` names, until all have agreed.

    The scenario needs no aggregators. An MA that is silent for `deadline` is `lost`, and the others
    finish without it. If none with traffic comes at all, this raises DeadlineError.
    """
    methods = {"exchange": exchange, "update": update, "local": local, "allocation": allocation}
    limits = {"max_rounds": max_rounds, "tolerance": tolerance}
    settings, patience = Settings.of(methods | limits | {"backend": "local"}), _patience(deadline)
    setup, names, entry = load_server(scenario), _names(expect), _login(broker, SERVER, login)
    server = ServerEndpoint(setup, names, settings, Topics(entry.address.network), patience)
    _serve(server, entry, patience, setup.classes, progress)
    return server.result()


def run_aggregator(
    scenario: ScenarioSource,
    *,
    broker: str,
    name: str | None = None,
    deadline: float | str = DEADLINE,
    exchange: str | Exchange | type[Exchange] | None = None,
    progress: OnProgress = quiet,
    **login: Unpack[BrokerOptions],
) -> AggregatorResult:
    """Be one MA, until it has its subcarriers and its schedule.

    The scenario needs only the classes and this aggregator. The AS chooses the methods; `exchange`
    is for a user's own, or to refuse any other. If the AS is silent for `deadline`, or gives up on
    this MA, this raises DeadlineError.
    """
    chosen, patience = None if exchange is None else choose_exchange(exchange), _patience(deadline)
    setup = load_aggregator(scenario, name)
    entry = _login(broker, setup.name, login)
    aggregator = AggregatorEndpoint(setup, chosen, Topics(entry.address.network), patience)
    _serve(aggregator, entry, patience, setup.classes, progress)
    return aggregator.result()


def _serve(
    endpoint: Endpoint, login: Login, patience: float, classes: Classes, progress: OnProgress
) -> None:
    progress(f"Connecting to {login.address}")
    with Connection(login, endpoint.topics.heard_by(endpoint.name), patience) as connection:
        progress("Loading the solvers")
        compile_kernels(classes)
        while not endpoint.closed:
            progress(*(endpoint.progress if connection.online else ("Waiting for the broker",)))
            heard = connection.receive(endpoint.deadline - connection.clock)
            for publication in endpoint.step(connection.clock, heard):
                connection.publish(publication)
        connection.flush()


def _patience(deadline: float | str) -> float:
    return number("deadline", seconds("deadline", deadline), 0.1)


def _names(expect: str | Sequence[str]) -> list[str]:
    """A text is a line of CSV, so that a name with a comma can stand in quotes."""
    if isinstance(expect, str):
        rows = csv.reader(expect.splitlines(), skipinitialspace=True)
        expect = [name.strip() for row in rows for name in row]
    names, problems = list(map(str, expect)), Problems()
    if not names:
        raise InputError("--expect: name the aggregators, as in ma1,ma2.")
    check_names(problems, "--expect", "aggregator", names)
    problems.stop()
    return names


def _login(broker: str, name: str, options: BrokerOptions) -> Login:
    known = BrokerOptions.__annotations__
    for option in options.keys() - known:
        raise TypeError(f"unknown option {option!r}. {suggestion(option, known)}")
    login = Login.of(broker, level(name), options)
    if login.password and login.tls is None and not _is_loopback(login.address.host):
        note(f"the password goes to {login.address} unencrypted. Use mqtts:// for TLS.")
    return login


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def compile_kernels(like: Classes) -> None:
    """Play two rounds on a network of one MA, which between them use the kernels of all methods."""
    sizes: PacketSizes = "exponential" if (like.cv == 1).all() else "constant"
    tiny = generate(1, classes=2, spare=1, packet_sizes=sizes)
    for exchange, methods in (
        (AlphaExchange(), Methods(max_rounds=1)),
        (PriceExchange(), Methods(local="exact", allocation="priced", max_rounds=1)),
    ):
        rehearse(ServerSpec.of(tiny), exchange, methods, tiny.arrivals, tiny.links)
