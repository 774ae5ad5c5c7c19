"""Numbers as people type them: none may lose a factor of 1,000 without a word."""

import json
import shlex
import warnings
from pathlib import Path

import openpyxl
import pytest
import typer.main
from typer.testing import CliRunner

from m2msched import InputError, InputNote, load_scenario, report, solve
from m2msched.cli.main import app
from m2msched.cli.options import _count
from m2msched.studies.ranges import read_scale
from m2msched.text.options import seconds
from m2msched.text.units import COUNT, DURATION, TRAFFIC

CASES = Path(__file__).parents[1] / "cases"
PLAIN = (CASES / "typed/plain.toml").read_text()


def loaded(source):
    """A scenario, and the notes that loading it gave."""
    with warnings.catch_warnings(record=True, action="always", category=InputNote) as caught:
        scenario = load_scenario(source, feasible=False)
    return scenario, [str(each.message) for each in caught]


@pytest.fixture
def typed(tmp_path):
    def load(old, new):
        assert old in PLAIN
        (tmp_path / "scenario.toml").write_text(PLAIN.replace(old, new))
        return loaded(tmp_path)

    return load


@pytest.fixture
def sites(tmp_path):
    def load(table):
        (tmp_path / "scenario.toml").write_text((CASES / "total-row/scenario.toml").read_text())
        if isinstance(table, str):
            (tmp_path / "sites.csv").write_text(table)
        else:
            table.save(tmp_path / "sites.csv")
        return loaded(tmp_path)

    return load


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("50k", 50_000),
        ("50 K", 50_000),
        ("1.1k", 1100),
        ("2,5k", 2500),
        ("3 million", 3e6),
        ("3M", 3e6),
        ("12 Thousand", 12_000),
    ],
)
def test_a_multiple_counts(text, count):
    assert COUNT.parse(text) == count
    for rest in ("every s", "devices, every s", "meters at 1/s", "/s"):
        assert TRAFFIC.parse(f"{text} {rest}") == count


@pytest.mark.parametrize(
    "count", ["50 m", "3 Mio", "3 Millionen", "50 mil", "50 Tsd", "5万", "50 тыс", "10³", "1.500k"]
)
def test_what_may_be_a_multiple_is_no_kind_of_device(count):
    with pytest.raises(InputError, match=r"multiple|ambiguous"):
        TRAFFIC.parse(f"{count} every 15 min")


@pytest.mark.parametrize("noun", ["meters", "kiosks", "Messgeräte", "mills", "bins", "台", "MTUs"])
def test_any_other_noun_is(noun):
    assert TRAFFIC.parse(f"50 {noun} every s") == 50


def test_fifty_thousand_devices_overload_the_link():
    assert loaded(CASES / "typed/50k.toml")[0].totals == pytest.approx([50_000 / 900])
    with pytest.raises(InputError):
        load_scenario(CASES / "typed/50k.toml")


@pytest.mark.parametrize(
    ("old", "new", "meant"),
    [
        ("12000", "12.000", "12000"),
        ("12000", "{ reading = 12.000 }", "12000"),
        ("200 B", "1.500 B", "1500"),
        ("200 B", "1.472 B", "1472"),
        ("64 kbps", "9.600 bps", "9600"),
        ("2 s", "1.500 ms", "1500"),
        ("15 min", "3.600 s", "3600"),
        ("devices = 12000", 'arrivals = { reading = "12.000 every 15 min" }', "12000"),
        ("devices = 12000", 'arrivals = { reading = "9 meters every 3.600 s" }', "3600"),
    ],
)
def test_a_point_that_may_group_thousands_is_named(typed, old, new, meant):
    (said,) = typed(old, new)[1]
    assert "the point in" in said
    assert f"Write {meant} if" in said


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("10 Mbps", "1.544 Mbps"),
        ("2 s", "0.500 s"),
        ("12000", '"12.000"'),
        ('"a"', '"km 1.500"'),
        ("devices = 12000", 'arrivals = { reading = "12.000 meters every 15 min" }'),
    ],
)
def test_a_point_that_is_clear_is_not(typed, old, new):
    assert typed(old, new)[1] == []


def test_a_tables_point_is_named_unless_its_column_has_decimals(sites):
    (said,) = sites("name\trate (kbps)\tdevices\na\t64\t5\nb\t1.500\t6\n")[1]
    assert "row 3, column 'rate': the point in '1.500 kbps'" in said
    assert sites("name,rate (kbps),devices\na,0.500,5\nb,1.500,6\n")[1] == []


def test_devices_past_the_limit_are_refused(typed):
    assert typed("12000", "1e12")[0].devices.sum() == 10**12
    with pytest.raises(InputError, match=r"more than 1e\+12"):
        typed("12000", "1e13")


def test_a_note_on_the_input_reaches_the_report(tmp_path):
    with pytest.warns(InputNote):
        solve(CASES / "typed/point-devices.toml", out=tmp_path)
    assert "12.000" in json.loads((tmp_path / "result.json").read_text())["input_notes"][0]
    assert "the point in '12.000'" in report(tmp_path).warnings[0]
    assert "12.000" in (tmp_path / "report.html").read_text()


# Spreadsheets


def test_merged_cells_are_refused_by_name():
    with pytest.raises(InputError, match="cells C2:C4: these are merged"):
        load_scenario(CASES / "merged-cells")


def test_merged_titles_headers_and_unread_columns_do_no_harm(sites):
    book = openpyxl.Workbook()
    rows = [["Sites"], ["name", "rate", "devices", "region"], [None, "kbps"]]
    for row in [*rows, ["a", 64, 100, "north"], ["b", 32, 200]]:
        book.active.append(row)
    for cells in ("A1:D1", "A2:A3", "C2:C3", "D4:D5"):
        book.active.merge_cells(cells)
    scenario, _ = sites(book)
    assert (scenario.devices.ravel().tolist(), scenario.rates.tolist()) == ([100, 200], [8e3, 4e3])


@pytest.mark.parametrize(
    "rows",
    [
        "a;64;100 b;32;200 Summe;96;300",
        "a;64;100 b;32;200 ИТОГО:;96;300",
        "合計;96;300 a;64;100 b;32;200",
        "a;64;100 b;32;200 Total_north;96;300 c;9;7",
    ],
)
def test_a_row_of_totals_is_refused(sites, rows):
    with pytest.raises(InputError, match="a row of totals"):
        sites("name;rate (kbps);devices\n" + rows.replace(" ", "\n"))


def test_a_sum_of_the_others_is_noted_under_any_name(sites):
    (said,) = sites("name;rate (kbps);devices\na;64;100\nb;32;200\nGuztira;96;300\n")[1]
    assert "'Guztira' has as much traffic as all other rows" in said
    assert sites("name;rate (kbps);devices\na;64;100\nTotal depot;32;70\nb;9;100\n")[1] == []


def test_a_row_of_units_is_part_of_the_header(sites):
    scenario, _ = sites("name,rate,devices\nunit,[kbit/s],pcs\na,64,100\n")
    assert (scenario.aggregators, scenario.rates.tolist()) == (("a",), [8000])
    for units in (",-,-", ",kbps,"):
        assert sites(f"name,rate (kbps),devices\n{units}\na,64,100\n")[0].rates.tolist() == [8000]
    with pytest.raises(InputError, match=r"row 3.*unknown unit 'thousands'"):
        sites("name,rate,devices\n,kbps,thousands\na,64,100\n")


# Flags


@pytest.mark.parametrize("text", ["100000", "100.000", "100,000", "100 000", "100k", "1e5"])
def test_packets_are_whole(text):
    assert _count(text) == 100_000


def test_a_flags_point_is_named():
    with pytest.warns(InputNote, match="--latency: the point in '1.500 ms'"):
        seconds("latency", "1.500 ms")
    with pytest.warns(InputNote, match="--values: the point in '1.500'"):
        read_scale("values", "1.500..2.500 ms", DURATION)
    assert read_scale("aggregators", "1.000; 20k", whole=True).values == [1000, 20_000]


@pytest.mark.parametrize(
    "values", ["100 200 500 ms", "1 2 5", "1,200, 1,500", "0,5, 1,5", "1,200,1,500 ms"]
)
def test_values_that_may_be_split_in_two_ways_are_refused(values):
    with pytest.raises(InputError, match="Put ; between"):
        read_scale("values", values, DURATION)


@pytest.mark.parametrize(
    ("values", "meant"),
    [("100,200,500 ms", [100, 200, 500]), ("1 200, 1 500", [1200, 1500]), ("10 000", [1e4])],
)
def test_other_lists_are_read_as_before(values, meant):
    assert read_scale("values", values, DURATION).values == meant


def test_no_flag_shows_a_type():
    commands = typer.main.get_command(app).commands
    for words in (
        ["--help"],
        ["simulate", "-h"],
        ["node", *list(commands["node"].commands)[:1], "-h"],
    ):
        output = CliRunner().invoke(app, words).output
        assert "--help" in output
        assert "bool" not in output


def test_a_hint_can_be_pasted(cli, tmp_path):
    storm = '[[storm]]\nname = "power cut"\nclass = "reading"\nshare = 0.1\nover = "1 min"\n'
    (tmp_path / "scenario.toml").write_text(PLAIN + storm)
    done = cli("simulate", tmp_path, "--policy", "fcfs", "--packets", "2.000")
    assert shlex.join(["--storm", "power cut"]) in done.stderr
