"""The scan of mode="potential": the maps of the correction, and its peaks as candidates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.substructure.potential import Correction, correct_potential
from casa_lensmodel.inference.substructure.result import ScanMap, ScanResult, strength_notices
from casa_lensmodel.inference.substructure.settings import CLUMPS
from casa_lensmodel.inference.substructure.splines import Splines
from casa_lensmodel.likelihood import adaptive


@dataclass(frozen=True)
class Clump:
    """A peak of the correction to the convergence."""

    dra: float  # arcsec
    ddec: float
    kappa: float  # at the peak
    mass: float  # within the aperture, in solar masses
    gain: float  # (kappa / sigma)^2 / 2, but at most the log evidence of the whole correction
    significant: bool

    def to_dict(self) -> dict[str, Any]:
        """Return its entry in the `candidates` of the task's result."""
        return {
            "dra": self.dra,
            "ddec": self.ddec,
            "kappa": self.kappa,
            "mass": self.mass,
            "delta_logevidence": self.gain,
            "errors": {},
            "significant": self.significant,
        }


@dataclass(frozen=True)
class PotentialScanResult(ScanResult):
    """The result of a scan that corrected the potential."""

    gain: float  # of the whole correction, in log evidence
    spacing_arcsec: float  # of the nodes

    def to_dict(self) -> dict[str, Any]:
        """Return the keys of the task's result that depend on the kind of scan."""
        return {
            "free": self.space.keys,
            "priors": self.space.given_priors,
            "candidates": [candidate.to_dict() for candidate in self.candidates],
            "delta_logevidence": self.gain,
            "spacing": self.spacing_arcsec,
        }


def scan_potential(
    objective: Objective, spacing_arcsec: float, threshold: float, strength_guess: float
) -> PotentialScanResult:
    """Correct the potential of the lens at which the objective's space starts; that lens is held.

    `threshold` is the gain in log evidence that is significant. `strength_guess` starts the search
    for the strength of the source's prior, and is 0 if there is none.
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
    return PotentialScanResult(
        candidates=_clumps(correction, inverter.pixels, pixel_mass, threshold),
        maps={
            "kappa": ScanMap(correction.kappa),
            "kappa.sigma": ScanMap(correction.kappa_sigma),
            "psi": ScanMap(splines.potential @ correction.psi, "arcsec2"),
        },
        space=objective.space,
        inverter=inverter,
        solution=correction.solution,
        notices=notices,
        gain=correction.gain,
        spacing_arcsec=splines.spacing_arcsec,
    )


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
            clumps.append(Clump(dra, ddec, kappa[peak], mass, gain, significant))
    return clumps
