"""Traces that real recorders make: dumpcap on a gateway, and mosquitto_sub on a broker.

tests/cases/recordings has one of each, as forwarded.pcapng, any.pcapng and mosquitto.jsonl.
"""

import shutil
import subprocess
import sys
from contextlib import ExitStack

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
@pytest.mark.parametrize("way", ["both", "any", "a file each"])
def test_a_gateways_capture_has_each_packet_once(tmp_path, way, has_nat):
    testbed.skip_if_unavailable()
    with testbed.new_network() as network, ExitStack() as recorders:
        device = network.add_host()
        server = network.add_host(rate=20e3)  # So that the packets queue in the gateway.
        if has_nat:
            network.hub.shell(NAT)
        interfaces_by_file = {
            "both": [["-i", device.port, "-i", server.port]],
            "any": [["-i", "any"]],
            "a file each": [["-i", device.port], ["-i", server.port]],
        }[way]
        for number, interfaces in enumerate(interfaces_by_file):
            limits = ["-c", str(40 // len(interfaces_by_file)), "-a", "duration:60"]
            path = tmp_path / f"{number}.pcapng"
            command = [*network.hub.prefix, "dumpcap", "-q", "-f", "udp", *interfaces, *limits]
            recorder = subprocess.Popen([*command, "-w", path], stderr=subprocess.PIPE)
            recorders.enter_context(recorder)
            recorders.callback(recorder.communicate)
            assert any(line.startswith(b"File:") for line in recorder.stderr)
        subprocess.run([*device.prefix, sys.executable, "-c", SEND, server.address], check=True)

    recording = read_recording(tmp_path, {"aggregator": "source"})
    assert recording.size.tolist() == [testbed.ETHERNET_HEADER + 28 + 40] * 20
    assert (recording.classes, recording.aggregators) == (("CoAP",), (device.address,))
    assert len(read_recording(tmp_path, keep="duplicates")) == 40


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
