"""Run the cluster drill on loopback, and print a Markdown table. It fails if a promise breaks."""

import argparse
import os
import sys
from functools import partial

from bench.drill import trials
from bench.drill.site import Site
from deploy.cluster import local_cluster

NAMES = ("spreading", "web_node", "workers", "redis", "postgres", "replacing", "memory")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.drill", description=__doc__)
    parser.add_argument("trials", nargs="*", help=f"default: all of {', '.join(NAMES)}")
    parser.add_argument("--memory-seconds", type=int, default=600, help="the last trial's length")
    args = parser.parse_args()
    known = {name: getattr(trials, name) for name in NAMES}
    known["memory"] = partial(trials.memory, seconds=args.memory_seconds)
    if unknown := set(args.trials) - set(NAMES):
        parser.error(f"unknown trials: {', '.join(unknown)}")
    all_hold = True
    # The usual 64 MB would fill for an hour with these small replies, and hide any leak meanwhile.
    os.environ["REALSCENE_MEMORY_CACHE_MB"] = "2"
    with local_cluster() as cluster:
        try:
            site = Site(cluster)
            print("| Trial | Observed | |\n|---|---|---|")
            for name in args.trials or NAMES:
                for trial, observed, holds in known[name](site):
                    print(
                        f"| {trial} | {observed} | {'held' if holds else '**broken**'} |",
                        flush=True,
                    )
                    all_hold &= holds
        except BaseException:
            all_hold = False
            raise
        finally:
            if not all_hold:
                print(cluster.site.log.read_text()[-8000:], file=sys.stderr)
    sys.exit(not all_hold)


if __name__ == "__main__":
    main()
