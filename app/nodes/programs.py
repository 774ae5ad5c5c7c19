"""`node server` and `node aggregator`: one node, on a real broker and the real clock."""

import csv
import ipaddress
from collections.abc import Sequence
from typing import Unpack

from m2msched.core.choices import Bidding, Local, Update
from m2msched.core.errors import InputError
from m2msched.core.scenario import SERVER, Classes
from m2msched.deploy.mqtt.client import Connection
from m2msched.deploy.mqtt.login import BrokerOptions, Login
from m2msched.nodes.aggregator import AggregatorEndpoint
from m2msched.nodes.endpoint import Endpoint, Topics, level
from m2msched.nodes.results import AggregatorResult, ServerResult
from m2msched.nodes.server import ServerEndpoint
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.methods import Methods
from m2msched.scenarios.node_files import load_aggregator, load_server
from m2msched.scenarios.sources import ScenarioSource
from m2msched.scenarios.validity import check_names
from m2msched.solving.exchanges import choose_exchange
from m2msched.solving.settings import Settings
from m2msched.solving.warm_up import warm_up_node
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

    Args:
        scenario: The classes, the server and any spectrum. It needs no aggregators.
        broker: mqtt://HOST:PORT, or mqtts:// for TLS. A /NAME after it keeps networks apart.
        expect: The MAs' names, as a sequence or as one text with commas.
        deadline: How long an MA or the broker may be silent, in seconds or as "2 min". An MA that
            is silent for longer is `lost`, and the others finish without it.
        exchange: What the nodes send each round, as for `run`.
        update: How the MAs' answers of a round are put together, as for `run`.
        local: How each node solves its own problem, as for `run`.
        allocation: How the spare subcarriers are shared out, as for `run`.
        max_rounds: The most rounds of stage 2.
        tolerance: Stage 2 stops at a move that is worth this much in log utility.
        progress: Is told each stage, with the steps done and their total.
        **login: How to log in at the broker: `username` (by default the node's name), `password` or
            `password_file`, `client_id`, and for TLS `ca_file`, `cert_file` and `key_file`.

    Returns:
        The plan that the nodes agreed on, with its figures.

    Raises:
        DeadlineError: No MA with traffic came at all.
        BrokerError: The broker cannot be reached, refuses the login, or stays away.
        InputError: The scenario or an option is wrong, or the network cannot carry its traffic.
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

    Args:
        scenario: The classes and this aggregator. It needs no other node.
        broker: mqtt://HOST:PORT, or mqtts:// for TLS. A /NAME after it keeps networks apart.
        name: Which aggregator this is, if the scenario has several.
        deadline: How long the AS or the broker may be silent, in seconds or as "2 min".
        exchange: A user's own exchange, or the only one to accept. By default the AS may choose any
            that is built in.
        progress: Is told each stage, with the steps done and their total.
        **login: How to log in at the broker: `username` (by default the node's name), `password` or
            `password_file`, `client_id`, and for TLS `ca_file`, `cert_file` and `key_file`.

    Returns:
        This MA's schedule and link, which a `Dispatcher` can follow.

    Raises:
        DeadlineError: The AS was silent for `deadline`, or gave up on this MA.
        BrokerError: The broker cannot be reached, refuses the login, or stays away.
        InputError: The scenario or an option is wrong, or the AS refused this MA or has stopped.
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
    """Connect to the broker, and pass publications to and from an endpoint until it closes."""
    progress(f"Connecting to {login.address}")
    subscriptions = endpoint.topics.heard_by(endpoint.name)
    with Connection(login, subscriptions, patience, on_trouble=note) as connection:
        progress("Loading the solvers")
        warm_up_node(classes, progress)
        while not endpoint.closed:
            if connection.online:
                progress(*endpoint.progress)
            else:
                progress("Waiting for the broker")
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
