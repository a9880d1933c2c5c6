"""Run the examples, and make a page of each with its output, its figures and its code."""

from __future__ import annotations

import ast
import hashlib
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from docs.site.pages import ROOT

_MARKUP = re.compile(r"[\\*_$<\[]")
_PREVIEW = 6  # lines of output that stand in for a figure


def write_gallery(examples: Sequence[Path], folder: Path, runs: Path) -> None:
    """The pages and their index, in `folder`. What the examples wrote is kept in `runs`."""
    folder.mkdir(parents=True)
    package = b"".join(map(Path.read_bytes, sorted((ROOT / "proxmodel").rglob("*.py"))))
    cards = []
    for example in examples:
        version = hashlib.sha256(package + example.read_bytes()).hexdigest()
        output = _output(example, runs / example.stem, version)
        figures = sorted((runs / example.stem).glob("*.png"))
        for figure in figures:
            shutil.copy(figure, folder)
        source = example.read_text(encoding="utf-8")
        module = ast.parse(source)
        story = _MARKUP.sub(r"\\\g<0>", ast.get_docstring(module) or "")
        summary = story.partition("\n\n")[0]
        code = "\n".join(source.splitlines()[module.body[0].end_lineno :]).strip()
        pictures = [f"![The figure that {example.name} draws]({f.name})" for f in figures]
        title = example.stem.replace("_", " ").capitalize()
        title = title.replace("cvxpy", "CVXPY")
        page = [f"# {title}", story, *pictures, "## Output"]
        page += [_fenced("console", f"$ python examples/{example.name}\n{output}")]
        page += ["## Code", _fenced("python", code)]
        (folder / f"{example.stem}.md").write_text("\n\n".join(page), encoding="utf-8")

        preview = pictures[:1] or [_fenced("text", "\n".join(output.splitlines()[:_PREVIEW]))]
        card = [f"**[{title}]({example.stem}.md)**", summary, *preview]
        cards.append("\n\n".join(["`````{container} card", *card, "`````"]))
    index = [
        "# Examples",
        "Each is a short program in `examples/`, and was run when this site was built.",
        "\n\n".join(["``````{container} gallery", *cards, "``````"]),
        _fenced("{toctree}", "\n".join([":hidden:", *(example.stem for example in examples)])),
    ]
    (folder / "index.md").write_text("\n\n".join(index), encoding="utf-8")


def _output(example: Path, folder: Path, version: str) -> str:
    """What the example prints. It runs in `folder`, unless this version already has."""
    log = folder / f"{version}.txt"
    if not log.exists():
        print(f"Running {example.name}", flush=True)
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        settings = {"MPLBACKEND": "Agg", "PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"}
        printed = subprocess.check_output(
            [sys.executable, example], cwd=folder, env=os.environ | settings
        )
        log.write_bytes(printed)
    return log.read_text(encoding="utf-8").rstrip()


def _fenced(language: str, text: str) -> str:
    return f"````{language}\n{text}\n````"
