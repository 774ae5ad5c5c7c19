"""Recordings as they really are: records that are no packets, and sizes that are not the link's."""

import gzip
import io
import json
import re
import shutil
import struct
import subprocess
import tarfile
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from captures import Packet, ethernet, ip, pcap, pcapng

from m2msched import (
    InputError,
    InputNote,
    compare,
    init,
    load_scenario,
    make_scenario,
    report,
    simulate,
    size,
)
from m2msched.traces.duplicates import DuplicateFinder
from m2msched.traces.trace import read_recording, read_trace

pytestmark = pytest.mark.filterwarnings("ignore::m2msched.InputNote")
needs_tshark = pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark")

CASES = Path(__file__).parents[1] / "cases" / "recordings"
MS = 10**6


@pytest.fixture
def read(tmp_path):
    def recording(content, columns=None, **reading):
        if isinstance(content, list):
            content = "\n".join(map(json.dumps, content))
        path = tmp_path / "trace"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_recording(path, columns, **reading)

    return recording


def labels(recording):
    return [recording.classes[kind] for kind in recording.kind]


def left_out(recording):
    account = recording.account
    counts = {each["reason"]: each["records"] for each in account["left_out"]}
    assert account["records"] + account["added"] - sum(counts.values()) == len(recording)
    return counts


@pytest.mark.parametrize(
    ("name", "sizes", "classes", "omitted"),
    [
        ("retained.jsonl", [200] * 3, {"meter": 3}, {"retained": 6}),
        ("seen-twice.pcapng", [100] * 5, {"CoAP": 5}, {"duplicates": 5}),
        ("rxpk.jsonl", [20] * 6, {"packets": 6}, {}),
        ("influx.csv", [np.nan] * 2, {"air": 2}, {"fields": 4}),
        ("stray-quote.tsv", [44, 47, 44, 44, 47, 44], {"packets": 6}, {}),
        ("empty-payload.jsonl", [8 + 13, 13, 13], {"1": 1, "0": 2}, {}),
        ("payload-only.jsonl", [16] * 3, {"1": 3}, {}),
        ("loratap.pcap", [16] * 3, {"LoRaWAN": 3}, {}),
        ("inner-key.jsonl", [21] * 3, {"1": 1, "2": 2}, {}),
        ("fragments.pcap", [1514, 1514, 1082] * 2, {"DLMS": 6}, {}),
        ("pppoe.pcap", [86, 90, 90, 86, 90, 86], {"CoAP": 6}, {}),
        ("ephemeral-port.pcap", [94, 82, 82, 82], {"MQTT over TLS": 1, "DNS": 1, "UDP": 2}, {}),
        ("both-directions.txt", [50] * 2, {"packets": 2}, {"downlink": 2}),
        ("timeless.jsonl", [5] * 3, {"a": 3}, {"timeless": 1}),
        ("topic-then-json.log", [21] * 3, {"1": 3}, {}),
        ("tunnel.tsv", [164] * 3, {"packets": 3}, {}),
    ],
)
def test_each_case_gives_its_packets(name, sizes, classes, omitted):
    recording = read_recording(CASES / name)
    np.testing.assert_array_equal(recording.size, sizes)
    assert (Counter(labels(recording)), left_out(recording)) == (classes, omitted)
    assert "whole seconds" not in str(recording.account["notes"])


@pytest.mark.parametrize(
    ("name", "keep", "packets", "first_size"),
    [
        ("retained.jsonl", "retained", 9, 200),
        ("seen-twice.pcapng", "duplicates", 10, 100),
        ("both-directions.txt", "downlink", 4, 5000),
        ("influx.csv", "fields", 6, np.nan),
        ("rxpk.jsonl", "batches", 2, 20),
        ("loratap.pcap", "sizes", 3, 31),
        ("payload-only.jsonl", "sizes", 3, 3),
        ("empty-payload.jsonl", "sizes", 3, 8),
    ],
)
def test_each_correction_is_told_and_can_be_turned_off(name, keep, packets, first_size):
    assert f"--keep {keep}" in str(read_recording(CASES / name).account) or keep == "batches"
    for option in (keep, [keep], "all"):
        recording = read_recording(CASES / name, keep=option)
        np.testing.assert_array_equal((len(recording), recording.size[0]), (packets, first_size))


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("zeek.json", "flows or totals.*3,000 packets.*--keep totals"),
        ("headerless.log", "there is no header.*--column time=2"),
        ("overnight.csv", "--dates day-first"),
        ("simple-blocks.pcapng", "whole, but has no times"),
    ],
)
def test_a_refusal_has_the_right_cause(name, cause):
    with pytest.raises(InputError, match=cause):
        read_recording(CASES / name)


def test_each_remedy_works():
    assert len(read_recording(CASES / "zeek.json", keep="totals")) == 3
    assert read_recording(CASES / "headerless.log", {"time": "2"}).time.tolist() == [0, 1, 2]
    assert read_recording(CASES / "overnight.csv", dates="day-first").time.tolist() == [0, 1, 3]
    assert read_recording(CASES / "overnight.csv", dates="month-first").time[-1] == 29 * 86400 + 3


def test_a_recorders_drops_are_noted():
    with pytest.warns(InputNote, match="dropped 45 of 50"):
        read_recording(CASES / "recorder-drops.pcapng")


def test_a_program_is_warned_of_a_correction():
    with pytest.warns(InputNote, match=r"4 more packets.*--keep batches"):
        read_recording(CASES / "rxpk.jsonl")


# Copies and retransmissions


def sent(number=7, hops=64, source="10.0.1.5", port=4000, mark=b"a"):
    packet = bytearray(ip(source, "10.0.9.1", (port, 5683), 20))
    packet[4:6] = number.to_bytes(2)
    packet[8] = hops
    packet[-1:] = mark
    return ethernet(bytes(packet))


@pytest.mark.parametrize("number", [0, 7])
def test_a_retransmission_stays_and_its_copy_goes(read, number):
    """pcapng() puts the packets on two interfaces by turns."""
    times = [0, 30 * MS, 200 * MS, 900 * MS]
    frames = [sent(number, hops) for hops in (64, 63, 64, 63)]
    assert read(pcapng(list(map(Packet, times, frames)))).time.tolist() == [0, 0.2]
    assert len(read(pcap([Packet(time, frames[0]) for time in times]))) == 4


def test_the_earlier_record_stays_wherever_it_is_written(read):
    packets = [Packet(90 * MS, sent(hops=63)), Packet(0, sent()), Packet(500 * MS, sent(8))]
    assert read(pcapng(packets)).time.tolist() == [0, 0.5]


def test_a_packet_is_known_again_behind_a_nat(read):
    packets = [Packet(0, sent()), Packet(MS, sent(hops=63, source="192.0.2.1", port=61000))]
    recording = read(pcapng(packets), {"aggregator": "source"})
    assert (len(recording), recording.aggregators) == (1, ("10.0.1.5",))


def test_devices_that_send_the_same_bytes_are_no_copies(read):
    packets = [Packet(at * 1000, sent(source=f"10.0.1.{at}")) for at in range(6)]
    assert len(read(pcapng(packets))) == 6


def test_a_mirror_port_shows_a_numbered_packet_twice(read):
    assert len(read(pcap([Packet(0, sent()), Packet(20_000, sent())]))) == 1
    assert len(read(pcap([Packet(0, sent()), Packet(20_000, sent(mark=b"b"))]))) == 2
    assert len(read(pcap([Packet(0, sent(0)), Packet(20_000, sent(0))]))) == 2


def test_the_finder_agrees_with_how_the_records_were_made():
    """Few identities, so that most packets are retransmissions. The gateway drops none."""
    rng = np.random.default_rng(0)
    arrival = np.cumsum(rng.exponential(0.05, 2000))
    identity = rng.integers(3, size=2000)
    records = [(time, each, "in") for time, each in zip(arrival, identity, strict=True)]
    records = sorted(records + [(time + 0.4, each, "out") for time, each, _ in records])
    finder = DuplicateFinder(window=1)
    for row, record in enumerate(records):
        finder.add(row, *record)
        assert len(finder._by_age) < 60
    assert finder.copies(4000).tolist() == [vantage == "out" for *_, vantage in records]


def test_gateways_that_heard_one_frame_count_once(read):
    def heard(second, data):
        return {"rxpk": [{"time": f"2025-01-01T00:00:{second}Z", "freq": 868.1, "data": data}]}

    status = {"stat": {"time": "2025-01-01 00:00:02 GMT", "rxnb": 2}}
    answer = {"txpk": {"imme": True, "data": "YAEC"}}
    log = [heard("00.00", "QAEC"), heard("00.05", "QAEC"), status, answer, heard("03.00", "QAEC")]
    recording = read(log)
    assert recording.time.tolist() == [0, 3]
    assert left_out(recording) == {"downlink": 1, "status": 1, "duplicates": 1}

    table = "time,dev_eui,fcnt,gateway,size\n0,a,1,x,9\n0.1,a,1,y,9\n0.2,b,1,y,9\n4,a,1,x,9\n"
    assert read(table).time.tolist() == [0, 0.2, 4]
    assert read(table, {"aggregator": "gateway:x=-"}).time.tolist() == [0, 0.1]


# tshark's exports


def tunnelled():
    inner = ip("10.0.1.5", "10.0.9.1", (4000, 1883), 30, tcp=True)
    outer = bytearray(ip("192.0.2.1", "192.0.2.2", (0, 0))[:20])
    outer[2:4] = (20 + len(inner)).to_bytes(2)
    outer[9] = 4
    return ethernet(bytes(outer) + inner)


def fragments():
    """Whole ones, which tshark joins. The last comes first, as old Linux sent them."""
    whole = ip("10.0.1.5", "10.0.9.1", (4000, 4059), 100)
    for flags, part in ((8, whole[84:]), (0x2000, whole[20:84])):
        header = whole[:2] + struct.pack("!HHH", 20 + len(part), 9, flags) + whole[8:20]
        yield ethernet(header + part)


def dns_query():
    query = bytes.fromhex("0001 0100 0001 0000 0000 0000 016100 0001 0001")
    return ethernet(ip("10.0.1.5", "10.0.9.1", (4000, 53), len(query))[:28] + query)


@needs_tshark
@pytest.mark.parametrize("export", ["json", "ek"])
def test_tsharks_json_gives_what_the_capture_gives(read, tmp_path, export):
    frames = [dns_query(), tunnelled(), *fragments()]
    made = tmp_path / "made.pcap"
    made.write_bytes(pcap([Packet(at * MS, frame) for at, frame in enumerate(frames)]))
    assert labels(read_recording(made)) == ["DNS", "IP protocol 4", "DLMS", "DLMS"]

    # One file of many sections, as tshark is slow to start.
    names = "seen-twice.pcapng fragments.pcap pppoe.pcap ephemeral-port.pcap loratap.pcap"
    files = [made, *(CASES / name for name in f"{names} forwarded.pcapng any.pcapng".split())]
    merged = tmp_path / "merged.pcapng"
    subprocess.run(["mergecap", "-a", "-I", "none", "-w", merged, *files], check=True)
    done = subprocess.run(["tshark", "-nr", merged, "-T", export], capture_output=True, check=True)
    for columns in ({}, {"class": "port:5683=a,4059=b,*=c", "aggregator": "source"}):
        expected, recording = read_recording(merged, columns), read(done.stdout, columns)
        assert (labels(recording), left_out(recording)) == (labels(expected), left_out(expected))
        assert recording.aggregators == expected.aggregators
        assert (recording.time == expected.time).all()
        assert (recording.size == expected.size).all()


# Real recordings, which tests/kernel/test_recorders.py made


@pytest.mark.parametrize("name", ["forwarded.pcapng", "any.pcapng"])
def test_a_real_gateways_capture_has_each_packet_once(name):
    recording = read_recording(CASES / name)
    assert recording.size.tolist() == [14 + 20 + 8 + 40] * 20
    assert left_out(recording) == {"duplicates": 20}


def test_a_real_brokers_retained_messages_are_left_out():
    recording = read_recording(CASES / "mosquitto.jsonl")
    assert (recording.size.tolist(), left_out(recording)) == ([3, 0, 5], {"retained": 4})


# Tables and logs


@pytest.mark.parametrize("delimiter", "\t,;")
def test_no_row_is_lost_to_a_stray_quote(read, delimiter):
    text = 'time,size,text\n0,1,"open\n1,2,ok\n2,3,shut"\n'
    assert read(text.replace(",", delimiter)).size.tolist() == [1, 2, 3]
    with pytest.raises(InputError, match=r"row 2: a quote.*joins 3 lines"):
        read(text.replace("ok", "a,b").replace(",", delimiter))


def test_a_real_cell_of_several_lines_is_one_row(read):
    assert len(read('time,size,text\n0,1,"one, two\nthree, four"\n1,2,x\n')) == 2


def test_a_row_of_units_gives_them(read):
    recording = read("time,size,type\nms,kB,\n0,1,a\n250,2,a\n")
    assert (recording.time.tolist(), recording.size.tolist()) == ([0, 0.25], [1000, 2000])
    dated = "time,size\ndd/mm/yyyy hh:mm,B\n04/03/2025 23:59,1\n05/03/2025 00:01,1\n"
    assert read(dated).time.tolist() == [0, 120]


def test_a_spreadsheets_serials_are_days(read):
    cells = "\n".join(f"{45747 + second / 86400:.10f}" for second in (50_000, 50_007, 140_000))
    assert read(f"time\n{cells}").time.tolist() == [0, 7, 90_000]
    assert read(f"time\n{cells}", dates="none").time[-1] == pytest.approx(90_000 / 86400)
    assert read("Date\n45747.25\n45747.5\n").time.tolist() == [0, 21_600]
    # Seconds since midnight look the same, but for their decimals.
    assert read("time\n45747.123457\n45748.123458\n45749.376544").time[1] == pytest.approx(1)
    assert read("time\n45747.25\n45747.5\n", dates="serial").time.tolist() == [0, 21_600]


def test_totals_are_refused_and_a_counter_is_not(read):
    with pytest.raises(InputError, match="2 rows stand for 70 packets"):
        read("time,packets,bytes\n0,30,900\n60,40,1200\n")
    assert len(read("time,packets,bytes\n0,1,30\n1,2,30\n2,3,30\n")) == 3


def test_a_list_of_readings_is_one_packet_and_a_list_of_packets_is_not(read):
    readings = [{"time": 0, "value": 1}, {"time": 1, "value": 2}]
    assert len(read([{"time": at, "size": 9, "readings": readings} for at in (5, 6)])) == 2
    batches = [{"batch": [{"time": at + k, "size": 9} for k in (0, 1)]} for at in (0, 5)]
    assert read(batches).time.tolist() == [0, 1, 5, 6]


def test_a_log_of_nothing_but_retained_messages_says_so(read):
    with pytest.raises(InputError, match=r"no packet is left.*--keep retained"):
        read([{"tst": 0, "topic": "a", "retain": 1}])


PARTS = {
    "log/log.10.gz": gzip.compress(b"time,size\n2025-03-31 10:00:00,1\n"),
    "log/log.2": b"size,time\n2,2025-03-31 10:00:01\n3,2025-03-31 10:00:02\n",
    "log/log": b"time,size\n",
    "log/README.md": b"A log.",
    "log/.DS_Store": b"\0\0\1",
}


def packed(kind, parts, folder):
    if kind == "folder":
        for name, data in parts.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_bytes(data)
        return folder / "log"
    path = folder / "parts"
    with zipfile.ZipFile(path, "w") if kind == "zip" else tarfile.open(path, "w:gz") as archive:
        for name, data in parts.items():
            if kind == "zip":
                archive.writestr(name, data)
            else:
                entry = tarfile.TarInfo(name)
                entry.size = len(data)
                archive.addfile(entry, io.BytesIO(data))
    return path


@pytest.mark.parametrize("kind", ["folder", "zip", "tar"])
def test_a_logs_parts_are_one_trace(tmp_path, kind):
    recording = read_recording(packed(kind, PARTS, tmp_path))
    assert (recording.time.tolist(), recording.size.tolist()) == ([0, 1, 2], [1, 2, 3])
    assert recording.account["parts"] == 2


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (b"time,size\n7,1\n8,x\n", r"log/b, row 3, column 'size'"),
        (b"time,size\n0,2\n4,2\n", "overlap in time, so each may count from its own start"),
        (b"time,rssi\n7,1\n", "no parts of one log"),
        (b'{"time": 7, "size": 1}', "no parts of one log"),
    ],
)
def test_files_that_are_not_are_refused(tmp_path, second, cause):
    with pytest.raises(InputError, match=cause):
        read_recording(
            packed("zip", {"log/a": b"time,size\n0,1\n5,1\n", "log/b": second}, tmp_path)
        )


def exported(capture, folder):
    (folder / "one.pcap").write_bytes(capture)
    command = ["tshark", "-nr", folder / "one.pcap", "-T", "json"]
    return subprocess.run(command, capture_output=True, check=True).stdout


@pytest.fixture(params=["captures", pytest.param("exports", marks=needs_tshark)])
def read_folder(request, tmp_path):
    def recording(*files, **reading):
        parts = {f"log/{at}": pcap(packets) for at, packets in enumerate(files)}
        if request.param == "exports":
            parts = {name: exported(capture, tmp_path) for name, capture in parts.items()}
        return read_recording(packed("folder", parts, tmp_path), **reading)

    return recording


@pytest.mark.parametrize(
    "change",
    [{}, {"hops": 63}, {"hops": 63, "source": "192.0.2.1"}],
    ids=["bridge", "router", "nat"],
)
def test_a_file_for_each_side_of_a_gateway_has_each_packet_once(read_folder, change):
    """The packets are 10 s apart, so that a whole file is far longer than the window for copies."""
    came = [Packet(10_000 * MS * at, sent(number=at + 2)) for at in range(4)]
    went = [Packet(10_000 * MS * at + 40 * MS, sent(number=at + 2, **change)) for at in range(4)]
    recording = read_folder(went, came)
    assert (recording.time.tolist(), left_out(recording)) == ([0, 10, 20, 30], {"duplicates": 4})
    assert len(read_folder(went, came, keep="duplicates")) == 8


def test_a_packet_is_followed_from_one_file_into_the_next(read_folder):
    """Its copy goes and its retransmission stays, as they would in one file."""
    first = [Packet(0, sent(0))]
    second = [Packet(40 * MS, sent(0, hops=63)), Packet(200 * MS, sent(0))]
    assert read_folder(first, second).time.tolist() == [0, 0.2]


def test_a_merged_packet_is_named_by_its_own_file(tmp_path):
    def capture(*ports_by_second):
        packets = (ethernet(ip("10.0.0.1", "10.0.9.1", (9, port), 1)) for port in ports_by_second)
        return pcap([Packet(at * 1000 * MS, frame) for at, frame in enumerate(packets)])

    parts = {"log/a": capture(1, 1, 1), "log/b": capture(1, 2), "log/empty": capture()}
    scenario = make_scenario(
        [[1.0]], classes=["1"], size=9, rates=[1e3], server_rate=1e3, deadline=9
    )
    with pytest.raises(InputError, match=r"log/b, packet 2, field 'port'"):
        read_trace(packed("folder", parts, tmp_path), scenario, {"class": "port"})


def test_a_capture_is_no_part_of_a_table(tmp_path):
    parts = {"log/a": b"time,size\n0,1\n", "log/b": pcap([Packet(0, sent())])}
    with pytest.raises(InputError, match="b: its format is not as in a"):
        read_recording(packed("folder", parts, tmp_path))


def test_departures_never_take_the_place_of_a_part(tmp_path):
    folder = packed("folder", PARTS, tmp_path)
    with pytest.raises(InputError, match="reads this file"):
        simulate(network(0), trace=folder, policy="fcfs", departures=folder / "log.2")
    assert (folder / "log.2").read_bytes() == PARTS["log/log.2"]


# Headers, and the account


def network(header):
    return make_scenario([0.1], size=[50], deadline=[5], server_rate=1000, header=header)


@pytest.mark.parametrize(
    ("name", "header", "on_the_link"),
    [
        ("seen-twice.pcapng", 0, 100),
        ("seen-twice.pcapng", 28, 100),
        ("payload-only.jsonl", 0, 16),
        ("payload-only.jsonl", 13, 16),
        ("payload-only.jsonl", 41, 44),
        ("retained.jsonl", 0, 200),
        ("retained.jsonl", 49, 249),
    ],
)
def test_a_header_counts_once(name, header, on_the_link):
    result = simulate(network(header), trace=CASES / name, policy="fcfs")
    assert result.classes["c1"].mean == pytest.approx(on_the_link / 1000)
    assert result.trace["account"]["bytes"] == on_the_link * result.packets


@pytest.mark.parametrize(
    ("name", "header", "size"),
    [("payload-only.jsonl", 13, 3), ("retained.jsonl", 49, 200), ("seen-twice.pcapng", 0, 100)],
)
def test_init_sets_the_header_that_a_log_leaves_out(tmp_path, name, header, size):
    scenario = load_scenario(init(tmp_path, trace=CASES / name))
    assert (scenario.framing.header, scenario.classes.size.tolist()) == (header, [size])
    assert set(read_trace(CASES / name, scenario).size) == {size}


@pytest.mark.parametrize("command", [simulate, compare, size])
def test_the_account_and_its_caveats_reach_the_report(tmp_path, command):
    policy = {"policies": ["fcfs"]} if command is compare else {"policy": "fcfs"}
    trace = CASES / "recorder-drops.pcapng"
    command(network(0), trace=trace, keep="duplicates", out=tmp_path, **policy)
    assert "dropped 45 of 50" in str(report(tmp_path).warnings)
    page = re.sub(r"<.*?>", "", (tmp_path / "report.html").read_text())
    assert "Read 5 records as a capture, and kept 5 packets of 500 B in all, over 4 s." in page
    assert "--keep duplicates" in page
    with pytest.raises(InputError, match="--dates: it says how to read a trace"):
        command(network(0), dates="serial")


def test_the_terminal_gives_the_account_and_each_caveat_once(cli, tmp_path):
    trace = CASES / "recorder-drops.pcapng"
    made = cli("init", "--from", trace, "--out", tmp_path)
    replayed = cli("simulate", tmp_path, "--trace", trace, "--policy", "fcfs", "--keep", "all")
    for done in (made, replayed):
        assert "Read 5 records as a capture" in done.stdout
        assert done.stderr.count("dropped 45 of 50") == 1
    wrong = cli("init", "--from", trace, "--keep", "retaind", "--out", tmp_path)
    assert "Did you mean 'retained'?" in wrong.stderr
