"""Asking a head which hosts it has, which also tests the address and the token.

The asking is done in a child process: Ray's client prints, and retries for minutes, when the other
end is not what it expects, and cannot be told otherwise.
"""

import json
import os
import signal
import subprocess
import sys
from dataclasses import dataclass, field

from m2msched.core.errors import ClusterError
from m2msched.deploy.addresses import reach, split
from m2msched.deploy.guard import client_settings
from m2msched.deploy.tokens import user_token

_ANSWER_SECONDS = 5
_IMPORT_SECONDS = 60


@dataclass(frozen=True)
class ClusterHost:
    """A live host of a cluster."""

    ip: str
    name: str
    cpus: float
    head: bool


@dataclass(frozen=True)
class Contact:
    """A head that has accepted the user's token."""

    address: str
    token: str = field(repr=False)
    own_ip: str
    hosts: tuple[ClusterHost, ...]


def contact(address: str) -> Contact:
    """Approach the head at `address`. Bad input is reported before anything is sent."""
    host, port = split(address)
    token = user_token()
    head, own_ip = reach(host, port)
    return Contact(head, token, own_ip, survey(head, token))


def survey(address: str, token: str) -> tuple[ClusterHost, ...]:
    """The live hosts of the cluster at `address`, the head first."""
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-m", __name__, address],
            env=os.environ | client_settings(token),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_IMPORT_SECONDS,
            check=False,
        )
        answer = json.loads(child.stdout.splitlines()[-1])
    except (subprocess.TimeoutExpired, IndexError, ValueError):
        answer = None
    if answer == "refused":
        raise ClusterError(
            f"the cluster at {address} refused the token. Copy the head's token to this machine."
        )
    if answer is None:
        raise ClusterError(
            f"what listens at {address} does not answer as a Ray head. "
            "Use the address that `m2msched cluster start` printed."
        )
    return tuple(sorted((ClusterHost(*host) for host in answer), key=lambda h: (not h.head, h.ip)))


def _ask(address: str) -> object:
    from ray._raylet import GcsClient  # type: ignore[attr-defined]
    from ray.exceptions import AuthenticationError

    signal.alarm(_ANSWER_SECONDS)  # Its default action ends this process, even inside C++.
    try:
        nodes = GcsClient(address=address).get_all_node_info().values()
    except AuthenticationError:
        return "refused"
    return [
        (n.node_manager_address, n.node_manager_hostname, n.resources_total["CPU"], n.is_head_node)
        for n in nodes
        if n.state == n.ALIVE
    ]


if __name__ == "__main__":
    print(json.dumps(_ask(sys.argv[1])))
