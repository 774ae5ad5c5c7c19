"""The nodes' programs on the testbed's links, with a real Mosquitto on its hub.

    with new_network() as network:
        capture = run_nodes(network, file, folder, rates=rates_of(scenario), tls=True)

Each node is a process in a namespace of its own. The hub notes every TCP packet on its links, and a
subscriber on its loopback, which crosses no link, notes every publication.
"""

import json
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import msgpack
from brokers import FILES, MOSQUITTO
from testbed import HUB_ADDRESS, Traffic

import m2msched
from m2msched.nodes import signals
from m2msched.protocol.messages import Hello

PATIENCE = 300
"""The nodes' --deadline. Dozens of them may be starting on a busy machine."""

_HERE = Path(__file__).parent


class Packet(NamedTuple):
    time: float
    port: str
    """The hub's end of the link that it crossed."""
    size: int


class Capture(NamedTuple):
    """What came of one run. Data traffic is not counted."""

    results: dict
    """Each node's JSON, by name. All have exited with 0."""
    links: dict
    """Each node's `Traffic`, from its first connection until it left."""
    protocol: Traffic
    """From the last Hello to the last Ready: Setup to Done, and then one signal each way."""
    seconds: float
    """From the last Hello to the last packet. Before that the programs start, each in its time."""
    publications: list
    """The time, the topic and the payload of each."""

    @property
    def whole(self):
        return Traffic(*map(sum, zip(*self.links.values(), strict=True)))

    @property
    def repeats(self):
        return self.results["server"]["messages"].get("repeat", {"frames": 0})["frames"]


class Hub:
    """A broker on a testbed's hub, the programs that use it, and what they have sent."""

    def __init__(self, stack, network, folder, tls):
        self._stack, self._folder = stack, folder
        self.packets, self.publications = [], []
        self._login = self._start_broker(network.hub, tls)
        tap = self.start(network.hub, sys.executable, _HERE / "list_packets.py")
        tap.stdout.readline()
        self._follow(tap, self.packets, lambda at, port, size: Packet(float(at), port, int(size)))
        subscriber = self.start(network.hub, "mosquitto_sub", "-t", "m2msched/#", "-F", "%U %t %x")
        self._follow(
            subscriber,
            self.publications,
            lambda at, topic, payload: (float(at), topic, bytes.fromhex(payload)),
        )

    def start(self, place, *command, stderr=None):
        """Start a program in a namespace. It is ended with the hub."""
        command = [*place.prefix, *map(str, command)]
        process = subprocess.Popen(command, text=True, stdout=subprocess.PIPE, stderr=stderr)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def start_node(self, host, name, *arguments):
        """Start `m2msched node` with these arguments, and its messages in NAME.log."""
        log = self._stack.enter_context((self._folder / f"{name}.log").open("w"))
        command = sys.executable, "-m", "m2msched", "node", *arguments, *self._login, "--json"
        return self.start(host, *command, stderr=log)

    def traffic(self, host=None, since=0.0, until=float("inf")):
        """Count TCP's packets on one host's link, or on all, between two times of day."""
        sizes = [
            packet.size
            for packet in self.packets
            if since <= packet.time <= until and (host is None or packet.port == host.port)
        ]
        return Traffic(sum(sizes), len(sizes))

    def _start_broker(self, hub, tls):
        """Start Mosquitto, and give the flags with which a node reaches it."""
        settings = "allow_anonymous true\nset_tcp_nodelay true\nuser root\nlistener 1883\n"
        login = ["--broker", f"mqtt://{HUB_ADDRESS}"]
        if tls:
            script = [FILES / "credentials.sh", self._folder, HUB_ADDRESS, "server"]
            subprocess.run(script, check=True, capture_output=True)
            stem = self._folder / "broker" / "broker"
            settings += f"listener 8883\ncertfile {stem}.pem\nkeyfile {stem}.key\n"
            login = ["--broker", f"mqtts://{HUB_ADDRESS}", "--ca-file", f"{stem}.pem"]
        file = self._folder / "mosquitto.conf"
        file.write_text(f"{settings}log_type information\nlog_type error\n")
        broker = self.start(hub, MOSQUITTO, "-c", file, stderr=subprocess.PIPE)
        assert any(" running" in line for line in broker.stderr), "Mosquitto did not start"
        return login

    def _follow(self, process, records, read):
        """Keep adding a record for each line that a program prints."""

        def keep_reading():
            for line in process.stdout:
                records.append(read(*line.split()))

        thread = threading.Thread(target=keep_reading, daemon=True)
        thread.start()
        self._stack.callback(thread.join)
        self._stack.callback(process.kill)


@contextmanager
def running_hub(network, folder, tls=False):
    """Give a `Hub`, whose files and logs go in `folder`."""
    with ExitStack() as stack:
        yield Hub(stack, network, folder, tls)


def rates_of(scenario, plan=None):
    """Each node's bits a second: its fixed link's, or those of its subcarriers in a result."""
    counts = (plan and plan.subcarriers) or dict.fromkeys(scenario.aggregators, 1)
    links = zip(scenario.aggregators, scenario.links.tolist(), strict=True)
    return {"server": 8 * scenario.server_rate} | {n: 8 * link * counts[n] for n, link in links}


def run_nodes(network, file, folder, *, rates=None, tls=False, data=False, flags=(), **link):
    """Run the server and every aggregator of a scenario until all have ended, for a `Capture`.

    Args:
        network: A testbed with no hosts yet.
        file: The whole scenario, which serves as each node's file.
        folder: For the broker's files and the nodes' logs.
        rates: Bits a second by node, as `rates_of` gives. Other links are not shaped.
        tls: Whether the nodes use TLS.
        data: Whether each MA also sends the scenario's traffic to the server.
        flags: More of the server's flags.
        **link: The `loss` or `delay` of each MA's link.
    """
    scenario = m2msched.load_scenario(file)
    names = scenario.aggregators
    rates = rates or {}
    add_host = partial(network.add_host, delivers_last=True)
    hosts = {"server": add_host(rate=rates.get("server"))}
    hosts |= {name: add_host(rate=rates.get(name), **link) for name in names}
    roles = {"server": ["server", "--expect", ",".join(names), *flags]}
    roles |= {name: ["aggregator", "--name", name] for name in names}

    with running_hub(network, folder, tls) as hub:
        nodes = {
            name: hub.start_node(hosts[name], name, *role, file, "--deadline", PATIENCE)
            for name, role in roles.items()
        }
        if data:
            sender = sys.executable, _HERE / "send_data.py"
            hub.start(hosts["server"], *sender)
            for name, arrivals in zip(names, scenario.arrivals, strict=True):
                classes = json.dumps([arrivals.tolist(), scenario.classes.size.tolist()])
                hub.start(hosts[name], *sender, hosts["server"].address, classes)
        results = {}
        for name, node in nodes.items():
            printed, _ = node.communicate(timeout=3 * PATIENCE)
            assert node.returncode == 0, (folder / f"{name}.log").read_text()
            results[name] = json.loads(printed)

    times = {_kind(topic, payload): time for time, topic, payload in hub.publications}
    start, end = times[Hello.tag], times[signals.Ready]
    protocol = hub.traffic(since=start, until=end)
    seconds = max(packet.time for packet in hub.packets) - start
    links = {name: hub.traffic(host) for name, host in hosts.items()}
    return Capture(results, links, protocol, seconds, hub.publications)


def _kind(topic, payload):
    """A signal's type, or a frame's tag."""
    if topic.endswith("/signal"):
        return type(signals.unpack(payload))
    return msgpack.unpackb(payload)[1]
