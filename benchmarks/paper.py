"""The tests T1 to T7 of Powell et al. (2021), on mocks from lenssim. A miss gives exit code 1.

    python benchmarks/paper.py [--quick] [--folder FOLDER] [--sourcemodel mesh] [TEST ...]

A TEST is T1 (which includes T2), T3, T4, T5, T6 or T7; or one fit, as D3 or D3:own. Figures are
added to FOLDER/figures.json, and drawn in FOLDER/figures.png. The full size needs 10 GB of disk.
The fits of T4 and T6 use the tasks' default source, unless --sourcemodel names another. The other
tests are of the paper's mesh.
"""

from __future__ import annotations

import argparse
import json
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from powell import checks
from powell.mocks import CASES, SNR, Mocks
from powell.plots import plot

from casa_lensmodel.base.builtin_values import to_builtin

_MESH_TESTS = {"T1": checks.t1_t2, "T3": checks.t3, "T5": checks.t5, "T7": checks.t7}
_FIT_TESTS = {"T4": checks.t4, "T6": checks.t6}
_TESTS = sorted(_MESH_TESTS | _FIT_TESTS)
_NAMING = ("test", "set", "case", "factor", "mask")


def _rows(mocks: Mocks, test: str, sourcemodel: str) -> checks.Rows:
    if test in _MESH_TESTS:
        return _MESH_TESTS[test](mocks)
    if test in _FIT_TESTS:
        return _FIT_TESTS[test](mocks, sourcemodel)
    name, _, case = test.partition(":")
    cases = (case,) if case else CASES
    if name == "D6":
        return checks.t6(mocks, sourcemodel, cases)
    return checks.t4(mocks, sourcemodel, (name,), cases)


def _line(row: dict[str, Any]) -> str:
    def text(value: Any) -> str:
        return f"{value:.3g}" if isinstance(value, float) else str(value)

    shown = {key: value for key, value in row.items() if key not in ("met", "misses", "errors")}
    line = ("met   " if row["met"] else "MISS  ") + ", ".join(
        f"{k} {text(v)}" for k, v in shown.items()
    )
    if "misses" in row:
        units = [1e3 if key in ("dra", "ddec") else 1.0 for key in checks.KEYS]
        pairs = np.transpose([row["misses"], row["errors"]]) * np.c_[units]
        items = (
            f"{key} {miss:.2g} ± {error:.2g}"
            for key, (miss, error) in zip(checks.KEYS, pairs, strict=True)
        )
        line += f"\n      fit less truth (mas, degrees): {', '.join(items)}"
    return line


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("tests", nargs="*", metavar="TEST")
    parser.add_argument("--quick", action="store_true", help="at a sixth of the resolution")
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--sourcemodel", default="auto", help="of the fits of T4 and T6")
    given = parser.parse_args()
    if odd := set(given.tests) - {*_TESTS, *SNR, *(f"{a}:{b}" for a in SNR for b in CASES)}:
        parser.error(f"unknown test {odd.pop()}")
    folder = (given.folder or Path("paper-quick" if given.quick else "paper-full")).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    os.environ["LENSMODEL_CACHE"] = str(folder / "cache")
    warnings.filterwarnings("ignore", "Averaging")  # the mocks are not smeared
    mocks, store, missed = Mocks(folder, given.quick), folder / "figures.json", False
    for test in given.tests or _TESTS:
        for row in map(to_builtin, _rows(mocks, test, given.sourcemodel)):
            print(_line(row), flush=True)
            earlier = json.loads(store.read_text()) if store.exists() else []
            others = [old for old in earlier if any(old.get(k) != row.get(k) for k in _NAMING)]
            store.write_text(json.dumps([*others, row], indent=1))
            missed |= not row["met"]
    plot(json.loads(store.read_text()), folder / "figures.png")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
