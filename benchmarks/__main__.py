"""Time proxmodel against its peers: python -m benchmarks [FAMILY_OR_CASE ...] --data DIR

Further commands, each with its own --help:
  python -m benchmarks.report     Markdown tables and a chart from the stored results
  python -m benchmarks.figures    every study, written into the manual; its help names the others
"""

import argparse
import contextlib
import signal
import sys
from pathlib import Path

from benchmarks import cases, report, store
from benchmarks.datasets import MissingData
from benchmarks.measure import Settings, measure
from benchmarks.worker import Workers


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog="cases:\n  " + "\n  ".join(cases.CASES),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="FAMILY_OR_CASE", help=", ".join(cases.FAMILIES))
    add("--data", type=Path, help="folder of real data sets; without it, generated cases only")
    add("--seed", type=int, default=0, help="other data of the same kinds")
    add("--adelie-python", metavar="PATH", help="the Python of an environment that has adelie")
    add("--cvxpy", action="store_true", help="also run CVXPY's default solver, once a case")
    add("--search", action="store_true", help="ignore what earlier runs found")
    add("--cap", type=float, default=Settings.cap, help="seconds allowed for one solve")
    add("--cvxpy-cap", type=float, default=Settings.cvxpy_cap, help="the same, for --cvxpy")
    only = parser.add_mutually_exclusive_group().add_argument
    only("--only-ours", action="store_true", help="time proxmodel against the stored peer times")
    only("--only-peers", action="store_true", help="time the peers and not proxmodel")
    only("--only-cvxpy", action="store_true", help="run CVXPY's default solver and nothing else")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - {*cases.CASES, *cases.FAMILIES}:
        parser.error(f"no such family or case: {', '.join(sorted(unknown))}")
    if arguments.data and not arguments.data.is_dir():
        parser.error(f"--data: {arguments.data} is not a folder")
    if arguments.adelie_python and not Path(arguments.adelie_python).is_file():
        parser.error(f"--adelie-python: {arguments.adelie_python} is not a file")
    return arguments


def main() -> None:
    args = parse_arguments()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the workers are stopped too
    settings = Settings(
        ours=not (args.only_peers or args.only_cvxpy),
        peers=not (args.only_ours or args.only_cvxpy),
        cvxpy=args.cvxpy or args.only_cvxpy,
        search=args.search,
        cap=args.cap,
        cvxpy_cap=args.cvxpy_cap,
    )
    wanted = set(args.names or cases.FAMILIES)
    adelie = {"adelie": str(Path(args.adelie_python).absolute())} if args.adelie_python else {}
    results = []
    with contextlib.closing(Workers(adelie)) as workers:
        for name in [name for name in cases.CASES if {name, cases.family(name)} & wanted]:
            try:
                model = cases.load(name, args.data, args.seed)
            except (MissingData, FileNotFoundError) as reason:
                print(f"{name}: skipped, {reason}")
                continue
            old, fingerprint = store.read(name, args.seed), store.fingerprint(model)
            old = old if old.get("fingerprint") == fingerprint else {}
            record = measure(name, model, old, workers, settings) | {"fingerprint": fingerprint}
            store.write(name, record, args.seed)
            results.append(report.Result(name, record))
            print(results[-1].progress(with_peers=settings.peers), flush=True)
    print("\n" + report.summary(results))


if __name__ == "__main__":
    main()
