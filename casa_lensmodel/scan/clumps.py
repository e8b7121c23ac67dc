"""mode="potential": the correction's maps, and its peaks as candidates."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..errors import Notice
from ..inversion import adaptive
from ..search.objective import Objective
from .findings import Findings
from .potential import Correction, correct
from .splines import Splines

_LISTED = 5
_APERTURE = 2.0  # in spacings of the nodes
_SECONDARY = 0.5  # of the highest peak; the correction rings at a lower level


def scan_potential(objective: Objective, spacing_arcsec: float, threshold: float) -> Findings:
    """About the start of the objective's space, which is held."""
    lens, inverter = objective.space.start, objective.inverter
    objective.journal.begin("potential")
    if inverter.options.adaptive:
        inverter = adaptive.invert(inverter, lens, objective.strength, quick=True)[0]
    splines = Splines(inverter.mask, inverter.data.grid, spacing_arcsec, lens.thetaE)
    found, notices = correct(inverter, lens, splines, objective.strength, objective.journal), []
    if not found.settled:
        message = "The correction was still growing after its last round, so it is too small."
        notices.append(Notice("not_converged", message + " Add the subhalo to the lens."))
    assert lens.scales is not None
    unit = inverter.data.grid.cell_arcsec**2 * lens.scales.critical_density
    result = {"candidates": _peaks(found, inverter.pixels, unit, threshold)}
    result |= {"delta_logevidence": found.gain, "spacing": splines.spacing_arcsec}
    maps = {"kappa": (found.kappa, ""), "kappa.sigma": (found.kappa_sigma, "")}
    maps["psi"] = (splines.potential @ found.psi, "arcsec2")
    return Findings(result, maps, inverter, found.solution, notices)


def _peaks(found: Correction, pixels: np.ndarray, unit: float, threshold: float) -> Any:
    """`unit` is the mass of a pixel at a convergence of 1."""
    kappa, left, peaks = found.kappa, found.kappa, list[dict[str, Any]]()
    radius = _APERTURE * found.splines.spacing_arcsec
    while len(peaks) < _LISTED and left.max() > 0:
        distances = np.linalg.norm(pixels - pixels[top := left.argmax()], axis=1)
        sigmas = kappa[top] / found.kappa_sigma[top]
        real = found.gain > threshold and sigmas > math.sqrt(2 * threshold)
        peaks.append({
            "dra": pixels[top, 0], "ddec": pixels[top, 1], "kappa": kappa[top], "errors": {},
            "mass": unit * kappa[distances < radius].sum(),
            "delta_logevidence": min(sigmas**2 / 2, found.gain),
            "significant": real and kappa[top] > _SECONDARY * kappa.max(),
        })  # fmt: skip
        left[distances < 2 * radius] = 0.0
    return peaks
