import bz2
import hashlib
import io
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest

from m2msched import InputError, InputNote, load_scenario, make_scenario, simulate
from m2msched.cli.options import parse_columns
from m2msched.tables.table import CHUNK
from m2msched.traces.trace import read_recording, read_trace

pytestmark = pytest.mark.filterwarnings("ignore::m2msched.InputNote")

CASES = Path(__file__).parents[1] / "cases"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "trace"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture(scope="module")
def network():
    """The classes c1 and c2, at ma1 and ma2."""
    arrivals = [[0.1, 0.1]] * 2
    return make_scenario(arrivals, size=[10, 20], deadline=[5, 5], server_rate=1e3, rates=[99, 99])


def lines(*records):
    return "\n".join(map(json.dumps, records))


@pytest.mark.parametrize(
    ("name", "mean"),
    [
        ("length-column/trace.csv", 1.5),
        *((f"other-formats/{name}", 0.125) for name in ("own-names.csv", "percent.txt")),
        *((f"other-formats/two.{kind}", 0.125) for kind in ("jsonl", "pcap")),
        *((f"times/{name}", 0.125) for name in ("cet.tsv", "win.tsv", "midnight.csv")),
        ("times/epoch-ms.csv", 0.505),
        ("times/jitter.csv", 0.1499995),
    ],
)
def test_a_replay_has_the_latency_worked_out_by_hand(name, mean):
    result = simulate((CASES / name).parent, trace=CASES / name, policy="fcfs")
    assert result.classes["meter"].mean == pytest.approx(mean, rel=1e-12)


@pytest.mark.parametrize(
    ("cells", "gap", "said"),
    [
        (("1700000000.000000001", "1700000000.000000004"), 3e-9, None),
        (("1700000000,000001", "1700000000,000004"), 3e-6, None),
        (("1700000000001", "1700000000004"), 3e-3, "milliseconds"),
        (("1700000000000001", "1700000000000004"), 3e-6, "microseconds"),
        (("1700000000000000001", "1700000000000000004"), 3e-9, "nanoseconds"),
        (("1700000000000000004", "1700000000000000001"), 3e-9, "out of order"),
        (("20250331235959", "20250401000002"), 3, None),
        (("2025-03-31T10:00:00.000000001Z", "2025-03-31T10:00:00.000000004Z"), 3e-9, None),
        (("23:59:59.99", "00:00:00.02"), 0.03, "midnight"),
        (("23:59:59.99", "00:00:00.01", "23:59:59.98"), 0.03, "out of order"),
        (("Oct 27, 2024 02:59:59 CEST", "Oct 27, 2024 02:00:02 CET"), 3, "zones 'CEST', 'CET'"),
        (("Sun Mar 10 01:59:59 CST 2024", "Sun Mar 10 03:00:02 CDT 2024"), 3, "zones"),
        (("2024-03-31 00:59:59 GMT", "2024-03-31 02:00:02 BST"), 3, "zone 'BST'"),
        (("2024-03-31 0:59:59 GMT Standard Time", "2024-03-31 2:00:02 GMT Daylight Time"), 3, "zo"),
        (("2024-03-31 1:59:59 Europe/Paris", "2024-03-31 3:00:02 Europe/Paris"), 3, "Paris"),
        (("2024-03-31 01:59:59 +0100 CET", "2024-03-31T03:00:02+02:00[Europe/Paris]"), 3, None),
        (
            (
                "2024-03-31 01:59:59 Mitteleuropäische Zeit",
                "2024-03-31 03:00:02 Mitteleuropäische Sommerzeit",
            ),
            3,
            "zones",
        ),
    ],
)
def test_every_clock_keeps_its_last_digit(saved, recwarn, cells, gap, said):
    recording = read_recording(saved("\n".join(["time;", *cells])))
    assert recording.time[[0, -1]].tolist() == [0, gap]
    notes = " ".join(str(note.message) for note in recwarn)
    assert said in notes if said else not notes


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (("0", "100", "200", "3"), "row 5.*runs backwards.*clock was set back"),
        (("2024-10-27 02:59:58", "2024-10-27 02:00:01"), "summer time"),
        (("0", *("0.03", "0.01") * 9), "not a gap"),
        (("2024-03-01 10:00 IST", "2024-03-01 11:00 CST"), "its offset is not known"),
        (("1700000000000", "1700000000001", "17"), "row 4.*not in milliseconds"),
        (("5:30 min", "5:31 min"), "no time zone"),
        (("2025-03-31 10:00", "2025-03-31 10:" + "9" * 30), "not a time"),
    ],
)
def test_a_clock_that_cannot_be_trusted_is_refused_with_the_cause(saved, cells, cause):
    with pytest.raises(InputError, match=cause):
        read_recording(saved("\n".join(["time", *cells])))


def test_a_date_in_its_own_column_counts(saved):
    text = "Date,Time\n2025-03-30,10:00:00\n2025-04-01,10:00:01\n"
    assert read_recording(saved(text)).time.tolist() == [0, 172801]


def test_whole_seconds_that_bunch_packets_are_noted(saved):
    with pytest.warns(InputNote, match="whole seconds"):
        read_recording(saved("time\n" + "1700000000\n1700000001\n1700000001\n"))


def test_one_name_in_two_forms_is_one_class(saved):
    text = "time,type\n0,m\xe8tre\n1,me\u0300tre\n2,502\n3,502.0\n"
    assert read_recording(saved(text)).kind.tolist() == [0, 0, 1, 1]


def test_a_size_that_may_be_in_thousands_is_noted(saved):
    with pytest.warns(InputNote, match="'1.400 B' is read as a decimal point, which gives 1.4"):
        read_recording(saved("time,size\n0,90\n1,1.400\n"))


def uplink(second, port, gateway, payload):
    message = {"f_port": port, "frm_payload": payload, "decoded_payload": {"a": {"size": 7}}}
    message["rx_metadata"] = [{"gateway_ids": {"gateway_id": gateway}, "time": "2000-01-01T00:00Z"}]
    return {"received_at": f"2025-03-31T10:00:0{second}.5Z", "uplink_message": message}


UPLINKS = [uplink(1, 2, "roof", "AQID"), uplink(3, 8, "mast", "AQIDBA==")]


@pytest.mark.parametrize(
    "text",
    [
        lines(*UPLINKS),
        lines(*({"result": record} for record in UPLINKS)),
        "// Exported.\n" + json.dumps(UPLINKS, indent=2),
        json.dumps({"count": 2, "uplinks": UPLINKS}),
        "".join(json.dumps(record, indent=1) for record in UPLINKS),
        json.dumps(UPLINKS).encode("utf-16"),
    ],
    ids=["lines", "nested", "array", "wrapped", "run together", "utf-16"],
)
def test_a_lorawan_log_needs_no_option(saved, text):
    recording = read_recording(path := saved(text))
    assert (recording.time.tolist(), recording.size.tolist()) == ([0, 2], [3 + 13, 4 + 13])
    assert (recording.classes, recording.aggregators) == (("2", "8"), ("roof", "mast"))
    assert recording.sha256 == hashlib.sha256(path.read_bytes()).hexdigest()


def test_a_logs_status_messages_are_left_out_as_its_note_says(saved):
    path = saved(lines(*UPLINKS, {"received_at": "2025-03-31T10:00:04Z", "battery": 90}))
    with pytest.warns(InputNote) as notes:
        assert len(read_recording(path)) == 3
    said = "\n".join(str(note.message) for note in notes)
    (advice,) = re.findall("leave them out, give --column (.+)", said)
    assert len(read_recording(path, parse_columns([advice]))) == 2


def test_a_nested_key_can_be_named(saved):
    columns = {"size": "decoded_payload.a.size", "aggregator": "rx_metadata[0].time"}
    recording = read_recording(saved(lines(*UPLINKS)), columns)
    assert (recording.size.tolist(), recording.aggregators) == ([7, 7], ("2000-01-01T00:00Z",))


@pytest.mark.parametrize(
    ("record", "size"),
    [
        ({"topic": "a", "payload": "1234"}, 4),
        ({"topic": "a", "payload": "21 °C"}, 6),
        ({"topic": "a", "payload": "xx", "payloadlen": 90}, 90),
        ({"data": "0012ab"}, 3),
    ],
)
def test_a_payload_gives_its_length(saved, record, size):
    assert read_recording(saved(lines({"tst": 0, **record}))).size.tolist() == [size]


def test_a_key_may_first_come_late_in_a_long_log(saved):
    records = [{"t": at} for at in range(2 * CHUNK)] + [{"t": 2 * CHUNK, "size": 5, "topic": "x"}]
    recording = read_recording(saved(lines(*records)))
    assert (len(recording), recording.size[-1]) == (2 * CHUNK + 1, 5)
    assert recording.classes == ("other", "x")


@pytest.mark.parametrize(
    ("header", "rows", "gap", "size"),
    [
        ("frame sframe RNTI mcs size ccId", ("1 1 1 28 749 0",) * 2, 4, 749),
        ("frame sframe RNTI mcsTb1 sizeTb1 mcsTb2 sizeTb2", ("1 1 1 28 700 28 49",) * 2, 4, 749),
        ("RNTI layer mcs size rv ndi ccId", ("1 0 28 749 0 1 0",) * 2, 0.004, 749),
    ],
    ids=["UlMacStats", "DlMacStats", "UlTxPhyStats"],
)
def test_ns3s_statistics_are_read_in_their_own_units(saved, header, rows, gap, size):
    text = f"time cellId IMSI {header}\n20 1 1 {rows[0]}\n24 2 1 {rows[1]}\n"
    recording = read_recording(saved("% " + text.replace(" ", "\t")))
    assert (recording.time[-1], recording.size[0], recording.aggregators) == (gap, size, ("1", "2"))


def test_the_columns_that_hold_a_scenarios_names_are_found(saved, network):
    path = saved("ts,protocol,type,source,bytes\n0,UDP,C2,ma2,5\n1,UDP,c1,server,\n")
    trace = read_trace(path, network)
    assert [part.tolist() for part in trace.arrivals] == [[0, 1], [1, 0], [1, 2], [5, 10]]
    assert list(trace.columns.values()) == ["ts", "type", "source", "bytes"]


def test_a_capture_with_other_names_than_the_scenarios_is_told_how_to_map_them(saved, network):
    with pytest.raises(InputError, match=r"(?s)'UDP' is unknown, here and in 1 more.*UDP=c1"):
        read_trace(saved("time,protocol\n0,UDP\n1,UDP\n"), network)


def zipped():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("trace.csv", "time\n0\n")
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ('{"time": 0}\n{"time": 1, "si', {}, "line 2, character 13: the JSON is cut short"),
        ('[{"time": 0},\n{"time": 1}\n', {}, "line 2.*cut short"),
        ('{"time": 0}\n{"time" 1}\n{"time": 2}', {}, "line 2, character 9: the JSON is damaged"),
        ('{"time": 0}\n7', {}, "line 2.*not an object"),
        ('{"time": 0}\n{"size": 1}', {}, "record 2, field 'time': the cell is empty"),
        ('{"time": NaN}', {}, "record 1.*not a finite number"),
        ('{"a":' * 5000, {}, "nested too deeply"),
        ("time,size\n0,1\n1,1\n2", {}, "row 4: the file is cut short"),
        ("[]", {}, "no records"),
        ('{"when": 0}', {}, "among 'when'.*--column time=NAME"),
        ("0.1\t60\n0.2\t60\n", {}, "-E header=y"),
        ("time,Time\n0,0\n", {}, "the time comes twice"),
        ("time,octets\n0,1\n", {"size": "octet"}, "Did you mean 'octets'"),
        ("time\n0\n", {"klass": "x"}, "no role. Did you mean 'class'"),
        ("time,a\n0,1\n", {"class": "a:1=x,2"}, "'2' is not VALUE=NAME"),
        ("time,a\n0,1\n", {"class": "a:*=-"}, "leave out every packet"),
        ("time,a\n" + "".join(f"0,{at}\n" for at in range(65)), {"class": "a"}, "65 classes"),
        ("time\n0\n1\n" + "\0" * 99, {}, "line 4: damaged"),
        (bytes(range(256)), {}, "not a text file. A trace is a pcap"),
        (bz2.compress(b"time\n0\n"), {}, "bzip2.*Unpack"),
        (zipped()[:-30], {}, "not a readable"),
        (b"PAR1\x15\x04", {}, "Parquet.*CSV"),
        ('<?xml version="1.0"?>\n<FlowMonitor>', {}, "FlowMonitor"),
        ("+ 2.5 /NodeList/0/DeviceList/0", {}, "ASCII trace of ns-3"),
        ("% start\tend\tCellId\tIMSI\tnTxPDUs\n0\t0.25\t1\t1\t9\n", {}, "totals.*UlMacStats"),
        ("10:00:00.5 IP 10.0.0.1.53 > 10.0.0.2.9: UDP", {}, "tcpdump -w"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_refusal_names_the_place_and_the_remedy(saved, content, columns, message):
    with pytest.raises(InputError, match=message):
        read_recording(saved(content), columns)


def test_departures_come_in_the_files_order_on_its_clock_and_read_back(saved, network):
    text = "time,ts,topic\nx,1700000000002,a/2\ny,1700000000000,b\nz,1700000000001,a/1\n"
    trace = read_trace(saved(text), network, {"time": "ts", "class": "topic:*1=c1,*2=c2,*=-"})
    header, rows = trace.with_departures(np.array([1e-9, np.nan]))
    written = [",".join(map(str, row)) for row in (header, *rows)]
    assert written == [
        "original time,ts,topic,time,class,departure",
        "x,1700000000002,a/2,1700000000.002,c2,",
        "z,1700000000001,a/1,1700000000.001,c1,1700000000.001000001",
    ]
    again = read_trace(saved("\n".join(written)), network)
    assert all(map(np.array_equal, again.arrivals, trace.arrivals))


def test_a_captures_departures_have_its_fields():
    folder = CASES / "other-formats"
    header, rows = read_trace(folder / "two.pcap", load_scenario(folder)).with_departures(
        np.array([0.1, 0.2])
    )
    last = dict(zip(header, map(str, list(rows)[-1]), strict=True))
    assert (last["time"], last["class"]) == ("1700000000.050000000", "meter")
    assert (last["length"], last["departure"]) == ("100", "1700000000.2")


def test_the_column_option_takes_one_name_for_each_role():
    assert parse_columns(["Class = port:1=a", "size=n"]) == {"class": "port:1=a", "size": "n"}
    for options in (["port"], ["class=a", "class=b"]):
        with pytest.raises(InputError, match="--column"):
            parse_columns(options)


def test_a_devices_own_keys_do_not_pass_for_the_brokers(saved):
    """As `mosquitto_sub -F %J` writes it."""
    message = {"tst": "2025-03-31T10:00:00.685463Z+0000", "topic": "a", "payloadlen": 19}
    recording = read_recording(saved(lines(message | {"payload": {"time": 5, "size": 3}})))
    assert (recording.columns["time"], recording.size.tolist()) == ("tst", [19])
