"""The links that referee the other tests are what they claim to be."""

import json
import subprocess
import sys
from itertools import pairwise
from pathlib import Path
from statistics import median

import pytest
from testbed import HUB_ADDRESS, new_network, skip_if_unavailable

pytestmark = pytest.mark.kernel

LISTEN = """
import json, socket, time
listener = socket.socket(type=socket.SOCK_DGRAM)
listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
listener.bind(("", 9000))
listener.settimeout(2)
print(flush=True)
times = []
try:
    while sent := listener.recv(2000):
        times.append((float(sent), time.monotonic()))
except TimeoutError:
    print(json.dumps(times))
"""
SEND = """
import socket, sys, time
sender = socket.socket(type=socket.SOCK_DGRAM)
for _ in range(int(sys.argv[2])):
    sender.sendto(str(time.monotonic()).encode().ljust(72), (sys.argv[1], 9000))
    time.sleep(0.001)
"""
PACKET = 100  # bytes, with UDP's and IP's headers


def send_up(network, host, count):
    """When each packet that reached the hub was sent, and when it came."""
    listen = [*network.hub.prefix, sys.executable, "-c", LISTEN]
    with subprocess.Popen(listen, stdout=subprocess.PIPE) as listener:
        listener.stdout.readline()
        send = [*host.prefix, sys.executable, "-c", SEND, HUB_ADDRESS, str(count)]
        subprocess.run(send, check=True)
        return json.loads(listener.stdout.read())


@pytest.mark.parametrize("delay", [0, 0.01])
def test_a_link_has_its_rate_and_counts_ips_bytes(network, delay):
    host = network.add_host(rate=16_000, delay=delay)
    came = [each for _, each in send_up(network, host, 30)]
    gaps = [later - earlier for earlier, later in pairwise(came)]
    assert median(gaps) == pytest.approx(8 * PACKET / 16_000, rel=0.03)
    assert host.traffic() == (30 * PACKET, 30)


@pytest.mark.parametrize("delivers_last", [False, True])
def test_a_packet_takes_its_own_sending_time_only_if_asked(network, delivers_last):
    host = network.add_host(rate=4000, delivers_last=delivers_last)
    times = send_up(network, host, 9)
    slot = 8 * PACKET / 4000
    beyond_its_start = (came - times[0][0] - at * slot for at, (_, came) in enumerate(times))
    assert median(beyond_its_start) == pytest.approx(slot * delivers_last, abs=slot / 4)


def test_a_link_has_its_delay(network):
    times = send_up(network, network.add_host(delay=0.3), 30)
    assert median(came - sent for sent, came in times) == pytest.approx(0.3, abs=0.02)


def test_a_link_loses_its_share(network):
    came = len(send_up(network, network.add_host(loss=0.2), 1000))
    assert 730 < came < 870  # Five and a half standard deviations.


def test_no_namespace_outlives_its_network():
    skip_if_unavailable()
    with new_network() as network:
        holders = network.hub.pid, network.add_host(delay=0.01).pid
    assert not any(Path(f"/proc/{pid}").exists() for pid in holders)
