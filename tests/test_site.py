"""The notebooks hold the lessons, and the site's scripts work on a small manual."""

import re
import subprocess
import sys

import nbformat
import pytest

from docs.site import notebooks
from docs.site.build import BrokenLink, Source
from docs.site.gallery import write_gallery
from docs.site.pages import LESSONS, ROOT
from docs.site.reference import public_names, write_reference
from tests.test_docs import python_blocks

FRONT = """# Front

[A part](docs/page.md#a-part), [code](tool.py), [a program](examples/small.py) and `[no](link)`.

```{toctree}
docs/page
examples/index
```
"""
PAGE = r"""# Page

## A part

$$\tfrac12 \|x\|^2$$

```python
import proxmodel as pm
```

```python show
pm.Problem(pm.Minimize(pm.norm1(pm.Variable(2)))).explain()
```

```{eval-rst}
.. autofunction:: proxmodel.abs
.. automethod:: proxmodel.Problem.solve
```
"""
EXAMPLE = '''"""A small |program|."""

from PIL import Image

print(6 * 7)
Image.new("RGB", (2, 2)).save("small.png")
'''


@pytest.mark.parametrize("lesson", LESSONS, ids=lambda lesson: lesson.stem)
def test_a_notebook_is_valid_and_holds_the_lesson(lesson):
    book, text = notebooks.notebook(lesson), lesson.read_text("utf-8")
    nbformat.validate(book)
    code = [cell.source for cell in book.cells if cell.cell_type == "code" and cell.source]
    assert code and code == [block.strip() for block in python_blocks(text)]
    prose = "\n".join(cell.source for cell in book.cells if cell.cell_type == "markdown")
    assert re.findall(r"^#+ .*", prose, re.M) == [*re.findall(r"^#+ .*", text, re.M), "## Answers"]
    made = {f"{other.stem}.ipynb" for other in LESSONS}
    for link in re.findall(r"\]\(([^)#]+)", prose):
        assert link in made or (notebooks.FOLDER / link).resolve().exists()


def built(root, page):
    """Sphinx's run on a manual of two pages and one example."""
    files = {"README.md": FRONT, "docs/page.md": page, "examples/small.py": EXAMPLE}
    for name, text in {**files, "tool.py": "linked = 1"}.items():
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text(text, "utf-8")
    source = Source(root, root / "source")
    source.add_page(root / "README.md")
    source.add_page(root / "docs/page.md")
    write_gallery([root / "examples/small.py"], source.folder / "examples", root / "runs")
    # Sphinx changes docutils and logging for good, so it gets a process of its own.
    script = "import sys, docs.site.build as b; sys.exit(b.render(*map(b.Path, sys.argv[1:])))"
    command = [sys.executable, "-c", script, source.folder, root / "site"]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


def test_a_site_has_formulas_docstrings_results_and_nothing_from_outside(tmp_path):
    run = built(tmp_path, PAGE)
    assert run.returncode == 0, run.stderr
    site = tmp_path / "site"
    pages = {p.relative_to(site).as_posix(): p.read_text("utf-8") for p in site.rglob("*.html")}
    for words in ("<mfrac>", "|x|", "The composite form", "warm_start</span></code></dt>"):
        assert words in pages["docs/page.html"]
    assert "42" in pages["examples/small.html"] and (site / "_images/small.png").exists()
    assert "linked" in pages["files/tool.py.html"]
    assert "A part" in (site / "searchindex.js").read_text("utf-8")
    assert not re.search(r'<(script|link|img)[^>]*="(https?:)?//', "".join(pages.values()))


def test_a_missing_heading_or_an_unknown_command_fails_the_build(tmp_path):
    run = built(tmp_path, "# Page\n\n$\\nosuch x$\n")
    assert run.returncode != 0
    assert "a-part" in run.stderr and r"cannot typeset \nosuch" in run.stderr


def test_a_missing_file_fails_the_build(tmp_path):
    with pytest.raises(BrokenLink, match=r"page\.md links to gone\.md"):
        built(tmp_path, "[gone](gone.md)")


def test_the_reference_has_every_exported_name(tmp_path):
    write_reference(tmp_path / "reference")
    text = "".join(page.read_text("utf-8") for page in tmp_path.glob("reference/*.rst"))
    entries = re.findall(r"currentmodule:: (\S+)\s+\.\. auto\w+:: (\w+)", text)
    assert set(public_names()) <= set(map(".".join, entries))
    assert {("proxmodel", "norm1"), ("proxmodel.estimators", "Regressor")} <= set(entries)
    assert re.search(r"autoclass:: Problem\n.*\bsolve\b", text)
