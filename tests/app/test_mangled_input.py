"""Fuzzing: a file with a few random edits is read, or refused as input. Nothing else happens."""

import gzip
import json
import re
import tempfile
from pathlib import Path

import pytest
from captures import Packet, ethernet, ip, pcap, pcapng
from hypothesis import given, settings
from hypothesis import strategies as st

from m2msched import InputError, check, init, load_scenario
from m2msched.scenarios.sources import locate
from m2msched.traces.trace import read_recording, read_trace

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::m2msched.InputNote")

PACKETS = [
    Packet(0, ethernet(ip("10.0.0.1", "10.0.0.9", (40000, 502), 12, tcp=True))),
    Packet(5_000_000, ethernet(ip("fd00::1", "fd00::9", (5683, 5683), 30), vlan=True)),
    Packet(9_000_000, ethernet(bytes(28), kind=0x0806)),
]
LOG = [{"time": f"2025-03-31T10:00:0{at}Z", "up": {"fPort": at, "data": "AQI="}} for at in range(3)]
TRACES = [
    pcap(PACKETS, snap=70),
    pcapng(PACKETS, snap=70),
    gzip.compress(pcap(PACKETS), mtime=0),
    json.dumps(LOG).encode(),
    "\n".join(map(json.dumps, LOG)).encode(),
    b'time;class;size\n"Mar 3, 2024 10:00:00.5 CET";a;1,5\n"Mar 3, 2024 10:00:01 CEST";b;2\n',
    b"ts,topic,len\n1700000000000,a,1\n1700000000001.5,b,2e3\n",
    b"date,time\n31/03/2025,23:59:59\n01/04/2025,0:00:01\n",
    b"time (ms),site,size (kB)\n0,north,1\n2,south,3\n",
]
SCENARIO = locate("power-outage").read_bytes()
TABLE = b"name,snr (dB),cqi,buffer (kB),devices,answer\nplant,14.5,,64,2400,0.25\nfarm,,4,,400,1\n"

EXTREMES = b'0 -1 1e308 1e-320 nan inf 9999-12-31 24:00 server "" [] {} \\ud800'.split()
NOISE = st.binary(max_size=4) | st.text('[]{}",:;.-+/\\eE09 \n', max_size=4).map(str.encode)


@st.composite
def mangled(draw, files):
    """Some bytes are replaced by noise, or some numbers by extreme values."""
    data = draw(st.sampled_from(files))
    for _ in range(draw(st.integers(1, 3))):
        numbers = [found.span() for found in re.finditer(rb"[\d.]+", data)]
        if numbers and draw(st.booleans()):
            (start, end), new = draw(st.sampled_from(numbers)), draw(st.sampled_from(EXTREMES))
        else:
            start = draw(st.integers(0, len(data)))
            end, new = start + draw(st.integers(0, 4)), draw(NOISE)
        data = data[:start] + new + data[end:]
    return data


def try_trace(data, folder):
    """One that gives a scenario must also replay in it."""
    (path := folder / "trace").write_bytes(data)
    try:
        recording = read_recording(path)
        assert recording.time[0] == 0
        assert (recording.time[1:] >= recording.time[:-1]).all()
        assert not (recording.size < 0).any()
        made = init(folder / "made", trace=path)
    except InputError:
        return
    assert len(read_trace(path, load_scenario(made, feasible=False))) == len(recording)


def try_scenario(data, folder):
    (folder / "scenario.toml").write_bytes(data)
    checked = check(folder)
    assert checked.ok != bool(checked.faults)
    assert all(str(folder) in fault for fault in checked.faults)


def try_table(data, folder):
    (folder / "sites.csv").write_bytes(data)
    try_scenario(b'aggregators = "sites.csv"\n' + SCENARIO.split(b"[[aggregator]]")[0], folder)


@pytest.mark.parametrize("examples", [100, pytest.param(5000, marks=pytest.mark.soak)])
@pytest.mark.parametrize(
    ("files", "attempt"),
    [(TRACES, try_trace), ([SCENARIO], try_scenario), ([TABLE], try_table)],
    ids=["trace", "scenario", "table"],
)
def test_a_mangled_file_is_read_or_refused(files, attempt, examples):
    @settings(max_examples=examples, deadline=None)
    @given(mangled(files))
    def holds(data):
        with tempfile.TemporaryDirectory() as folder:
            attempt(data, Path(folder))

    holds()
