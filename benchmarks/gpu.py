"""Check the GPU against the CPU, and time both. It needs no CASA and no data.

    python benchmarks/gpu.py [--pixels 50000] [--visibilities 2000000] [--nthreads 0]

The problem is a lensed ring with that many masked pixels. The exit code is 1 if the GPU fails or
is inaccurate, and 2 if there is none.
"""

from __future__ import annotations

import argparse
import sys
import timeit
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from casa_lensmodel import InputError, LensProblem, raytrace
from casa_lensmodel.base.units import ARCSEC
from casa_lensmodel.imaging.backends import choose_gridder
from casa_lensmodel.imaging.grid import Grid

LENS = {"thetaE": 1.2, "q": 0.8, "pa": 30.0, "shear": 0.03, "shear_pa": 80.0, "dra": 0.001}
INNER, OUTER = 0.7, 1.7  # the radii of the mask, in arcsec
TOLERANCE = 1e-5  # of a transform's largest value
EVIDENCE_TOLERANCE = 0.1


@dataclass(frozen=True)
class Ring:
    """A mock observation with a total signal-to-noise of 500."""

    grid: Grid
    mask: np.ndarray
    sky: np.ndarray
    uv: np.ndarray
    vis: np.ndarray
    sigma: float

    @classmethod
    def make(cls, npixels: int, nvis: int) -> Ring:
        cell = float(np.sqrt(np.pi * (OUTER**2 - INNER**2) / npixels))
        side = 2 * int(OUTER / cell + 4)
        grid = Grid((side, side), cell, (side // 2, side // 2))
        dra, ddec = cell * (np.indices(grid.shape) - side // 2)
        mask = (np.hypot(dra, ddec) > INNER) & (np.hypot(dra, ddec) < OUTER)
        east, north = raytrace(LENS, dra, ddec)
        sky = mask * np.exp(-((east - 0.05) ** 2 + north**2) / (2 * 0.08**2))
        sky *= 0.05 / sky.sum()
        random = np.random.default_rng(1)
        lengths = 0.3 / (cell * ARCSEC) * random.random(nvis) ** 1.5
        angles = 2 * np.pi * random.random(nvis)
        uv = lengths[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
        vis = choose_gridder("ducc0", 0).to_visibilities(uv, sky, grid)
        sigma = float(np.linalg.norm(vis)) / 500
        vis = vis + sigma * (random.standard_normal((nvis, 2)) @ [1, 1j])
        return cls(grid, mask, sky, uv, vis, sigma)

    def problem(self, **options: Any) -> LensProblem:
        arrays = (self.uv, self.vis, self.sigma, self.mask, self.grid.cell_arcsec)
        return LensProblem.from_arrays(*arrays, **options)


def _jobs(
    ring: Ring, problem: LensProblem, strength: float
) -> Iterator[tuple[str, Callable[[], Any]]]:
    gridder, term = problem._inverter.gridder, problem._inverter.term
    columns = np.random.default_rng(0).standard_normal((ring.mask.sum(), 16), np.float32)
    yield "gridding", partial(gridder.to_image, ring.uv, ring.vis, ring.grid)
    yield "degridding", partial(gridder.to_visibilities, ring.uv, ring.sky, ring.grid)
    yield "one convolution", partial(term.apply, ring.sky[ring.mask])
    yield "16 in single precision", partial(term.apply, columns, True)
    yield "an evidence", lambda: problem.invert(LENS, strength).logevidence


def compare(ring: Ring, nthreads: int, repeats: int) -> bool:
    """Print the times and the differences, and return whether the GPU's answers are right."""
    gpu, cpu = (
        ring.problem(nufft=nufft, nthreads=nthreads, logdet="corrected")
        for nufft in ("gpu", "ducc0")
    )
    strength = cpu.invert(LENS).strength
    nthreads = cpu._inverter.gridder.nthreads
    print(f"{ring.mask.sum()} pixels, {len(ring.uv)} visibilities, {nthreads} CPU threads")
    print(f"{'':24}{'CPU, ms':>10}{'GPU, ms':>10}{'speed-up':>10}{'difference':>12}")
    is_right = True
    for (name, on_cpu), (_, on_gpu) in zip(
        _jobs(ring, cpu, strength), _jobs(ring, gpu, strength), strict=True
    ):
        expected = on_cpu()
        difference = np.abs(on_gpu() - expected).max()
        if np.ndim(expected):
            difference /= np.abs(expected).max()
        is_right &= bool(difference < (TOLERANCE if np.ndim(expected) else EVIDENCE_TOLERANCE))
        cpu_ms, gpu_ms = (
            1e3 * min(timeit.repeat(job, number=1, repeat=repeats)) for job in (on_cpu, on_gpu)
        )
        print(f"{name:24}{cpu_ms:10.2f}{gpu_ms:10.2f}{cpu_ms / gpu_ms:10.2f}{difference:12.1e}")
    failures = gpu._inverter.gridder.notices
    for notice in failures:
        print(notice.message, "So these are not the GPU's figures.")
    return is_right and not failures


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--pixels", type=int, default=50_000)
    parser.add_argument("--visibilities", type=int, default=2_000_000)
    parser.add_argument("--nthreads", type=int, default=0, help="of the CPU; 0 for all")
    parser.add_argument("--repeats", type=int, default=5)
    given = parser.parse_args(arguments)
    try:
        choose_gridder("gpu", given.nthreads)
    except InputError as error:
        print(error)
        return 2
    ring = Ring.make(given.pixels, given.visibilities)
    return 0 if compare(ring, given.nthreads, given.repeats) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
