"""The manual's examples and Python blocks run, its links resolve, and its figures are measured."""

import re
import runpy
import sys
import textwrap
from pathlib import Path
from types import ModuleType
from urllib.parse import unquote

import matplotlib.pyplot as plt
import pytest

from benchmarks import figures

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.M | re.S)
LINK = re.compile(r"\]\(([^)\s]+)\)")


def relative(path):
    return path.relative_to(ROOT).as_posix()


def python_blocks(text):
    """Each block, padded so that a traceback gives the page's own line numbers."""
    return [
        "\n" * text.count("\n", 0, match.start(3)) + textwrap.dedent(match[3])
        for match in FENCE.finditer(text)
        if match[2] == "python"
    ]


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", FENCE.sub("", page.read_text("utf-8")), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text("utf-8")))
    for link in LINK.findall(prose):
        if re.match(r"[a-z]+:", link):
            continue
        name, _, anchor = unquote(link).partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (
            anchor and target.suffix == ".md" and anchor not in anchors(target)
        ):
            yield link


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    yield tmp_path
    plt.close("all")


@pytest.mark.parametrize("example", EXAMPLES, ids=relative)
def test_example_runs(example, scratch, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(example)])
    runpy.run_path(str(example), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed.strip()
    assert not re.search(r"\bnan\b", printed)
    for name in re.findall(r"^Wrote (\S+)$", printed, re.M):
        assert (scratch / name).stat().st_size > 0


@pytest.mark.parametrize(
    "page", [page for page in PAGES if python_blocks(page.read_text("utf-8"))], ids=relative
)
def test_code_blocks_run(page, scratch, monkeypatch):
    module = ModuleType("page")  # a real module, so that a page's classes can be pickled
    monkeypatch.setitem(sys.modules, "page", module)
    for block in python_blocks(page.read_text("utf-8")):
        exec(compile(block, str(page), "exec"), vars(module))


@pytest.mark.parametrize("page", PAGES, ids=relative)
def test_links_resolve(page):
    assert list(broken_links(page)) == []


def test_the_checks_see_indented_blocks_and_broken_links(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A title\n[a](#a-title) [b](#none) [c](gone.md) [d](page.md) [e](https://example.org)\n"
        "```sh\nmake\n```\n  ```python\n  f[0](x)\n  ```\n"
    )
    assert list(broken_links(page)) == ["#none", "gone.md"]
    assert python_blocks(page.read_text()) == ["\n" * 6 + "f[0](x)\n"]


def test_every_study_has_a_table_and_every_table_one_place():
    labels = re.findall(r"^<!-- figures: (.*) -->\n\n.", figures.manual(), re.M)
    assert len(labels) == len(set(labels))
    assert {label.split()[0] for label in labels} == {*figures.STUDIES, "headlines", "machine"}


def test_the_readme_sums_up_the_tables():
    assert figures.headlines() in (ROOT / "README.md").read_text("utf-8")


def test_tables_are_copied_only_from_a_study_that_finished(tmp_path, monkeypatch):
    page, printed = tmp_path / "page.md", tmp_path / "general.md"
    old = "<!-- figures: general 2 -->\n\nNot measured.\n\nProse.\n"
    page.write_text(old)
    monkeypatch.setattr(figures, "PAGES", [page])
    monkeypatch.setattr(figures.store, "RESULTS", tmp_path)
    printed.write_text("| a |\n")
    assert not figures.copy_tables("general") and page.read_text() == old
    printed.write_text("| a |\n\nA remark.\n| b |\n| \\1 |\n")
    assert figures.copy_tables("general")
    assert page.read_text() == old.replace("Not measured.", "| b |\n| \\1 |")


@pytest.mark.parametrize(
    ("cells", "summary"),
    [
        (["0.5", "8"], ["2", 1, "0.5"]),
        (["≥ 1,000†", "1e-05"], ["≥ 0.1", 1, "1e-05"]),
        (["4", "failed", "0.5"], ["1 failed", 2, "failed"]),
    ],
)
def test_a_headline_hides_no_loss(cells, summary):
    assert figures.summarise(cells) == summary
