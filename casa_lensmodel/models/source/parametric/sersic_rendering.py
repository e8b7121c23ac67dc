"""The lensed image of a Sersic profile, whose cusp and wings no one grid of rays could hold.

The sky is integrated by Gauss-Legendre quadrature over square tiles, which are split where the
brightness is rough and about the images of the cusp. The nodes then stand for the sky as points
with fluxes. They are put on the grid by way of their Fourier transform, so that the image has their
visibilities on every baseline whose fringes are at least four pixels wide.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import ducc0
import numpy as np
from scipy import special

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.rays import cast
from casa_lensmodel.models.source.parametric.components import SERSIC_SOFTENING, Sersic
from casa_lensmodel.models.source.parametric.rendering import lensed_box
from casa_lensmodel.models.source.settings import MOCK_SOURCE

_ROOTS, _ROOT_WEIGHTS = np.polynomial.legendre.leggauss(MOCK_SOURCE.tile_nodes)
# The nodes [node, 2] and the weights [node] of a tile whose side is 1.
_NODES = np.stack(np.meshgrid(_ROOTS, _ROOTS, indexing="ij"), axis=-1).reshape(-1, 2) / 2
_WEIGHTS = np.outer(_ROOT_WEIGHTS, _ROOT_WEIGHTS).ravel() / 4
# The Legendre polynomials [node, term] that have one of the two highest degrees along an axis.
_DEGREES = np.indices((len(_ROOTS), len(_ROOTS))).max(axis=0).ravel()
_POLYNOMIALS = np.polynomial.legendre.legvander(_ROOTS, len(_ROOTS) - 1)
_LAST_TERMS = np.kron(_POLYNOMIALS, _POLYNOMIALS)[:, len(_ROOTS) - 2 <= _DEGREES]
_QUARTERS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) / 4


def sersic_box(
    lens: Lens, sersic: Sersic, cell_arcsec: float
) -> tuple[np.ndarray, float, list[Notice]]:
    """Return the centre (dra, ddec) and the side of the square to draw, in arcsec, and warnings."""
    reach = min(sersic.reach(MOCK_SOURCE.wing_share), MOCK_SOURCE.max_wing_pixels * cell_arcsec)
    reach = max(reach, sersic.reach(MOCK_SOURCE.max_wing_share))
    notices = []
    share = sersic.share_beyond(reach)
    if share > MOCK_SOURCE.notable_wing_share:
        message = (
            f"A Sersic component with n = {sersic.n:g} is drawn only to {reach:.3g} arcsec from "
            f"its centre, which leaves out up to {share:.2%} of its unlensed flux. The shortest "
            "baselines, lensed_flux and magnification lack that light."
        )
        notices.append(Notice("source_wings", message))
    middle, side = lensed_box(lens, sersic.corners(reach))
    margin = (MOCK_SOURCE.taper_pixels + MOCK_SOURCE.tile_pixels) * cell_arcsec
    return middle, side + 2 * margin, notices


def render_sersic(lens: Lens, sersic: Sersic, grid: Grid) -> np.ndarray:
    """Return the lensed profile in Jy/pixel, on a square grid that covers its `sersic_box`.

    The image is band-limited, so that some of its pixels are negative.
    """
    return image_of_nodes(quadrature(lens, sersic, grid), grid)


def image_of_nodes(batches: Iterable[tuple[np.ndarray, np.ndarray]], grid: Grid) -> np.ndarray:
    """Return the band-limited image, in Jy/pixel, of batches of nodes as `quadrature` yields."""
    npixels = grid.shape[0]
    transform = np.zeros(grid.shape, complex)
    for indices, fluxes in batches:
        transform += ducc0.nufft.nu2u(
            points=fluxes.astype(complex),
            coord=indices,
            out=np.empty_like(transform),
            forward=True,
            periodicity=float(npixels),
            epsilon=1e-8,
            fft_order=True,
        )
    beyond_middle = np.abs(np.fft.fftfreq(npixels)) - MOCK_SOURCE.taper_middle
    taper = special.ndtr(-beyond_middle / MOCK_SOURCE.taper_sigma)
    transform *= np.outer(taper, taper)
    return np.fft.ifft2(transform).real.copy()


def quadrature(lens: Lens, sersic: Sersic, grid: Grid) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield batches of nodes, as their fractional pixels [n, (i, j)] and their fluxes [n] in Jy."""
    side = MOCK_SOURCE.tile_pixels
    margin = MOCK_SOURCE.taper_pixels
    axis = np.arange(margin + side / 2, grid.shape[0] - margin, side)
    centres = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    tiles = np.column_stack([centres, np.full(len(centres), side)])  # [tile, (i, j, side)]
    batch_size = MOCK_SOURCE.rays_per_batch // len(_NODES)
    nodes, node_fluxes = [], []
    while len(tiles):
        batch, tiles = tiles[:batch_size], tiles[batch_size:]
        centres, sides = batch[:, None, :2], batch[:, None, 2:]
        indices = centres + sides * _NODES  # [tile, node, 2]
        rays = cast(lens, grid.positions(indices.reshape(-1, 2))).reshape(indices.shape)
        areas = (batch[:, 2] * grid.cell_arcsec) ** 2
        fluxes = sersic.brightness(rays) * areas[:, None] * _WEIGHTS
        is_coarse = _is_coarse(sersic, rays, fluxes, areas)

        quarters = np.repeat(batch[is_coarse, None], 4, axis=1)
        quarters[..., :2] += sides[is_coarse] * _QUARTERS
        quarters[..., 2] /= 2
        tiles = np.concatenate([tiles, quarters.reshape(-1, 3)])
        nodes.append(indices[~is_coarse].reshape(-1, 2))
        node_fluxes.append(fluxes[~is_coarse].ravel())
        # Each batch costs a transform of the whole grid, so it waits for as many nodes as pixels.
        if not len(tiles) or sum(map(len, nodes)) > math.prod(grid.shape):
            yield np.concatenate(nodes), np.concatenate(node_fluxes)
            nodes, node_fluxes = [], []


def _is_coarse(
    sersic: Sersic, rays: np.ndarray, fluxes: np.ndarray, areas: np.ndarray
) -> np.ndarray:
    """Say which tiles to split, from their rays [tile, node, 2], fluxes and areas in arcsec^2."""
    is_rough = np.abs(fluxes @ _LAST_TERMS).max(axis=1) > MOCK_SOURCE.tile_tolerance * sersic.flux
    # The cusp, or the whole of a small source, could lie unseen between the nodes.
    scaled = sersic.scaled(rays)
    middles = scaled.mean(axis=1)
    spreads = np.linalg.norm(scaled - middles[:, None], axis=2).max(axis=1)
    distances = np.hypot(np.linalg.norm(middles, axis=1), SERSIC_SOFTENING)
    is_near_cusp = spreads > MOCK_SOURCE.cusp_spread * distances
    most_flux = areas * sersic.brightness(sersic.centre)
    return is_rough | (is_near_cusp & (most_flux > MOCK_SOURCE.negligible_share * sersic.flux))
