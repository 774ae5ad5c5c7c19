"""The one way for a program to get a Ray cluster to run on, and to let go of it.

A program can connect to Ray only through a host on its own machine. There are four cases:

    it is connected already             that connection is used, and left as it is
    no cluster is named                 a private host starts on loopback, with a new token
    Ray's own tools run a host here     it connects through that one, as under KubeRay
    the cluster is elsewhere, or ours   a host with no CPU starts here, and joins it

Connecting changes this process's environment, some of Ray's globals, and a signal handler. Each
change goes on one `ExitStack`, so that all is undone in reverse however the block ends. Meanwhile a
thread watches the cluster. If that ended, Ray would wait a minute and then exit without a word.
"""

import _thread
import logging
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from m2msched.core.errors import ClusterError
from m2msched.deploy.ray.addresses import reach, split
from m2msched.deploy.ray.discovery import ClusterChoice
from m2msched.deploy.ray.environment import JOB_CONFIG, client_settings
from m2msched.deploy.ray.host import (
    HEAD_SILENT_SECONDS,
    POLL_SECONDS,
    Host,
    HostSpec,
    uninterrupted,
)
from m2msched.deploy.ray.internals import reload_settings, replaced
from m2msched.deploy.ray.preflight import check_hosts, check_platform, wait_for_cpu
from m2msched.deploy.ray.probe import Head, Raylet, probe
from m2msched.deploy.ray.tokens import new_token

_PATIENCE_SECONDS = 3
_KNOCK_SECONDS = 2
"""The time between two test connections to a head."""

_REPLACEMENTS = {
    # Ray may have been imported before the environment was set.
    "ray._private.ray_constants:ENABLE_RAY_CLUSTER": False,
    "ray._private.ray_constants:RAY_ENABLE_UV_RUN_RUNTIME_ENV": False,
    # It would take over SIGTERM, and announce each actor's death on standard output.
    "ray._private.ray_constants:RAY_DISABLE_FAILURE_SIGNAL_HANDLER": True,
    "ray._private.utils:set_sigterm_handler": lambda *_: None,
    "ray._private.worker:print_to_stdstream": lambda *_, **__: None,
}


@contextmanager
def ray_session(
    address: str | ClusterChoice | None = None,
    progress: Callable[[str], None] = lambda _: None,
    meanwhile: Callable[[], object] = object,
) -> Iterator[None]:
    """Connect this process to Ray for the length of the block.

    Args:
        address: The cluster to join, check and leave running, as `cluster_address` reads it. If
            it means none, a private cluster starts on loopback, and stops afterwards.
        progress: Is told what is being waited for.
        meanwhile: Is called if there is a host's start to wait for, so that the wait is of use.

    Raises:
        InputError: If the address or the token is bad.
        ClusterError: If the cluster cannot be started or joined, or ends within the block.
    """
    cluster = address if isinstance(address, ClusterChoice) else ClusterChoice(address)
    ray = sys.modules.get("ray")
    with ExitStack() as stack:
        if ray is not None and ray.is_initialized():
            _check_is_current(cluster)
            wait_for_cpu(progress)
            if len(ray.nodes()) > 1:
                check_hosts()
        else:
            is_private = cluster.head is None
            check_platform()
            progress("Starting Ray" if is_private else f"Joining {cluster.head}")
            head = None if cluster.head is None else probe(cluster.head)
            _open(stack, head, meanwhile)
            if not is_private:
                wait_for_cpu(progress)
                check_hosts()
        yield


def _check_is_current(cluster: ClusterChoice) -> None:
    """Refuse an address that names another cluster than the one that this process is in."""
    if cluster.address in (None, "auto", "local"):
        return
    current = sys.modules["ray"].get_runtime_context().gcs_address
    host, port = split(str(cluster.head))
    wanted, _ = reach(host, port)
    if wanted != current:
        raise ClusterError(
            f"cannot join {cluster.address}: this process is connected to Ray at {current}. "
            "Call ray.shutdown() first, or give no address."
        )


def _open(stack: ExitStack, head: Head | None, meanwhile: Callable[[], object]) -> None:
    """Connect to a head, or with None to a private cluster, through a host on this machine."""
    if head is None:
        _through_new_host(stack, None, new_token(), meanwhile)
        return
    # One of ours may belong to another run, and end with it.
    here = [raylet for raylet in head.raylets if raylet.is_here and not raylet.is_ours]
    if here:
        _through(stack, head, here[0])
    elif all(raylet.is_ours and not raylet.host.cpus for raylet in head.raylets):
        raise ClusterError(  # No autoscaler will add one.
            f"no host of the cluster at {head.address} offers a CPU. "
            f"Add one with `m2msched cluster join {head.address}`."
        )
    else:
        _through_new_host(stack, head, head.token_for_host(), meanwhile)


def _through(stack: ExitStack, head: Head, raylet: Raylet) -> None:
    """Connect through a host that is already running here."""
    with uninterrupted():
        _prepare(stack, client_settings(head.token))
    _connect(stack, head.address, raylet.host.ip, raylet.folder)
    stack.enter_context(watching(head_answers(head.address), f"the cluster at {head.address}"))


def _through_new_host(
    stack: ExitStack, head: Head | None, token: str | None, meanwhile: Callable[[], object]
) -> None:
    """Start a host that ends with the session, and connect through it."""
    with uninterrupted():
        # A host that has no CPU gets no actor.
        spec = HostSpec(head.own_ip, head=head.address, cpus=0) if head else HostSpec()
        host = Host(spec, token)
        stack.callback(host.stop)
        _prepare(stack, client_settings(token) | {JOB_CONFIG: None})
    meanwhile()
    _connect(stack, host.ready(), host.spec.ip, host.spec.folder)
    cluster = f"the cluster at {head.address}" if head else "Ray"
    stack.enter_context(watching(lambda: host.supervisor.poll() is None, cluster))


def _prepare(stack: ExitStack, settings: Mapping[str, str | None]) -> None:
    """Set the environment and import Ray, with its outside contact and its printing turned off.

    Ray's settings are reloaded at the end too, once the environment is as it was before.
    """
    with ExitStack() as unprepared:
        unprepared.enter_context(_environment(settings))
        for name, value in _REPLACEMENTS.items():
            unprepared.enter_context(replaced(name, value))
        reload_settings()
        stack.callback(reload_settings)
        stack.push(unprepared.pop_all())


def _connect(stack: ExitStack, head: str, ip: str, folder: str) -> None:
    """Connect Ray's client to the `head`, through the local host with this `ip` and `folder`."""
    import ray

    logger = logging.getLogger("ray")
    stack.callback(logger.setLevel, logger.level)
    stack.callback(ray.shutdown)
    try:
        with uninterrupted(), _muted():
            ray.init(
                address=head,
                logging_level=logging.CRITICAL,
                log_to_driver=False,
                _node_ip_address=ip,
                _temp_dir=folder,
            )
    except (ConnectionError, RuntimeError, ray.exceptions.RayError) as error:
        raise ClusterError(f"could not connect to Ray at {head}: {error}") from error


@contextmanager
def _environment(settings: Mapping[str, str | None]) -> Iterator[None]:
    """Set environment variables for the length of the block. None removes one."""

    def put(values: Mapping[str, str | None]) -> None:
        for name, value in values.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    names = [*settings, "RAY_CLIENT_MODE", "PYTHONBREAKPOINT"]  # Ray itself sets the last two.
    before = {name: os.environ.get(name) for name in names}
    put(settings)
    try:
        yield
    finally:
        put(before)


@contextmanager
def _muted() -> Iterator[None]:
    """Discard standard error for the length of the block."""
    # As it connects, Ray's C++ half announces on standard error that it will keep quiet.
    with os.fdopen(os.dup(2), "wb") as terminal, Path(os.devnull).open("wb") as nowhere:
        try:
            os.dup2(nowhere.fileno(), 2)
            yield
        finally:
            os.dup2(terminal.fileno(), 2)


def head_answers(address: str) -> Callable[[], bool]:
    """Make a test of whether the head at `address` has accepted a connection lately."""
    heard = time.monotonic()

    def answers() -> bool:
        nonlocal heard
        if time.monotonic() - heard > _KNOCK_SECONDS:
            with suppress(OSError), socket.create_connection(split(address), _PATIENCE_SECONDS):
                heard = time.monotonic()
        return time.monotonic() - heard < HEAD_SILENT_SECONDS

    return answers


@contextmanager
def watching(is_alive: Callable[[], bool], cluster: str) -> Iterator[None]:
    """Raise ClusterError in the block once `is_alive` says no. `cluster` names it in the error.

    A thread does the asking. It breaks into the main thread with a signal that nothing else uses.
    """
    if threading.current_thread() is not threading.main_thread():  # No other gets signals.
        yield
        return
    left = threading.Event()
    lost = threading.Event()
    message = (
        f"{cluster} has ended or stopped answering. If the run had --out, use --resume. "
        "A study or a sweep with --out continues when it is given again."
    )

    def watch() -> None:
        while is_alive():
            if left.wait(POLL_SECONDS):
                return
        if not left.is_set():
            lost.set()
            _thread.interrupt_main(signal.SIGURG)
        if not left.wait(_PATIENCE_SECONDS):  # Some of Ray's calls cannot be broken into.
            print(f"error: {message}", file=sys.stderr)

    # Only KeyboardInterrupt breaks into a wait inside Ray, and SIGINT itself may be ignored.
    handler = signal.signal(signal.SIGURG, signal.default_int_handler)
    try:
        threading.Thread(target=watch, daemon=True).start()
        yield
    except KeyboardInterrupt:
        if lost.is_set():
            raise ClusterError(message) from None
        raise
    finally:
        left.set()
        signal.signal(signal.SIGURG, handler or signal.SIG_DFL)
