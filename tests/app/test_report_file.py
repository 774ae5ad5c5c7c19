import json
import shutil

import pytest
from pages import SAMPLES, Page, record_of

import m2msched


def test_100_000_aggregators_make_a_short_page_that_finds_the_slowest(tmp_path):
    network = m2msched.generate(100_000, classes=2, spare=1000)
    result = m2msched.solve(network, allocation="priced", out=tmp_path)
    report = m2msched.report(tmp_path)
    slowest = {site["aggregator"] for site in result.worst_site.values()}
    assert report.findings[1]["answer"] in slowest
    assert len(Page(report.file).rows) < 60
    assert (tmp_path / "report.html").stat().st_size < 100_000


def test_10_000_blocks_make_a_short_page(tmp_path):
    record = record_of(SAMPLES / "track")
    record["blocks"] *= 1250
    for strategy in record["strategies"].values():
        strategy["utility_by_block"] *= 1250
        strategy["bytes_by_block"] *= 1250
    (tmp_path / "result.json").write_text(json.dumps(record))
    page = Page(m2msched.report(tmp_path).file)
    assert "10,000 blocks" in page.text
    assert len(page.rows) < 60
    assert (tmp_path / "report.html").stat().st_size < 1_500_000


def test_the_command_writes_beside_the_result_or_into_out(tmp_path, cli):
    folder = shutil.copytree(SAMPLES / "run", tmp_path / "run")
    done = cli("report", folder)
    assert (done.status, " ".join(done.stdout.split("Score:")[0].split())) == (
        0,
        m2msched.report(folder).headline,
    )
    printed = json.loads(cli("report", folder / "result.json", "--out", tmp_path, "--json").stdout)
    assert (printed["command"], printed["file"]) == ("report", str(tmp_path / "report.html"))
    assert (tmp_path / "report.html").read_bytes() == (folder / "report.html").read_bytes()


def test_a_plot_with_too_many_marks_is_put_in_as_pixels(tmp_path, monkeypatch):
    monkeypatch.setattr("m2msched.reporting.page._LARGEST_SVG", 1000)
    m2msched.report(SAMPLES / "compare", out=tmp_path)
    assert b'src="data:image/png;base64,iVBORw0KGgo' in (tmp_path / "report.html").read_bytes()


@pytest.mark.parametrize("name", ["summary.html", "new/Summary.HTM"])
def test_an_out_that_ends_in_html_is_the_page_itself(tmp_path, cli, name):
    done = cli("report", SAMPLES / "solve", "--out", tmp_path / name, "--json")
    assert json.loads(done.stdout)["file"] == str(tmp_path / name)
    assert "three sites" in Page(tmp_path / name).text


def test_a_users_own_page_is_moved_aside_and_the_result_is_never_written_over(tmp_path):
    (page := tmp_path / "mine.html").write_text("mine")
    with pytest.warns(m2msched.InputNote):
        m2msched.report(SAMPLES / "solve", out=page)
    assert [kept.read_text() for kept in tmp_path.glob("*/mine.html")] == ["mine"]
    source = shutil.copy(SAMPLES / "solve" / "result.json", tmp_path / "result.html")
    with pytest.raises(m2msched.InputError, match="would write over it"):
        m2msched.report(source, out=source)


def test_a_result_in_memory_gives_the_page_that_its_file_gives(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    direct = m2msched.report(m2msched.solve("smart-metering", out="stored"))
    stored = m2msched.report("stored")
    assert (direct.file, direct.options) == ("report.html", {"source": None})
    before = (Page(each.file).text.rpartition("Run it again")[0] for each in (direct, stored))
    assert next(before) == next(before)


@pytest.mark.parametrize("source", [None, 3, {"command": "solve"}])
def test_what_is_no_result_is_refused_by_name(source):
    with pytest.raises(m2msched.InputError, match=f"{type(source).__name__}.*result of run, solve"):
        m2msched.report(source)
