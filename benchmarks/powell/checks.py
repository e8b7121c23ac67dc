"""T1 to T7. Each returns rows of figures; a row whose `met` is false is a miss."""

from __future__ import annotations

import copy
import os
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from astropy.table import Table
from scipy import linalg

from casa_lensmodel import InputError, LensProblem, lensfit, lensinvert
from casa_lensmodel.base.units import ARCSEC
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.normal_equations import NormalEquations
from casa_lensmodel.models.mass.lens import Lens

from .mocks import CASES, LENS, SNR, START, Mocks

Rows = Iterator[dict[str, Any]]
KEYS = ("kappa0", "slope", "q", "pa", "dra", "ddec", "shear", "shear_pa")
SMALL = ("D1", "D2", "D3", "D4", "D5")
# The paper's figures do not apply to a quick run's wide beam. Its fits must be this near the truth.
_SIGMAS = 4.0
_PROBE_SEEDS = range(1, 5)


def _direct(mocks: Mocks, name: str, inverter: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By direct Fourier sums: the dirty image in the mask, L^T C L, and L^T of the image."""
    (uv, weighted, weights), plane = mocks.arrays(name), inverter.plane(Lens(**LENS))
    area, dirty = inverter.data.grid.cell_arcsec**2, np.zeros(len(inverter.pixels))
    rows = np.empty((2, len(uv), plane.mesh.nvertices))
    for part in np.array_split(np.arange(len(uv)), 20):
        waves = np.exp(2j * np.pi * ARCSEC * inverter.pixels @ uv[part].T)
        dirty += (waves.conj() @ weighted[part]).real
        response = area * (plane.lensing.T @ waves * np.sqrt(weights[part])).T
        rows[:, part] = response.real, response.imag
    rows = rows.reshape(2 * len(uv), -1)
    return dirty, rows.T @ rows, area * plane.lensing.T @ dirty


def _factor(projected: np.ndarray, system: NormalEquations) -> np.ndarray:
    root = system.plane.prior.root
    matrix = projected + system.strength * (root.T @ root).toarray()
    return linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)


def t1_t2(mocks: Mocks) -> Rows:
    inverter = mocks.inverter("D1", logdet="preconditioner")
    solution = LensProblem(inverter).invert(LENS)
    dirty, projected, rhs = _direct(mocks, "D1", inverter)
    error = np.abs(inverter.data.dirty[inverter.mask] - dirty).max() / dirty.max()
    yield {"test": "T1", "error": error, "paper": 1.2e-8, "met": error <= 1.2e-8}
    exact = linalg.cho_solve((_factor(projected, solution.system), True), rhs)
    error = np.abs(solution.brightness - exact).max() / exact.max()
    row = {"test": "T2", "vertices": solution.nsource, "iterations": solution.final.iterations}
    yield row | {"error": error, "paper": 7.6e-7, "met": error <= 7.6e-7}


def other_probes(inverter: Inverter, solution: Solution, exact: float) -> dict[str, Any]:
    """Return the errors of the corrected log det, and their pulls, with independent probes."""
    errors, pulls, other = [], [], copy.copy(inverter)
    for seed in _PROBE_SEEDS:
        other.term = inverter.term.with_probes(seed)
        found = other.solve(solution.system.plane, solution.strength)
        errors.append(round(found.logdet - exact, 1))
        pulls.append(round((found.logdet - exact) / (2 * found.logevidence_error), 2))
    return {"other_errors": errors, "other_pulls": pulls}


def t3(mocks: Mocks) -> Rows:
    """Errors in log det A. The paper's are shares of it, which depend on the units of A."""
    for name in SMALL[:4]:  # D5 has no detectable emission
        inverter = mocks.inverter(name, logdet="corrected")
        problem = LensProblem(inverter)
        best, projected = problem.invert(LENS).strength, _direct(mocks, name, inverter)[1]
        for factor in (0.01, 0.1, 1.0, 10.0, 100.0) if name == "D1" else (1.0,):
            found = problem.invert(LENS, factor * best)
            exact = 2 * np.log(np.diag(_factor(projected, found.system))).sum()
            errors = {
                "papers": found.system.preconditioner_logdet - exact,
                "corrected": found.logdet - exact,
            }
            row = {"test": "T3", "set": name, "factor": factor, "vertices": found.nsource} | errors
            row |= {
                "quoted": 2 * found.logevidence_error,
                "warnings": [w["code"] for w in found.warnings],
            }
            row |= other_probes(inverter, found, exact)
            yield row | {"met": abs(errors["corrected"]) <= max(abs(errors["papers"]), 1.0)}


def _source_error(mocks: Mocks, result: dict[str, Any]) -> dict[str, float]:
    """Over all the vertices, as shares of the true peak."""
    mesh = Table.read(result["products"]["mesh.fits"], "VERTICES")
    true = mocks.brightness(np.column_stack([mesh["DRA"], mesh["DDEC"]]))
    misses = (np.array(mesh["BRIGHTNESS"]) - true) / true.max()
    return {"source_rms": np.sqrt(np.mean(misses**2)), "source_worst": np.abs(misses).max()}


def _fit(
    mocks: Mocks, test: str, name: str, case: str, limit: float | None, sourcemodel: str
) -> dict[str, Any]:
    """A centre's share is of the Einstein radius, and an angle's of 180 degrees."""
    row: dict[str, Any] = {"test": test, "set": name, "case": case, "sourcemodel": sourcemodel}
    try:
        fit = lensfit(
            mocks.vis(name, case),
            mocks.folder / f"{name}_{case}",
            START,
            mask=mocks.mask(),
            sourcemodel=sourcemodel,
            stride=mocks.stride(name),
            savemodel="none",
            report=name == "D6",
        )
    except InputError as error:
        return row | {"refused": str(error), "met": limit is None}
    truth = Lens(**LENS).to_dict()
    misses = np.array([(fit["lens"][key] - truth[key] + 90) % 180 - 90 for key in KEYS])
    sizes = [
        180 if "pa" in key.split("_") else truth["thetaE" if key in ("dra", "ddec") else key]
        for key in KEYS
    ]
    errors, worst = np.array([fit["errors"][key] for key in KEYS]), np.abs(misses / sizes).max()
    row |= {
        "misses": misses,
        "errors": errors,
        "worst": worst,
        "pull": np.abs(misses / errors).max(),
    }
    row |= {key: fit[key] for key in ("converged", "nsource", "nvis")} | _source_error(mocks, fit)
    row |= {
        "seconds": fit["timings"]["total"],
        "warnings": [each["code"] for each in fit["warnings"]],
    }
    if limit is None:
        return row | {"met": row["pull"] < _SIGMAS or not fit["converged"]}
    return row | {"met": row["pull"] < _SIGMAS if mocks.quick else worst <= limit}


def t4(
    mocks: Mocks, sourcemodel: str, names: tuple[str, ...] = SMALL, cases: tuple[str, ...] = CASES
) -> Rows:
    for name in names:
        # D2 alone takes as long as the other four.
        for case in cases[:1] if mocks.quick and name == "D2" else cases:
            yield _fit(mocks, "T4", name, case, 0.01 if SNR[name] > 10 else None, sourcemodel)


def t5(mocks: Mocks) -> Rows:
    """In the paper a wide mask underfits the arcs; it expects an adaptive prior to help."""

    def invert(label: str, padding: int, **options: Any) -> dict[str, Any]:
        found = lensinvert(
            mocks.vis("D6"),
            mocks.folder / f"T5_{label.replace(' ', '_')}",
            LENS,
            mask=mocks.mask(padding),
            sourcemodel="mesh",
            savemodel="none",
            report=False,
            **options,
        )
        keys = ("strength", "nsource", "residual_rms_in", "residual_rms_out", "residual_peak")
        return (
            {"test": "T5", "mask": label}
            | {key: found[key] for key in keys}
            | _source_error(mocks, found)
        )

    tight, wide = invert("tight", 3), invert("wide", 12)
    for row in (tight, invert("wide held", 12, strength=tight["strength"]), wide):
        yield row | {"met": row["residual_peak"] < 6}
    cured = invert("wide adaptive", 12, adaptive=True)
    yield cured | {"met": cured["source_rms"] < wide["source_rms"]}


def t6(mocks: Mocks, sourcemodel: str, cases: tuple[str, ...] = CASES) -> Rows:
    for case in cases:
        row = _fit(mocks, "T6", "D6", case, 0.006, sourcemodel)
        yield row | {"met": row["met"] and (mocks.quick or row["source_rms"] <= 0.0097)}


def t7(mocks: Mocks) -> Rows:
    """Seconds for the set-up, and for a source and its evidence as the paper computes them."""
    for name, theirs in (("D1", (3.31, 168.41)), ("D6", (298.0, 224.0))):
        best = mocks.problem(name, logdet="preconditioner").invert(LENS).strength
        cache, os.environ["LENSMODEL_CACHE"] = os.environ["LENSMODEL_CACHE"], ""
        start = time.perf_counter()
        problem, middle = mocks.problem(name, logdet="preconditioner"), time.perf_counter()
        found = problem.invert(LENS, best)
        row = {"test": "T7", "set": name, "chi2": found.chi2, "vertices": found.nsource}
        ours, os.environ["LENSMODEL_CACHE"] = (middle - start, time.perf_counter() - middle), cache
        yield row | {"seconds": ours, "paper": theirs, "met": bool(np.less(ours, theirs).all())}
