"""The manual's examples run, and its links lead somewhere."""

import inspect
import re
import shlex
import time
from pathlib import Path

import pytest
import yaml
from samples.interface import flag_facts

import m2msched

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
SHARED_FLAGS = "--out --json --seed "
API = (ROOT / "docs/reference/api.md").read_text()
FUNCTIONS = [name for name in m2msched.__all__ if inspect.isfunction(getattr(m2msched, name))]
CALLABLES = [*FUNCTIONS, "Dispatcher"]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def examples(page):
    return [
        (language, text)
        for language, text in BLOCK.findall(page.read_text())
        if language in ("python", "sh") or text.startswith("# file: ")
    ]


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.stem)
def test_examples_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, text in examples(page):
        if text.startswith("# file: "):
            first, _, content = text.partition("\n")
            path = Path(first.removeprefix("# file: "))
            path.parent.mkdir(exist_ok=True)
            path.write_text(content)
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        else:
            for line in text.replace("\\\n", "").splitlines():
                if line.startswith("m2msched "):
                    done = cli(*shlex.split(line, comments=True)[1:])
                    assert done.status == 0, f"{line}\n{done.stderr}"


def anchors(page):
    headings = re.findall(r"^#+ (.+)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    return re.findall(r"\]\((?!https?:)([^)]+)\)", BLOCK.sub("", page.read_text()))


def test_every_page_is_in_an_index():
    indexes = ROOT / "README.md", ROOT / "docs/reference/commands.md"
    listed = {page.parent / link.partition("#")[0] for page in indexes for link in links(page)}
    assert [page for page in PAGES if page not in {*listed, *indexes}] == []


def test_every_flag_is_on_its_commands_page():
    def page(command):
        own = (ROOT / f"docs/reference/commands/{command}.md").read_text()
        return own + page("run") if command == "track" else own  # It refers to run's options.

    flags = re.findall(r"m2msched (\w+)[a-z ]* (--[\w-]+)", "\n".join(flag_facts()))
    assert {each for each in flags if each[1] not in SHARED_FLAGS + page(each[0])} == set()


@each_page
def test_links_lead_somewhere(page):
    for link in links(page):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_every_public_name_is_in_the_reference():
    assert [name for name in m2msched.__all__ if not re.search(rf"`{name}[`(]", API)] == []
    assert all(getattr(m2msched, name).__doc__ for name in m2msched.__all__)


def as_documented(name):
    """The signature that api.md gives, and whether it ends in `...`, for a table of the rest."""
    arguments = re.search(rf"^\| `{name}\((.*?)\)` \|", API, re.MULTILINE)[1]
    names = {"time": time}
    exec(f"def documented({arguments.removesuffix(', ...')}): pass", names)
    return inspect.signature(names["documented"]).parameters, arguments.endswith(", ...")


@pytest.mark.parametrize("name", CALLABLES)
def test_the_reference_gives_each_real_signature(name):
    real = inspect.signature(getattr(m2msched, name)).parameters
    documented, goes_on = as_documented(name)
    if goes_on:
        assert [each for each in real if not re.search(rf"[`( ]{each}[`=,]", API)] == []
    else:
        assert list(documented) == list(real)
    for argument in documented.values():
        assert argument.kind == real[argument.name].kind
        assert argument.default in (..., real[argument.name].default), argument


@pytest.mark.parametrize("name", CALLABLES)
def test_public_functions_explain_every_argument(name):
    function = getattr(m2msched, name)
    explanation = function.__doc__
    arguments = inspect.signature(function).parameters
    assert [each for each in arguments if not re.search(rf"\b{each}\b[\w, ]*:", explanation)] == []


@each_page
def test_the_source_files_that_it_names_exist(page):
    pattern = r"`((?:app|actors|core|deploy|protocol|tests)/[\w/]+\.pyi?)`"
    named = re.findall(pattern, page.read_text())
    assert [path for path in named if not (ROOT / path).exists()] == []


@pytest.mark.parametrize("name", ["paper-to-code", "architecture"])
def test_the_maps_lead_to_real_code(name):
    page = (ROOT / f"docs/background/{name}.md").read_text()
    rows = re.findall(r"\| ([`\w, ]+) \| `([\w/]+\.py)` \|$", page, re.MULTILINE)
    assert len(rows) > 5
    for names, path in rows:
        for each in re.findall(r"`(\w+)`", names):
            assert re.search(rf"(def|class) {each}\b", (ROOT / path).read_text()), (each, path)


def test_the_citation_names_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == m2msched.__version__


def test_every_message_is_in_the_reference():
    from m2msched.protocol.codec import MESSAGES

    reference = (ROOT / "docs/reference/protocol.md").read_text()
    for message in MESSAGES.values():
        assert f"| {message.tag} | {message.__name__} | `{message.kind}` |" in reference
