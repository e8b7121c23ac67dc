"""A robust fit of a quadratic to the misfits of a stencil, and to their gradients.

Positions z count sigma of the last round from the stencil's centre, so that round's model is |z|^2.
The unknowns are the departure from it:

    misfit = constant + gradient . z + |z|^2 + sum over a <= b of d_ab z_a z_b.

A point's misfit gives one equation for them, and its gradient gives one for each key.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from casa_lensmodel.inference.settings import STENCIL

_SIGMA_PER_MAD = 1.4826  # of a Gaussian, where MAD is the median absolute deviation


@dataclass(frozen=True)
class FittedQuadratic:
    """The model constant + gradient . z + z . curvature @ z, and how well it holds."""

    gradient: np.ndarray
    curvature: np.ndarray
    roughness: float  # the rms of the misfits about it
    has_rough_gradients: bool  # whether the gradients scatter by more than they are worth


class _Equations:
    """Equations of one kind, whose weights follow their scatter about the fit."""

    def __init__(self, design: np.ndarray, targets: np.ndarray, squared_radii: np.ndarray) -> None:
        self.design = design  # [equation, unknown]
        self.targets = targets
        # A quadratic holds less well far from the centre.
        remoteness = (squared_radii / STENCIL.radius**2) ** 2
        self._radial_weights = 1 / (STENCIL.central_scatter + STENCIL.outer_scatter * remoteness)
        self.weights = self._radial_weights
        self.scatter = STENCIL.min_scatter  # in units of the expected scatter

    def reweigh(self, coefficients: np.ndarray) -> None:
        """Measure the scatter about a fit, and give less weight to the outliers."""
        residuals = (self.targets - self.design @ coefficients) * self._radial_weights
        scatter = _SIGMA_PER_MAD * float(np.median(np.abs(residuals - np.median(residuals))))
        self.scatter = max(scatter, STENCIL.min_scatter)
        outlier_factors = np.sqrt(1 + (residuals / (STENCIL.outlier_scatters * self.scatter)) ** 2)
        self.weights = self._radial_weights / outlier_factors / max(self.scatter, 1.0)


def _of_misfits(z: np.ndarray, misfits: np.ndarray) -> _Equations:
    rows, columns = np.triu_indices(z.shape[1])
    design = np.column_stack([np.ones(len(z)), z, z[:, rows] * z[:, columns]])
    squared_radii = (z**2).sum(axis=1)
    return _Equations(design, misfits - misfits.min() - squared_radii, squared_radii)


def _of_gradients(z: np.ndarray, gradients: np.ndarray) -> _Equations:
    npoints, nkeys = z.shape
    rows, columns = np.triu_indices(nkeys)
    # Each equation is the derivative at one point along one axis.
    points = np.repeat(z, nkeys, axis=0)
    axes = np.tile(np.eye(nkeys), (npoints, 1))
    of_products = axes[:, rows] * points[:, columns] + points[:, rows] * axes[:, columns]
    design = np.column_stack([np.zeros(len(axes)), axes, of_products])
    length = STENCIL.gradient_length
    targets = (gradients - 2 * z).ravel()
    return _Equations(length * design, length * targets, (points**2).sum(axis=1))


def fit_quadratic(z: np.ndarray, misfits: np.ndarray, gradients: np.ndarray) -> FittedQuadratic:
    """Fit the `misfits` [point] and their `gradients` [point, axis] at `z` [point, axis].

    The gradient of a point that has none is NaN.
    """
    nkeys = z.shape[1]
    rows, columns = np.triu_indices(nkeys)
    kinds = [_of_misfits(z, misfits)]
    has_gradient = np.isfinite(gradients).all(axis=1)
    if has_gradient.any():
        kinds.append(_of_gradients(z[has_gradient], gradients[has_gradient]))
    # The ridge terms keep the last round's model where the points say little.
    linear_ridge = np.full(nkeys + 1, STENCIL.gradient_ridge)
    curvature_ridge = np.full(len(rows), STENCIL.curvature_ridge)
    ridge = np.diag(np.concatenate([linear_ridge, curvature_ridge]))

    for _ in range(STENCIL.nreweightings):
        matrix = np.vstack([*(kind.design * kind.weights[:, None] for kind in kinds), ridge])
        targets = [*(kind.targets * kind.weights for kind in kinds), np.zeros(len(ridge))]
        coefficients = np.linalg.lstsq(matrix, np.concatenate(targets), rcond=None)[0]
        for kind in kinds:
            kind.reweigh(coefficients)

    upper_triangle = np.zeros((nkeys, nkeys))
    upper_triangle[rows, columns] = coefficients[nkeys + 1 :]
    return FittedQuadratic(
        gradient=coefficients[1 : nkeys + 1],
        curvature=np.eye(nkeys) + (upper_triangle + upper_triangle.T) / 2,
        roughness=STENCIL.roughness_per_scatter * kinds[0].scatter,
        has_rough_gradients=any(kind.scatter > STENCIL.max_gradient_scatter for kind in kinds[1:]),
    )
