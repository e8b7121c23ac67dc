"""What a subhalo at each masked pixel would gain, to first order in its deflection.

It changes the sky by a template t. With the dirty residual r, an amount a of it gains

    a t.r - a^2 t.Wt / 2

in log evidence, where W is the noise covariance less all that the source and the smooth lens can
absorb. t.r at every pixel is a convolution. With no subhalo W is also the covariance of r,
so t.Wt is the variance of that convolution over simulated residuals, which cost one solve each.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from casa_lensmodel.imaging.grid import bounding_box
from casa_lensmodel.imaging.noise.simulated_images import NoiseImages
from casa_lensmodel.inference.optimise.gauss_newton import FLOOR, Linear
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.substructure.family import MASSES, SubhaloFamily
from casa_lensmodel.likelihood.adaptive import noise_level
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.response import Unabsorbed, pull, sky_gradient, whitener
from casa_lensmodel.likelihood.solvers import Goal
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.rays import halo_deflection

_DRAWS, _BATCH = 48, 12  # each sensitivity is then good to 10 per cent
_MOST_STEPS = 2000  # of conjugate gradients, as for an evidence
_LIT = 3.0  # times the source's noise


def trusted_gradient(solution: Solution) -> np.ndarray:
    """`sky_gradient`, faded out where the source is noise."""
    source = solution.rough.values
    level = max(_LIT * noise_level(source), 1e-4) * np.abs(source).max()
    ratio = (np.maximum(solution.system.plane.to_pixels(source), 0.0) / level) ** 4
    return sky_gradient(solution.system, source) * (ratio / (1 + ratio))[:, None]


class _Templates:
    """t.r for each mass and masked pixel."""

    def __init__(self, inverter: Inverter, family: SubhaloFamily, gradient: np.ndarray) -> None:
        self._box, self._gradient = inverter.mask[bounding_box(inverter.mask)], gradient
        self._shape, grid = (
            [fft.next_fast_len(2 * n, True) for n in self._box.shape],
            inverter.data.grid,
        )
        lags = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in self._shape), indexing="ij")
        lags = grid.positions(np.stack(lags, -1).reshape(-1, 2)) - grid.positions(np.zeros(2))
        kernels = (halo_deflection(family.halo(mass), family.scales, lags) for mass in MASSES)
        self._spectra = [
            fft.rfft2(each.T.reshape(2, *self._shape).astype(np.float32)) for each in kernels
        ]

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        forces = np.zeros((2, *self._box.shape), np.float32)
        forces[:, self._box] = residual * self._gradient.T
        (east, north), (nx, ny) = fft.rfft2(forces, self._shape), self._box.shape
        images = (fft.irfft2(east * a + north * b, self._shape) for a, b in self._spectra)
        return np.array([image[:nx, :ny][self._box] for image in images], float)


@dataclass(frozen=True)
class _Setting:
    """All that a worker needs besides its inverter."""

    lens: Lens
    strength: float
    gradient: np.ndarray
    family: SubhaloFamily
    smooth: Unabsorbed  # in combinations of unit curvature

    def refitted(self, residual: np.ndarray, roughness: np.ndarray) -> np.ndarray:
        """A residual, once the smooth lens has moved to suit it."""
        smooth = self.smooth
        return residual - (smooth.remainder @ residual + smooth.roughness @ roughness) @ smooth.seen

    def variances(self, objective: Objective, seeds: range) -> tuple[np.ndarray, bool]:
        """Return their sum over the residuals of mocks, whose sources are drawn from the prior, and
        whether every solve converged.
        """
        inverter = objective.likelihood.main
        system = inverter.invert(self.lens, self.strength, 0.0, "preconditioner").system
        plane, converged = system.plane, True
        templates = _Templates(inverter, self.family, self.gradient)
        noises, total = NoiseImages(inverter.data, inverter.mask), np.zeros(1)
        root = math.sqrt(self.strength) * plane.prior.root
        for random in map(np.random.default_rng, seeds):
            noise = inverter.data.grid.cell_arcsec**2 * noises.draw(random)
            source = random.standard_normal(root.shape[0])
            rhs = plane.to_vertices(noise) - root.T @ source
            solved = inverter.solver.solve(system, rhs, Goal(_MOST_STEPS, gain=0.05, single=True))
            error, converged = solved.values, converged and solved.converged
            residual = noise - system.term.apply(plane.to_pixels(error))
            total = total + templates(self.refitted(residual, root @ error + source)) ** 2
        return total, converged


@dataclass(frozen=True)
class LinearScan:
    """Both are [mass, masked pixel], in sigma: what is seen of each template, and what the subhalo
    itself would give on average.
    """

    seen: np.ndarray
    expected: np.ndarray
    converged: bool = True  # whether all the solves behind them did

    @classmethod
    def run(
        cls, objective: Objective, vector: np.ndarray, solution: Solution, family: SubhaloFamily,
        advance: Callable[[float], None],
    ) -> LinearScan:  # fmt: skip
        inverter, system, source = objective.likelihood.main, solution.system, solution.brightness
        plane, whole = system.plane, sky_gradient(system, solution.rough.values)
        # The prior ignores a shift or a scaling of the source plane, so these are free too.
        ignored = [*whole.T, np.einsum("ij,ij->i", whole, plane.rays - plane.mesh.centre)]
        changes = np.vstack([Linear(inverter, objective.space, vector, solution).jacobian, ignored])
        smooth = Unabsorbed.of(inverter, system, changes, FLOOR)
        mix = whitener(smooth.curvature, FLOOR).T
        smooth = Unabsorbed(mix @ smooth.remainder, mix @ smooth.seen, mix @ smooth.roughness)
        setting = _Setting(plane.lens, system.strength, trusted_gradient(solution), family, smooth)

        batches, variance = [range(k, k + _BATCH) for k in range(0, _DRAWS, _BATCH)], np.zeros(1)
        converged = solution.final.converged
        for k, (part, solved) in enumerate(objective.each(setting.variances, batches)):
            variance, converged = variance + part / _DRAWS, converged and solved
            advance((k + 1) / len(batches))
        roughness = math.sqrt(system.strength) * (plane.prior.root @ source)
        residual = setting.refitted(pull(system, source), roughness)
        expected = np.sqrt(np.maximum(variance, 1e-30))
        seen = _Templates(inverter, family, setting.gradient)(residual) / expected
        return cls(seen, expected, converged)

    @property
    def gain(self) -> np.ndarray:
        """In log evidence, for the best template and amount."""
        return np.maximum(self.seen.max(axis=0), 0.0) ** 2 / 2

    def sensitivity(self, threshold: float) -> np.ndarray:
        """The least mass that would on average gain `threshold`; NaN if none of MASSES would."""
        logs = np.log(np.maximum.accumulate(self.expected) / math.sqrt(2 * threshold))
        above, pixels = (logs > 0).argmax(axis=0), np.arange(logs.shape[1])
        high, low = logs[above, pixels], logs[np.maximum(above - 1, 0), pixels]
        slopes = np.where(above > 0, (high - low) / math.log(MASSES[1] / MASSES[0]), 1.0)
        return np.where(high > 0, np.take(MASSES, above) * np.exp(-np.abs(high) / slopes), np.nan)
