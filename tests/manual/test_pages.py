"""The manual and the docstrings keep up with the code."""

import inspect
import re

import pytest

import wfs_server
from tests.manual.pages import ROOT, read
from wfs_server import Config, Flag
from wfs_server.findings import FindingKind

PAGES = ["README.md", "CONTRIBUTING.md", *sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]


def test_the_reference_has_a_row_for_every_flag():
    section = read("docs/flags.md").partition("## Flags")[2].partition("## Findings")[0]
    assert re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE) == [flag.name for flag in Flag]
    assert re.findall(r"^\| `\w+` \| (\d+) \|", section, re.MULTILINE) == [str(flag.value) for flag in Flag]


def test_the_reference_has_a_row_for_every_kind_of_finding():
    section = read("docs/flags.md").partition("## Findings")[2]
    assert re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE) == list(FindingKind)


def test_the_configuration_page_names_every_key():
    page = read("docs/configuration.md")
    tables = Config().model_dump(exclude={"version"})
    keys = [(table, key) for table, values in tables.items() for key in values]
    assert [(table, key) for table, key in keys if f"`{key}`" not in page and f"`{table}.{key}`" not in page] == []


def test_the_messages_that_troubleshooting_quotes_are_in_the_code():
    code = "".join(map(read, [*(ROOT / "wfs_server").rglob("*.py"), *(ROOT / "kernels").rglob("*.hpp")]))
    section = read("docs/troubleshooting.md").partition("## It does not start")[2]
    quoted = re.findall(r"`(.+?)`", " ".join(re.findall(r"^\|(.+?)\|", section, re.MULTILINE)))
    assert quoted
    assert [words for words in quoted if words not in code] == []


def anchors(page):
    headings = re.findall(r"^#+ (.+)", read(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_every_link_leads_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", read(page)):
        file, _, anchor = link.partition("#")
        target = (ROOT / page).parent / file if file else ROOT / page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_every_picture_is_shown():
    pages = "".join(map(read, PAGES))
    assert [file.name for file in (ROOT / "docs" / "images").iterdir() if f"images/{file.name})" not in pages] == []


def test_the_citation_is_of_this_version():
    assert f"\nversion: {wfs_server.__version__}\n" in read("CITATION.cff")


def documented_calls(public):
    """Each function of ours behind a public name, with the docstring that describes it."""
    if inspect.isfunction(public):
        yield public, public.__doc__
        return
    for name, function in inspect.getmembers(public, inspect.isfunction):
        if not function.__code__.co_filename.startswith(tuple(wfs_server.__path__)):
            continue
        if name == "__init__":
            yield function, f"{public.__doc__}\n{function.__doc__}"
        elif not name.startswith("_"):
            yield function, function.__doc__


@pytest.mark.parametrize("name", wfs_server.__all__)
def test_no_public_argument_goes_unexplained(name):
    public = getattr(wfs_server, name)
    assert public.__doc__
    missing = [
        f"{function.__name__}({argument})"
        for function, text in documented_calls(public)
        for argument in inspect.signature(function).parameters
        if argument != "self" and not re.search(rf"^\s+{argument}: \S", text or "", re.MULTILINE)
    ]
    assert missing == []
