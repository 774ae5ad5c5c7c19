"""Which cluster a run is meant for, by the conventions of Ray's own tools."""

import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from m2msched.core.errors import ClusterError, InputError
from m2msched.deploy.ray import registry
from m2msched.deploy.ray.addresses import DEFAULT_PORT, split

_VARIABLE = "RAY_ADDRESS"


@dataclass(frozen=True)
class ClusterChoice:
    """The address that a user gave, if any, and the head that it turns out to mean."""

    address: str | None

    @cached_property
    def head(self) -> str | None:
        """What `cluster_address` makes of it. It is looked up once, so it cannot change."""
        return cluster_address(self.address)


def cluster_address(address: str | None) -> str | None:
    """The head to join, as HOST:PORT, or None for a private cluster on this machine.

    No address, or `auto`, means RAY_ADDRESS, which `ray job submit` and KubeRay set. Failing that,
    `auto` means the cluster that this machine is a part of. `local` always means a private one.
    """
    place = "address"
    if address in (None, "auto") and os.environ.get(_VARIABLE):
        address = os.environ[_VARIABLE]
        place = _VARIABLE
    if address is None or address == "local":
        return None
    if address == "auto":
        return _running_here()
    if "://" in address:
        raise InputError(f"{place} {address!r}: {_not_a_head(address)}")
    split(address, place)
    return address


def _not_a_head(address: str) -> str:
    """Explain why a URL will not do as an address, and what to give in its place."""
    cause = (
        "m2msched does not use Ray Client, which would pass every frame through a proxy on the head"
        if address.startswith("ray://")
        else "this is the address of a dashboard, not of a head"
    )
    return (
        f"{cause}. Submit the run with `ray job submit -- m2msched run …`, or give --address "
        f"HOST:PORT of the head (usually port {DEFAULT_PORT}), or --address local to run here."
    )


def _running_here() -> str:
    """Return the head of the cluster that this machine is a part of, through us or `ray start`."""
    running = [entry for entry in registry.entries() if entry.is_running()]
    if running:
        return running[-1].address
    # `ray start` leaves the address in this file.
    system = os.environ.get("TMPDIR") if sys.platform == "linux" else None
    record = Path(os.environ.get("RAY_TMPDIR") or system or "/tmp", "ray", "ray_current_cluster")
    with suppress(OSError, ValueError):
        address = record.read_text().strip()
        split(address)
        return address
    raise ClusterError(
        f"address 'auto': no cluster is running on this machine, and {_VARIABLE} names none. "
        "Start one with `m2msched cluster start`, or give the head's HOST:PORT."
    )
