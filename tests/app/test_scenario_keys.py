"""The keys for real networks: targets, modems, devices, timing, storms and buffers."""

import json
from dataclasses import replace

import numpy as np
import pytest

from m2msched import InputError, InputNote, load_scenario, make_scenario
from m2msched.core.scenario import Storm, scale_traffic, with_interval, with_spectrum, with_traffic
from m2msched.scenarios.document import fingerprint, scenario_from_document, scenario_to_document

HEAD = """
[server]
rate = "1 Mbps"
buffer = "1 MB"
[spectrum]
subcarriers = 40
bandwidth = "8 kHz"
snr_gap = "10 dB"
[[class]]
name = "alarm"
size = "10 B"
deadline = "2 s"
on_time = "99.9%"
every = "1 h"
[[class]]
name = "read"
size = "100 B"
deadline = "1 min"
every = "100 s"
timing = "aligned"
spread = "30 s"
[[storm]]
name = "outage"
class = "alarm"
share = "60%"
over = "10 s"
aggregators = ["farm"]
"""
TOWN = f"""{HEAD}
[[aggregator]]
name = "plant"
snr = "10 dB"
buffer = 0
devices = {{ alarm = 36, read = 36 }}
[[aggregator]]
name = "farm"
cqi = 7
devices = 5
"""
TABLED = 'aggregators = "sites.csv"\n' + HEAD
SITES = "name,snr (dB),cqi,buffer (kB),devices\nplant,10,,0,36\nfarm,,7,,5\n"
ARRAYS = {
    "devices": [[36, 36], [5, 5]],
    "size": [10, 100],
    "deadline": [2, 60],
    "on_time": [0.999, np.nan],
    "every": [3600, 100],
    "timing": ["random", "aligned"],
    "spread": [0, 30],
    "storms": [
        {"name": "outage", "class": "alarm", "share": 0.6, "over": 10, "aggregators": ["farm"]}
    ],
    "server_rate": 125_000,
    "server_buffer": 1e6,
    "subcarriers": 40,
    "bandwidth": 8000,
    "snr_gap": 10,
    "gains": [10, 0],
    "cqi": [0, 7],
    "buffers": [0, np.inf],
    "classes": ["alarm", "read"],
    "aggregators": ["plant", "farm"],
    "name": "s",
}
ALONE = """
[server]
rate = "100 B/s"
arrivals = { meter = "30 devices, every 100 s" }
[[class]]
name = "meter"
size = "100 B"
deadline = "10 s"
"""


@pytest.fixture
def load(tmp_path):
    def read(text, table=""):
        (tmp_path / "s.toml").write_text(text)
        (tmp_path / "sites.csv").write_text(table)
        return load_scenario(tmp_path / "s.toml")

    return read


def stored(scenario):
    return json.loads(json.dumps(scenario_to_document(scenario), allow_nan=False))


def test_each_key_means_what_it_says(load):
    town = load(TOWN)
    assert town.classes.on_time[0] == 0.999
    assert np.isnan(town.classes.on_time[1])
    assert town.arrivals == pytest.approx(np.array([[0.01, 0.36], [5 / 3600, 0.05]]))
    assert town.devices.tolist() == [[36, 36], [5, 5]]
    # A gap as large as the SNR leaves log2(1 + 1), and a CQI allows for the gap already.
    assert town.links == pytest.approx([1000, 1476.6], abs=0.05)
    assert (town.server_buffer, town.buffers.tolist()) == (1e6, [0, np.inf])
    assert town.storms == (Storm("outage", 0, 0.6, 10, "beta", (1,)),)
    assert town.storm_devices(town.storms[0]).tolist() == [0, 5]
    assert not town.poisson
    assert not town.lossless


def test_sections_a_table_arrays_and_a_stored_result_give_one_scenario(load):
    document = stored(load(TOWN))
    assert stored(load(TABLED, SITES)) == document
    assert stored(make_scenario(**ARRAYS)) == document
    assert stored(scenario_from_document(document)) == document
    assert fingerprint(scenario_from_document(document)) == fingerprint(load(TOWN))


def test_whole_numbers_may_be_in_quotes_and_words_in_any_case(load):
    typed = TOWN.replace("= 40", '= "40"').replace("= 7", "= 7.0").replace("aligned", "Ａligned")
    assert fingerprint(load(typed)) == fingerprint(load(TOWN))


def test_each_cqi_has_the_efficiency_that_the_standard_prints():
    printed = [0.1523, 0.2344, 0.3770, 0.6016, 0.8770, 1.1758, 1.4766, 1.9141, 2.4063, 2.7305]
    printed += [3.3223, 3.9023, 4.5234, 5.1152, 5.5547]
    band = {"subcarriers": 15, "bandwidth": 8, "snr": 3, "snr_gap": 5}
    network = make_scenario(
        np.full((15, 1), 0.01), size=1, deadline=1, server_rate=1, cqi=range(1, 16), **band
    )
    assert network.links == pytest.approx(printed, abs=5.1e-5)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"99.9%"', '"99%"'),
        ('"30 s"', '"20 s"'),
        ('"60%"', '"50%"'),
        ('"1 MB"', '"2 MB"'),
        ("buffer = 0", 'buffer = "1 B"'),
        ('snr_gap = "10 dB"', ""),
        ('["farm"]', '["plant"]'),
    ],
)
def test_each_key_changes_the_fingerprint(load, old, new):
    assert fingerprint(load(TOWN.replace(old, new))) != fingerprint(load(TOWN))


def test_fingerprints_that_checkpoints_hold_stay_as_they_were_released(load):
    assert fingerprint(load_scenario("smart-metering")).startswith("3ab4119a49d51f23")
    counted = ALONE.replace('arrivals = { meter = "30 devices, every 100 s" }', "devices = 30")
    assert fingerprint(load(counted + 'every = "100 s"')) == fingerprint(load(ALONE))


def test_timing_takes_its_devices_from_arrivals_that_count_them(load):
    with pytest.warns(InputNote, match="taken as 30 devices, each sending every 100 s"):
        alone = load(ALONE + 'timing = "aligned"')
    assert (alone.devices.tolist(), alone.classes.every.tolist()) == ([[30]], [100])
    assert stored(scenario_from_document(stored(alone))) == stored(alone)
    with pytest.raises(InputError, match=r"every 5 min and every 100 s"):
        load(ALONE + 'timing = "aligned"\nevery = "5 min"')


def test_an_interval_may_repeat_its_key(load):
    assert load(TOWN.replace('"100 s"', '"Every 2 min"')).classes.every.tolist() == [3600, 120]


def test_a_target_that_is_likely_the_late_share_is_noted(load):
    with pytest.warns(InputNote, match="'alarm', on_time: only 0.99% of its packets need be"):
        load(TOWN.replace("99.9%", "0.99%"))


def test_part_of_a_device_is_noted_where_only_its_rate_counts(load):
    counted = ALONE.replace('arrivals = { meter = "30 devices, every 100 s" }', "devices = 1.700")
    with pytest.warns(InputNote, match="1.7 devices is not a whole number"):
        assert load(counted + 'every = "10 s"').totals == pytest.approx([0.17])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"99.9%"', "99", "on_time: 99 is not a share"),
        ('"99.9%"', '"0%"', "on_time: '0%' is not a share"),
        ('snr_gap = "10 dB"', 'snr_gap = "-1 dB"', "snr_gap: no modem beats"),
        ("cqi = 7", "cqi = 16", "'farm', cqi: 16 is over the limit"),
        ("cqi = 7", 'cqi = 7\nsnr = "3 dB"', "'farm': give either"),
        ('"aligned"', '"alined"', "Did you mean 'aligned'"),
        ('"aligned"', '"periodic"', "spread: only for timing"),
        ('"30 s"', '"101 s"', "spread: .* longer than `every`"),
        ('every = "100 s"', "", "'read', every: missing"),
        ("read = 36", "read = 36.5", "36.5 devices at 'plant' is not a whole number"),
        ("read = 36", "reed = 36", "'plant', devices, reed: unknown class. Did you mean 'read'"),
        ("devices = 5", "devices = -5", "'farm', devices: -5 is negative"),
        ("devices = 5", "devices = { read = 5 }", "'outage', class: 'alarm' has no devices"),
        ('class = "alarm"', "", "storm 'outage', class: missing. Add it: the name"),
        ('class = "alarm"', 'class = "alrm"', "storm 'outage', class: .*Did you mean 'alarm'"),
        ('["farm"]', '["fram"]', "aggregators: 'fram' is unknown. Did you mean 'farm'"),
        ('["farm"]', '"farm"', "Give a list of names"),
        ('["farm"]', "[]", "aggregators: name at least one"),
        ('"1 MB"', '"-2 kB"', "buffer: '-2 kB' is negative"),
        ('snr = "10 dB"', 'snr = "-95 dBm"', "snr: dBm is a power"),
        ('"100 s"', '"PT15M"', 'every: .* Write it as in "15 min"'),
        ('"100 s"', '"1 h 30 min"', "every: '1 h 30 min' is more than one number"),
        ('"100 s"', "00:15:00", "every: 00:15:00 is not a number"),
        ('"100 B"', '"100-200 B"', "size: '100-200 B' is more than one number"),
        ('"1 Mbps"', '"1 MB"', "unknown unit 'MB' for a rate"),
        ('every = "1 h"', 'rate = "1/h"', "'alarm', rate: unknown key. Did you mean 'every'"),
        ("over =", "duration =", "duration: unknown key. Did you mean 'over'"),
        ("read = 36", "read = 3.600", "thousands with no mark"),
        ('snr = "10 dB"', 'snr = "-140 dB"', "'plant': its link carries nothing, or next to it"),
        ("cqi = 7", 'cqi = 7\nsnr_gap = "3 dB"', r"snr_gap: .*Move it to \[spectrum\]"),
        ("[[storm]]", "[storm]", r"two pairs of brackets: \[\[storm\]\]"),
        ("[[aggregator]]", "[[aggregators]]", r"section with \[\[aggregator\]\]"),
        ('"1 MB"', "1000", "server, buffer: the unit is missing"),
        ('rate = "1 Mbps"', 'rate = "0.1 kbps"', "server: overloaded.* above 0.328911 kbps"),
    ],
)
def test_a_wrong_key_is_named_with_its_cause(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(TOWN.replace(old, new))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("name,cqi,devices\nfarm,0,5", "row 2, column 'cqi': '0' is not a CQI"),
        ("name,cqi,devices\nfarm,7.5,5", "'7.5' is not a CQI"),
        ("name,cqi,devices,raed devices\nfarm,7,5,9", "Did you mean 'read devices'"),
        ("name,cqi,devices,buffer\nfarm,7,5,9", "column 'buffer': the unit is missing"),
        ("name,cqi,devices\nfarm,7,n/a", "'n/a' is not a finite number. Write it as in \"1700\""),
        ("name,snr (dBm),devices\nfarm,-95,5", "column 'snr': dBm is a power"),
        ("name,rsrp,devices\nfarm,-95,5", r"no column 'gain' among 'rsrp'.* 'snr \(dB\)' or 'cqi'"),
        ("name,cqi,meters\nfarm,7,5", "packets a second, or 'alarm devices' for device counts"),
    ],
)
@pytest.mark.filterwarnings("ignore::m2msched.InputNote")
def test_a_wrong_column_is_named_with_its_cause(load, table, message):
    with pytest.raises(InputError, match=message):
        load(TABLED, table)


def test_a_column_of_a_class_goes_before_devices_and_an_snr_before_a_cqi(load):
    with pytest.warns(InputNote, match="ignoring the column 'cqi'"):
        farm = load(TABLED, "name,snr (dB),cqi,devices,read devices\nfarm,10,n/a,5,9")
    assert (farm.devices.tolist(), farm.cqi) == ([[5, 9]], None)


@pytest.mark.parametrize("key", sorted(set(ARRAYS) - {"name", "classes", "aggregators"}))
def test_bad_arrays_are_refused_as_input(key):
    for damage in ("x", -1, [1, 2, 3], [[np.nan]], [{"name": 1}]):
        with pytest.raises(InputError):
            make_scenario(**ARRAYS | {key: damage})


def test_a_damaged_document_is_refused_as_input(load):
    document = stored(load(TOWN))
    for section, key in [("classes", k) for k in ("on_time", "every", "timing", "spread")] + [
        ("aggregators", k) for k in ("devices", "buffer", "cqi")
    ]:
        for damage in ("x", [-1, -1], [1, 2, 3], [[1], [2, 3]], {"a": 1}):
            with pytest.raises(InputError):
                scenario_from_document(document | {section: document[section] | {key: damage}})


def test_more_traffic_is_more_whole_devices(load):
    more = load_scenario(scale_traffic(load(TOWN), 1.1))
    assert more.devices.tolist() == [[40, 40], [6, 6]]
    assert more.arrivals == pytest.approx(np.array([[0.011, 0.4], [5.5 / 3600, 0.06]]))
    again = with_traffic(scale_traffic(more, 0), more.arrivals)
    assert again.devices.tolist() == [[40, 40], [6, 6]]
    with pytest.raises(InputError, match="its arrivals must be devices / every"):
        load_scenario(replace(more, arrivals=more.arrivals * 2))


def test_a_changed_interval_or_gap_is_as_if_the_file_said_so(load):
    town = load(TOWN)
    slower = load(TOWN.replace('"100 s"', '"200 s"'))
    assert fingerprint(with_interval(town, 1, 200)) == fingerprint(slower)
    ideal = with_spectrum(town, replace(town.spectrum, snr_gap=1))
    assert ideal.links == pytest.approx(load(TOWN.replace('snr_gap = "10 dB"', "")).links)
