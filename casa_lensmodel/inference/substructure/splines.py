"""A potential over the mask, as bicubic B-splines, so that its convergence is continuous.

The nodes lie on a square lattice along the axes of the image. The value at a pixel depends on the
4 x 4 nodes around it, and only the nodes that reach a masked pixel are used.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial
from scipy import linalg, ndimage, sparse
from scipy.sparse.linalg import splu

from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.inference.substructure.settings import SPLINES

# The four cubic B-splines within one cell of the lattice, as [node, power of the fraction].
_CUBICS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
_NODES_PER_PIXEL = 16
_ROUNDING = 1e-14  # smaller entries are dropped from the prior, to keep it sparse


class Splines:
    """The matrices that take the nodes' values, in arcsec^2, to the masked pixels.

    `potential` (arcsec^2), `convergence`, and the two `deflections` (east and north, in arcsec) are
    sparse, of shape [masked pixel, node]. `prior` is the precision of the nodes' values at a
    strength of 1, as [node, node], and `size` is the number of nodes.

    The nodes are `finest_arcsec` apart, unless that would be too many. `theta_e` is the Einstein
    radius in arcsec, which is the longest scale of the prior.
    """

    def __init__(self, mask: np.ndarray, grid: Grid, finest_arcsec: float, theta_e: float) -> None:
        spacing = max(finest_arcsec / grid.cell_arcsec, SPLINES.least_spacing_pixels)
        used = _used_nodes(mask, spacing)
        while used.sum() > SPLINES.most_nodes:
            spacing *= SPLINES.widening
            used = _used_nodes(mask, spacing)
        self.size = int(used.sum())
        self.spacing_arcsec = spacing * grid.cell_arcsec

        # Find the cell of the lattice that holds each pixel, and the nodes that reach it.
        cells, self._fractions = np.divmod(np.argwhere(mask).T / spacing, 1)
        i, j = cells.astype(int)[:, :, None, None] + np.indices((4, 4))[:, None]
        self._columns = _numbered(used)[i, j].ravel()

        self.potential = self._derivative(0, 0)
        self.convergence = (self._derivative(2, 0) + self._derivative(0, 2)) / 2
        along_i = self._derivative(1, 0)
        along_j = self._derivative(0, 1)
        # This equals `grid.unit_axes` but for rounding, which the rounds of a correction amplify.
        axes = (grid.positions(np.eye(2)) - grid.positions(np.zeros(2))) / grid.cell_arcsec
        self.deflections = [of_i * along_i + of_j * along_j for of_i, of_j in axes.T]
        self.prior = _prior(used, self.spacing_arcsec / theta_e) / self.spacing_arcsec**4

    @cached_property
    def prior_logdet(self) -> float:
        """The log determinant of `prior`."""
        return cholesky_logdet(linalg.cholesky(self.prior.toarray()))

    def _derivative(self, order_i: int, order_j: int) -> sparse.csr_matrix:
        """Return the matrix of a derivative of the potential, by arcsec along the image's axes."""
        weights_i = polynomial.polyval(self._fractions[0], polynomial.polyder(_CUBICS.T, order_i))
        weights_j = polynomial.polyval(self._fractions[1], polynomial.polyder(_CUBICS.T, order_j))
        weights = np.einsum("ip,jp->pij", weights_i, weights_j).ravel()
        weights = weights / self.spacing_arcsec ** (order_i + order_j)
        starts = np.arange(0, len(weights) + 1, _NODES_PER_PIXEL)
        return sparse.csr_matrix((weights, self._columns, starts), (len(starts) - 1, self.size))


def cholesky_logdet(factor: np.ndarray) -> float:
    """Return the log determinant of the matrix that has this dense Cholesky factor."""
    return 2 * float(np.log(np.diag(factor)).sum())


def _used_nodes(mask: np.ndarray, spacing: float) -> np.ndarray:
    """Return which nodes of a lattice reach a masked pixel; `spacing` is in pixels."""
    cells = (np.argwhere(mask) / spacing).astype(int)
    used = np.zeros(cells.max(axis=0) + 4, bool)
    used[tuple(cells.T + 1)] = True
    return ndimage.binary_dilation(used, np.pad(np.ones((4, 4), bool), (1, 0)))


def _numbered(nodes: np.ndarray) -> np.ndarray:
    """Return a lattice that counts the true `nodes` from 0, and is -1 elsewhere."""
    return np.where(nodes, np.cumsum(nodes).reshape(nodes.shape) - 1, -1)


def _differences(numbers: np.ndarray, order_i: int, order_j: int) -> sparse.csr_matrix:
    """Return the finite differences of these orders, with a row wherever all their nodes exist.

    `numbers` is a lattice from `_numbered`.
    """
    stencil = np.outer(np.diff(np.eye(order_i + 1), order_i), np.diff(np.eye(order_j + 1), order_j))
    windows = np.lib.stride_tricks.sliding_window_view(numbers, stencil.shape)
    columns = windows[(windows >= 0).all(axis=(2, 3))].ravel()
    starts = np.arange(0, len(columns) + 1, stencil.size)
    nrows = len(starts) - 1
    values = np.tile(stencil.ravel(), nrows)
    return sparse.csr_matrix((values, columns, starts), (nrows, numbers.max() + 1))


def _prior(used: np.ndarray, relative_spacing: float) -> sparse.csr_matrix:
    """Return the precision of the values of the `used` nodes, for a spacing of 1.

    It penalises differences of the orders 0 to 3. The convergence is then white down to a node's
    spacing, and smooth below. The two lower orders, which set in at 1 / `relative_spacing` nodes,
    only make the prior proper.

    It is built with a border of further nodes, which are then integrated out. Without those, the
    nodes at the edge would be all but free.
    """
    used = np.pad(used, SPLINES.border_nodes)
    bordered = ndimage.binary_dilation(used, np.ones((3, 3), bool), SPLINES.border_nodes)
    numbers = _numbered(bordered)
    precision = sparse.csr_matrix((bordered.sum(), bordered.sum()))
    for order, weight in enumerate((relative_spacing**4, relative_spacing**2, 1.0, 1.0)):
        for order_i in range(order + 1):
            differences = _differences(numbers, order_i, order - order_i)
            precision += weight * math.comb(order, order_i) * differences.T @ differences

    # Integrating out the border leaves the Schur complement of its block.
    inner = np.flatnonzero(used[bordered])
    border = np.flatnonzero(~used[bordered])
    cross = precision[border][:, inner]
    reduction = cross.T @ splu(precision[border][:, border].tocsc()).solve(cross.toarray())
    reduction = np.where(np.abs(reduction) > _ROUNDING, reduction, 0.0)
    return precision[inner][:, inner] - sparse.csr_matrix(reduction)
