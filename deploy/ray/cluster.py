"""Clusters that span machines, and outlive the command that starts them."""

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
from m2msched.deploy.ray.host import Host, HostSpec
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
        """What `--json` prints."""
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

    `host` is the name or IPv4 address at which other machines reach this one. `cpus` is what it
    offers to actors: by default all that it has. A user who has no token gets one.
    """
    check_platform()
    _check_cpus(cpus)
    ip, port = claim(host, port)
    token = user_token(create=True)
    return _leave_running(HostSpec(ip, port=port, cpus=cpus, owner=None), token)


def join_cluster(address: str, *, host: str | None = None, cpus: int | None = None) -> Cluster:
    """Add this machine to the cluster at `address`, and leave it running.

    `host` is by default the address from which this machine reaches the head.
    """
    check_platform()
    _check_cpus(cpus)
    chosen_ip = None if host is None else claim(host)[0]
    head = probe(address)
    token = head.token_for_host()
    spec = HostSpec(chosen_ip or head.own_ip, head=head.address, cpus=cpus, owner=None)
    return _leave_running(spec, token)


def cluster_status(address: str | None = None) -> Cluster:
    """List the hosts of the cluster at `address`, or of the one that this machine is a part of."""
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
    """Stop the hosts that this user started or joined on this machine, and nothing else."""
    entries = registry.entries()
    running = tuple(entry.pid for entry in entries if entry.is_running())
    for entry in entries:
        entry.stop()
    return Cluster(None, (), running)


@contextmanager
def blocking(cluster: Cluster) -> Iterator[None]:
    """After the block, wait while a host that has just started runs. Stop it if interrupted."""
    mine = [entry for entry in registry.entries() if entry.pid in cluster.processes]
    try:
        yield
        while any(entry.is_running() for entry in mine):
            time.sleep(0.2)
    finally:
        for entry in mine:
            entry.stop()
    raise ClusterError(f"this host was stopped, or has lost its cluster at {cluster.address}.")


def _check_cpus(cpus: int | None) -> None:
    if cpus is not None and (type(cpus) is not int or cpus < 0):
        raise InputError(f"cpus {cpus!r}: expected a whole number, 0 or more.")


def _leave_running(spec: HostSpec, token: str | None) -> Cluster:
    host = Host(spec, token)
    try:
        address = host.ready()
        hosts = probe(address).hosts
        registry.register(host.supervisor.pid, address, spec.head is None, spec.folder)
    except BaseException:
        host.stop()
        raise
    host.release()
    return Cluster(address, hosts, (host.supervisor.pid,))
