"""Print the stored results as Markdown tables, and draw the ratios."""

import argparse
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean

from benchmarks import cases, store
from benchmarks.store import Record

COMPOSITE = ("lasso", "logistic", "group", "simplex")
OUTLIER = "logistic-a9a"  # its ratio is so high that it would carry any mean
FAILED, UNKNOWN = "failed", "-"  # in place of a ratio: our answer was wrong, or there is no peer
NOTES = """\
Times are to 1e-6 relative accuracy. A ratio is the other solver's time over ours, each in its
better layout. Pairs are by rows / by columns (C / F, or CSR / CSC). "Products" is our time in
products with A. ≥ marks a bound set by the cap, † a time stored from an earlier run, and * a
single run. CVXPY's default solver counts whether or not it reaches the accuracy."""


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def duration(seconds: float) -> str:
    return f"{number(seconds)} s" if seconds >= 1 else f"{number(1e3 * seconds)} ms"


def summarise(cells: list[str]) -> list[object]:
    """The geometric mean, the number of losses and the least of some printed ratios."""
    ratios = [float(cell.strip("≥ †").replace(",", "")) for cell in cells if cell != FAILED]
    failures, losses = cells.count(FAILED), sum(ratio < 1 for ratio in ratios)
    if failures:
        return [f"{failures} {FAILED}", losses + failures, FAILED]
    bound = "≥ " * any(cell.startswith("≥") for cell in cells)
    return [bound + number(geometric_mean(ratios)), losses, number(min(ratios))]


@dataclass
class Ratio:
    """Another solver's time over ours: NaN if it is unknown, and 0 if we failed."""

    value: float
    is_bound: bool = False
    is_stored: bool = False

    def __str__(self) -> str:
        if math.isnan(self.value):
            return UNKNOWN
        if self.value == 0:
            return FAILED
        return "≥ " * self.is_bound + number(self.value) + "†" * self.is_stored


@dataclass
class Result:
    """One case's record, with the figures derived from it."""

    name: str
    record: Record

    def seconds(self, timing: Record) -> float:
        accurate = store.is_accurate(timing, self.record["best"])
        return timing["seconds"] if accurate else math.inf

    def ours(self, kind: str = "tuned") -> list[Record]:
        return [timings[kind] for timings in self.record["ours"].values()]

    def fastest_peer(self) -> tuple[str, Record]:
        """The fastest accurate peer, or failing that one that was stopped at the cap."""
        return min(
            self.record["peers"].items(),
            key=lambda item: (self.seconds(item[1]), item[1].get("cap") or math.inf),
            default=("-", {"failure": "not run"}),
        )

    def ratio(self, kind: str = "tuned", worse_layout: bool = False) -> Ratio:
        peer = self.fastest_peer()[1]
        return self._ratio(peer, self.seconds(peer), kind, worse_layout)

    def cvxpy_ratio(self) -> Ratio:
        timing = self.record.get("cvxpy", {})
        return self._ratio(timing, timing.get("seconds", math.inf), "tuned", False)

    def _ratio(self, other: Record, seconds: float, kind: str, worse_layout: bool) -> Ratio:
        is_bound = "failure" in other and bool(other.get("cap"))
        seconds = other["cap"] if is_bound else seconds
        if math.isinf(seconds) or not self.ours():
            return Ratio(math.nan)
        mine = (max if worse_layout else min)(map(self.seconds, self.ours(kind)))
        return Ratio(seconds / mine, is_bound, self._is_stored(other))

    def _is_stored(self, timing: Record) -> bool:
        return timing.get("when", math.inf) < self.record["started"]

    def describe(self, timing: Record, with_tol: bool = False) -> str:
        if "failure" in timing:
            text = " ".join(timing["failure"].replace("|", "/").split())
        else:
            text = duration(timing["seconds"]) + "*" * (timing["runs"] == 1)
            if with_tol and timing["tol"]:
                text += f" at {timing['tol']:.0e}"
            if math.isinf(self.seconds(timing)):
                text += f" (error {store.error(timing, self.record['best']):.1e})"
            if timing["status"] not in (None, "optimal"):
                text += f" [{timing['status']}]"
        return text + "†" * self._is_stored(timing)

    def pair(self, kind: str) -> str:
        texts = [self.describe(timing, with_tol=True) for timing in self.ours(kind)]
        failed = any("failure" in timing for timing in self.ours(kind))
        return " / ".join(dict.fromkeys(texts) if failed else texts) or "-"

    def products(self) -> str:
        multiples = [
            self.seconds(self.record["ours"][layout]["tuned"]) / seconds
            for layout, seconds in self.record.get("product", {}).items()
        ]
        return " / ".join(number(m) if m < math.inf else "-" for m in multiples) or "-"

    def all_peers(self) -> str:
        peers = sorted(self.record["peers"].items(), key=lambda item: self.seconds(item[1]))
        return "; ".join(f"{name} {self.describe(timing, True)}" for name, timing in peers)

    def row(self) -> list[object]:
        peer, timing = self.fastest_peer()
        cvxpy = self.describe(self.record["cvxpy"]) if "cvxpy" in self.record else "-"
        mine = [self.name, self.pair("tuned"), self.pair("default"), self.products()]
        ratios = self.ratio(), self.ratio("default")
        return [*mine, f"{peer} {self.describe(timing)}", *ratios, cvxpy, self.cvxpy_ratio()]

    def progress(self, with_peers: bool) -> str:
        name, tuned, default, _, peer, ratio, _, cvxpy, _ = self.row()
        line = f"{name}: ratio {ratio}; ours {tuned}; default {default}; CVXPY {cvxpy}"
        return f"{line}\n    {self.all_peers()}" if with_peers else f"{line}; {peer}"


def _mean(ratios: list[Ratio]) -> str:
    known = [ratio for ratio in ratios if not math.isnan(ratio.value)]
    if not known:
        return "-"
    if failed := sum(ratio.value == 0 for ratio in known):
        return f"{failed} failed"
    value = geometric_mean(ratio.value for ratio in known)
    mean = Ratio(value, any(r.is_bound for r in known), any(r.is_stored for r in known))
    return str(mean) if len(known) == len(ratios) else f"{mean} ({len(known)} cases)"


def _lowest(ratios: list[Ratio]) -> object:
    known = [ratio for ratio in ratios if not math.isnan(ratio.value)]
    return min(known, key=lambda ratio: ratio.value, default=UNKNOWN)


def summary(results: list[Result]) -> str:
    """Geometric means of the ratios, by family and over the four f + g families together."""
    groups = {
        family: [result for result in results if cases.family(result.name) == family]
        for family in cases.FAMILIES
    }
    composite = groups["f + g"] = [result for family in COMPOSITE for result in groups[family]]
    groups["**f + g without a9a**"] = [result for result in composite if result.name != OUTLIER]
    rows = []
    for title, chosen in groups.items():
        if chosen:
            default, tuned = ([r.ratio(kind) for r in chosen] for kind in ("default", "tuned"))
            means = [_mean(default), _lowest(default), _mean(tuned), _lowest(tuned)]
            means.append(_mean([result.ratio(worse_layout=True) for result in chosen]))
            means.append(_mean([result.cvxpy_ratio() for result in chosen]))
            rows.append([title, len(chosen), *means])
    header = ["Family", "Cases", "Mean ratio at default tol", "Lowest", "At our loosest tol"]
    header += ["Lowest", "In our worse layout", "To CVXPY"]
    width = None if any("cvxpy" in result.record for result in results) else -1
    return table(header[:width], [row[:width] for row in rows])


def draw(results: list[Result], path: Path) -> None:
    """One bar a case, from 1 to its ratio at our default tolerance, on a log scale."""
    from matplotlib.figure import Figure

    shown = [
        result
        for result in results
        if cases.family(result.name) != "neighbour" and not math.isnan(result.ratio().value)
    ]
    figure = Figure(figsize=(8, 1.2 + 0.26 * len(shown)), layout="constrained")
    ax = figure.subplots()
    for row, result in enumerate(shown):
        ratio = result.ratio("default")
        end = ratio.value or 1.0
        ax.barh(row, end - 1, left=1, height=0.7, color="#2a6fb0" if end >= 1 else "#d1603d")
        label = f"{ratio}  {result.fastest_peer()[0].split(' (p0')[0]}" if ratio.value else FAILED
        ax.annotate(label, (max(end, 1), row), (4, -3), textcoords="offset points", fontsize=8)
    values = [1.0, *(result.ratio("default").value or 1.0 for result in shown)]
    ax.set(xscale="log", xlim=(min(values) / 1.3, max(values) * 4), ylim=(len(shown), -1))
    ax.set_yticks(range(len(shown)), [result.name for result in shown], fontsize=9)
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_title("Speed against the fastest peer, at our default tolerance", loc="left")
    ax.set_xlabel("peer's time / proxmodel's time (right of 1×: proxmodel is faster)")
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.report", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--chart", type=Path, default=store.RESULTS / "ratios.png")
    args = parser.parse_args()
    records = {name: store.read(name, args.seed) for name in cases.CASES}
    results = [Result(name, record) for name, record in records.items() if record]
    if not results:
        parser.error("there are no results for this seed: run python -m benchmarks first")
    header = ["Case", "Ours", "At default tol", "Products", "Fastest peer", "Ratio"]
    header += ["Ratio at default tol", "CVXPY", "Ratio to CVXPY"]
    width = None if any("cvxpy" in result.record for result in results) else -2
    machine = results[0].record["machine"]
    versions = ", ".join(" ".join(item) for item in sorted(machine["versions"].items()))
    sections = [
        summary(results),
        table(header[:width], [result.row()[:width] for result in results]),
        NOTES,
        table(["Case", "Every peer"], [[result.name, result.all_peers()] for result in results]),
        f"{machine['processor']}, {machine['cores']} cores, thread limits: "
        f"{machine['threads'] or 'none'}. Python {machine['python']}, {versions}.",
    ]
    print("\n\n".join(sections))
    draw(results, args.chart)


if __name__ == "__main__":
    main()
