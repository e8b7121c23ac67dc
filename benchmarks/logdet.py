"""The corrected log determinant and the paper's, against the exact one.

    python benchmarks/logdet.py NAME [CELL]

NAME.ms comes from mocks/make_mock.py of the shared material, and must be small enough for a dense
factor. The lenses lie 3 sigma from the fitted one, in random directions.
"""

from __future__ import annotations

import sys
from tempfile import TemporaryDirectory

import numpy as np

from casa_lensmodel import LensProblem, lensfit


def main(name: str, cell: str = "") -> None:
    with TemporaryDirectory() as folder:
        fit = lensfit(
            f"{name}.ms", f"{folder}/fit", sourcemodel="mesh", savemodel="none", cell=cell
        )
        problems = {
            method: LensProblem.from_ms(f"{name}.ms", fit["products"]["mask"], logdet=method)
            for method in ("exact", "corrected", "preconditioner")
        }
    keys, root = fit["covariance"]["keys"], np.linalg.cholesky(fit["covariance"]["matrix"])
    steps = np.random.default_rng(0).standard_normal((8, len(keys)))
    steps *= 3 / np.linalg.norm(steps, axis=1, keepdims=True)
    best = np.array([fit["lens"][key] for key in keys])
    lenses = [dict(zip(keys, best + root @ step, strict=True)) for step in [0 * best, *steps]]
    found = {
        method: np.array([problem.invert(lens, fit["strength"]).logevidence for lens in lenses])
        for method, problem in problems.items()
    }
    for method, problem in problems.items():
        errors = found[method] - found["exact"]
        differences, strength = (
            (errors[1:] - errors[0]).round(2),
            problem.invert(lenses[0]).strength,
        )
        print(
            f"{method}: off by {errors[0]:.1f}; differences by {differences}; best {strength:.4g}"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
