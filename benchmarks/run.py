"""Measure tricobbler beside its peers and the floor, and say which speed targets it meets.

Install the peers first: pip install -e '.[bench,dask]'
"""

import argparse
import json
import sys
import tempfile
from fnmatch import fnmatchcase
from pathlib import Path

from harness import cases, machine, report, rounds, single, targets


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("--only", metavar="PATTERN", action="append", help="cases whose name contains this glob; may be repeated")
    add("--repeats", metavar="N", type=int, help="measurements of each case, fewer if it is slow (5; 1 with --quick)")
    add("--quick", action="store_true", help="small sizes, to check the harness: the figures mean nothing")
    add("--out", metavar="DIR", type=Path, help="where the report, the JSON and the plot go (a temporary folder)")
    add("--scratch", metavar="DIR", type=Path, help="a folder on the file system to measure (the temporary one)")
    add("--list", action="store_true", help="print the names of the cases")
    add("--case", metavar="NAME", help="run one case once, in this process, and print its figures as JSON")
    add("--profile", metavar="FILE", help="with --case: save a cProfile of what is on the clock")
    add("--child", action="store_true", help=argparse.SUPPRESS)
    return parser


def main() -> int:
    arguments = parser()
    args = arguments.parse_args()
    every = cases.all_cases(args.quick)
    chosen = [case for case in every if any(fnmatchcase(case.name, f"*{glob}*") for glob in args.only or [""])]
    if args.case:
        chosen = [case for case in every if case.name == args.case]
    repeats = (1 if args.quick else 5) if args.repeats is None else args.repeats
    if not chosen:
        arguments.error("no case has such a name; --list prints them")
    if repeats < 1:
        arguments.error("--repeats must be at least 1")
    if args.profile and not args.case:
        arguments.error("--profile needs --case")
    if args.scratch and not args.scratch.is_dir():
        arguments.error(f"--scratch must name a folder that exists, and {args.scratch} is none")

    if args.list:
        print(*(case.name for case in chosen), sep="\n")
        return 0
    if args.child:
        print(json.dumps(single.measure(chosen[0], args.scratch, limit=chosen[0].limit)))
        return 0
    with tempfile.TemporaryDirectory(prefix="tricobbler-scratch-", dir=args.scratch) as name:
        scratch = Path(name).resolve()
        if args.case:
            print(json.dumps(single.measure(chosen[0], scratch, profile=args.profile)))
            return 0
        out = args.out or Path(tempfile.mkdtemp(prefix="tricobbler-benchmarks-"))
        out.mkdir(parents=True, exist_ok=True)
        setting = machine.describe(scratch)
        results = rounds.measure_all(chosen, repeats, scratch, args.quick)
        # Before the scratch folder is deleted, which can take minutes.
        report.publish(results, targets.judge(results), setting, out, args.quick)
    return 1 if any(result.failure for result in results) else 0


if __name__ == "__main__":
    sys.exit(main())
