"""mode="potential": the correction's maps, and its peaks as candidates."""

from __future__ import annotations

from typing import Any

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.substructure.potential import Correction, correct
from casa_lensmodel.inference.substructure.result import ScanResult, strength_notices
from casa_lensmodel.inference.substructure.splines import Splines
from casa_lensmodel.likelihood import adaptive

_LISTED = 5
_APERTURE = 2.0  # in spacings of the nodes
_SECONDARY = 0.5  # of the highest peak; the correction rings at a lower level


def scan_potential(
    objective: Objective, spacing_arcsec: float, threshold: float, guess: float
) -> ScanResult:
    """About the start of the objective's space, which is held; `guess` is a strength, or 0."""
    space, inverter = objective.space, objective.likelihood.main
    lens = space.start
    objective.journal.begin("potential")
    if inverter.options.adaptive:
        inverter = adaptive.invert(inverter, lens, objective.strength, quick=True)[0]
    splines = Splines(inverter.mask, inverter.data.grid, spacing_arcsec, lens.thetaE)
    found, notices = (
        correct(inverter, lens, splines, objective.strength, objective.journal, guess),
        [],
    )
    if not found.settled:
        message = "The correction was still growing after its last round, so it is too small."
        notices.append(Notice("not_converged", message + " Add the subhalo to the lens."))
    if not found.solved:
        message = (
            "Conjugate gradients ran out of steps on the correction to the potential, so its maps "
            "and its evidence are not reliable. Use a larger spacing, or a larger strength."
        )
        notices.append(Notice("cg_not_converged", message))
    notices += strength_notices(inverter, lens, objective.strength)
    assert lens.scales is not None
    unit = inverter.data.grid.cell_arcsec**2 * lens.scales.critical_density
    result: dict[str, Any] = {"free": space.keys, "priors": space.given_priors}
    result |= {"candidates": _peaks(found, inverter.pixels, unit, threshold)}
    result |= {"delta_logevidence": found.gain, "spacing": splines.spacing_arcsec}
    maps = {"kappa": (found.kappa, ""), "kappa.sigma": (found.kappa_sigma, "")}
    maps["psi"] = (splines.potential @ found.psi, "arcsec2")
    return ScanResult(result, maps, inverter, found.solution, notices)


def _peaks(
    found: Correction, pixels: np.ndarray, unit: float, threshold: float
) -> list[dict[str, Any]]:
    """`unit` is the mass of a pixel at a convergence of 1."""
    kappa, peaks = found.kappa, list[dict[str, Any]]()
    left, radius = kappa / found.kappa_sigma, _APERTURE * found.splines.spacing_arcsec
    while len(peaks) < _LISTED and left.max() > 0:
        gain, distances = (
            left.max() ** 2 / 2,
            np.linalg.norm(pixels - pixels[left.argmax()], axis=1),
        )
        left[distances < 2 * radius] = 0.0
        top = np.where(distances < radius, kappa, -np.inf).argmax()
        mass = unit * kappa[np.linalg.norm(pixels - pixels[top], axis=1) < radius].sum()
        highest = max((each["kappa"] for each in peaks if each["significant"]), default=0.0)
        if mass > 0:
            gain = min(gain, found.gain)
            peaks.append({
                "dra": pixels[top, 0], "ddec": pixels[top, 1], "kappa": kappa[top], "mass": mass,
                "delta_logevidence": gain, "errors": {},
                "significant": gain > threshold and kappa[top] > _SECONDARY * highest,
            })  # fmt: skip
    return peaks
