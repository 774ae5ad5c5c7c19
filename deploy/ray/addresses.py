"""Checking addresses, and choosing this machine's own without asking anything outside."""

import ipaddress
import re
import socket

from m2msched.core.errors import ClusterError, InputError

LOOPBACK = "127.0.0.1"
DEFAULT_PORT = 6379
_CONNECT_SECONDS = 3
_PORTS = 2**16


def split(address: str, place: str = "address") -> tuple[str, int]:
    """Return the host and the port of a head's address. `place` says where it was given."""
    match = re.fullmatch(r"([\w-]{1,63}(?:\.[\w-]{1,63})*):(\d{1,5})", address, re.ASCII)
    if not match or not 0 < int(match[2]) < _PORTS:
        raise InputError(
            f"{place} {address!r}: expected HOST:PORT, with a name or an IPv4 address for HOST. "
            "Use the address that `m2msched cluster start` printed."
        )
    return match[1], int(match[2])


def reach(host: str, port: int) -> tuple[str, str]:
    """Connect to a head. Return its address in numbers, and the IP that it sees us at."""
    with socket.socket() as probe:
        probe.settimeout(_CONNECT_SECONDS)
        try:
            probe.connect((host, port))
        except OSError as error:
            raise ClusterError(
                f"no cluster answers at {host}:{port} ({error.strerror or error}). Check the "
                "address, and that `m2msched cluster start` is running there."
            ) from error
        head_ip, head_port = probe.getpeername()
        own_ip, _ = probe.getsockname()
        return f"{head_ip}:{head_port}", own_ip


def claim(host: str, port: int = 0) -> tuple[str, int]:
    """Check that this machine can listen at a host and port, and return both in numbers.

    Port 0 stands for any free one.
    """
    if not 0 <= port < _PORTS:
        raise InputError(f"port {port}: expected 1 to 65535, or 0 for any free port.")
    try:
        with socket.create_server((host, port)) as probe:
            ip, port = probe.getsockname()
    except (OSError, TypeError) as error:
        raise InputError(
            f"cannot listen at {host}:{port}: {error}. Give an IPv4 address or a name "
            "of this machine, and a free port."
        ) from error
    if ipaddress.ip_address(ip).is_unspecified:
        raise InputError(f"host {host!r}: give the one address at which others reach this machine.")
    return ip, port
