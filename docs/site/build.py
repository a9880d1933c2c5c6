"""Gather the manual, the gallery and the reference in build/source, and run Sphinx on them."""

from __future__ import annotations

import os
import shutil
import sys
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import matplotlib.pyplot as plt
from sphinx.cmd.build import build_main

from docs.site import notebooks
from docs.site.gallery import write_gallery
from docs.site.pages import LESSONS, ROOT, parts, relink, run_block
from docs.site.reference import write_reference

_PICTURES = ".png", ".svg", ".jpg"
# The sidebar, by the pages' names in docs/. A page that is not here goes to the end of "Guide".
_CONTENTS = {
    "Learn": ["course/README", "../examples/index", "paper"],
    "Guide": ["expressions", "atoms", "solvers", "statuses", "cvxpy", "scikit-learn", "estimators"],
    "Reference": ["api", "../reference/index", "performance"],
    "Inside": ["architecture", "presolve", "dual", "manual"],
}


class BrokenLink(Exception):
    """A page links to a file that the repository does not have."""


class Source:
    """Sphinx's input. It mirrors the repository at `root`, so most links stay as they are."""

    def __init__(self, root: Path, folder: Path) -> None:
        self.root, self.folder = root, folder

    def add_page(self, page: Path, ending: str = "") -> None:
        """Copy a page with what it links to, and fill in what its `python show` blocks give."""
        text = relink(page.read_text(encoding="utf-8"), lambda link: self._follow(page, link))
        self._write(self._place(page), _with_results(text, page.name) + ending)

    def _place(self, path: Path) -> Path:
        """The file in the source that stands for a file or a folder of the repository."""
        name = path.relative_to(self.root)
        if name.as_posix() in ("README.md", "examples"):
            return self.folder / (name if path.is_dir() else name.parent) / "index.md"
        if name.parent.as_posix() == "examples":
            return self.folder / name.with_suffix(".md")
        if (path / "README.md").exists():
            return self._place(path / "README.md")
        if path.suffix in _PICTURES or (path.suffix == ".md" and name.parts[0] == "docs"):
            return self.folder / name
        return self.folder / "files" / f"{name}.md"

    def _follow(self, page: Path, link: str) -> str:
        target = (page.parent / unquote(link)).resolve()
        if not (target.exists() and target.is_relative_to(self.root)):
            raise BrokenLink(f"{page.relative_to(self.root)} links to {link}, which is missing.")
        place = self._place(target)
        if target.suffix in _PICTURES:
            place.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(target, place)
        elif place.is_relative_to(self.folder / "files"):
            self._write(place, _listing(target, target.relative_to(self.root).as_posix()))
        return Path(os.path.relpath(place, self._place(page).parent)).as_posix()

    def _write(self, place: Path, text: str) -> None:
        place.parent.mkdir(parents=True, exist_ok=True)
        place.write_text(text, encoding="utf-8")


def _listing(path: Path, name: str) -> str:
    """A page that shows a file of code, or the names in a folder."""
    if path.is_dir():
        text = "\n".join(sorted(p.name for p in path.iterdir() if p.name != "__pycache__"))
    else:
        text = path.read_text(encoding="utf-8")
    language = "python" if path.suffix == ".py" else "text"
    head = "---\norphan: true\nnosearch: true\n---"
    return f"{head}\n# `{name}`\n\n``````{language}\n{text}\n``````\n"


def _with_results(page: str, name: str) -> str:
    """The page, with each `python show` block followed by what a notebook would display."""
    pieces, waiting, namespace = [], [], dict[str, Any]()
    for part in parts(page):
        pieces.append(part.text.replace("python show", "python", part.is_shown))
        waiting += [part.code] * (part.language == "python")
        if part.is_shown:
            result = [run_block(code, namespace, name) for code in waiting][-1]
            waiting.clear()
            plt.close("all")
            if hasattr(result, "_repr_markdown_"):
                pieces.append(f"\n\n````{{container}} shown\n{result._repr_markdown_()}\n````")
            else:
                pieces.append(f"\n\n````{{raw}} html\n{result._repr_html_()}\n````")
    return "".join(pieces)


def _toctree(names: list[str], caption: str = "") -> str:
    options = [":hidden:", *[f":caption: {caption}"] * bool(caption)]
    return "\n".join(["\n```{toctree}", *options, *names, "```\n"])


def gather(folder: Path) -> None:
    """Write every page of the manual, and the notebooks that the lessons offer."""
    source, docs = Source(ROOT, folder), ROOT / "docs"
    names = {page.relative_to(docs).with_suffix("").as_posix() for page in docs.rglob("*.md")}
    lessons = [f"course/{lesson.stem}" for lesson in LESSONS]
    others = sorted(names.difference(lessons, *_CONTENTS.values()))
    contents = {**_CONTENTS, "Guide": _CONTENTS["Guide"] + others}
    sidebar = [_toctree([f"docs/{name}" for name in contents[key]], key) for key in contents]
    source.add_page(ROOT / "README.md", "".join(sidebar))

    notebooks.write_notebooks(folder / "docs" / "course")
    endings = {"course/README": _toctree([lesson.stem for lesson in LESSONS])}
    for name in lessons:
        endings[name] = f"\nThis lesson as {{download}}`a notebook </docs/{name}.ipynb>`.\n"
    for name in sorted(names):
        source.add_page(docs / f"{name}.md", endings.get(name, ""))


def render(source: Path, site: Path) -> int:
    """Run Sphinx, and return its exit status. Any warning, such as a lost anchor, is a failure."""
    settings = ["--conf-dir", Path(__file__).parent, "--doctree-dir", source / ".doctrees"]
    return build_main([*map(str, [*settings, "--quiet", "--fail-on-warning", source, site])])


def main() -> int:
    """Build the whole site."""
    plt.switch_backend("Agg")
    source, site, runs = (ROOT / "build" / name for name in ("source", "site", "examples"))
    for folder in (source, site):
        shutil.rmtree(folder, ignore_errors=True)
    gather(source)
    write_reference(source / "reference")
    write_gallery(sorted((ROOT / "examples").glob("*.py")), source / "examples", runs)
    if not (status := render(source, site)):
        print(f"Open {site / 'index.html'}")
    return status


if __name__ == "__main__":
    sys.exit(main())
