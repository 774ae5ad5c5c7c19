"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

import m2msched

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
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


@each_page
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", BLOCK.sub("", page.read_text())):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_every_public_name_is_in_the_reference():
    reference = "".join(page.read_text() for page in (ROOT / "docs/reference").rglob("*.md"))
    assert [name for name in m2msched.__all__ if not re.search(rf"`{name}\b", reference)] == []
    assert all(getattr(m2msched, name).__doc__ for name in m2msched.__all__)


def test_every_message_is_in_the_reference():
    from m2msched.protocol.codec import MESSAGES

    reference = (ROOT / "docs/reference/protocol.md").read_text()
    for message in MESSAGES.values():
        assert f"| {message.tag} | {message.__name__} | `{message.kind}` |" in reference
