import re
from datetime import datetime

import openpyxl
import pytest

from m2msched import InputError, InputNote
from m2msched.storage.files import write_csv
from m2msched.tables.table import read_table
from m2msched.text import limits
from m2msched.text.units import RATE

CLEAN = "name,gain\nplant,3.205\nZürich,0.5\n"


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
    assert read.times("time").tolist() == [0, 86401]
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
    assert table('time\n"{}"\n"{}"\n'.format(*cells), "time").times("time").tolist() == [0, 90061.5]


def test_dates_keep_their_microseconds(table):
    read = table("time\n2025-03-30 10:00:00.000001\n2025-03-30 10:00:00.000003\n", "time")
    assert read.times("time")[1] == pytest.approx(2e-6, rel=1e-9)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (("01/02/2025 10:00", "01/03/2025 10:00"), "ambiguous"),
        (("25/03/30 10:00", "25/03/31 10:00"), "ambiguous"),
        (("2025-03-30 10:00Z", "2025-03-30 11:00"), "time zone"),
        (("2025-03-30 10:00+02", "2025-03-30 11:00"), "time zone"),
        (("2025-03-30 10:00", "11:00"), "a date"),
        (("2025-03-30 10:00", "2025-02-30 10:00"), "not a time"),
        (("2025-03-30 10:00", "2025-03-30 11:00 CEST"), "not a time"),
        (("2025-03-30 10:00", "12"), "not a time"),
    ],
)
def test_unclear_times_are_refused(table, cells, cause):
    with pytest.raises(InputError, match=f"row 3, column 'time': .*{cause}"):
        table("time\n{}\n{}\n".format(*cells), "time").times("time")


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
        table("\n".join(["time", *cells]), "time").times("time")
    assert re.findall(r"row (\d+), column", str(refused.value)) == ["2"]


def test_a_spreadsheets_day_numbers_are_noted(table):
    with pytest.warns(InputNote, match=r"time \(days\)"):
        table("time\n45718.5\n45719\n", "time").times("time")
    seconds = table("time (days)\n45718.5\n45719\n", "time").times("time")
    assert seconds[1] - seconds[0] == 43200


@pytest.mark.parametrize("limit", ["TABLE_BYTES", "TABLE_ROWS", "TABLE_CELLS", "TABLE_COLUMNS"])
def test_a_table_past_a_limit_is_refused(table, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(InputError, match="the limit of"):
        table("name,gain\n" + "a,1\n" * 100)
