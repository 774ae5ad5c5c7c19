"""Asking a head which hosts it has, which also tests the address, the token and Ray's version.

The asking is done in a child process: Ray's client prints, and retries for minutes, when the other
end is not what it expects, and cannot be told otherwise.
"""

import json
import os
import platform
import signal
import socket
import subprocess
import sys
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from m2msched.core.errors import ClusterError, InputError
from m2msched.deploy.ray.addresses import reach, split
from m2msched.deploy.ray.environment import client_settings
from m2msched.deploy.ray.host import FOLDER_PREFIX
from m2msched.deploy.ray.internals import private, reload_settings
from m2msched.deploy.ray.tokens import user_token

_ANSWER_SECONDS = 5
_IMPORT_SECONDS = 60


@dataclass(frozen=True)
class ClusterHost:
    """A live host of a cluster."""

    ip: str
    name: str
    """The machine's host name."""
    cpus: float
    """The cores that it offers to actors."""
    head: bool
    """Whether it is the cluster's head."""


class Raylet(NamedTuple):
    """Ray's process on a host, through which a program on the same machine connects."""

    host: ClusterHost
    folder: str
    socket: str

    @property
    def is_ours(self) -> bool:
        """Whether m2msched started it, and not Ray's own tools."""
        return Path(self.folder).name.startswith(FOLDER_PREFIX)

    @property
    def is_here(self) -> bool:
        """Whether it runs on this machine, and this user may connect to it."""
        return self.host.name == socket.gethostname() and os.access(self.socket, os.W_OK)


@dataclass(frozen=True)
class Head:
    """A head that has let this machine in."""

    address: str
    token: str | None = field(repr=False)
    """None where the cluster asks for none."""
    own_ip: str
    """The address at which the head sees this machine."""
    raylets: tuple[Raylet, ...]
    """The head's own comes first."""

    @property
    def hosts(self) -> tuple[ClusterHost, ...]:
        """The cluster's live hosts, the head first."""
        return tuple(raylet.host for raylet in self.raylets)

    def token_for_host(self) -> str | None:
        """The token under which this machine may become a host of the cluster."""
        if self.token is None and os.environ.get("RAY_AUTH_MODE") != "disabled":
            raise ClusterError(
                f"the cluster at {self.address} has no token, so whoever can reach this machine "
                "could run code on it while it takes part. To accept that, set "
                "RAY_AUTH_MODE=disabled. Or run m2msched on one of the cluster's hosts."
            )
        return self.token


def probe(address: str) -> Head:
    """Approach the head at `address`, with the user's token if it asks for one.

    Raises:
        InputError: If the address is malformed, or the head may need a token that the user lacks.
        ClusterError: If no head answers, it refuses the token, or it has other versions.
    """
    host, port = split(address)
    # An open cluster needs no token, so the lack of one is an error only if we fail to get in.
    token = None
    no_token = None
    try:
        token = user_token()
    except InputError as error:
        no_token = error
    try:
        head, own_ip = reach(host, port)
    except ClusterError as error:
        raise no_token or error from None
    answer = _ask_in_child(head, token)
    if "refused" in answer:
        raise no_token or ClusterError(
            f"the cluster at {head} refused the token. Copy the head's token to this machine."
        )
    check_versions(head, answer["ray"], answer["python"])
    raylets = [
        Raylet(ClusterHost(**found["host"]), found["folder"], found["socket"])
        for found in answer["raylets"]
    ]
    raylets.sort(key=lambda raylet: (not raylet.host.head, raylet.host.ip))
    return Head(head, None if answer["open"] else token, own_ip, tuple(raylets))


def check_versions(head: str, ray: str, python: str) -> None:
    """Refuse a head with another version of Ray or of Python.

    Ray itself decides whether the last part of Python's version may differ.
    """
    own_ray = version("ray")
    own_python = platform.python_version()
    if ray != own_ray or python.split(".")[:2] != own_python.split(".")[:2]:
        raise ClusterError(
            f"the cluster at {head} runs Ray {ray} on Python {python}, but this machine has Ray "
            f"{own_ray} on Python {own_python}. Install the same versions on every machine."
        )


def _ask_in_child(address: str, token: str | None) -> dict[str, Any]:
    """Run `_ask` in a child process, and return the JSON that it prints."""
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-m", __name__, address],
            env=os.environ | client_settings(token),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_IMPORT_SECONDS,
            check=False,
        )
        answer: dict[str, Any] = json.loads(child.stdout.splitlines()[-1])
    except (subprocess.TimeoutExpired, IndexError, ValueError):
        raise ClusterError(
            f"what listens at {address} does not answer as a Ray head. "
            "Use the address that `m2msched cluster start` or `ray start --head` printed."
        ) from None
    if "error" in answer:
        raise ClusterError(answer["error"])
    return answer


def _ask(address: str) -> dict[str, Any]:
    """Ask a head for its versions and its hosts, first with no token and then with the user's."""
    from ray.exceptions import AuthenticationError

    # An open cluster would take a token too, but its hosts could not then call us back.
    for mode in dict.fromkeys(["disabled", os.environ["RAY_AUTH_MODE"]]):
        os.environ["RAY_AUTH_MODE"] = mode
        reload_settings()
        read_metadata = private("ray._common.usage.usage_lib:get_cluster_metadata")
        signal.alarm(_ANSWER_SECONDS)  # Its default action ends this process, even inside C++.
        try:
            client = private("ray._raylet:GcsClient")(address=address)
            nodes = client.get_all_node_info().values()
            metadata = read_metadata(client)
        except AuthenticationError:
            continue
        return {
            "open": mode == "disabled",
            "ray": metadata["ray_version"],
            "python": metadata["python_version"],
            "raylets": [_describe(node) for node in nodes if node.state == node.ALIVE],
        }
    return {"refused": True}


def _describe(node: Any) -> object:
    """Put Ray's record of a host into the JSON from which `probe` makes a `Raylet`."""
    host = ClusterHost(
        ip=node.node_manager_address,
        name=node.node_manager_hostname,
        cpus=node.resources_total["CPU"],
        head=node.is_head_node,
    )
    return {"host": asdict(host), "folder": node.temp_dir, "socket": node.raylet_socket_name}


if __name__ == "__main__":
    try:
        print(json.dumps(_ask(sys.argv[1])))
    except ClusterError as problem:
        print(json.dumps({"error": str(problem)}))
