"""Free cubes and rotating discs, on the independent mocks.

    python benchmarks/lines.py FOLDER [--first-seed N] [--jobs N] [--only GROUP ...]
    python benchmarks/lines.py FOLDER --report

Each case has one core, and finished ones are not run again. The groups are:

held      a free cube behind the true lens
cube      a free cube, with the lens fitted
disc      a disc and its lens
smoothed  the same, after Hanning smoothing
blobs     a disc for blobs at different velocities, which must be called a poor one
many      a free cube and a disc in 500 channels, for the memory
"""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from zoo.cases import ISOTHERMAL, Case, Mock
from zoo.folder import Folder, read_json
from zoo.mocks import make_data
from zoo.running import run_missing

from casa_lensmodel.models.source.parametric.keys import PROFILES

CHANNEL_KMS = 35.0  # of the `disc` mocks
LEAST_SNR = 8.0
LIMIT_SECONDS = 1500
CUBE = {"specmode": "cube", "outframe": "TOPO"}  # The mocks' velocities are in that frame.
DISC = CUBE | {"sourcemodel": "disc"}


def all_cases(first_seed: int) -> list[Case]:
    cases = []
    for mock in (Mock("disc", first_seed + number) for number in range(8)):
        cases += [
            Case("held", mock, "held", "lensinvert", CUBE, true_lens=True),
            Case("cube", mock, "cube", parameters=CUBE | ISOTHERMAL),
            Case("disc", mock, "disc", parameters=DISC | ISOTHERMAL),
            Case("smoothed", replace(mock, hanning=True), "disc", parameters=DISC | ISOTHERMAL),
        ]
    many = Mock("disc", first_seed, channels=500, integration=1800)
    return [
        *cases,
        Case("blobs", Mock("alma", first_seed, line=True, channels=16), "disc", parameters=DISC),
        Case("many", many, "held", "lensinvert", CUBE, true_lens=True),
        Case("many", many, "disc", "lensinvert", DISC, true_lens=True),
    ]


def _rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def channel_snrs(folder: Folder, case: Case) -> np.ndarray:
    """Return each channel's signal-to-noise in a filter that is matched to the true sky.

    A twin with the opposite noise gives the true visibilities, as the mean of the two sets.
    """
    from casacore import tables

    assert isinstance(case.data, Mock)
    columns = []
    for mock in (case.data, replace(case.data, mirror=True)):
        twin = replace(case, data=mock)
        make_data(folder, twin)
        with tables.table(str(folder.data(twin, ".ms")), ack=False) as table:
            columns.append(table.getcol("DATA"))
            weights = table.getcol("WEIGHT")[:, None]
    return np.sqrt(np.sum(weights * np.abs(np.mean(columns, axis=0)) ** 2, axis=(0, 2)))


def report_cubes(folder: Folder, cases: list[Case]) -> None:
    pulls: dict[str, list[float]] = {"lensed_flux": [], "source_flux": [], "magnification": []}
    over_matched: dict[str, list[float]] = {"lensed_flux": [], "source_flux": []}
    line_offsets, line_pulls = [], []
    for case in cases:
        result = read_json(folder.record(case))["result"]
        truth = read_json(folder.data(case, ".truth.json"))
        snrs = channel_snrs(folder, case)
        chosen = snrs > LEAST_SNR
        true = {key: np.array(values)[chosen] for key, values in truth["spectrum"].items()}
        true["magnification"] = true["lensed_flux"] / true["source_flux"]
        for key in pulls:
            values, errors = (
                np.array(result["spectrum"][name], float)[chosen] for name in (key, f"{key}_error")
            )
            pulls[key] += list((values - true[key]) / errors)
            if key in over_matched:
                over_matched[key] += list(errors * snrs[chosen] / true[key])
        line, true_flux = result["line"], truth["source_flux"] * CHANNEL_KMS
        line_offsets.append(line["flux"] / true_flux - 1)
        line_pulls.append((line["flux"] - true_flux) / line["errors"]["flux"])
    finite = np.isfinite(pulls["magnification"])
    print(f"  {finite.sum()} of {len(finite)} channels above {LEAST_SNR:g} have a magnification")
    for key, of_key in pulls.items():
        print(f"  {key}: pulls of rms {_rms(np.array(of_key)[finite]):.2f}")
    for key, ratios in over_matched.items():
        low, median, high = np.percentile(ratios, [0, 50, 100])
        print(f"  {key}: error over the matched filter's {median:.2f} ({low:.2f} to {high:.2f})")
    print(
        f"  line flux: biased by {np.mean(line_offsets):+.1%}, off by at most "
        f"{np.abs(line_offsets).max():.1%}, with pulls of rms {_rms(line_pulls):.2f}"
    )


def report_discs(folder: Folder, cases: list[Case]) -> None:
    pulls, speeds, dispersions, logodds = [], [], [], []
    for case in cases:
        result = read_json(folder.record(case))["result"]
        truth = read_json(folder.data(case, ".truth.json"))
        true = truth["source"] | {"flux": truth["source_flux"] * CHANNEL_KMS}
        (disc,) = result["source"]["components"]
        offsets = {key: disc[key] - true[key] for key in PROFILES["disc"]}
        offsets["pa"] = (offsets["pa"] + 180) % 360 - 180
        pulls += [offset / disc["errors"][key] for key, offset in offsets.items()]
        speeds.append(disc["vmax_sini"] / true["vmax"] / np.sin(np.radians(true["inclination"])))
        dispersions.append(disc["dispersion"] / true["dispersion"])
        logodds.append(result["disc_logodds"])
    print(f"  pulls of rms {_rms(pulls):.2f}, and at most {np.abs(pulls).max():.1f}")
    for name, ratios in (("vmax sin(i)", speeds), ("dispersion", dispersions)):
        print(f"  {name} is off by at most {np.abs(np.subtract(ratios, 1)).max():.1%}")
    print(f"  disc_logodds from {min(logodds):.0f} to {max(logodds):.0f}")


def report(folder: Folder, cases: list[Case]) -> None:
    for group in dict.fromkeys(case.group for case in cases):
        print(group)
        finished = []
        for case in (case for case in cases if case.group == group):
            record = read_json(folder.record(case))
            if record.get("status") != "finished":
                print(
                    f"  {case.name}: {record.get('status', 'not run')} {record.get('message', '')}"
                )
                continue
            finished.append(case)
            result = record["result"]
            print(
                f"  {case.name}: {record['cpu']:.0f} s, {record['memory'] / 1e9:.2f} GB, converged "
                f"{result.get('converged')}, disc_logodds {result.get('disc_logodds')}, "
                f"{[warning['code'] for warning in result['warnings']]}"
            )
        if finished and group in ("held", "cube"):
            report_cubes(folder, finished)
        elif finished and group in ("disc", "smoothed"):
            report_discs(folder, finished)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--first-seed", type=int, default=701)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", nargs="+", help="groups, or the names of cases")
    parser.add_argument("--report", action="store_true", help="run nothing")
    given = parser.parse_args()
    folder = Folder(given.folder.absolute())
    cases = all_cases(given.first_seed)
    if given.only:
        cases = [case for case in cases if {case.group, case.name} & set(given.only)]
    if not given.report:
        run_missing(folder, cases, given.jobs, LIMIT_SECONDS)
    report(folder, cases)


if __name__ == "__main__":
    main()
