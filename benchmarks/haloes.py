"""Second galaxies, false alarms and subhaloes, on the independent mocks.

    python benchmarks/haloes.py FOLDER [--first-seed N] [--jobs N] [--only GROUP ...]
    python benchmarks/haloes.py FOLDER --report

Each case is a default `lensfit`, and most go on to a default `lensscan` of its result. Each has one
core. Finished cases are not run again, so a run can be stopped and resumed. The groups are:

pair      two galaxies, of which the last three cases have a second redshift, which is given
null      no subhalo
halo      a subhalo on the brightest arc
injected  a subhalo of twice the sensitivity that the scan of the same mock without it maps
"""

from __future__ import annotations

import argparse
import math
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

from zoo.cases import REAL_IMAGES, Case, Mock
from zoo.folder import Folder, read_json
from zoo.running import run_missing

from casa_lensmodel.models.mass.io.file import read_lens
from casa_lensmodel.models.mass.keys import wrapped

SECOND_REDSHIFT = 1.0
LIMIT_SECONDS = 1500


def all_cases(folder: Folder, first_seed: int) -> list[Case]:
    """Return the cases, taking from each group in turn, so that a short run has some of each."""

    def mocks(kind: str, count: int, first: int = 0) -> list[Mock]:
        return [Mock(kind, first_seed + first + number) for number in range(count)]

    pairs = [Case("pair", mock) for mock in mocks("pair", 10)]
    given = {"fixed": {"galaxies.0.redshift": SECOND_REDSHIFT}}
    pairs += [
        Case(
            "pair",
            replace(mock, second_redshift=SECOND_REDSHIFT),
            parameters=given,
            true_redshifts=True,
        )
        for mock in mocks("pair", 3)
    ]
    plain = [Case("null", mock, scans=True) for mock in mocks("clumpy", 10)]
    others = [
        replace(mock, image=image)
        for mock, image in zip(mocks("clumpy", 4, 10), 2 * REAL_IMAGES, strict=True)
    ]
    others[2:2] = [replace(mock, composite=True) for mock in mocks("clumpy", 3, 14)]
    others[1:1] = [replace(mock, hanning=True) for mock in mocks("clumpy", 2, 17)]
    others += mocks("jet", 1)
    haloed = [
        replace(mock, subhalo=mass) for mock in mocks("clumpy", 3) for mass in (5e8, 1e9, 3e9)
    ]
    haloed += [replace(mock, subhalo=mass) for mock in mocks("vlbi", 3) for mass in (1e6, 1e7)]
    groups = [
        pairs,
        plain,
        [Case("null", mock, scans=True) for mock in others],
        [Case("halo", mock, scans=True) for mock in haloed],
    ]
    cases = [case for turn in zip_longest(*groups) for case in turn if case is not None]
    for case in plain:
        assert isinstance(case.data, Mock)
        path = folder.products(case) / "sensitivity.npy"
        cases.append(Case("injected", replace(case.data, sensitivity=str(path)), scans=True))
    return cases


def _has_its_map(case: Case) -> bool:
    """Say whether a case injects a subhalo by a map of the sensitivity that has been made."""
    return isinstance(case.data, Mock) and Path(case.data.sensitivity).is_file()


def _of_pair(fit: dict[str, Any], truth: dict[str, Any]) -> str:
    text = f"{fit['ngalaxies']} galaxies, converged {fit['converged']}"
    true_keys = read_lens(truth["lens"] | {"redshifts": truth["redshifts"]})[0].flat()
    fitted = read_lens(fit)[0].flat()
    pulls = {
        key: wrapped(key, fitted[key] - true_keys[key]) / fit["errors"][key]
        for key in fit["free"]
        if key in true_keys and fit["errors"].get(key) and not key.endswith("0.pa")
    }
    worst = max(pulls, key=lambda key: abs(pulls[key]))
    return f"{text}; the largest pull is {pulls[worst]:.1f}, of {worst}"


def _of_scan(fit: dict[str, Any], scan: dict[str, Any], truth: dict[str, Any]) -> str:
    best = scan["candidates"][0]
    count = sum(candidate["significant"] for candidate in scan["candidates"])
    text = (
        f"{fit['ngalaxies']} galaxies; {count} significant; the best gains "
        f"{best['delta_logevidence']:.1f} for a threshold of {scan['threshold']:.1f}; "
        f"{scan['injections']['found']} of {scan['injections']['tried']} injections"
    )
    for halo in truth["lens"].get("subhalos", []):
        miss = math.dist((best["dra"], best["ddec"]), (halo["dra"], halo["ddec"]))
        text += f"; {1e3 * miss:.1f} mas from the halo of {halo['mass']:.2g}"
        if best["significant"]:
            radius, rt = best["aperture"], halo["rt"]
            true_mass = halo["mass"] * (radius + rt - math.hypot(radius, rt)) / rt
            error = best["errors"]["aperture_mass"]
            text += f"; aperture mass {best['aperture_mass'] / true_mass:.2f} of the truth, "
            text += f"a pull of {(best['aperture_mass'] - true_mass) / error:.1f}"
    return text


def line(folder: Folder, case: Case) -> str:
    """Return what came of a case that has run."""
    record = read_json(folder.record(case))
    truth = read_json(folder.data(case, ".truth.json"))
    if record["status"] != "finished":
        return f"{case.name}: {record['status']}, {record['message']}"
    last = record.get("scan", record["result"])
    text = _of_scan(record["result"], last, truth) if case.scans else _of_pair(last, truth)
    codes = [warning["code"] for warning in last["warnings"]]
    return f"{case.name}: {text}; {record['cpu']:.0f} s; {codes}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--first-seed", type=int, default=601)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", nargs="+", help="groups, or the names of cases")
    parser.add_argument("--report", action="store_true", help="run nothing")
    given = parser.parse_args()
    folder = Folder(given.folder.absolute())
    cases = all_cases(folder, given.first_seed)
    if given.only:
        cases = [case for case in cases if {case.group, case.name} & set(given.only)]
    if not given.report:
        run_missing(
            folder, [case for case in cases if case.group != "injected"], given.jobs, LIMIT_SECONDS
        )
        run_missing(
            folder, [case for case in cases if _has_its_map(case)], given.jobs, LIMIT_SECONDS
        )
    for case in sorted(cases, key=lambda case: case.group):
        if folder.record(case).exists():
            print(line(folder, case))


if __name__ == "__main__":
    main()
