"""Makes a site of the manual as it stands in the repository. `mkdocs.yml` names this file.

The manual is written to be read in a checkout: it starts at the README, and links to examples and
source files. MkDocs sees only `docs/`. So these hooks give a page to each file outside it that the
manual links to, and point the links there. A link to a file that does not exist gets no page, and
MkDocs then fails on it.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
LOCAL_LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+(?=[)#])")
PAGE_LINK = re.compile(r"\]\(([^)#]+\.md)\)")
COMMANDS = ROOT / "docs/reference/commands.md"

Menu = list[dict[str, "str | Menu"]]


def place_in_site(path: Path) -> str:
    """Give the address within the site of a file or folder of the repository."""
    name = path.resolve().relative_to(ROOT).as_posix()
    if name == "README.md":
        return "index.md"
    if name.startswith("docs/"):
        return name.removeprefix("docs/")
    if name.endswith(".md"):
        return name
    return f"source/{name}.md"


def on_config(config: MkDocsConfig) -> None:
    """Build the menu from the README's table, whose first column starts each group of pages."""
    table = (ROOT / "README.md").read_text("utf-8").partition("## The manual")[2]
    rows = [line for line in table.splitlines() if line.startswith("|")]
    groups: dict[str, Menu] = {}
    for row in rows[2:]:
        if heading := row.split("|")[1].strip():
            entries = groups.setdefault(heading, [])
        entries += _menu_entries(row, ROOT)
    groups["Commands"] = _menu_entries(_table_of_commands(), COMMANDS.parent)
    config.nav = [{"m2msched": "index.md"}, *({name: menu} for name, menu in groups.items())]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the pages of the top folder, and one for each source file that a page links to."""
    for page in ROOT.glob("*.md"):
        files.append(File.generated(config, place_in_site(page), abs_src_path=str(page)))
    for source in sorted(_linked_sources()):
        files.append(
            File.generated(
                config,
                place_in_site(source),
                content=_listing(source),
                inclusion=InclusionLevel.NOT_IN_NAV,
            )
        )


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Point each of a page's links at its target's place in the site."""
    if page.file.abs_src_path is None:  # A listing of source has no links.
        return markdown
    folder = Path(page.file.abs_src_path).parent
    site_folder = posixpath.dirname(page.file.src_uri) or "."

    def moved(link: re.Match[str]) -> str:
        return posixpath.relpath(place_in_site(folder / link[0]), site_folder)

    return LOCAL_LINK.sub(moved, markdown)


def _table_of_commands() -> str:
    return COMMANDS.read_text("utf-8").partition("\n## ")[0]


def _menu_entries(text: str, folder: Path) -> Menu:
    """Give an entry for each page that `text` links to, titled as the page is."""
    entries: Menu = []
    for link in PAGE_LINK.findall(text):
        heading = (folder / link).read_text("utf-8").partition("\n")[0]
        title = heading.lstrip("# ").replace("`", "")
        entries.append({title: place_in_site(folder / link)})
    return entries


def _linked_sources() -> set[Path]:
    """Find the files and folders that the manual links to, and that are not part of it."""
    pages = [*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")]
    targets = {
        (page.parent / link).resolve()
        for page in pages
        for link in LOCAL_LINK.findall(page.read_text("utf-8"))
    }
    return {path for path in targets if path.exists() and place_in_site(path).startswith("source/")}


def _listing(source: Path) -> str:
    """Write a page that shows a file, or the files of a folder."""
    shown = sorted(filter(Path.is_file, source.iterdir())) if source.is_dir() else [source]
    sections = [
        f"# `{path.relative_to(ROOT).as_posix()}`\n\n`````text\n{path.read_text('utf-8')}\n`````\n"
        for path in shown
    ]
    return "\n".join(sections)
