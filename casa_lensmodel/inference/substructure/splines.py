"""A potential over the mask, as bicubic B-splines, so that its convergence is continuous."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from casa_lensmodel.imaging.grid import Grid

_CUBICS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
_MOST_NODES = 3000
_BORDER = 3  # nodes


def _nodes(mask: np.ndarray, spacing: float) -> np.ndarray:
    """Which nodes of a lattice reach a masked pixel."""
    cells = (np.argwhere(mask) / spacing).astype(int)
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
        cells, self._fractions = np.divmod(np.argwhere(mask).T / spacing, 1)
        i, j = cells.astype(int)[:, :, None, None] + np.indices((4, 4))[:, None]
        self._columns = self._numbers[i, j].ravel()
        self.potential = self._derivative(0, 0)
        self.convergence = (self._derivative(2, 0) + self._derivative(0, 2)) / 2
        along, axes = (self._derivative(1, 0), self._derivative(0, 1)), grid.positions(np.eye(2))
        axes = (axes - grid.positions(np.zeros(2))) / grid.cell_arcsec
        self.deflections = [a * along[0] + b * along[1] for a, b in axes.T]  # east and north
        self.prior = _prior(used, self.spacing_arcsec / theta_e) / self.spacing_arcsec**4

    def _derivative(self, *orders: int) -> sparse.csr_matrix:
        x, y = (
            np.polynomial.polynomial.polyval(t, np.polynomial.polynomial.polyder(_CUBICS.T, order))
            for t, order in zip(self._fractions, orders, strict=True)
        )
        values = np.einsum("ip,jp->pij", x, y).ravel() / self.spacing_arcsec ** sum(orders)
        starts = np.arange(0, len(values) + 1, 16)
        return sparse.csr_matrix((values, self._columns, starts), (len(starts) - 1, self.size))


def _prior(used: np.ndarray, reach: float) -> sparse.csr_matrix:
    """The convergence is white down to a node's spacing, and smooth below. The lower orders, which
    set in at 1 / `reach` nodes, only make the prior proper.

    It is built with a border of further nodes, which are then integrated out. Without those, the
    nodes at the edge would be all but free.
    """
    used = np.pad(used, _BORDER)
    wider = ndimage.binary_dilation(used, np.ones((3, 3), bool), _BORDER)
    numbers = np.where(wider, np.cumsum(wider).reshape(wider.shape) - 1, -1)
    whole = sparse.csr_matrix((wider.sum(),) * 2)
    for order, weight in enumerate((reach**4, reach**2, 1.0, 1.0)):
        for k in range(order + 1):
            stencil = np.outer(*(np.diff(np.eye(n + 1), n) for n in (k, order - k)))
            windows = np.lib.stride_tricks.sliding_window_view(numbers, stencil.shape)
            columns = windows[(windows >= 0).all(axis=(2, 3))].ravel()
            starts = np.arange(0, len(columns) + 1, stencil.size)
            values, shape = (
                np.tile(stencil.ravel(), len(starts) - 1),
                (len(starts) - 1, wider.sum()),
            )
            differences = sparse.csr_matrix((values, columns, starts), shape)
            whole += weight * math.comb(order, k) * differences.T @ differences
    inner, outer = np.flatnonzero(used[wider]), np.flatnonzero(~used[wider])
    cross = whole[outer][:, inner]
    taken = cross.T @ splu(whole[outer][:, outer].tocsc()).solve(cross.toarray())
    return whole[inner][:, inner] - sparse.csr_matrix(np.where(np.abs(taken) > 1e-14, taken, 0.0))
