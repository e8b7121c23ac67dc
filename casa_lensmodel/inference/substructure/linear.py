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
from typing import Any

import numpy as np
from scipy import fft

from casa_lensmodel.imaging.grid import bounding_box
from casa_lensmodel.imaging.noise.simulated_images import NoiseImages
from casa_lensmodel.inference.optimise.gauss_newton import MIN_LENS_CURVATURE, LinearisedSky
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.substructure.family import MASSES, SubhaloFamily
from casa_lensmodel.inference.substructure.settings import MAP
from casa_lensmodel.likelihood.adaptive import noise_level
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.response import (
    MarginalisedChanges,
    dirty_residual,
    sky_gradient,
    whitener,
)
from casa_lensmodel.likelihood.solvers import StoppingRule
from casa_lensmodel.models.mass.rays import halo_deflection


def trusted_gradient(solution: Solution) -> np.ndarray:
    """Return the source's gradient at each ray, faded out where the source is noise.

    It is [masked pixel, (east, north)], in Jy/arcsec^2 for each arcsec that the ray moves.
    """
    source = solution.approximate.values
    relative_level = max(MAP.detection_snr * noise_level(source), MAP.faintest_detection)
    level = relative_level * np.abs(source).max()
    ratio = (np.maximum(solution.system.plane.to_pixels(source), 0.0) / level) ** 4
    return sky_gradient(solution.system, source) * (ratio / (1 + ratio))[:, None]


class _Templates:
    """The templates t of a subhalo of each of `MASSES`, at each masked pixel.

    A template is the subhalo's deflection times the source's `gradient`, [masked pixel, 2].
    """

    def __init__(self, inverter: Inverter, family: SubhaloFamily, gradient: np.ndarray) -> None:
        self._mask = inverter.mask[bounding_box(inverter.mask)]
        self._gradient = gradient
        # The transforms are padded to twice the size, so that the convolution does not wrap.
        self._shape = [fft.next_fast_len(2 * n, True) for n in self._mask.shape]
        lags = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in self._shape), indexing="ij")
        offsets = np.stack(lags, -1).reshape(-1, 2) @ inverter.data.grid.pixel_axes
        self._spectra = []
        for mass in MASSES:
            deflection = halo_deflection(family.halo(mass), family.scales, offsets)
            kernels = deflection.T.reshape(2, *self._shape).astype(np.float32)
            self._spectra.append(fft.rfft2(kernels))

    def products(self, residual: np.ndarray) -> np.ndarray:
        """Return t.r as [mass, masked pixel], for a dirty residual r on the masked pixels."""
        nx, ny = self._mask.shape
        weighted = np.zeros((2, nx, ny), np.float32)
        weighted[:, self._mask] = residual * self._gradient.T
        east, north = fft.rfft2(weighted, self._shape)
        products = []
        for kernel_east, kernel_north in self._spectra:
            image = fft.irfft2(east * kernel_east + north * kernel_north, self._shape)
            products.append(image[:nx, :ny][self._mask])
        return np.array(products, float)


def _smooth_changes(
    objective: Objective, vector: np.ndarray, solution: Solution
) -> MarginalisedChanges:
    """Return the changes of the sky that the smooth lens can make, and the source cannot.

    They are in combinations of unit curvature.
    """
    inverter = objective.likelihood.main
    plane = solution.system.plane
    gradient = sky_gradient(solution.system, solution.approximate.values)
    # The prior ignores a shift or a scaling of the source plane, so these are free too.
    scaling = np.einsum("ij,ij->i", gradient, plane.rays - plane.mesh.centre)
    jacobian = LinearisedSky(inverter, objective.space, vector, solution).jacobian
    changes = np.vstack([jacobian, [*gradient.T, scaling]])
    smooth = MarginalisedChanges.of(inverter, solution.system, changes, MIN_LENS_CURVATURE)
    mix = whitener(smooth.curvature, MIN_LENS_CURVATURE).T
    return MarginalisedChanges(mix @ smooth.remainder, mix @ smooth.seen, mix @ smooth.roughness)


class _MatchedFilter:
    """The products t.r of the templates with real or simulated residuals, about one solution.

    It holds all that a worker needs besides its inverter. The spectra of the templates and of the
    noise are made once, and shared by all the batches in this process. They are large, so a worker
    in another process is not sent them, but makes its own.
    """

    def __init__(
        self, solution: Solution, family: SubhaloFamily, smooth: MarginalisedChanges
    ) -> None:
        self._lens = solution.system.plane.lens
        self._strength = solution.system.strength
        self._gradient = trusted_gradient(solution)
        self._family = family
        self._smooth = smooth
        self._spectra: tuple[_Templates, NoiseImages] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_spectra": None}

    def _templates_and_noise(self, inverter: Inverter) -> tuple[_Templates, NoiseImages]:
        if self._spectra is None:
            templates = _Templates(inverter, self._family, self._gradient)
            self._spectra = templates, NoiseImages(inverter.data, inverter.mask)
        return self._spectra

    def products(
        self, inverter: Inverter, residual: np.ndarray, roughness: np.ndarray
    ) -> np.ndarray:
        """Return t.r as [mass, masked pixel], once the smooth lens has readjusted to the residual.

        `roughness` is the residual of the source's prior: sqrt(strength) R times the source.
        """
        templates, _ = self._templates_and_noise(inverter)
        smooth = self._smooth
        amounts = smooth.remainder @ residual + smooth.roughness @ roughness
        return templates.products(residual - amounts @ smooth.seen)

    def simulate(self, objective: Objective, seeds: range) -> tuple[np.ndarray, bool]:
        """Return the sum of (t.r)^2 over one mock for each seed, and whether all solves converged.

        Each mock has new noise, and a source that is drawn from the prior.
        """
        inverter = objective.likelihood.main
        system = inverter.invert(self._lens, self._strength, 0.0, "preconditioner").system
        plane = system.plane
        _, noise_images = self._templates_and_noise(inverter)
        root = math.sqrt(self._strength) * plane.prior.root
        total = np.zeros(1)
        converged = True
        for seed in seeds:
            random = np.random.default_rng(seed)
            noise = inverter.data.grid.cell_arcsec**2 * noise_images.draw(random)
            roughness = random.standard_normal(root.shape[0])
            # Solve for the fitted source less the true one.
            rhs = plane.to_vertices(noise) - root.T @ roughness
            goal = StoppingRule(MAP.most_steps, gain=MAP.solver_gain, single=True)
            error = inverter.solver.solve(system, rhs, goal)
            converged = converged and error.converged
            residual = noise - system.term.apply(plane.to_pixels(error.values))
            total = total + self.products(inverter, residual, root @ error.values + roughness) ** 2
        return total, converged


@dataclass(frozen=True)
class LinearScan:
    """The signal-to-noise ratios of the templates, as [mass, masked pixel]."""

    measured: np.ndarray  # in the data: t.r / sqrt(t.Wt)
    expected: np.ndarray  # on average, if the subhalo were there: sqrt(t.Wt)
    converged: bool = True  # whether all the solves behind them did

    @classmethod
    def run(
        cls,
        objective: Objective,
        vector: np.ndarray,
        solution: Solution,
        family: SubhaloFamily,
        advance: Callable[[float], None],
    ) -> LinearScan:
        """Scan about the lens `vector` and its `solution`; `advance` is told the share done."""
        system = solution.system
        source = solution.brightness
        matched = _MatchedFilter(solution, family, _smooth_changes(objective, vector, solution))
        roughness = math.sqrt(system.strength) * (system.plane.prior.root @ source)
        products = matched.products(
            objective.likelihood.main, dirty_residual(system, source), roughness
        )

        size = MAP.draws_per_batch
        batches = [range(first, first + size) for first in range(0, MAP.draws, size)]
        variance = np.zeros(1)
        converged = solution.final.converged
        for done, (squares, solved) in enumerate(objective.each(matched.simulate, batches), 1):
            variance = variance + squares / MAP.draws
            converged = converged and solved
            advance(done / len(batches))
        expected = np.sqrt(np.maximum(variance, 1e-30))
        return cls(products / expected, expected, converged)

    @property
    def gain(self) -> np.ndarray:
        """The gain in log evidence at each masked pixel, for the best template and amount."""
        return np.maximum(self.measured.max(axis=0), 0.0) ** 2 / 2

    def sensitivity(self, threshold: float) -> np.ndarray:
        """Return the least mass at each masked pixel that would on average gain `threshold`.

        It is in solar masses, and is NaN where none of `MASSES` would. The signal is taken to be a
        power of the mass between two of `MASSES`, and proportional to it below the lightest.
        """
        log_excess = np.log(np.maximum.accumulate(self.expected) / math.sqrt(2 * threshold))
        lightest = (log_excess > 0).argmax(axis=0)  # the first mass that passes the threshold
        pixels = np.arange(log_excess.shape[1])
        above = log_excess[lightest, pixels]
        below = log_excess[np.maximum(lightest - 1, 0), pixels]
        slopes = np.where(lightest > 0, (above - below) / math.log(MASSES[1] / MASSES[0]), 1.0)
        masses = np.take(MASSES, lightest) * np.exp(-np.abs(above) / slopes)
        return np.where(above > 0, masses, np.nan)
