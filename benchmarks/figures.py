"""Measure what the manual quotes, and write it there.

In a page, the block after `<!-- figures: STUDY N -->` is the Nth table that the study prints.
The README's summary is then worked out from those tables. Run nothing else meanwhile.
What each study printed is kept in benchmarks/results/.
"""

import argparse
import os
import re
import subprocess
import sys
import textwrap
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks import store
from benchmarks.report import COMPOSITE, OUTLIER, UNKNOWN, duration, summarise, table

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


class Study(NamedTuple):
    """How to run the module `benchmarks.NAME`."""

    needs_data: bool = False
    is_one_thread: bool = False
    options: tuple[str, ...] = ()


class Headline(NamedTuple):
    """A row of the README, and the cells that hold its ratios."""

    models: str
    peer: str
    label: str
    column: str = "Ratio"
    rows: str = ""  # a pattern for their first cell


STUDIES = {
    "report": Study(needs_data=True),
    "everyday": Study(needs_data=True),
    "general": Study(),
    "portfolios": Study(),
    "overhead": Study(),
    "scaling": Study(),
    "accuracy": Study(needs_data=True),
    "validation": Study(needs_data=True),
    "statuses": Study(is_one_thread=True),
    "paper": Study(needs_data=True, is_one_thread=True, options=("--jobs", "-1")),
    "distributed": Study(is_one_thread=True),
}
AT_DEFAULT = "report 2", "Ratio at default tol"
HEADLINES = [
    Headline(
        "lasso, logistic, group and simplex cases",
        "The fastest of skglm, celer, scikit-learn and others",
        *AT_DEFAULT,
        f"(?!{OUTLIER})({'|'.join(COMPOSITE)})",
    ),
    Headline("regularisation paths", "The same, and adelie", *AT_DEFAULT, "path"),
    Headline("everyday jobs, at equal accuracy", "The specialised tool for each", "everyday 1"),
    Headline("large coupled models", "CVXPY with its fastest solver", *AT_DEFAULT, "coupled"),
    Headline("linear and cone programmes", "CVXPY with Clarabel", "general 1"),
    Headline(
        "portfolio models from skfolio and PyPortfolioOpt",
        "The same libraries with Clarabel",
        "portfolios 1",
    ),
]


def block_after(label: str) -> re.Pattern[str]:
    return re.compile(rf"(<!-- figures: {label} -->\n\n)((?:.+\n)+)")


def manual() -> str:
    return "\n".join(page.read_text("utf-8") for page in PAGES)


def write(label: str, block: str) -> None:
    for page in PAGES:
        old = page.read_text("utf-8")
        text, count = block_after(label).subn(lambda match: f"{match[1]}{block}\n", old)
        if count:
            page.write_text(text, "utf-8")


def measure(name: str, data: Path | None, adelie: str | None) -> None:
    """Run the study. Its exit status says only whether it has a miss, which its tables show."""
    study, python = STUDIES[name], [sys.executable, "-u", "-m"]
    options = [*study.options, *(["--data", str(data)] if study.needs_data else [])]
    environment = os.environ | ({"OPENBLAS_NUM_THREADS": "1"} if study.is_one_thread else {})
    printed = store.RESULTS / f"{name}.md"
    printed.parent.mkdir(exist_ok=True)
    printed.write_text("")
    if name == "report":
        options += ["--adelie-python", adelie] if adelie else []
        if subprocess.run([*python, "benchmarks", *options], cwd=ROOT).returncode:
            return
        options = ["--chart", str(ROOT / "docs" / "figures" / "speed.png")]
    with printed.open("w") as output:
        command = [*python, f"benchmarks.{name}", *options]
        subprocess.run(command, cwd=ROOT, env=environment, stdout=output)
    print(printed.read_text("utf-8"), flush=True)


def copy_tables(name: str) -> bool:
    """Put what the study last printed into the pages, unless a table is missing."""
    printed = store.RESULTS / f"{name}.md"
    text = printed.read_text("utf-8") if printed.exists() else ""
    tables = re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE)
    if len(tables) < max(map(int, re.findall(rf"figures: {name} (\d+)", manual()))):
        return False
    for position, block in enumerate(tables, start=1):
        write(f"{name} {position}", block.strip())
    return True


def headlines() -> str:
    pages, rows = manual(), []
    for line in HEADLINES:
        [(_, block)] = block_after(line.label).findall(pages)
        if not block.startswith("|"):
            continue  # that study has not run yet
        header, _, *body = (text[2:-2].split(" | ") for text in block.splitlines())
        column = header.index(line.column)
        found = [cells[column] for cells in body if re.match(line.rows, cells[0])]
        if known := [cell for cell in found if cell != UNKNOWN]:
            rows.append([f"{len(known)} {line.models}", line.peer, *summarise(known)])
    return table(["Models", "Against", "Their time over ours", "Cases lost", "Worst"], rows)


def machine() -> str:
    facts = store.machine()
    peers = {name: version for name, version in facts["versions"].items() if name != "proxmodel"}
    versions = ", ".join(f"{name} {peers[name]}" for name in sorted(peers, key=str.lower))
    text = f"{facts['cores']} cores ({facts['processor']}), with Python {facts['python']}"
    return textwrap.fill(f"All figures are from {text}, {versions}.", 100, break_on_hyphens=False)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.figures", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="STUDY", help=f"{', '.join(STUDIES)}; default: all")
    add("--data", type=Path, default=os.environ.get("DATA"), help="folder of real data sets")
    add("--adelie-python", default=os.environ.get("ADELIE_PYTHON"), help="a Python that has adelie")
    add("--stored", action="store_true", help="measure nothing, and copy what was last printed")
    args = parser.parse_args()
    names = args.names or list(STUDIES)
    if unknown := set(names) - set(STUDIES):
        parser.error(f"no such study: {', '.join(sorted(unknown))}")
    needy = [name for name in names if STUDIES[name].needs_data]
    if needy and args.data is None and not args.stored:
        parser.error(f"{', '.join(needy)} need the real data sets: give --data DIR, or DATA=DIR")
    unfinished = []
    for name in names:
        if not args.stored:
            started = time.perf_counter()
            measure(name, args.data and args.data.absolute(), args.adelie_python)
            print(f"{name} took {duration(time.perf_counter() - started)}", flush=True)
        if copy_tables(name):
            write("headlines", headlines())
            write("machine", machine())
        else:
            unfinished.append(name)
    if unfinished:
        raise SystemExit(f"These did not finish, and keep their tables: {', '.join(unfinished)}")


if __name__ == "__main__":
    main()
