"""Fit a population of realistic lenses, and compare each figure with its target.

    python benchmarks/population.py FOLDER [--only GROUP_OR_CASE ...] [--jobs 2]
    python benchmarks/population.py FOLDER --report

The mocks come from make_zoo.py and make_mock.py of the shared material, which is looked for in
../shared or $LENSMODEL_SHARED. Each case is one task on one core, in a process of its own. A case
that has a record in FOLDER/records is not run again, so the same command resumes a run. Its
products and its output are in FOLDER/products.

survey    12 ALMA snapshots and their mirrors, half at a signal-to-noise of 25; slope fixed
sersic    the same 12 with sourcemodel="sersic", against the Cramer-Rao bounds of bound.py
clumpy    6 clumpy discs and their mirrors
images    a real spiral and a real radio galaxy as sources, and their mirrors
source    the source's error behind the true lens, by default and with adaptive=True
quasar    12 quads with flux anomalies; slope fixed
jet       4 VLBI cores with jets
unlensed  10 skies with no lens
spt0346   the real SPT0346-52, in the continuum and in CO
presets   the alma and vlbi mocks of make_mock.py, by default and with sourcemodel="mesh"

A mirror is the same mock with its noise negated. The mean error of the two is their bias.
"""

from __future__ import annotations

import argparse
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatchcase
from pathlib import Path

from zoo.cases import Case, all_cases
from zoo.folder import Folder, read_json
from zoo.mocks import make_data
from zoo.report import report
from zoo.running import run_case


def _matches(case: Case, pattern: str) -> bool:
    return pattern == case.group or fnmatchcase(case.name, pattern)


def _run_and_print(folder: Folder, case: Case, limit: float) -> None:
    run_case(folder, case, limit)
    if record := read_json(folder.record(case)):
        outcome = record.get("message") or f"converged {record['result'].get('converged', '-')}"
        print(f"{case.name}: {record['status']}, {record['wall']:.0f} s, {outcome}", flush=True)


def run(folder: Folder, cases: list[Case], jobs: int, limit: float) -> None:
    """Run the cases in their order, `jobs` at a time, and make their data meanwhile."""
    pool = ThreadPoolExecutor(jobs)
    try:
        futures = []
        for case in cases:
            make_data(folder, case)
            futures.append(pool.submit(_run_and_print, folder, case, limit))
        for future in futures:
            future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("folder", type=Path)
    add("--only", nargs="+", metavar="GROUP_OR_CASE", help="a case's name may have wildcards")
    add("--first-seed", type=int, default=101)
    add("--jobs", type=int, default=2, help="cases to run at a time")
    add("--limit", type=float, default=900, help="seconds after which a case is stopped")
    add("--again", action="store_true", help="repeat the cases that have a record")
    add("--mocks-only", action="store_true", help="make the data, and run nothing")
    add("--report", action="store_true", help="print the tables of the records, and run nothing")
    arguments = parser.parse_args()
    folder, cases = Folder(arguments.folder.absolute()), all_cases(arguments.first_seed)
    if arguments.only:
        for pattern in arguments.only:
            if not any(_matches(case, pattern) for case in cases):
                parser.error(f"no group or case is named {pattern}")
        cases = [case for case in cases if any(_matches(case, name) for name in arguments.only)]
    if arguments.report:
        print(report(folder, cases))
    elif arguments.mocks_only:
        for case in cases:
            make_data(folder, case)
    else:
        pending = [case for case in cases if arguments.again or not folder.record(case).exists()]
        run(folder, pending, arguments.jobs, arguments.limit)


if __name__ == "__main__":
    main()
