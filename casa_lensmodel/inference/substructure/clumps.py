"""The scan of mode="potential": the maps of the correction, and its peaks as candidates."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.substructure.candidate import Weighed
from casa_lensmodel.inference.substructure.mesh_scan import MeshScan
from casa_lensmodel.inference.substructure.potential import Correction, correct_potential
from casa_lensmodel.inference.substructure.result import ScanMap, ScanResult, strength_notices
from casa_lensmodel.inference.substructure.settings import CLUMPS
from casa_lensmodel.inference.substructure.splines import Splines
from casa_lensmodel.likelihood import adaptive
from casa_lensmodel.likelihood.measurements import SolutionImages


@dataclass(frozen=True)
class Clump:
    """A peak of the correction to the convergence."""

    dra: float  # arcsec
    ddec: float
    kappa: float  # at the peak
    kappa_mass: float  # that of the correction within the aperture, in solar masses
    aperture: float  # its radius, in arcsec
    gain: float  # (kappa / sigma)^2 / 2, but at most the log evidence of the whole correction
    significant: bool
    weighed: Weighed | None = None  # of a subhalo that is fitted here

    def to_dict(self) -> dict[str, Any]:
        """Return its entry in the `candidates` of the task's result."""
        weighed = self.weighed
        return {
            "dra": self.dra,
            "ddec": self.ddec,
            "kappa": self.kappa,
            "kappa_mass": self.kappa_mass,
            "mass": weighed.mass if weighed else self.kappa_mass,
            "aperture": weighed.radius_arcsec if weighed else self.aperture,
            "mass_is_lower_limit": weighed is None,
            "delta_logevidence": self.gain,
            "errors": {"mass": weighed.errors["aperture_mass"]} if weighed else {},
            "significant": self.significant,
        }


def scan_potential(
    objective: Objective,
    spacing_arcsec: float,
    threshold: float,
    strength_guess: float,
    weigher: MeshScan,
) -> ScanResult:
    """Correct the potential of the lens at which the objective's space starts; that lens is held.

    `threshold` is the gain in log evidence that is significant. `strength_guess` starts the search
    for the strength of the source's prior, and is 0 if there is none. The `weigher` fits a
    subhalo at each significant peak.
    """
    lens = objective.space.start
    inverter = objective.likelihood.main
    strength = objective.strength
    objective.journal.begin("potential")
    if inverter.options.adaptive:
        inverter, _ = adaptive.invert(inverter, lens, strength, quick=True)
    grid = inverter.data.grid
    splines = Splines(inverter.mask, grid, spacing_arcsec, lens.thetaE)
    correction = correct_potential(
        inverter, lens, splines, strength, objective.journal, strength_guess
    )
    notices = _convergence_notices(correction) + strength_notices(inverter, lens, strength)
    assert lens.scales is not None
    pixel_mass = grid.cell_arcsec**2 * lens.scales.critical_density
    clumps = _clumps(correction, inverter.pixels, pixel_mass, threshold)
    return ScanResult(
        candidates=[_weighed(clump, weigher) for clump in clumps],
        maps={
            "kappa": ScanMap(correction.kappa),
            "kappa.sigma": ScanMap(correction.kappa_sigma),
            "psi": ScanMap(splines.potential @ correction.psi, "arcsec2"),
        },
        space=objective.space,
        fitted=SolutionImages(inverter, correction.solution),
        strength=correction.solution.strength,
        threshold=threshold,
        notices=notices + correction.solution.notices,
        further={"delta_logevidence": correction.gain, "spacing": splines.spacing_arcsec},
    )


def _weighed(clump: Clump, weigher: MeshScan) -> Clump:
    """Return a significant clump with the mass of a subhalo that is fitted there, if one settles.

    The correction's own mass is far too low: its prior smooths it, and the lens takes up a part.
    """
    if not clump.significant:
        return clump
    start = weigher.family.halo(CLUMPS.first_mass_factor * clump.kappa_mass, clump.dra, clump.ddec)
    fitted = weigher.fitted_from(replace(start, rt=clump.aperture / 4), clump.gain)
    if fitted is None:
        return clump
    halo, weighed = fitted
    has_stayed = math.hypot(halo.dra - clump.dra, halo.ddec - clump.ddec) < clump.aperture
    return replace(clump, weighed=weighed) if has_stayed else clump


def _convergence_notices(correction: Correction) -> list[Notice]:
    """Return warnings if the rounds, or the solver within them, ran out of steps."""
    notices = []
    if not correction.settled:
        message = (
            "The correction was still growing after its last round, so it is too small. "
            "Add the subhalo to the lens."
        )
        notices.append(Notice("not_converged", message))
    if not correction.solved:
        message = (
            "Conjugate gradients ran out of steps on the correction to the potential, so its maps "
            "and its evidence are not reliable. Use a larger spacing, or a larger strength."
        )
        notices.append(Notice("cg_not_converged", message))
    return notices


def _clumps(
    correction: Correction, pixels: np.ndarray, pixel_mass: float, threshold: float
) -> list[Clump]:
    """Return the peaks of the convergence, in order of their signal-to-noise ratios.

    `pixels` is [masked pixel, 2], in arcsec. `pixel_mass` is the mass of one pixel at a convergence
    of 1, in solar masses.
    """
    kappa = correction.kappa
    snr = kappa / correction.kappa_sigma  # this is set to 0 around each peak that is taken
    radius = CLUMPS.aperture_spacings * correction.splines.spacing_arcsec
    clumps: list[Clump] = []
    while len(clumps) < CLUMPS.most_listed and snr.max() > 0:
        gain = min(snr.max() ** 2 / 2, correction.gain)
        distances = np.linalg.norm(pixels - pixels[snr.argmax()], axis=1)
        snr[distances < 2 * radius] = 0.0
        peak = np.where(distances < radius, kappa, -np.inf).argmax()
        aperture = np.linalg.norm(pixels - pixels[peak], axis=1) < radius
        mass = pixel_mass * kappa[aperture].sum()
        if mass > 0:
            highest = max((clump.kappa for clump in clumps if clump.significant), default=0.0)
            significant = gain > threshold and kappa[peak] > CLUMPS.secondary_share * highest
            dra, ddec = pixels[peak]
            clumps.append(Clump(dra, ddec, kappa[peak], mass, radius, gain, significant))
    return clumps
