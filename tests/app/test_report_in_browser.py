import re
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from pages import AWKWARD_CLASSES, AWKWARD_NODES, AWKWARD_TITLE, REPORTED, SAMPLES, awkward_scenario

import m2msched

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]
OVERFLOW = "document.documentElement.scrollWidth - document.documentElement.clientWidth"

BROKEN_WORDS = """() => [...document.querySelectorAll(
        ".table :is(th, td), .tag, .headline, .headline *, dd, li, p, bdi")]
    .flatMap(cell => [...cell.childNodes].filter(node => node.nodeType == Node.TEXT_NODE))
    .flatMap(node => [...node.data.matchAll(/\\b[a-z]{2,24}\\b/gi)].filter(word => {
        const range = new Range();
        range.setStart(node, word.index);
        range.setEnd(node, word.index + word[0].length);
        return range.getClientRects().length > 1;
    }).map(word => word[0]))"""

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="there is no chromium on the PATH")


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)
        yield chromium
        chromium.close()


@pytest.fixture
def show(browser):
    """Opens a report, and fails if it asks for anything, or tries to and is stopped."""
    tab, requests, complaints = browser.new_page(), [], []
    tab.on("request", lambda request: requests.append(request.url))
    tab.on("console", lambda message: complaints.append(message.text))

    def open_report(report):
        tab.goto(address := Path(report.file).as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [address]
        assert not complaints
        assert tab.locator("script").count() == 0
        assert tab.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        for width in (360, 760, 1280):
            tab.set_viewport_size({"width": width, "height": 800})
            assert tab.evaluate(OVERFLOW) == 0, f"at {width} px"
            assert tab.evaluate(BROKEN_WORDS) == [], f"at {width} px"
        return tab

    yield open_report
    tab.close()


@pytest.mark.parametrize("command", REPORTED)
def test_a_page_loads_nothing_fits_a_phone_and_opens_with_the_answer(tmp_path, show, command):
    report = m2msched.report(SAMPLES / command, out=tmp_path)
    tab = show(report)
    assert tab.inner_text(".headline") == report.headline
    assert tab.locator(".findings").bounding_box()["y"] < 600
    assert tab.locator("img").count() == (command not in ("solve", "simulate"))


def test_a_crowded_table_breaks_no_word(tmp_path, show):
    show(m2msched.report(m2msched.solve(m2msched.generate(2000)), out=tmp_path))


def test_it_prints_on_a_few_pages_with_nothing_cut_off(tmp_path, show):
    tab = show(m2msched.report(SAMPLES / "run", out=tmp_path))
    assert 2 <= len(re.findall(rb"/Type\s*/Page\b", tab.pdf(format="A4"))) <= 6
    tab.emulate_media(media="print")
    tab.set_viewport_size({"width": 680, "height": 1000})  # A4, less the margins.
    assert tab.evaluate(OVERFLOW) == 0
    assert tab.eval_on_selector("figure div", "box => box.scrollWidth == box.clientWidth")


def test_awkward_and_long_names_stay_text(tmp_path, show):
    nodes = (*AWKWARD_NODES[:2], "W" * 120, *AWKWARD_NODES[3:])
    network = replace(awkward_scenario(), aggregators=nodes)
    m2msched.run(network, exchange="price", backend="local", out=tmp_path)
    tab = show(m2msched.report(tmp_path))
    assert tab.title().startswith(AWKWARD_TITLE)
    assert tab.inner_text("h1") == AWKWARD_TITLE
    assert {*AWKWARD_CLASSES, *nodes} <= set(tab.locator("tbody th").all_inner_texts())
    assert tab.locator("img").count() == 1


@pytest.mark.parametrize("command", [m2msched.size, m2msched.compare])
def test_long_names_break_only_at_their_marks(tmp_path, show, command):
    names = ["Zaehlerstandsgangmessung", "firmware_acknowledgement", "confirmation"]
    network = m2msched.make_scenario(
        [[1, 1, 1]] * 2, size=100, deadline=2, server_rate=1e4, rates=[1e3, 2e3]
    )
    network = replace(
        network,
        classes=replace(network.classes, names=tuple(names)),
        aggregators=("Niedermittelbachhausen", "north/substation_fourteen/cabinet"),
    )
    tab = show(m2msched.report(command(network, packets=2000), out=tmp_path))
    assert set(names) <= set(tab.locator("tbody th").all_inner_texts())
