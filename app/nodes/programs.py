"""`node server` and `node aggregator`: one node, on a real broker and the real clock."""

import csv
import ipaddress
import os
import socket
import time
from collections.abc import Callable, Sequence
from typing import Unpack

from m2msched.core.choices import Bidding, Local, Update
from m2msched.core.errors import BrokerError, InputError
from m2msched.core.scenario import SERVER, Classes
from m2msched.deploy.mqtt.client import Connection
from m2msched.deploy.mqtt.login import BrokerOptions, Login
from m2msched.deploy.mqtt.topics import Topics, level
from m2msched.nodes.aggregator import AggregatorEndpoint
from m2msched.nodes.endpoint import Endpoint
from m2msched.nodes.results import AggregatorResult, ServerResult
from m2msched.nodes.server import Identity, ServerEndpoint
from m2msched.nodes.state import AggregatorMemory, ServerMemory, open_store
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.methods import Methods
from m2msched.scenarios.node_files import load_aggregator, load_server
from m2msched.scenarios.sources import ScenarioSource
from m2msched.scenarios.validity import check_names
from m2msched.solving.exchanges import choose_exchange
from m2msched.solving.settings import Settings
from m2msched.solving.warm_up import warm_up_node
from m2msched.storage.files import PathLike
from m2msched.text.notes import note
from m2msched.text.options import number, seconds
from m2msched.text.problems import Problems, quoted, suggestion
from m2msched.text.progress import OnProgress, quiet

DEADLINE = 120.0


def run_server(
    scenario: ScenarioSource,
    *,
    broker: str,
    expect: str | Sequence[str],
    deadline: float | str = DEADLINE,
    state: PathLike | None = None,
    release: str | Sequence[str] = (),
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
        state: A folder in which to remember each MA's subcarriers, which an absent one then keeps.
        release: MAs that are off the air, whose subcarriers may be given to others.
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
        InputError: The scenario, the state or an option is wrong, the network cannot carry its
            traffic, or it has a server already.
    """
    methods = {"exchange": exchange, "update": update, "local": local, "allocation": allocation}
    limits = {"max_rounds": max_rounds, "tolerance": tolerance}
    settings = Settings.of(methods | limits | {"backend": "local"})
    patience = _patience(deadline)
    setup = load_server(scenario)
    expected = _names("--expect", expect)
    if not expected:
        raise InputError("--expect: name the aggregators, as in ma1,ma2.")
    released = _names("--release", release)
    entry = _login(broker, SERVER, login)
    topics = Topics(entry.address.network)

    with open_store(state, ServerMemory.empty(topics.network)) as store:
        known = [*expected, *(store.state.claims if store else ())]
        for name in set(released).difference(known):
            hint = suggestion(name, dict.fromkeys(known))
            raise InputError(f"--release: the server knows no {quoted(name)}. {hint}")
        server = ServerEndpoint(
            setup,
            expected,
            settings,
            topics,
            patience,
            identity=_identity(setup.where),
            store=store,
            released=released,
        )
        _serve(server, entry, patience, setup.classes, progress)
    return server.result()


def run_aggregator(
    scenario: ScenarioSource,
    *,
    broker: str,
    name: str | None = None,
    deadline: float | str = DEADLINE,
    state: PathLike | None = None,
    on_confirmed: Callable[[AggregatorResult], object] | None = None,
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
        state: A folder in which to keep the last confirmed plan.
        on_confirmed: Is given the plan as soon as it is confirmed. The MA's earlier subcarriers go
            to others only after it returns, so this is where to switch the radio over.
        exchange: A user's own exchange, or the only one to accept. By default the AS may choose any
            that is built in.
        progress: Is told each stage, with the steps done and their total.
        **login: How to log in at the broker: `username` (by default the node's name), `password` or
            `password_file`, `client_id`, and for TLS `ca_file`, `cert_file` and `key_file`.

    Returns:
        This MA's schedule and link, which a `Dispatcher` can follow if they are `confirmed`.

    Raises:
        DeadlineError: The AS was silent for `deadline`, or gave up on this MA.
        BrokerError: The broker cannot be reached, refuses the login, or stays away.
        InputError: The scenario, the state or an option is wrong, or the AS refused this MA or has
            stopped.
    """
    chosen = None if exchange is None else choose_exchange(exchange)
    patience = _patience(deadline)
    setup = load_aggregator(scenario, name)
    entry = _login(broker, setup.name, login)
    topics = Topics(entry.address.network)

    with open_store(state, AggregatorMemory.empty(topics.network, setup.name)) as store:
        aggregator = AggregatorEndpoint(
            setup, chosen, topics, patience, store=store, on_confirmed=on_confirmed
        )
        try:
            _serve(aggregator, entry, patience, setup.classes, progress)
        except BrokerError:
            if aggregator.confirmed is None:  # Otherwise its old subcarriers may be gone already.
                raise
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


def _identity(scenario: str) -> Identity:
    """Describe this server so that a user could find it."""
    started = time.time()
    since = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(started))
    where = f"process {os.getpid()} on {socket.gethostname()}"
    return Identity(started, f"{where}, with {scenario}, since {since}")


def _names(flag: str, given: str | Sequence[str]) -> list[str]:
    """Read MAs' names. A text is a line of CSV, so that a name with a comma can stand in quotes."""
    if isinstance(given, str):
        rows = csv.reader(given.splitlines(), skipinitialspace=True)
        given = [name.strip() for row in rows for name in row]
    names = list(map(str, given))
    problems = Problems()
    check_names(problems, flag, "aggregator", names)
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
