"""Make a notebook of each lesson, in build/notebooks."""

from __future__ import annotations

import os
import re
from pathlib import Path

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from docs.site.pages import LESSONS, ROOT, parts, relink

FOLDER = ROOT / "build" / "notebooks"

_PICTURE = re.compile(r"^!\[(.*?)\]\(.*?\)$", re.M | re.S)
_ANSWERS = "<details><summary>Answers</summary>"
_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def notebook(lesson: Path) -> nbformat.NotebookNode:
    """The lesson as cells, with room to work before the answers, which start folded."""

    def target(link: str) -> str:
        path = (lesson.parent / link).resolve()
        if path in LESSONS:
            return f"{path.stem}.ipynb"
        return Path(os.path.relpath(path, FOLDER)).as_posix()

    # The cell above a picture draws it, so its description is all that is needed.
    text = relink(_PICTURE.sub(r"*\1.*", lesson.read_text(encoding="utf-8")), target)
    body, _, rest = text.partition(_ANSWERS)
    answers, _, closing = rest.partition("</details>")
    cells = [*_cells(body), new_code_cell(), *_cells(closing)]
    cells += [new_markdown_cell("## Answers", metadata={"jp-MarkdownHeadingCollapsed": True})]
    cells += _cells(answers)
    for number, cell in enumerate(cells):
        cell.id = f"cell-{number}"  # in place of a random one, so that builds repeat
    return new_notebook(cells=cells, metadata={"kernelspec": _KERNEL})


def _cells(text: str) -> list[nbformat.NotebookNode]:
    return [
        new_code_cell(part.code.strip())
        if part.language == "python"
        else new_markdown_cell(part.text.strip())
        for part in parts(text)
        if part.text.strip()
    ]


def write_notebooks(folder: Path) -> None:
    """One file a lesson, under the lesson's name."""
    folder.mkdir(parents=True, exist_ok=True)
    for lesson in LESSONS:
        nbformat.write(notebook(lesson), folder / f"{lesson.stem}.ipynb")


if __name__ == "__main__":
    write_notebooks(FOLDER)
    print(f"Wrote {len(LESSONS)} notebooks to {FOLDER.relative_to(ROOT)}")
