"""Run the benchmark cases, and print a Markdown table."""

import argparse
import importlib
import pkgutil
from contextlib import ExitStack
from pathlib import Path

from bench import cases
from bench.harness import HERE, Bench, Result


def row(result: Result) -> str:
    ratio = "" if result.ratio is None else f"{result.ratio:.2f}×"
    verdict = {True: "met", False: "**missed**", None: ""}[result.met]
    return (
        f"| {' | '.join((result.work, result.ours, result.peer, ratio, result.target, verdict))} |"
    )


def main() -> None:
    names = [module.name for module in pkgutil.iter_modules(cases.__path__)]
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"default: all of {', '.join(names)}")
    parser.add_argument("--scale", type=float, default=1, help="shrink the data for a trial run")
    parser.add_argument("--folder", type=Path, default=HERE / ".work", help="for data and peers")
    args = parser.parse_args()
    print("| Work | realscene | Peer | Ratio | Target | |\n|---|---|---|---|---|---|")
    with ExitStack() as stack:
        bench = Bench(args.folder.resolve(), args.scale, stack)
        for name in args.cases or names:
            for result in importlib.import_module(f"bench.cases.{name}").run(bench):
                print(row(result), flush=True)


if __name__ == "__main__":
    main()
