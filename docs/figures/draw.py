"""Redraw the course's figures: run each lesson's code, and save a figure where it shows one."""

import io
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

from docs.site.pages import LESSONS, parts, run_block

FIGURES = Path(__file__).parent
IMAGE = re.compile(r"^!\[.*?\]\(\.\./figures/(.*?)\)", re.M)


def save(path: Path) -> None:
    """The current figure, with a short palette to keep the file small."""
    buffer = io.BytesIO()
    plt.savefig(buffer, format="png", dpi=100)
    plt.close("all")
    picture = Image.open(buffer).convert("RGB")
    picture.quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def main() -> None:
    """Redraw the lessons whose numbers are given on the command line, or all of them."""
    plt.switch_backend("Agg")
    for lesson in LESSONS:
        if sys.argv[1:] and lesson.name.partition("-")[0] not in sys.argv[1:]:
            continue
        namespace: dict[str, object] = {}
        for part in parts(lesson.read_text(encoding="utf-8")):
            if part.language == "python":
                run_block(part.code, namespace, lesson.name)
            for name in IMAGE.findall(part.text):
                save(FIGURES / name)
                print(f"{lesson.name}: {name}")
        plt.close("all")


if __name__ == "__main__":
    main()
