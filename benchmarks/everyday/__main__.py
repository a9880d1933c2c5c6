"""Everyday jobs beside specialised tools: python -m benchmarks.everyday [JOB ...] --data DIR"""

import argparse
import time
import warnings
from pathlib import Path

from benchmarks import store
from benchmarks.datasets import MissingData, Source
from benchmarks.everyday import decisions, learning, signals
from benchmarks.everyday.job import race
from benchmarks.report import FAILED, UNKNOWN, duration, number, summarise, table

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
    args, rows = parse_arguments(), []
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
        ours = duration(record["seconds"])
        versus = ["none is accurate enough", UNKNOWN]
        if times := [(run["seconds"], peer) for peer, run in record["peers"].items()]:
            seconds, peer = min(times)
            versus = [f"{peer} {duration(seconds)}", number(seconds / record["seconds"])]
        if not record["is_solved"]:
            versus[1] = FAILED
        rows.append([JOBS[name].__doc__ or name, f"{job.accuracy:.0e}", ours, *versus])
        print(f"{name}: {ours}; {'; ratio '.join(versus)}", flush=True)
    print("\n" + table(["Job", "Accuracy", "proxmodel", "Fastest peer", "Ratio"], rows))
    if ratios := [row[-1] for row in rows if row[-1] != UNKNOWN]:
        print("\nGeometric mean {}, {} lost, lowest {}.".format(*summarise(ratios)))


if __name__ == "__main__":
    main()
