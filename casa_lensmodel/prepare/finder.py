"""Find the lens in the field, from nested images made in one pass."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from numba import njit

from ..errors import InputError
from ..fourier.compress import Chunk, Compressed, Compressor, batched
from ..fourier.grid import Grid
from ..fourier.gridder import Gridder
from ..units import ARCSEC
from .beam import Beam, fit_beam
from .mask import robust_rms

_PIXELS = 512
_ZOOM = 2.5
_DETECTION = 6.0
# A wide image of a sparse array has few baselines; its CLEAN is not trusted below this share
# of its peak.
_FAINTEST = 0.02
SEARCH_RADIUS_ARCSEC = 15.0


def find_emission(
    chunks: Iterable[Chunk], cell_arcsec: float, radius_arcsec: float, gridder: Gridder
) -> tuple[np.ndarray, Beam]:
    """Offsets [n, 2] of the emission from the centre of `chunks`, brightest first, and the beam.

    The widest image that shows emission says where it is. A sharper one takes over if it too
    holds all of that.
    """
    images = _nested_images(chunks, cell_arcsec, radius_arcsec, gridder)
    found = np.zeros((0, 2))
    for image in reversed(images):
        if len(found) and np.abs(found).max() > 0.45 * _PIXELS * image.grid.cell_arcsec:
            break
        if len(seen := _detections(image, radius_arcsec)):
            found = seen
    if not len(found):
        raise InputError(
            f"nothing is detected at {_DETECTION:g} sigma within {radius_arcsec:.3g} arcsec of the "
            "centre. Check the field and the calibration; if the lens is further out give "
            "phasecenter, and if it is faint give phasecenter, imsize and a region or a mask."
        )
    return found, fit_beam(images[0])


def _nested_images(
    chunks: Iterable[Chunk], cell_arcsec: float, radius_arcsec: float, gridder: Gridder
) -> list[Compressed]:
    """Sharpest first. The wider ones are tapered to suit their cells."""
    zooms = math.log(2 * radius_arcsec / (_PIXELS * cell_arcsec), _ZOOM)
    cells = cell_arcsec * _ZOOM ** np.arange(max(math.ceil(zooms), 0) + 1)
    shape, middle = (_PIXELS, _PIXELS), (_PIXELS // 2, _PIXELS // 2)
    compressors = [Compressor(Grid(shape, float(cell), middle), gridder) for cell in cells]
    for chunk in batched(chunks):
        compressors[0].add(chunk)
        lengths = np.hypot(*chunk.uv.T) * ARCSEC
        for cell, compressor in zip(cells[1:], compressors[1:], strict=True):
            short = np.flatnonzero(lengths < 0.5 / cell)
            taper = np.exp(-10 * (lengths[short] * cell) ** 2)
            weighted, weights = taper * chunk.weighted[short], taper * chunk.weights[short]
            compressor.add(Chunk(chunk.uv[short], weighted, weights, chunk.sums))
    return [image for each in compressors if (image := each.result()).total_weight > 0]


def _detections(image: Compressed, radius_arcsec: float) -> np.ndarray:
    residual, model = image.dirty / image.total_weight, np.zeros(image.grid.shape)
    beam, peak = image.beam / image.total_weight, residual.max()
    for _ in range(40):
        floor = max(4 * robust_rms(residual[::2, ::2]), _FAINTEST / 2 * peak)
        if residual.max() <= floor:
            break
        _hogbom(residual, model, beam, floor, 100)
    restored = fit_beam(image).restore(model, image.grid.cell_arcsec) + residual
    level = max(_DETECTION * robust_rms(residual), _FAINTEST * restored.max())
    pixels = np.argwhere(restored > level)
    offsets = image.grid.positions(pixels[np.argsort(-restored[tuple(pixels.T)])])
    return offsets[np.abs(offsets).max(axis=1, initial=0.0) <= radius_arcsec]


@njit(cache=True, nogil=True)
def _hogbom(
    residual: np.ndarray, model: np.ndarray, beam: np.ndarray, floor: float, iterations: int
) -> None:
    nx, ny = residual.shape
    for _ in range(iterations):
        x, y = divmod(int(np.abs(residual).argmax()), ny)
        if abs(residual[x, y]) <= floor:
            return
        flux = 0.25 * residual[x, y]
        model[x, y] += flux
        for i in range(nx):
            row, lags = residual[i], beam[nx - x + i, ny - y :]
            for j in range(ny):
                row[j] -= flux * lags[j]
