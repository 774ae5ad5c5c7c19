import gzip
import re
import zipfile
from datetime import datetime, timedelta
from pathlib import Path

import openpyxl
import pytest
from openpyxl.worksheet.formula import ArrayFormula

from m2msched import InputError, InputNote, load_scenario
from m2msched.storage.files import write_csv
from m2msched.tables import sheets
from m2msched.tables.table import CHUNK, read_table
from m2msched.tables.times import read_times
from m2msched.text import limits
from m2msched.text.units import COUNT, RATE

CASES = Path(__file__).parents[1] / "cases"
CLEAN = "name,gain\nplant,3.205\nZürich,0.5\n"


def seconds(table):
    return read_times(table, "time").seconds


@pytest.fixture
def table(tmp_path):
    def read(content, *columns):
        path = tmp_path / "t.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, columns or ["name", "gain"])

    return read


@pytest.fixture
def workbook(tmp_path):
    def save(*rows):
        book = openpyxl.Workbook()
        book.active.append(["A cover sheet"])
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
        book.save(tmp_path / "t.xlsx")
        return tmp_path / "t.xlsx"

    return save


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", ",,\n", "\n\n , \n")),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.strip(),
        gzip.compress(CLEAN.encode(), mtime=0),
        "sep=;\n" + CLEAN.replace(",", ";"),
        'Sites; by name, and gain\n"as of May"\n\n' + CLEAN,
        ' GAIN\xa0, Name \n"3,205", plant\n"0,5", "Zürich"\n',
    ],
)
def test_a_table_reads_however_it_was_saved(table, content):
    read = table(content)
    assert read.texts("name") == ["plant", "Zürich"]
    assert read.numbers("gain").tolist() == [3.205, 0.5]


@pytest.mark.parametrize(
    ("page", "name"),
    [("cp1252", "Zürich Süd €"), ("cp1251", "Северная подстанция"), ("cp932", "東京の変電所です")],
)
def test_a_code_page_is_read_and_named(table, page, name):
    with pytest.warns(InputNote, match=page):
        assert table(f"name,gain\n{name},1\n".encode(page)).texts("name") == [name]


def test_a_stray_byte_spoils_no_other_name(table):
    with pytest.warns(InputNote, match="not UTF-8"):
        read = table("name,gain\nZürich Süd Höngg,1\nx".encode() + b"\xff,2\n")
    assert read.texts("name")[0] == "Zürich Süd Höngg"


def test_a_workbook_reads_like_text(workbook):
    rows = [[datetime(2025, 3, 4, 12), 3.205], [], [datetime(2025, 3, 5, 12, 0, 1), "2 kbps"]]
    read = read_table(workbook(["Title"], ["Time", "Rate (B/s)"], *rows), ["time", "rate"])
    assert seconds(read).tolist() == [0, 86401]
    assert read.numbers("rate", RATE).tolist() == [3.205, 250]
    assert read.place(1, "rate").endswith("t.xlsx, row 5, column 'rate'")


def test_a_formula_with_no_value_is_not_taken_for_an_empty_cell(workbook):
    with pytest.raises(InputError, match="cell B2: a formula"):
        read_table(workbook(["name", "gain"], ["a", "=1+1"]), ["name"], ["gain"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('name,gain\na,0.5\n\nb,"1,234"\n', r"row 4, column 'gain': '1,234' is ambiguous"),
        ("name;gain\na;1,234\n", "'1,234' is ambiguous"),
        ("name;gain\na;0,5\nb;1.234\n", "'1.234' is ambiguous"),
        ("name;gain\na;0,5\nb;0.5\nc;1,234\n", "'1,234' is ambiguous"),
        ("name,gain\na,1,234\n", "row 2: 3 cells under a header of 2"),
        ("name,gain\na,inf\n", "row 2, column 'gain': 'inf' is not a finite"),
        ("name,gain\na,1e999\n", "too large"),
        ("name,gain\na,\n", "row 2, column 'gain': the cell is empty"),
        ('name,gain\na,1\nb,"2\nc,3\n', "row 3: a quote .* is never closed"),
        ("name,gian\na,1\n", "unknown column 'gian'. Did you mean 'gain'"),
        ("name,gain,Gain\na,1,2\n", "comes twice"),
        ("name,gain (dB)\na,1\n", "unknown unit 'dB'"),
        ("name,gain\n", "no rows"),
        ("", "empty"),
        ("```csv\nname,gain\na,1\n```\n", "line 1: a Markdown fence"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
        (b"PK\x03\x04 cut short", "not a readable .xlsx"),
        (b"\xd0\xcf\x11\xe0", "old or encrypted"),
    ],
)
def test_a_fault_is_named_with_its_place(table, content, message):
    with pytest.raises(InputError, match=rf"t\.csv.*{message}"):
        table(content).numbers("gain")


@pytest.mark.parametrize(
    "header",
    ["rate (kbps)", "Rate [kbps]", "rate_kbps", "rate\uff08kbps\uff09", "rate\u3000\uff4bbps"],
)
def test_a_header_gives_its_unit_in_any_width_of_type(table, header):
    assert table(f"name,{header}\na,2\n", "name", "rate").numbers("rate", RATE).tolist() == [250]


def test_other_cells_can_prove_a_mark_of_thousands(table):
    assert table('name,gain\na,"1,234"\nb,"2,000.5"\n').numbers("gain").tolist() == [1234, 2000.5]
    assert table("name;gain\na;1.234\nb;2.000,5\n").numbers("gain").tolist() == [1234, 2000.5]


def test_what_is_passed_over_is_noted_and_kept(table):
    with pytest.warns(InputNote, match="ignoring the columns 'Owner', 4 .no header"):
        read = table("name,Owner,gain,\na,me,1,x\n")
    assert (read.header, list(read.rows())) == (
        ("name", "Owner", "gain", ""),
        [["a", "me", "1", "x"]],
    )
    with pytest.warns(InputNote, match="row 3: fewer cells"):
        table("name,gain\na,1\nb")


def test_names_that_look_like_formulas_read_back(tmp_path):
    names = ["=1+1", "-a", "@b", "+c", "'quoted'"]
    write_csv(tmp_path / "t.csv", ["=head"], [[name] for name in names])
    assert read_table(tmp_path / "t.csv", ["=head"]).texts("=head") == names


def test_names_match_exactly_first_and_then_loosely(table):
    assert table("c\nA\na\n MA 1\n", "c").indices("c", ["a", "A", "ma 1"]).tolist() == [1, 0, 2]
    with pytest.raises(InputError, match=r"row 3, .*'alram' is unknown\. Did you mean 'alarm'"):
        table("c\nalarm\nalram\n", "c").indices("c", ["alarm"])


def test_many_like_faults_are_counted(table):
    with pytest.raises(InputError, match="1,990 more like this") as error:
        table("name,gain\n" + "a,x\n" * 2000).numbers("gain")
    assert len(str(error.value).splitlines()) == 10


@pytest.mark.parametrize(
    "cells",
    [
        ("0", "90061.5"),
        ("0 ms", "90061500 ms"),
        ("00:00:00", "25:01:01.5"),
        ("2025-03-30 00:00:00", "2025-03-31 01:01:01,5"),
        ("2025-03-30T00:00Z", "2025-03-31T01:01:01.5Z"),
        ("2025-03-30T00:00+01", "2025-03-31T02:01:01.5+02"),
        ("2025-03-30", "2025/03/31 1:01:01.500"),
        ("2025-03-30T00:00:00Z", "2025-03-31T03:01:01.5+02:00"),
        ("2025-03-30 00:00 UTC", "2025-03-30 19:31:01.5 -0530"),
        ("20250330T000000", "20250331T010101.5"),
        ("31/03/2025 00:00", "01/04/2025 01:01:01.5"),
        ("3/31/25 12:00 AM", "4/1/25 1:01:01.5 am"),
        ("01.02.2025 12:00", "02.02.2025 1:01:01.5 PM"),
        ("Sun, 30 Mar 2025 00:00:00", "March 31, 2025, 01:01:01.5"),
        ("Sun Mar 30 00:00:00 2025", "31-Mar-2025 01:01:01.5"),
    ],
)
def test_times_in_their_usual_spellings(table, cells):
    assert seconds(table('time\n"{}"\n"{}"\n'.format(*cells), "time")).tolist() == [0, 90061.5]


def test_dates_keep_their_microseconds(table):
    read = table("time\n2025-03-30 10:00:00.000001\n2025-03-30 10:00:00.000003\n", "time")
    assert seconds(read)[1] == pytest.approx(2e-6, rel=1e-9)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (("01/02/2025 10:00", "01/03/2025 10:00"), "ambiguous"),
        (("25/03/30 10:00", "25/03/31 10:00"), "ambiguous"),
        (("2025-03-30 10:00Z", "2025-03-30 11:00"), "time zone"),
        (("2025-03-30 10:00+02", "2025-03-30 11:00"), "time zone"),
        (("2025-03-30 10:00", "11:00"), "a date"),
        (("2025-03-30 10:00", "2025-02-30 10:00"), "not a time"),
        (("2025-03-30 10:00", "2025-03-30 11:00 CEST"), "time zone"),
        (("2025-03-30 10:00", "12"), "not a time"),
    ],
)
def test_unclear_times_are_refused(table, cells, cause):
    with pytest.raises(InputError, match=f"row 3, column 'time': .*{cause}"):
        seconds(table("time\n{}\n{}\n".format(*cells), "time"))


@pytest.mark.parametrize(
    "cells",
    [
        ("1-2", "3", "4.5"),
        ("n/a 1", "3 ms", "4 ms"),
        ("12", "2025-03-30 10:00", "2025-03-30 11:00"),
        ("soon", "2025-03-30 10:00"),
    ],
)
def test_a_bad_first_time_is_the_only_one_blamed(table, cells):
    with pytest.raises(InputError) as refused:
        seconds(table("\n".join(["time", *cells]), "time"))
    assert re.findall(r"row (\d+), column", str(refused.value)) == ["2"]


def test_a_spreadsheets_day_numbers_are_noted(table):
    with pytest.warns(InputNote, match=r"time \(days\)"):
        seconds(table("time\n45718.5\n45719\n", "time"))
    days = seconds(table("time (days)\n45718.5\n45719\n", "time"))
    assert days[1] - days[0] == 43200


@pytest.mark.parametrize("limit", ["TABLE_BYTES", "TABLE_ROWS", "TABLE_CELLS", "TABLE_COLUMNS"])
def test_a_table_past_a_limit_is_refused(table, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(InputError, match="the limit of"):
        table("name,gain\n" + "a,1\n" * 100)


@pytest.mark.parametrize("end", ["", "\n", "\n\n"])
@pytest.mark.parametrize("rows", [49, 50, CHUNK - 1, CHUNK, CHUNK + 1, 2 * CHUNK - 1, 2 * CHUNK])
def test_a_table_of_any_length_is_read_whole(table, rows, end):
    numbers = [str(row) for row in range(rows)]
    assert table("\n".join(["gain", *numbers]) + end, "gain").texts("gain") == numbers
    wide = "\n".join(["name,gain", *(f"a,{number}" for number in numbers)]) + end
    assert table(wide).row_numbers.tolist() == list(range(2, rows + 2))
    with pytest.raises(InputError, match=f"row {rows + 1}: a quote"):
        table(wide.rstrip() + ',"' + end)


def test_a_block_of_text_may_end_anywhere(table, monkeypatch):
    text = 'name,gain\n"a\n\nb",1\n\nc,2\n'
    for size in range(len("name,"), len(text) + 1):
        monkeypatch.setattr(sheets, "_BLOCK", size)
        assert list(table(text).rows()) == [["a\n\nb", "1"], ["c", "2"]]


@pytest.mark.parametrize("rows", [CHUNK - 1, CHUNK])
def test_a_workbook_of_any_length_is_read_whole(workbook, rows):
    path = workbook(["gain"], *([row + 0.125] for row in range(rows)))
    assert read_table(path, ["gain"]).numbers("gain").tolist() == [n + 0.125 for n in range(rows)]


@pytest.mark.parametrize("end", ["", "\n"])
def test_the_limit_of_rows_holds_exactly(table, monkeypatch, end):
    monkeypatch.setattr(limits, "TABLE_ROWS", CHUNK)
    assert len(table("name,gain" + "\na,1" * CHUNK + end)) == CHUNK
    with pytest.raises(InputError, match="the limit of 512 rows"):
        table("name,gain" + "\na,1" * (CHUNK + 1) + end)


@pytest.mark.parametrize(
    ("cells", "counts"),
    [
        (("1.700", "2.400"), [1700, 2400]),
        (('"1,700"', '"2,000"'), [1700, 2000]),
        (('"2,000"',), [2000]),
        (("2.000", "30"), [2000, 30]),
        (("400.000", "1700.000"), [400, 1700]),
        (("1.125", "2.5"), [1.125, 2.5]),
    ],
)
def test_a_mark_in_a_count_groups_thousands_unless_the_column_shows_otherwise(table, cells, counts):
    text = "name,gain\n" + "".join(f"a,{cell}\n" for cell in cells)
    assert table(text).numbers("gain", COUNT).tolist() == counts


def test_a_count_that_is_whole_either_way_is_noted(table):
    with pytest.warns(InputNote, match="'2.000' is read as 2"):
        assert table("name,gain\na,2.000\n").numbers("gain", COUNT).tolist() == [2]


def test_names_and_addresses_prove_nothing_of_the_numbers(table):
    assert table('name,gain\n"2.400,5 MHz",1.125\n').numbers("gain").tolist() == [1.125]
    read = table("ip;gain\n192.168.100.200;1.125\n10.0.0.1;0.5\n", "ip", "gain")
    assert read.numbers("gain").tolist() == [1.125, 0.5]


def test_devices_are_whole():
    readings = load_scenario(CASES / "grouped-count").arrivals[:, 2]
    assert readings * 900 == pytest.approx([1700, 2400])


def test_a_workbooks_numbers_do_not_follow_its_texts_marks():
    assert load_scenario(CASES / "mixed-cells").arrivals[0, :2].tolist() == pytest.approx(
        [1.125, 1200.5 / 3600]
    )


def test_a_placeholder_is_not_taken_for_a_formulas_value(workbook):
    with pytest.raises(InputError, match="cell D2: a formula that was never computed"):
        load_scenario(CASES / "uncomputed-formula")
    path = workbook(["name", "x", "gain"], ["a", ArrayFormula("B2:C2", "={1,2}")])
    with pytest.raises(InputError, match="cell C2: a formula"):
        read_table(path, ["name", "gain"])


def test_a_formula_that_is_not_read_does_no_harm(workbook):
    assert load_scenario(CASES / "hidden-formula").aggregators == ("plant", "suburb", "harbour")
    with pytest.warns(InputNote, match="ignoring the column 'x'"):
        assert len(read_table(workbook(["name", "x"], ["a", "=1+1"]), ["name"])) == 1


def test_a_formula_gives_the_value_that_a_spreadsheet_saved(tmp_path):
    with (
        zipfile.ZipFile(CASES / "uncomputed-formula/a.xlsx") as old,
        zipfile.ZipFile(tmp_path / "a.xlsx", "w") as new,
    ):
        for name in old.namelist():
            part = old.read(name).replace(b' fullCalcOnLoad="1"', b"")
            new.writestr(name, part.replace(b'"D3"><v>30</v>', b'"D3" t="str"><f>""</f><v></v>'))
    with pytest.warns(InputNote, match="ignoring"):
        read = read_table(tmp_path / "a.xlsx", ["telemetry devices"])
    assert read.texts("telemetry devices") == ["0", "", "60"]


def test_a_workbooks_durations_may_pass_a_day(workbook):
    path = workbook(["time"], [timedelta(hours=1)], [timedelta(hours=25)])
    assert seconds(read_table(path, ["time"])).tolist() == [3600, 90000]


def test_an_endless_line_is_refused_before_it_is_split(table):
    with pytest.raises(InputError, match="line 3: far too long"):
        table("name,gain\na,1\n" + "," * 20_000_000)
