import json
import tomllib
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import jsonschema
import numpy as np
import pytest

from m2msched import InfeasibleError, InputError, InputNote, load_scenario, make_scenario
from m2msched.core.verdict import deadlines
from m2msched.scenarios.document import fingerprint, scenario_from_document, scenario_to_document
from m2msched.scenarios.schema import json_schema
from m2msched.scenarios.sources import BUNDLED

ROOT = Path(__file__).parents[2]
HEAD = """
[server]
rate = "1000 B/s"
[[class]]
name = "alarm"
size = "10 B"
a = 4
b = 1
"""
FIXED = HEAD + '[[aggregator]]\nname = "plant"\nrate = "100 B/s"\narrivals = { alarm = 2 }\n'
BAND = '[spectrum]\nsubcarriers = 4\nbandwidth = "80 Hz"\nsnr = "10 dB"\n'
SHARED = FIXED.replace('rate = "100 B/s"', "gain = 0.1") + BAND
TABLED = 'aggregators = "sites.csv"\n' + HEAD


@pytest.fixture
def load(tmp_path):
    def read(text, table="", encoding="utf-8"):
        (tmp_path / "s.toml").write_bytes(text.encode(encoding))
        (tmp_path / "sites.csv").write_text(table, encoding="utf-8")
        return load_scenario(tmp_path / "s.toml")

    return read


def test_smart_metering_has_the_papers_traffic_and_links():
    scenario = load_scenario("smart-metering")
    meters, commercial = np.array([1700, 100, 800, 1000]), np.array([1, 0, 0, 0.3])
    regular = commercial * 2.78e-4 + (1 - commercial) * 6.94e-5
    each = np.column_stack([[0.03, 0.04, 0.03, 0.03], [1.1e-3] * 4, [2.89e-7] * 4, regular])
    assert scenario.arrivals == pytest.approx(meters[:, None] * each, rel=1e-14)
    assert scenario.links * 8e-3 == pytest.approx([75.70, 43.47, 54.13, 63.47], abs=0.01)
    assert scenario.fewest.tolist() == [14, 2, 9, 10]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_survives_windows_editors(load, encoding):
    edited = FIXED.replace("\n", "\r\n").replace(" = ", "\xa0= ")
    assert fingerprint(load(edited, encoding=encoding)) == fingerprint(load(FIXED))


def test_a_deadline_is_the_papers_delay_requirement(load):
    classes = load(FIXED.replace("a = 4\nb = 1", 'deadline = "2000 ms"\nsize_cv = 0.5')).classes
    assert (classes.a, classes.b, classes.cv, deadlines(classes)) == (4, 1, 0.5, 2)


def test_every_way_to_say_the_same_network_agrees(load):
    counted = SHARED.replace("b = 1", 'b = 1\nevery = "1 min"')
    tabled = TABLED.replace("b = 1", 'b = 1\nevery = "1 min"') + BAND
    for scenario in (
        load(SHARED),
        load(SHARED.replace("gain = 0.1", 'snr = "0 dB"')),
        load(SHARED.replace('snr = "10 dB"', "").replace("gain = 0.1", 'snr = "0 dB"')),
        load(SHARED.replace("alarm = 2", 'alarm = "120 devices, every 1 min"')),
        load(counted.replace("alarm = 2 }", "alarm = 1 }\ndevices = { alarm = 60 }")),
        load(tabled, "name,gain,alarm\nplant,0.1,2"),
        load(tabled, "Name,SNR (dB),Alarm devices\nplant,0,120"),
        load(tabled, "name,snr_db,alarm (per min)\nplant,0,120"),
        load(tabled, 'name,gain,snr,alarm\nplant,,0 dB,"120 devices, every 1 min"'),
    ):
        # At 0 dB a subcarrier carries one bit a second for each hertz.
        assert [scenario.links.item(), scenario.arrivals.item()] == pytest.approx([10, 2])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("size =", "sise =", "class 'alarm', sise: unknown key. Did you mean 'size'"),
        ("{ alarm", "{ alram", "'plant', arrivals, alram: unknown class. Did you mean 'alarm'"),
        ('"10 B"', "10", "class 'alarm', size: the unit is missing"),
        ('"10 B"', '"10 mb"', "size: .* bits or bytes"),
        ('"10 B"', '"0 B"', "size: it is 0"),
        ("alarm = 2", "alarm = -2", "alarm: -2 is negative"),
        ("a = 4", "a = inf", "a: inf is not a finite"),
        ("a = 4", "a = nan", "a: nan is not a finite"),
        ("a = 4", "a = true", "a: True is not a number"),
        ("a = 4", "a = 1e200", "a: 1e.200 is outside"),
        ("a = 4", "a = 1" + "0" * 400, "a: inf is not a finite"),
        ("a = 4", "", "class 'alarm': give either deadline, or both a and b"),
        ("a = 4", "a = 4,5", "line 7.*decimal point"),
        ('"plant"', "“plant”", "line 10.*straight quotes"),
        ('"plant"', '"server"', "aggregator 1: the name 'server' is reserved"),
        ('"plant"', '" "', "is empty"),
        ('"plant"', r'"a\u001b[2J"', "control character"),
        ("[server]", "format = 2\n[server]", "format: is 2.*Upgrade"),
        ("[server]", "[server]\npreemption = 'nevr'", "Did you mean 'never'"),
        ("[server]", "[server]\npacket_sizes = 'constant'", "Move it to the top"),
        ("[server]", "[server]\narrivals = { alarm = 1 }", "only for a server with no aggregators"),
        ("[server]", "aggregators = 'x.csv'\n[server]", "both a table"),
        ("[[class]]", "[class]", "two pairs of brackets"),
        ('rate = "100 B/s"', "gain = 1", "'plant': a gain, snr or cqi needs a .spectrum"),
        ('rate = "100 B/s"', "", "'plant': no link"),
        ("[server]", BAND + "[server]", "'plant': a fixed rate cannot go with"),
        ("[server]", BAND.replace("4", "true") + "[server]", "subcarriers: True does not fit"),
        ("[server]", BAND.replace("4", "10000001") + "[server]", "at most 10,000,000"),
        ("arrivals =", "devices =", "class 'alarm', every: missing"),
        ("alarm = 2", "alarm = 0", "no traffic at all"),
        ("[[agg", HEAD[HEAD.index("[[") :] + "[[agg", "class 2: the name 'alarm' is repeated"),
        ("[[agg", HEAD[HEAD.index("[[") :] * 64 + "[[agg", "class: over the limit of 64"),
    ],
    ids=lambda text: text[:20],
)
def test_a_problem_in_the_file_is_named_with_its_place(load, old, new, message):
    with pytest.raises(InputError, match=rf"s\.toml.*{message}"):
        load(FIXED.replace(old, new))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("name,rate,alarm\na,100,1", r"row 2, column 'rate': the unit is missing.*header"),
        ("name,rate,alarm\na,1 kbps,-1", "row 2, column 'alarm': '-1' is negative"),
        ("name,rate,alarm\na,1 kbps,1\na,1 kbps,1", "row 3, column 'name': 'a' is repeated"),
        ("name,rate,alarm\nserver,1 kbps,1", "row 2, column 'name': 'server' is reserved"),
        ("name,rate,alram\na,1 kbps,1", "unknown column 'alram'. Did you mean 'alarm'"),
        ("name,rate,alarm\na,,1", "row 2: no link"),
        ("name,alarm\na,1", "no column 'rate'"),
        ("name,rate (kbps),alarm\na,1,1\nb,1,2\nTotal,2,3", "row 4, .*a row of totals"),
    ],
)
@pytest.mark.filterwarnings("ignore::m2msched.InputNote")
def test_a_problem_in_the_table_is_named_with_its_place(load, table, message):
    with pytest.raises(InputError, match=rf"sites\.csv.*{message}"):
        load(TABLED, table)


def test_a_class_may_have_no_traffic(load):
    idle = TABLED + '[[class]]\nname = "idle"\nsize = "1 B"\ndeadline = 1\n'
    assert load(idle, "name,rate,alarm,idle\na,1 kbps,1,").totals.tolist() == [1, 0]
    with pytest.warns(InputNote, match="no column for the class 'idle'"):
        assert load(idle, "name,rate,alarm\na,1 kbps,1").totals.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FIXED.replace("alarm = 2", "alarm = 10"), "aggregator 'plant': overloaded.* load of 1,"),
        (FIXED.replace("1000 B/s", "16 B/s"), r"server: overloaded.* 1\.25,.* above 20 B/s"),
        (SHARED.replace("alarm = 2", "alarm = 4"), "4 subcarriers are too few.* need 5"),
        (SHARED.replace("gain = 0.1", "gain = 0"), "'plant': its link carries nothing"),
    ],
    ids=["link", "server", "spectrum", "fade"],
)
def test_an_unstable_network_is_infeasible_but_can_be_loaded(load, tmp_path, text, message):
    with pytest.raises(InfeasibleError, match=message):
        load(text)
    assert load_scenario(tmp_path / "s.toml", feasible=False).aggregators == ("plant",)


def test_a_misspelt_name_gets_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'smart-metering'"):
        load_scenario("smart_metering")


def test_arrays_make_the_same_scenario_as_a_file(load):
    arrivals = np.array([[2.0]])
    made = make_scenario(
        arrivals,
        size=10,
        deadline=2,
        rates=100,
        server_rate=1000,
        classes=["alarm"],
        aggregators=np.array(["plant"]),
    )
    arrivals[:] = -1
    assert fingerprint(made) == fingerprint(load(FIXED))
    assert fingerprint(made) != fingerprint(load(FIXED.replace("alarm = 2", "alarm = 2.0000001")))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"arrivals": [[1, 1], [1, np.nan]]}, "aggregator 'ma2', class 'c2', arrivals: nan"),
        ({"arrivals": [[1, 1], [1]]}, "arrivals: not numbers"),
        ({"size": [1, 2, 3]}, r"size: has the shape \(3,\)"),
        ({"size": True}, "size: not numbers"),
        ({"a": 1}, "either a and b, or deadline"),
        ({"rates": None}, "give each aggregator a link rate"),
        ({"rates": None, "gains": 1, "bandwidth": 1e3, "subcarriers": 2.5}, "whole number"),
        ({"classes": [1, 2]}, "not text"),
        ({"preemption": "sometimes"}, "Use one of: always, never, either"),
    ],
)
def test_bad_arrays_are_named(change, message):
    good = {"arrivals": np.ones((2, 2)), "size": 1, "deadline": 1, "rates": 9, "server_rate": 9}
    with pytest.raises(InputError, match=message):
        make_scenario(**good | change)


def test_a_changed_scenario_is_checked_again():
    scenario = load_scenario("four-aggregators")
    with pytest.raises(InputError, match="negative"):
        load_scenario(replace(scenario, arrivals=-scenario.arrivals))
    with pytest.raises(InfeasibleError):
        load_scenario(replace(scenario, server_rate=1.0))


@pytest.mark.parametrize("name", BUNDLED)
def test_a_result_gives_its_scenario_back_exactly(name, tmp_path):
    scenario = load_scenario(name)
    (tmp_path / "result.json").write_text(json.dumps({"scenario": scenario_to_document(scenario)}))
    again = load_scenario(tmp_path)
    assert (again.name, fingerprint(again)) == (name, fingerprint(scenario))
    assert np.array_equal(again.totals, scenario.totals)


@pytest.mark.parametrize("damage", [None, "x", -1, [[]], {"x": 1}, [None] * 4])
def test_damage_anywhere_in_a_stored_scenario_is_an_input_error(damage):
    document = scenario_to_document(load_scenario("smart-metering"))
    for section in ("server", "spectrum", "classes", "aggregators"):
        for key, value in document[section].items():
            if value != damage:
                with pytest.raises(InputError):
                    scenario_from_document(document | {section: document[section] | {key: damage}})


def test_the_published_schema_is_current_and_fits_the_shipped_files():
    schema = json.loads((ROOT / "docs/schemas/scenario.schema.json").read_text(encoding="utf-8"))
    assert schema == json_schema()
    for path in [
        *(files("m2msched.scenarios") / "bundled" / f"{name}.toml" for name in BUNDLED),
        files("m2msched.scenarios") / "templates" / "scenario.toml",
        *(ROOT / "tests/reference").glob("*.toml"),
    ]:
        jsonschema.validate(tomllib.loads(path.read_text(encoding="utf-8")), schema)
    for old, new in (("size =", "sise ="), ('"10 B"', "10"), ("a = 4", "a = -4")):
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(tomllib.loads(FIXED.replace(old, new)), schema)
