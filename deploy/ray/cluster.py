"""Clusters that span machines, and outlive the command that starts them.

One machine starts the head, and each of the others joins it. All need the same token, and whoever
holds it can run code on them. Each host is recorded in the `registry`, so that a later command can
find it, and stop it and nothing else.
"""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Any

from m2msched.core.errors import ClusterError, InputError
from m2msched.deploy.ray import registry
from m2msched.deploy.ray.addresses import DEFAULT_PORT, LOOPBACK, claim
from m2msched.deploy.ray.discovery import cluster_address
from m2msched.deploy.ray.host import POLL_SECONDS, Host, HostSpec
from m2msched.deploy.ray.preflight import check_platform
from m2msched.deploy.ray.probe import ClusterHost, probe
from m2msched.deploy.ray.tokens import user_token


@dataclass(frozen=True)
class Cluster:
    """A cluster's address and live hosts.

    `processes` are the ids of the supervisor processes on this machine, one for each host, that the
    call started, found or stopped. After a stop there is no address and there are no hosts.
    """

    address: str | None
    hosts: tuple[ClusterHost, ...]
    processes: tuple[int, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        return {
            "format": registry.FORMAT,
            "address": self.address,
            "hosts": [asdict(host) for host in self.hosts],
            "processes": list(self.processes),
        }


def start_cluster(
    *, host: str = LOOPBACK, port: int = DEFAULT_PORT, cpus: int | None = None
) -> Cluster:
    """Start a cluster's head on this machine, and leave it running.

    A user who has no token gets one. The other machines need a copy of it.

    Args:
        host: The name or IPv4 address at which other machines reach this one.
        port: The port at which the head listens, or 0 for any free one.
        cpus: The cores that it offers to actors. By default it offers all.

    Returns:
        The cluster, whose `address` is what `join_cluster` and `run` take.

    Raises:
        InputError: If this machine cannot listen there, or an argument is bad.
        ClusterError: If Ray cannot start.
    """
    check_platform()
    _check_cpus(cpus)
    ip, port = claim(host, port)
    token = user_token(create=True)
    return _leave_running(HostSpec(ip, port=port, cpus=cpus, owner=None), token)


def join_cluster(address: str, *, host: str | None = None, cpus: int | None = None) -> Cluster:
    """Add this machine to a cluster, and leave it running.

    Args:
        address: The head's HOST:PORT.
        host: The name or IPv4 address at which other machines reach this one. By default it is
            the address from which this machine reaches the head.
        cpus: The cores that it offers to actors. By default it offers all.

    Returns:
        The cluster, with this machine among its hosts.

    Raises:
        InputError: If an argument is bad, or the cluster needs a token and the user has none.
        ClusterError: If the head does not answer, refuses the token, or has other versions.
    """
    check_platform()
    _check_cpus(cpus)
    chosen_ip = None if host is None else claim(host)[0]
    head = probe(address)
    token = head.token_for_host()
    spec = HostSpec(chosen_ip or head.own_ip, head=head.address, cpus=cpus, owner=None)
    return _leave_running(spec, token)


def cluster_status(address: str | None = None) -> Cluster:
    """List the live hosts of a cluster.

    Args:
        address: The head's HOST:PORT. By default it is the cluster that this machine is a part
            of, or else the one that RAY_ADDRESS names.

    Returns:
        The cluster. Its `processes` are those of its hosts that run on this machine.

    Raises:
        ClusterError: If there is no such cluster, or it does not let this machine in.
    """
    running = [entry for entry in registry.entries() if entry.is_running()]
    if address is None:
        if not running and not os.environ.get("RAY_ADDRESS"):
            raise ClusterError(
                "no host is running on this machine. Start or join a cluster, or give --address."
            )
        address = running[-1].address if running else "auto"
    check_platform()
    head = probe(cluster_address(address) or address)
    members = tuple(entry.pid for entry in running if entry.address == head.address)
    return Cluster(head.address, head.hosts, members)


def stop_cluster() -> Cluster:
    """Stop the hosts that this user started or joined on this machine, and nothing else.

    Returns:
        A cluster with no address or hosts, whose `processes` are those that were stopped.
    """
    entries = registry.entries()
    running = tuple(entry.pid for entry in entries if entry.is_running())
    for entry in entries:
        entry.stop()
    return Cluster(address=None, hosts=(), processes=running)


@contextmanager
def blocking(cluster: Cluster) -> Iterator[None]:
    """After the block, wait while a host that has just started runs. Stop it if interrupted."""
    mine = [entry for entry in registry.entries() if entry.pid in cluster.processes]
    try:
        yield
        while any(entry.is_running() for entry in mine):
            time.sleep(POLL_SECONDS)
    finally:
        for entry in mine:
            entry.stop()
    raise ClusterError(f"this host was stopped, or has lost its cluster at {cluster.address}.")


def _check_cpus(cpus: int | None) -> None:
    """Refuse a number of cores that is neither None nor a whole number."""
    if cpus is not None and (type(cpus) is not int or cpus < 0):
        raise InputError(f"cpus {cpus!r}: expected a whole number, 0 or more.")


def _leave_running(spec: HostSpec, token: str | None) -> Cluster:
    """Start a host and record it. If anything fails on the way, stop it again."""
    host = Host(spec, token)
    try:
        address = host.ready()
        hosts = probe(address).hosts
        registry.register(host.supervisor.pid, address, head=spec.head is None, folder=spec.folder)
    except BaseException:
        host.stop()
        raise
    host.release()
    return Cluster(address, hosts, (host.supervisor.pid,))
