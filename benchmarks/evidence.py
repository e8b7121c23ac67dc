"""Time one evidence on one thread, here and in PyAutoLens, and our gradient of it.

    python benchmarks/evidence.py PEERS PYTHON FOLDER     the comparison
    python benchmarks/evidence.py PEERS PYTHON FOLDER --scaling

PEERS is the folder peers/ of the shared material, and PYTHON an interpreter that has autolens.
The ring problems are made in FOLDER. The lens moves between calls and each starts cold, so nothing
is reused. Every figure comes from a process of its own.
"""

from __future__ import annotations

import argparse
import json
import multiprocessing
import resource
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from casa_lensmodel import LensProblem

LENS = {"thetaE": 1.19257, "q": 0.8, "pa": 90, "shear": 0.03, "shear_pa": 90}
# Nearly the same lens, with multipoles and three small galaxies, for a gradient in 32 keys.
MANY_KEYS = LENS | {"m1": 1e-3, "m3": 1e-3, "m4": 1e-3}
MANY_KEYS["galaxies"] = [{"thetaE": 1e-3, "dra": dra, "ddec": 2.5} for dra in (-1, 0, 1)]
PEER_RUNS = {
    5000: [["5000"]],
    20_000: [["10000", "--repeats", "3"], ["20000", "--route", "matrix_free", "--repeats", "3"]],
}


def ring_problem(path: Path, **options: Any) -> LensProblem:
    ring = np.load(path)
    uv, mask = ring["uv"] * [1, -1], ring["mask"][::-1, ::-1].T
    cell = float(ring["cell_arcsec"])
    options = {"logdet": "preconditioner", "nthreads": 1, "stride": 1, "nufft": "ducc0"} | options
    return LensProblem.from_arrays(uv, ring["vis"], ring["sigma"], mask, cell, **options)


def _measure(path: Path, logdet: str, calls: int) -> dict[str, float]:
    ring_problem(path)  # loads the compiled code
    start = time.perf_counter()
    problem = ring_problem(path, logdet=logdet)
    compressing, seconds = time.perf_counter() - start, []
    best = problem.invert(LENS)
    vertices, strength = best.nsource, best.strength
    del best
    for step in range(1, calls + 1):
        start = time.perf_counter()
        problem.invert(LENS | {"thetaE": LENS["thetaE"] * (1 + 2e-4 * step)}, strength)
        seconds.append(time.perf_counter() - start)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    problem.invert(LENS, strength).gradient("thetaE")  # loads the compiled code
    solution = problem.invert(MANY_KEYS, strength)
    start = time.perf_counter()
    nkeys = len(solution.gradient())
    gradient = {"keys": nkeys, "gradient": time.perf_counter() - start}
    found = {"vertices": vertices, "seconds": float(np.median(seconds)), "MB": megabytes}
    return found | {"pass": compressing} | gradient


def ours(path: Path, logdet: str = "preconditioner", calls: int = 15) -> float:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = pool.submit(_measure, path, logdet, calls).result()
    print(path.name, logdet, ", ".join(f"{key} {value:.4g}" for key, value in found.items()))
    return found["seconds"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("peers", "python", "folder"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--scaling", action="store_true")
    given = parser.parse_args()

    def script(name: str, *arguments: object) -> str:
        command = [given.python, given.peers / name, *map(str, arguments)]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout

    def ring(pixels: int, visibilities: str = "1e6") -> Path:
        if not (path := given.folder / f"ring_{pixels}_{visibilities}.npz").exists():
            script("make_ring.py", path, pixels, visibilities)
        return path

    if given.scaling:
        for problem in ((20_000,), (20_000, "1e7"), (3000,), (30_000,), (300_000,)):
            ours(ring(*problem), calls=5)
        return
    for pixels, runs in PEER_RUNS.items():
        seconds = [ours(ring(pixels), logdet) for logdet in ("preconditioner", "auto")]
        for run in runs:
            report = json.loads(script("autolens_time.py", ring(pixels), *run).splitlines()[-1])
            ratios = " and ".join(f"{report['eval_s'] / each:.1f}" for each in seconds)
            print(f"PyAutoLens {report}: {ratios} times ours")


if __name__ == "__main__":
    main()
