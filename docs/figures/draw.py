"""Redraw the course's figures: run each lesson's code, and save a figure where it shows one."""

import contextlib
import io
import re
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

FIGURES = Path(__file__).parent
CODE_OR_IMAGE = re.compile(r"^```python\n(.*?)^```|^!\[.*?\]\(\.\./figures/(.*?)\)", re.M | re.S)


def save(path: Path) -> None:
    """The current figure, with a short palette to keep the file small."""
    buffer = io.BytesIO()
    plt.savefig(buffer, format="png", dpi=100)
    plt.close("all")
    picture = Image.open(buffer).convert("RGB")
    picture.quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def main() -> None:
    plt.switch_backend("Agg")
    for lesson in sorted((FIGURES.parent / "course").glob("*.md")):
        namespace: dict[str, object] = {}
        for code, name in CODE_OR_IMAGE.findall(lesson.read_text(encoding="utf-8")):
            if name:
                save(FIGURES / name)
                print(f"{lesson.name}: {name}")
            else:
                with contextlib.redirect_stdout(io.StringIO()):
                    exec(compile(code, lesson.name, "exec"), namespace)


if __name__ == "__main__":
    main()
