"""Traces that real recorders make: dumpcap on a gateway, and mosquitto_sub on a broker.

tests/cases/recordings has one of each, as forwarded.pcapng, any.pcapng and mosquitto.jsonl.
"""

import shutil
import subprocess
import sys

import pytest
import testbed
from brokers import needs_mosquitto, running_broker

from m2msched.traces.trace import read_recording

pytestmark = [pytest.mark.kernel, pytest.mark.filterwarnings("ignore::m2msched.InputNote")]

# Ten messages, and each once more with the very same bytes. Any that is refused would bring ICMP.
SEND = """
import socket, sys, time
device = socket.socket(type=socket.SOCK_DGRAM)
for number in range(20):
    device.sendto(bytes([number // 2]) * 40, (sys.argv[1], 5683))
    time.sleep(0.01)
"""
NAT = """
nft add table ip nat
nft add chain ip nat out '{ type nat hook postrouting priority 100; }'
nft add rule ip nat out masquerade random
"""


@pytest.mark.skipif(not shutil.which("dumpcap"), reason="needs dumpcap")
@pytest.mark.parametrize("has_nat", [False, True], ids=["routed", "translated"])
@pytest.mark.parametrize("on_any", [False, True], ids=["both", "any"])
def test_a_gateways_capture_has_each_packet_once(tmp_path, on_any, has_nat):
    testbed.skip_if_unavailable()
    path = tmp_path / "gateway.pcapng"
    with testbed.new_network() as network:
        device = network.add_host()
        server = network.add_host(rate=20e3)  # So that the packets queue in the gateway.
        if has_nat:
            network.hub.shell(NAT)
        interfaces = ["-i", "any"] if on_any else ["-i", device.port, "-i", server.port]
        command = ["dumpcap", "-f", "udp", *interfaces, "-c", "40", "-a", "duration:60", "-w", path]
        with subprocess.Popen([*network.hub.prefix, *command], stderr=subprocess.PIPE) as recorder:
            assert any(line.startswith(b"File:") for line in recorder.stderr)
            subprocess.run([*device.prefix, sys.executable, "-c", SEND, server.address], check=True)
            recorder.communicate()

    recording = read_recording(path, {"aggregator": "source"})
    assert recording.size.tolist() == [testbed.ETHERNET_HEADER + 28 + 40] * 20
    assert (recording.classes, recording.aggregators) == (("CoAP",), (device.address,))
    assert len(read_recording(path, keep="duplicates")) == 40


@needs_mosquitto
@pytest.mark.skipif(not shutil.which("mosquitto_sub"), reason="needs Mosquitto's clients")
def test_a_brokers_retained_messages_are_no_traffic(tmp_path):
    with running_broker(tmp_path) as broker:
        address = ["-h", "127.0.0.1", "-p", str(broker.port)]

        def publish(topic, message):
            subprocess.run(
                ["mosquitto_pub", *address, "-r", "-t", topic, "-m", message], check=True
            )

        for meter in range(4):
            publish(f"meter/{meter}", "an old reading")
        command = ["mosquitto_sub", *address, "-t", "#", "-F", "%j", "-C", "7", "-W", "60"]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as recorder:
            log = b"".join(recorder.stdout.readline() for _ in range(4))
            # These are to be retained too, but come live. The broker then clears their flag.
            for message in ("one", "", "three"):
                publish("meter/0", message)
            log += recorder.stdout.read()

    path = tmp_path / "mosquitto.jsonl"
    path.write_bytes(log)
    assert read_recording(path).size.tolist() == [3, 0, 5]
    assert len(read_recording(path, keep="retained")) == 7
