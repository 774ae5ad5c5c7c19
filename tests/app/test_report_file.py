import json
import shutil

from pages import SAMPLES, Page, record_of

import m2msched


def test_100_000_aggregators_make_a_short_page_that_finds_the_busiest(tmp_path):
    network = m2msched.generate(100_000, classes=2, spare=1000)
    result = m2msched.solve(network, allocation="priced", out=tmp_path)
    report = m2msched.report(tmp_path)
    loads = network.offered / network.link_rates(result.plan.subcarriers)
    assert report.findings[1]["answer"] == network.aggregators[loads.argmax()]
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
    assert (done.status, done.stdout.splitlines()[0]) == (0, "Every class meets its deadline.")
    printed = json.loads(cli("report", folder / "result.json", "--out", tmp_path, "--json").stdout)
    assert (printed["command"], printed["file"]) == ("report", str(tmp_path / "report.html"))
    assert (tmp_path / "report.html").read_bytes() == (folder / "report.html").read_bytes()


def test_a_plot_with_too_many_marks_is_put_in_as_pixels(tmp_path, monkeypatch):
    monkeypatch.setattr("m2msched.reporting.pictures._LARGEST_SVG", 1000)
    m2msched.report(SAMPLES / "compare", out=tmp_path)
    assert b'src="data:image/png;base64,iVBORw0KGgo' in (tmp_path / "report.html").read_bytes()
