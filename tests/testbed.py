"""Real links on one Linux machine, for the tests in `tests/kernel` and for benchmarks.

A hub and each of its hosts have a network namespace of their own, with no way out. Each host has
one link, whose end is `up0` there. The kernel shapes it, nftables loses packets on it, and a relay
in user space delays them.

It needs no root, as all of it is inside a user namespace. It leaves nothing behind, even if the
tests are killed: each namespace is held by a process that ends when its input is closed.
"""

import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pytest

HUB_ADDRESS = "10.9.0.1"
DEVICE = "up0"
ETHERNET_HEADER = 14
PATH = f"{os.environ['PATH']}:/usr/sbin:/sbin"

_HOLD = ("sh", "-c", "echo ready; exec cat")
_SAME_MAC = "address 02:00:00:00:00:01"  # With ARP off, a device sends to its own address.
_RELAY = Path(__file__).with_name("delay_relay.py")


class Traffic(NamedTuple):
    """What has crossed a link, both ways together. The bytes are IP's."""

    bytes: int
    packets: int


class Namespace:
    """A place to run programs. Put `prefix` before a command to run it there."""

    def __init__(self, holder, address):
        self.pid = holder.pid
        self.address = address
        self.prefix = ("nsenter", f"--target={self.pid}", "-U", "-n", "--preserve-credentials")

    def shell(self, script):
        """Run a script here, and give what it printed. It must succeed."""
        command = [*self.prefix, "sh", "-ec", script]
        done = subprocess.run(
            command, env=os.environ | {"PATH": PATH}, capture_output=True, text=True
        )
        assert done.returncode == 0, f"{script}\n{done.stderr}"
        return done.stdout

    def shape(self, device, rate):
        """Let a device send `rate` bits of IP a second. A packet leaves at its slot's start."""
        framing = self._framing(device)
        ip_only = f"stab overhead {-framing}" if framing else ""
        self.shell(
            f"tc qdisc add dev {device} root handle 1: {ip_only} htb default 1\n"
            f"tc class add dev {device} parent 1: classid 1:1 htb rate {round(rate)}bit"
            " burst 1 cburst 1 quantum 60000\n"
            f"tc qdisc add dev {device} parent 1:1 pfifo limit 100000"
        )

    def lose(self, device, share):
        """Drop this share of what arrives on a device, from now on."""
        draw = f"numgen random mod 10000 '<' {round(share * 10000)}" if share < 1 else ""
        self.shell(
            f"nft add table ip {device}\n"
            f"nft add chain ip {device} loss '{{ type filter hook prerouting priority 0; }}'\n"
            f"nft flush chain ip {device} loss\n"
            f"nft add rule ip {device} loss iifname {device} {draw} drop"
        )

    def _framing(self, device):
        return ETHERNET_HEADER if "link/ether" in self.shell(f"ip link show {device}") else 0


class Host(Namespace):
    """A namespace with a link to the hub, where the link's end is named `port`."""

    def __init__(self, holder, address, port):
        super().__init__(holder, address)
        self.port = port

    def traffic(self):
        """Count what has crossed this host's link so far."""
        lines = Path(f"/proc/{self.pid}/net/dev").read_text().splitlines()
        (line,) = (each for each in lines if each.strip().startswith(f"{DEVICE}:"))
        counts = [int(word) for word in line.partition(":")[2].split()]
        packets = counts[1] + counts[9]
        return Traffic(counts[0] + counts[8] - packets * self._framing(DEVICE), packets)


class Network:
    """A hub that routes between its hosts. A broker runs there, at `HUB_ADDRESS`."""

    def __init__(self, stack):
        self._stack = stack
        self.hosts = []
        self.hub = Namespace(self._hold("unshare", "--map-root-user", "--net", *_HOLD), HUB_ADDRESS)
        _prepare(self.hub)
        self.hub.shell("echo 1 > /proc/sys/net/ipv4/ip_forward")

    def add_host(self, *, rate=None, loss=0.0, delay=0.0, mtu=1500, delivers_last=False):
        """Link a new host to the hub. All of these apply to each way on its own.

        Args:
            rate: Bits of IP a second, or None for a link that is not shaped.
            loss: The share of packets that are dropped.
            delay: Seconds.
            mtu: The longest IP packet.
            delivers_last: Whether a packet arrives when its last byte has been sent, as on a real
                link. The shaper alone hands it over at once, and only makes the next one wait.
        """
        number = len(self.hosts) + 2
        holder = self._hold(*self.hub.prefix, "unshare", "--net", *_HOLD)
        host = Host(holder, f"10.9.{number // 256}.{number % 256}", port=f"port{number}")
        _prepare(host)
        delay_a_byte = 8 / rate if rate and delivers_last else 0
        if delay or delay_a_byte:
            relay = sys.executable, _RELAY, host.port, DEVICE, str(delay), str(delay_a_byte)
            self._hold(*self.hub.prefix, *relay)
            self.hub.shell(f"ip link set {DEVICE} netns {host.pid}")
        else:
            self.hub.shell(
                f"ip link add {host.port} {_SAME_MAC} type veth"
                f" peer name {DEVICE} {_SAME_MAC} netns {host.pid}"
            )
        for here, device, peer in (self.hub, host.port, host), (host, DEVICE, self.hub):
            here.shell(
                f"ip link set {device} mtu {mtu} arp off gso_max_segs 1 up\n"
                f"ip address add {here.address} peer {peer.address} dev {device}"
            )
            if rate is not None:
                here.shape(device, rate)
            if loss:
                here.lose(device, loss)
        host.shell(f"ip route add default via {HUB_ADDRESS}")
        self.hosts.append(host)
        return host

    def _hold(self, *command):
        """Start a program that says when it is ready, and lives until its input is closed."""
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._stack.enter_context(process)
        if not process.stdout.readline():
            raise OSError(f"{' '.join(map(str, command))} failed")
        return process


def _prepare(namespace):
    """Bring loopback up, which paho needs, and turn IPv6 off, which would add its own packets."""
    namespace.shell(
        "ip link set lo up\n"
        "switch=/proc/sys/net/ipv6/conf/default/disable_ipv6\n"
        "[ ! -e $switch ] || echo 1 > $switch"
    )


@contextmanager
def new_network():
    """Give a `Network`. Whoever starts programs in it must end them."""
    with ExitStack() as stack:
        yield Network(stack)


@cache
def why_unavailable():
    """Say what keeps this machine from making shaped, lossy and delayed links, if anything."""
    try:
        with new_network() as network:
            network.add_host(rate=1e6, loss=0.1)
            network.add_host(delay=0.01)
    except (OSError, AssertionError) as error:
        return f"needs user namespaces, iproute2, nftables and /dev/net/tun: {error}"
    return None


def skip_if_unavailable():
    if reason := why_unavailable():
        pytest.skip(reason)
