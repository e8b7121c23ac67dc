"""A potential over the mask, as bicubic B-splines, so that its convergence is continuous."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage, sparse

from ..fourier.grid import Grid

_CUBICS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
_MOST_NODES = 3000


def _nodes(mask: np.ndarray, spacing: float) -> np.ndarray:
    """Which nodes of a lattice reach a masked pixel."""
    cells = (np.argwhere(mask) // spacing).astype(int)
    used = np.zeros(cells.max(axis=0) + 4, bool)
    used[tuple(cells.T + 1)] = True
    return ndimage.binary_dilation(used, np.pad(np.ones((4, 4), bool), (1, 0)))


class Splines:
    """Its matrices take the nodes' values, in arcsec^2, to the masked pixels."""

    def __init__(self, mask: np.ndarray, grid: Grid, finest_arcsec: float, theta_e: float) -> None:
        spacing = max(finest_arcsec / grid.cell_arcsec, 2.0)
        while (used := _nodes(mask, spacing)).sum() > _MOST_NODES:
            spacing *= 1.05
        self.size, self.spacing_arcsec = int(used.sum()), spacing * grid.cell_arcsec
        self._numbers = np.where(used, np.cumsum(used).reshape(used.shape) - 1, -1)
        cells, self._fractions = np.divmod(np.argwhere(mask).T, spacing)
        i, j = cells.astype(int)[:, :, None, None] + np.indices((4, 4))[:, None]
        self._columns = self._numbers[i, j].ravel()
        self.potential = self._derivative(0, 0)
        self.convergence = (self._derivative(2, 0) + self._derivative(0, 2)) / 2
        along, axes = (self._derivative(1, 0), self._derivative(0, 1)), grid.positions(np.eye(2))
        axes = (axes - grid.positions(np.zeros(2))) / grid.cell_arcsec
        self.deflections = [a * along[0] + b * along[1] for a, b in axes.T]  # east and north
        # The convergence is white down to a node's spacing, and smooth below. The lower orders only
        # make the prior proper.
        reach = self.spacing_arcsec / theta_e
        weights = (reach**4, reach**2, 1.0, 1.0)
        terms = (
            weight * math.comb(order, k) * (each := self._differences(k, order - k)).T @ each
            for order, weight in enumerate(weights)
            for k in range(order + 1)
        )
        self.prior = sum(terms, sparse.csr_matrix((self.size,) * 2)) / self.spacing_arcsec**4

    def _derivative(self, *orders: int) -> sparse.csr_matrix:
        x, y = (
            np.polynomial.polynomial.polyval(t, np.polynomial.polynomial.polyder(_CUBICS.T, order))
            for t, order in zip(self._fractions, orders, strict=True)
        )
        values = np.einsum("ip,jp->pij", x, y).ravel() / self.spacing_arcsec ** sum(orders)
        starts = np.arange(0, len(values) + 1, 16)
        return sparse.csr_matrix((values, self._columns, starts), (len(starts) - 1, self.size))

    def _differences(self, *orders: int) -> sparse.csr_matrix:
        """Wherever the whole stencil is on nodes."""
        stencil = np.outer(*(np.diff(np.eye(order + 1), order) for order in orders))
        windows = np.lib.stride_tricks.sliding_window_view(self._numbers, stencil.shape)
        columns = windows[(windows >= 0).all(axis=(2, 3))].ravel()
        starts = np.arange(0, len(columns) + 1, stencil.size)
        values = np.tile(stencil.ravel(), len(starts) - 1)
        return sparse.csr_matrix((values, columns, starts), (len(starts) - 1, self.size))
