import gzip
import shutil
import struct
import subprocess

import pytest
from captures import Packet, block, ethernet, ip, pcap, pcapng

from m2msched import InputError
from m2msched.text import limits
from m2msched.traces.trace import read_recording

pytestmark = pytest.mark.filterwarnings("ignore::m2msched.InputNote")

MAC = "02:00:00:00:00:01"
PACKETS = [
    Packet(1_000, ethernet(ip("10.0.1.7", "10.0.0.1", (40000, 502), 112, tcp=True, dscp=46))),
    Packet(2_000, ethernet(ip("10.0.0.1", "10.0.1.7", (502, 40000), tcp=True))),
    Packet(50_001_000, ethernet(ip("10.0.2.9", "10.0.0.1", (7000, 5683), 900), vlan=True)),
    Packet(1_000_001_000, ethernet(ip("2001:db8::5", "2001:db8::1", (7000, 7001), 40, dscp=10))),
    Packet(1_000_001_000, ethernet(bytes.fromhex("0001080006040001") + bytes(20), 0x0806)),
    Packet(3_000_001_000, ethernet(ip("10.0.0.1", "10.0.1.7", (502, 40000), 9, tcp=True))),
]
TIMES = [0, 1e-6, 0.05, 1, 1, 3]
LENGTHS = [166, 54, 946, 102, 42, 63]
FIELDS = {
    "source": ["10.0.1.7", "10.0.0.1", "10.0.2.9", "2001:db8::5", MAC, "10.0.0.1"],
    "protocol": ["TCP", "TCP", "UDP", "UDP", "ARP", "TCP"],
    "application": ["Modbus/TCP", "TCP", "CoAP", "UDP", "ARP", "Modbus/TCP"],
    "port": ["502", "40000", "5683", "7001", "other", "40000"],
    "dscp": ["46", "0", "0", "10", "other", "0"],
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("captures") / "trace"

    def recording(data, **columns):
        path.write_bytes(data)
        return read_recording(path, {role.rstrip("_"): name for role, name in columns.items()})

    return recording


def labels(recording):
    return [recording.classes[kind] for kind in recording.kind]


def check(read, data, fields=FIELDS):
    for field in fields:
        recording = read(data, class_=field)
        assert labels(recording) == FIELDS[field]
        assert (recording.time.tolist(), recording.size.tolist()) == (TIMES, LENGTHS)


@pytest.mark.parametrize(
    "data",
    [
        pcap(PACKETS),
        pcap(PACKETS, ">", nano=False),
        pcap(PACKETS, snap=58),
        pcapng(PACKETS, snap=58),
        pcapng(PACKETS[:3], ">") + pcapng(PACKETS[3:]),
        gzip.compress(pcapng(PACKETS)),
    ],
    ids=["pcap", "big-endian", "snapped", "pcapng", "two sections", "gzipped"],
)
def test_a_capture_gives_exact_times_lengths_on_the_wire_and_fields(read, data):
    check(read, data)


@pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark")
@pytest.mark.parametrize("export", ["json", "ek", "fields"])
def test_tsharks_exports_give_what_the_capture_does(read, export):
    command = ["tshark", "-n", "-r", "-", "-T", export]
    if export == "fields":
        names = "frame.time frame.len frame.protocols eth.src ip.src ipv6.src ip.dsfield.dscp"
        names += " ipv6.tclass.dscp tcp.srcport tcp.dstport udp.srcport udp.dstport tcp.len"
        command += ["-Eheader=y", *(f"-e{name}" for name in names.split())]
    done = subprocess.run(command, input=pcap(PACKETS), capture_output=True, check=True)
    check(read, done.stdout)


def test_wiresharks_csv_gives_what_the_capture_does(read):
    rows = zip(range(1, 7), TIMES, FIELDS["source"], FIELDS["application"], LENGTHS, strict=True)
    text = '"No.","Time","Source","Protocol","Length","Info"\n'
    text += "".join('"{}","{:.6f}","{}","{}","{}","a, ""b"""\n'.format(*row) for row in rows)
    check(read, text.encode(), ["source"])
    assert labels(read(text.encode())) == labels(read(pcap(PACKETS))) == FIELDS["application"]


@pytest.mark.parametrize(
    ("link", "header"),
    [
        (0, b"\2\0\0\0"),
        (9, b"\0\x21"),
        (101, b""),
        (113, bytes(14) + b"\x08\0"),
        (276, b"\x08\0" + bytes(18)),
    ],
)
def test_ip_is_found_on_other_links(read, link, header):
    data = pcap([Packet(0, header + ip("10.0.0.5", "10.0.0.1", (9, 1883), 5, True))], link=link)
    recording = read(data, aggregator="source")
    assert (recording.classes, recording.aggregators) == (("MQTT",), ("10.0.0.5",))


def test_nanoseconds_survive_the_epoch(read):
    assert read(pcap([Packet(at, bytes(60)) for at in (1, 2, 5)])).time.tolist() == [0, 1e-9, 4e-9]


def test_rules_sort_packets_by_port_and_subnet_and_leave_out_the_rest(read):
    recording = read(
        pcap(PACKETS),
        class_="port:502=meter,5000-5999=sensor,*=rest",
        aggregator="source:10.0.1.0/24=plant,10.0.2.*=suburb,*=-",
    )
    assert (labels(recording), recording.aggregators) == (["meter", "sensor"], ("plant", "suburb"))
    assert (recording.time.tolist(), recording.entry.tolist()) == ([0, 0.05], [0, 1])


@pytest.mark.parametrize("write", [pcap, pcapng])
def test_a_capture_cut_within_a_packet_is_refused_with_its_number(read, write):
    whole, start = write(PACKETS[:2]), len(write(PACKETS[:1]))
    for end in range(start + 1, len(whole)):
        with pytest.raises(InputError, match=rf"packet 2, byte {start}: the capture is cut short"):
            read(whole[:end])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pcap([]), "no packets"),
        (pcap([])[:10], "cut short"),
        (pcap(PACKETS) + bytes(64), "packet 7.*only zeros"),
        (pcap(PACKETS) + struct.pack("<4I", 1, 1, 2**31, 60), "packet 7.*damaged"),
        (pcap(PACKETS) + struct.pack("<4I", 1, 2**31, 0, 60), "packet 7.*fraction"),
        (pcapng(PACKETS)[:-4] + bytes(4), "packet 6.*two lengths differ"),
        (pcapng(PACKETS) + bytes(12), "packet 7.*a block of 0 bytes"),
        (pcapng([]) + block("<", 6, struct.pack("<5I", 2, 0, 0, 0, 9)), "interface 2"),
        (pcapng([]) + block("<", 3, bytes(8)), "whole, but has no times"),
        (gzip.compress(pcap(PACKETS))[:-9], r"gzip file is cut short, at byte \d"),
        (gzip.compress(pcap(PACKETS))[:-8] + bytes(8), "gzip file is damaged"),
        (b"snoop\0\0\0" + bytes(20), "a snoop capture.*editcap"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damage_is_named(read, data, message):
    with pytest.raises(InputError, match=message):
        read(data)


def test_the_limits_hold_exactly(read, monkeypatch):
    data = pcap(PACKETS)
    for limit, most, message in (
        ("TABLE_BYTES", len(data), "unzips to over the limit"),
        ("TABLE_ROWS", len(PACKETS), "over the limit of 5 packets"),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(limits, limit, most)
            assert len(read(gzip.compress(data))) == len(PACKETS)
            patch.setattr(limits, limit, most - 1)
            with pytest.raises(InputError, match=message):
                read(gzip.compress(data))
