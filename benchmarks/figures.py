"""Measure what the manual quotes, and write it there.

In a page, the block after `<!-- figures: STUDY N -->` is the Nth table that the study prints.
The README's summary is then worked out from those tables. Run nothing else meanwhile.
"""

import argparse
import os
import re
import subprocess
import sys
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

from benchmarks.report import number, table

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


class Study(NamedTuple):
    """How to run the module `benchmarks.NAME`."""

    needs_data: bool = False
    is_one_thread: bool = False
    has_prose: bool = False  # its paragraphs count as tables


STUDIES = {
    "report": Study(needs_data=True),
    "everyday": Study(needs_data=True),
    "general": Study(),
    "portfolios": Study(),
    "overhead": Study(),
    "scaling": Study(),
    "accuracy": Study(needs_data=True),
    "statuses": Study(is_one_thread=True),
    "paper": Study(needs_data=True, is_one_thread=True),
    "distributed": Study(is_one_thread=True, has_prose=True),
}
# What the README says of each: the models, the peer, and the table and rows that hold the ratios.
HEADLINES = [
    ("lasso, logistic, group and simplex cases", "The fastest of skglm, celer, scikit-learn and "
     "others", "report 2", "lasso|logistic|group|simplex"),
    ("everyday jobs, from isotonic regression to transport", "The specialised tool for each",
     "everyday 1", ""),
    ("linear and cone programmes", "CVXPY with Clarabel", "general 1", ""),
    ("portfolio models from skfolio and PyPortfolioOpt", "The same libraries with Clarabel",
     "portfolios 1", ""),
]  # fmt: skip


def block_after(label: str) -> re.Pattern[str]:
    return re.compile(rf"(<!-- figures: {label} -->\n\n)((?:.+\n)+)")


def write(label: str, block: str) -> None:
    for page in PAGES:
        text, count = block_after(label).subn(lambda old: f"{old[1]}{block}\n", page.read_text())
        if count:
            page.write_text(text)


def run(name: str, data: Path | None, adelie: str | None) -> list[str]:
    """The study's tables. A study that has a miss to report still prints them."""
    study, python = STUDIES[name], [sys.executable, "-m"]
    options = ["--data", str(data)] if study.needs_data else []
    environment = os.environ | ({"OPENBLAS_NUM_THREADS": "1"} if study.is_one_thread else {})
    if name == "report":
        options += ["--adelie-python", adelie] if adelie else []
        subprocess.run([*python, "benchmarks", *options], cwd=ROOT, check=True)
        options = ["--chart", str(ROOT / "docs" / "figures" / "speed.png")]
    command = [*python, f"benchmarks.{name}", *options]
    done = subprocess.run(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, text=True)
    print(done.stdout, flush=True)
    pattern = r"(?:^.+\n)+" if study.has_prose else r"(?:^\|.*\n)+"
    blocks = [block.strip() for block in re.findall(pattern, done.stdout, re.MULTILINE)]
    pages = "".join(page.read_text() for page in PAGES)
    if len(blocks) < max(map(int, re.findall(rf"figures: {name} (\d+)", pages))):
        raise SystemExit(f"{name} did not finish, so its tables are left as they were")
    return blocks


def headlines() -> str:
    """For each, the geometric mean and the ends of its ratios at the default tolerance."""
    pages, rows = "".join(page.read_text() for page in PAGES), []
    for models, peer, label, cases in HEADLINES:
        [(_, block)] = block_after(label).findall(pages)
        header, _, *lines = (line[2:-2].split(" | ") for line in block.splitlines())
        if (title := "Ratio at default tol" if cases else "Ratio") not in header:
            continue  # that study has not run yet
        column = header.index(title)
        cells = [line[column] for line in lines if re.match(cases, line[0])]
        ratios = [float(re.sub(r"[^\d.]", "", cell) or 0) for cell in cells]
        mean = number(geometric_mean(ratios)) if all(ratios) else f"{ratios.count(0)} failed"
        losses = sum(ratio < 1 for ratio in ratios)
        rows.append([f"{len(ratios)} {models}", peer, mean, losses, number(min(ratios))])
    return table(["Models", "Against", "Their time over ours", "Cases lost", "Worst"], rows)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.figures", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="STUDY", help=f"{', '.join(STUDIES)}; default: all")
    add("--data", type=Path, default=os.environ.get("DATA"), help="folder of real data sets")
    add("--adelie-python", default=os.environ.get("ADELIE_PYTHON"), help="a Python that has adelie")
    args = parser.parse_args()
    names = args.names or list(STUDIES)
    if unknown := set(names) - set(STUDIES):
        parser.error(f"no such study: {', '.join(sorted(unknown))}")
    if args.data is None and (needy := [name for name in names if STUDIES[name].needs_data]):
        parser.error(f"{', '.join(needy)} need the real data sets: give --data DIR, or DATA=DIR")
    for name in names:
        blocks = run(name, args.data and args.data.absolute(), args.adelie_python)
        for position, block in enumerate(blocks, start=1):
            write(f"{name} {position}", block)
    write("headlines", headlines())


if __name__ == "__main__":
    main()
