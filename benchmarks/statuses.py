"""Count false statuses and missing verdicts on the random models of the tests."""

import argparse
import multiprocessing
import sys
from collections import Counter
from collections.abc import Callable
from functools import partial

from threadpoolctl import threadpool_limits

from benchmarks.report import table
from tests import planted_models, random_models

VERDICTS = ("optimal", "infeasible", "unbounded", "unattained")


def composed(seed: int) -> tuple[str, str]:
    status, _, fault = random_models.trial(seed, 8 * (seed % 2))
    return status, fault


def planted(seed: int) -> tuple[str, str]:
    return planted_models.trial(seed)[1:]


def guarded(trial: Callable[[int], tuple[str, str]], seed: int) -> tuple[str, str]:
    """One model that raises, in our solve or in its check, must not hide the others."""
    try:
        return trial(seed)
    except Exception as error:
        print(f"{seed}: {error!r}", file=sys.stderr)
        return "raised", ""


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.statuses", description=__doc__)
    parser.add_argument("--first", type=int, default=1_000_000, help="the first seed")
    parser.add_argument("--count", type=int, default=2500, help="models from each generator")
    args = parser.parse_args()
    seeds, rows = range(args.first, args.first + args.count), []
    with multiprocessing.Pool(initializer=threadpool_limits, initargs=(1,)) as pool:
        for name, trial in (("random_models", composed), ("planted_models", planted)):
            counts: Counter[str] = Counter()
            results = pool.imap(partial(guarded, trial), seeds)
            for seed, (status, fault) in zip(seeds, results, strict=True):
                counts[status if status in (*VERDICTS, "raised") else "none"] += 1
                counts["false"] += bool(fault)
                if fault or status not in VERDICTS:
                    print(name, seed, status, fault, file=sys.stderr, flush=True)
            found = [counts[key] for key in (*VERDICTS, "none", "raised", "false")]
            rows.append([f"`{name}`", f"{seeds[0]} to {seeds[-1]}", *found])
    statuses = [f"`{status}`" for status in VERDICTS[:-1]] + ["Said not attained"]
    misses = ["No verdict", "Raised an error", "Shown false"]
    print(table(["Generator", "Seeds", *statuses, *misses], rows))
    return int(any(row[-2] or row[-1] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
