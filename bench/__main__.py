"""The command line: choose measures, take them, and print one Markdown table."""

import argparse
import os
import resource
import signal
import sys

from bench.measures import MEASURES
from bench.plan import Plan
from bench.report import HEADER, describe_machine
from bench.rig import BenchError
from bench.systems import absent


def main() -> int:
    options = _parser().parse_args()
    plan = Plan(
        quick=options.quick,
        repeats=options.repeats or (1 if options.quick else 3),
        soak_minutes=(0.15 if options.quick else 10)
        if options.soak_minutes is None
        else options.soak_minutes,
        dagu_binary=options.dagu_binary,
        peers=not options.no_peers,
    )
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: sys.exit(128 + number))  # Unwinding stops every process.
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 65_536), hard))
    print(describe_machine(plan), *(f"Left out: {each}." for each in absent(plan)), sep="\n")
    print(f"\n{HEADER}", flush=True)
    broken = False
    for name in options.only or MEASURES:
        try:
            for row in MEASURES[name](plan):
                print(row.line(name), flush=True)
        except (BenchError, OSError) as error:
            broken = True
            print(f"| {name} | could not be measured | | | | **error** |", flush=True)
            print(f"{name}: {error}", file=sys.stderr)
    return int(broken)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m bench", description="Measure dagu-py beside its peers.")
    add = parser.add_argument
    add("--only", action="append", choices=MEASURES, metavar="NAME", help=f"any of: {', '.join(MEASURES)}")
    add("--repeats", type=_count, help="samples of each figure (default: 3)")
    add("--quick", action="store_true", help="small sizes, to check that the measures work")
    add("--soak-minutes", type=float, help="length of the soak; 0 leaves it out (default: 10)")
    add("--dagu-binary", type=_program, metavar="PATH", help="a Go Dagu to measure too")
    add("--no-peers", action="store_true", help="only dagu-py and the bare baselines")
    return parser


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError("expected a whole number above 0")
    return int(text)


def _program(path: str) -> str:
    if not (os.path.isfile(path) and os.access(path, os.X_OK)):
        raise argparse.ArgumentTypeError(f"{path} is not a program")
    return os.path.abspath(path)


if __name__ == "__main__":
    sys.exit(main())
