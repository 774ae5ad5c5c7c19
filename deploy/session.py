"""The one way for a program to get a Ray cluster to run on, and to let go of it."""

import logging
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from m2msched.core.errors import ClusterError
from m2msched.deploy.addresses import reach, split
from m2msched.deploy.guard import client_settings
from m2msched.deploy.host import Host, Plan
from m2msched.deploy.processes import uninterrupted
from m2msched.deploy.survey import contact
from m2msched.deploy.tokens import new_token


@contextmanager
def ray_session(address: str | None = None) -> Iterator[None]:
    """Connect this process to Ray for the length of the block.

    With no address, start a cluster on loopback and stop it afterwards. With one, join that
    cluster with the user's token, and leave it running. A connection that this process already has
    is used, and left as it is.
    """
    ray = sys.modules.get("ray")
    if ray is not None and ray.is_initialized():
        current = ray.get_runtime_context().gcs_address
        if address is not None and reach(*split(address))[0] != current:
            raise ClusterError(
                f"cannot join {address}: this process is connected to Ray at {current}. "
                "Call ray.shutdown() first, or give no address."
            )
        yield
        return

    head = None if address is None else contact(address)
    if head and not any(host.cpus for host in head.hosts):
        raise ClusterError(
            f"no host of the cluster at {address} offers a CPU. "
            f"Add one with `m2msched cluster join {address}`."
        )
    token = head.token if head else new_token()
    with ExitStack() as stack:
        with uninterrupted():
            # A program needs a host on its own machine. One that has no CPU gets no actor.
            host = Host(Plan(head.own_ip, head=head.address, cpus=0) if head else Plan(), token)
            stack.callback(_forget_token)
            stack.callback(host.stop)
            stack.enter_context(_environment(client_settings(token)))
            _import_ray(stack)  # The host starts meanwhile.
        _connect(stack, host)
        with host.watched():
            yield


def _import_ray(stack: ExitStack) -> None:
    from ray._private import ray_constants, utils, worker

    # Ray may have been imported before the guard was set.
    stack.enter_context(_replaced(ray_constants, "ENABLE_RAY_CLUSTER", False))
    stack.enter_context(_replaced(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False))
    _forget_token()
    # It would take over SIGTERM, and announce each actor's death on standard output.
    stack.enter_context(_replaced(ray_constants, "RAY_DISABLE_FAILURE_SIGNAL_HANDLER", True))
    stack.enter_context(_replaced(utils, "set_sigterm_handler", lambda *_: None))
    stack.enter_context(_replaced(worker, "print_to_stdstream", lambda *_, **__: None))


def _connect(stack: ExitStack, host: Host) -> None:
    import ray

    logger = logging.getLogger("ray")
    stack.callback(logger.setLevel, logger.level)
    head = host.ready()
    stack.callback(ray.shutdown)
    try:
        with uninterrupted(), _muted():
            ray.init(
                address=head,
                logging_level=logging.CRITICAL,
                log_to_driver=False,
                _node_ip_address=host.plan.ip,
                _temp_dir=host.plan.folder,
            )
    except (ConnectionError, RuntimeError, ray.exceptions.RayError) as error:
        raise ClusterError(f"could not connect to Ray at {head}: {error}") from error


def _forget_token() -> None:
    # Ray keeps the first token and settings that it read, but each cluster has its own.
    if native := sys.modules.get("ray._raylet"):
        native.Config.initialize("")
        native.AuthenticationTokenLoader.instance().reset_cache()


@contextmanager
def _environment(settings: Mapping[str, str]) -> Iterator[None]:
    names = [*settings, "RAY_CLIENT_MODE", "PYTHONBREAKPOINT"]  # Ray itself sets the last two.
    before = {name: os.environ[name] for name in names if name in os.environ}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in names:
            os.environ.pop(name, None)
        os.environ.update(before)


@contextmanager
def _replaced(owner: object, name: str, value: object) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


@contextmanager
def _muted() -> Iterator[None]:
    # As it connects, Ray's C++ half announces on standard error that it will keep quiet.
    with os.fdopen(os.dup(2), "wb") as terminal, Path(os.devnull).open("wb") as nowhere:
        try:
            os.dup2(nowhere.fileno(), 2)
            yield
        finally:
            os.dup2(terminal.fileno(), 2)
