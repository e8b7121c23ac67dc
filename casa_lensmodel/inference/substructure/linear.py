"""What a subhalo at each masked pixel would gain to first order, with the mesh as the source.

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

from casa_lensmodel.imaging.noise.simulated_images import NoiseImages
from casa_lensmodel.inference.optimise.gauss_newton import MIN_LENS_CURVATURE, LinearisedSky
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.substructure.family import SubhaloFamily
from casa_lensmodel.inference.substructure.maps import ScanMaps, highest_gain
from casa_lensmodel.inference.substructure.settings import MAP
from casa_lensmodel.inference.substructure.templates import BinnedRays, Templates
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


def trusted_gradient(solution: Solution) -> np.ndarray:
    """Return the source's gradient at each ray, faded out where the source is noise.

    It is [masked pixel, (east, north)], in Jy/arcsec^2 for each arcsec that the ray moves.
    """
    source = solution.approximate.values
    relative_level = max(MAP.detection_snr * noise_level(source), MAP.faintest_detection)
    level = relative_level * np.abs(source).max()
    ratio = (np.maximum(solution.system.plane.to_pixels(source), 0.0) / level) ** 4
    return sky_gradient(solution.system, source) * (ratio / (1 + ratio))[:, None]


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
        self._spectra: tuple[Templates, BinnedRays, NoiseImages] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_spectra": None}

    def _templates_and_noise(self, inverter: Inverter) -> tuple[Templates, BinnedRays, NoiseImages]:
        if self._spectra is None:
            templates = Templates(inverter, self._family, inverter.pixels)
            noise_images = NoiseImages(inverter.data, inverter.mask)
            self._spectra = templates, templates.binned(inverter.pixels), noise_images
        return self._spectra

    def products(
        self, inverter: Inverter, residual: np.ndarray, roughness: np.ndarray
    ) -> np.ndarray:
        """Return t.r as [mass, masked pixel], once the smooth lens has readjusted to the residual.

        `roughness` is the residual of the source's prior: sqrt(strength) R times the source.
        """
        templates, rays, _ = self._templates_and_noise(inverter)
        smooth = self._smooth
        amounts = smooth.remainder @ residual + smooth.roughness @ roughness
        pulls = (residual - amounts @ smooth.seen)[:, None] * self._gradient
        return templates.products(rays, pulls)

    def simulate(self, objective: Objective, seeds: range) -> tuple[list[np.ndarray], bool]:
        """Return t.r in one mock for each seed, and whether all solves converged.

        Each mock has new noise, and a source that is drawn from the prior.
        """
        inverter = objective.likelihood.main
        system = inverter.invert(self._lens, self._strength, 0.0, "preconditioner").system
        plane = system.plane
        *_, noise_images = self._templates_and_noise(inverter)
        root = math.sqrt(self._strength) * plane.prior.root
        simulated = []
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
            products = self.products(inverter, residual, root @ error.values + roughness)
            simulated.append(products.astype(np.float32))
        return simulated, converged


@dataclass(frozen=True)
class LinearScan(ScanMaps):
    """The maps for a mesh, with the highest gain in each of the simulated scans."""

    null_gains: list[float]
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
        simulated = []
        converged = solution.final.converged
        for done, (batch, solved) in enumerate(objective.each(matched.simulate, batches), 1):
            simulated += batch
            converged = converged and solved
            advance(done / len(batches))
        squares = sum((draw.astype(float) ** 2 for draw in simulated), np.full(1, 1e-30))
        # Like the data, each simulation is judged by the scatter of the others.
        null_gains = [
            highest_gain(draw / np.sqrt(np.maximum(squares - draw**2, 1e-30) / (MAP.draws - 1)))
            for draw in simulated
        ]
        expected = np.sqrt(squares / MAP.draws)
        return cls(products / expected, expected, null_gains, converged)
