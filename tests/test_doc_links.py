"""The manual's links lead somewhere, and the files that it and the source name exist."""

import re
from pathlib import Path
from urllib.parse import unquote

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    for link in re.findall(r"\]\(([^)\s]+)\)", prose(page)):
        if not re.match(r"\w+:", link):
            path, _, anchor = unquote(link).partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


@each_page
def test_links_and_anchors_resolve(page):
    assert not [
        f"{target}#{anchor}"
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]


@each_page
def test_named_source_files_exist(page):
    """A path counts from the repository or from the package."""
    paths = re.findall(r"(?<![\w/.])\w+(?:/\w+)+\.py\b", page.read_text(encoding="utf-8"))
    assert not [path for path in paths if not ((ROOT / path).exists() or (ROOT / "tracker" / path).exists())]


def test_the_readme_lists_every_page():
    assert not set(PAGES[1:]) - {target for target, _ in links(PAGES[0])}


def test_pages_that_the_source_names_exist():
    files = [*ROOT.glob("tracker/**/*.py"), *ROOT.glob("sim/**/*.py"), *ROOT.glob("configs/*.*")]
    named = {path for file in files for path in re.findall(r"docs/[\w/-]+\.md", file.read_text("utf-8"))}
    assert named and not [path for path in named if not (ROOT / path).exists()]
