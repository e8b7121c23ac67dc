"""Time one evidence, with the paper's log determinant and one thread.

    python benchmarks/evidence.py RING.npz [--solver NAME] [--peer SECONDS]

RING.npz is the common problem of the comparison with PyAutoLens, made by peers/make_ring.py of the
shared material. The lens moves between calls and each starts cold, so nothing is reused.
"""

from __future__ import annotations

import argparse
import json
import time
from pathlib import Path
from typing import Any

import numpy as np

from casa_lensmodel import LensProblem

LENS = {"thetaE": 1.19257, "q": 0.8, "pa": 90, "shear": 0.03, "shear_pa": 90}


def ring_problem(path: Path, **options: Any) -> LensProblem:
    ring = np.load(path)
    uv, mask = ring["uv"] * [1, -1], ring["mask"][::-1, ::-1].T
    cell = float(ring["cell_arcsec"])
    return LensProblem.from_arrays(
        uv, ring["vis"], ring["sigma"], mask, cell, logdet="preconditioner", nthreads=1, **options
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ring", type=Path)
    parser.add_argument("--solver", default="auto")
    parser.add_argument("--regularization", default="curvature")
    parser.add_argument("--peer", type=float, help="PyAutoLens's seconds on this machine")
    arguments = parser.parse_args()
    problem = ring_problem(
        arguments.ring, solver=arguments.solver, regularization=arguments.regularization
    )
    best, seconds = problem.invert(LENS), []
    for step in range(1, 22):
        start = time.perf_counter()
        problem.invert(LENS | {"thetaE": LENS["thetaE"] * (1 + 2e-4 * step)}, best.strength)
        seconds.append(time.perf_counter() - start)
    median = float(np.median(seconds))
    report = {"vertices": best.nsource, "seconds": round(median, 4), "chi2": round(best.chi2)}
    print(
        json.dumps(
            report | ({"ratio": round(arguments.peer / median, 1)} if arguments.peer else {})
        )
    )


if __name__ == "__main__":
    main()
