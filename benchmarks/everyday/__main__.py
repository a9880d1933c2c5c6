"""Everyday jobs beside specialised tools: python -m benchmarks.everyday [JOB ...] --data DIR"""

import argparse
import statistics
import time
import warnings
from pathlib import Path

from benchmarks import store
from benchmarks.datasets import MissingData, Source
from benchmarks.everyday import decisions, learning, signals
from benchmarks.everyday.job import race
from benchmarks.report import duration, number, table

JOBS = {
    make.__name__: make
    for make in (
        learning.ridge_logistic,
        learning.softmax_on_digits,
        learning.poisson_on_categories,
        learning.svm_on_text,
        learning.quantile_regression,
        learning.sorted_l1,
        learning.graphical_lasso,
        learning.cross_validated_lasso,
        signals.denoise_a_photograph,
        signals.isotonic,
        signals.complete_a_matrix,
        signals.nonnegative_spectra,
        decisions.entropic_transport,
        decisions.factor_portfolio,
        decisions.control_resolved_100_times,
    )
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.everyday", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="JOB", help=", ".join(JOBS))
    add("--data", type=Path, help="folder of real data sets; without it, generated jobs only")
    add("--seed", type=int, default=0, help="other data of the same kinds")
    add("--cpu-time", action="store_true", help="for a busy machine; use one BLAS thread with it")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(JOBS):
        parser.error(f"no such job: {', '.join(sorted(unknown))}")
    return arguments


def main() -> None:
    args, rows, ratios = parse_arguments(), [], []
    clock = time.process_time if args.cpu_time else time.perf_counter
    warnings.simplefilter("ignore")
    for name in args.names or JOBS:
        try:
            job = JOBS[name](Source(args.data, args.seed))
        except (MissingData, FileNotFoundError, ModuleNotFoundError) as reason:
            print(f"{name}: skipped, {reason}")
            continue
        record = race(job, clock)
        store.write(f"everyday-{name}", record | {"clock": clock.__name__}, args.seed)
        ours = duration(record["seconds"]) + ("" if record["is_solved"] else ", not solved")
        versus = ["none is accurate enough", "-"]
        if times := [(run["seconds"], peer) for peer, run in record["peers"].items()]:
            seconds, peer = min(times)
            ratios.append(seconds / record["seconds"])
            versus = [f"{peer} {duration(seconds)}", number(ratios[-1])]
        rows.append([JOBS[name].__doc__ or name, ours, *versus])
        print(f"{name}: {ours}; {'; ratio '.join(versus)}", flush=True)
    print("\n" + table(["Job", "proxmodel", "Fastest peer", "Ratio"], rows))
    if ratios:
        mean = statistics.geometric_mean(ratios)
        print(f"\nGeometric mean {number(mean)}, lowest {number(min(ratios))}.")


if __name__ == "__main__":
    main()
