"""Find the lens in the field, from nested images made in one pass."""

from __future__ import annotations

import math

import numpy as np

from ..errors import InputError
from ..fourier.compress import Compressed
from ..fourier.grid import Grid
from ..parallel.threads import in_threads
from .beam import Beam, fit_beam
from .clean import clean

_PIXELS = 512
_ZOOM = 2.5
_DETECTION = 6.0
# A wide image of a sparse array has few baselines; its CLEAN is not trusted below this share
# of its peak.
_FAINTEST = 0.02
_TRUSTED = 0.3
SEARCH_RADIUS_ARCSEC = 15.0


def nested_grids(cell_arcsec: float, radius_arcsec: float) -> list[Grid]:
    """Sharpest first."""
    zooms = math.log(2 * radius_arcsec / (_PIXELS * cell_arcsec), _ZOOM)
    cells = cell_arcsec * _ZOOM ** np.arange(max(math.ceil(zooms), 0) + 1)
    return [Grid((_PIXELS,) * 2, float(cell), (_PIXELS // 2,) * 2) for cell in cells]


def find_emission(
    images: list[Compressed], radius_arcsec: float, nthreads: int
) -> tuple[np.ndarray, Beam]:
    """Offsets [n, 2] of the emission from the centre, brightest first, and the beam. The `images`
    are on the `nested_grids`, and the wider ones are tapered to suit their cells.

    The image whose CLEAN model explains the most says where the emission is. Wider ones that are
    nearly as good add what lies beyond its edge, such as a faint counter-image.
    """
    images = [image for image in images if image.total_weight > 0]
    looks = list(in_threads(lambda image: _detections(image, radius_arcsec), images, nthreads))
    best = max(range(len(looks)), key=lambda k: looks[k][1])
    found, most = looks[best]
    for inner, (seen, explained) in zip(images[best:], looks[best + 1 :], strict=False):
        if explained > _TRUSTED * most:
            beyond = np.abs(seen).max(axis=1) > 0.48 * _PIXELS * inner.grid.cell_arcsec
            found = np.concatenate([found, seen[beyond]])
    if not len(found):
        raise InputError(
            f"nothing is detected at {_DETECTION:g} sigma within {radius_arcsec:.3g} arcsec of the "
            "centre. Check the field and the calibration; if the lens is further out give "
            "phasecenter, and if it is faint give phasecenter, imsize and a region or a mask."
        )
    return found, fit_beam(images[0])


def _detections(image: Compressed, radius_arcsec: float) -> tuple[np.ndarray, float]:
    """The offsets of the bright pixels, and the chi2 that CLEAN explains (0 if there is none)."""
    cleaned = clean(image)
    restored = cleaned.restored
    level = max(_DETECTION * cleaned.rms, _FAINTEST * restored.max(), -1.5 * restored.min())
    pixels = np.argwhere(restored > level)
    offsets = image.grid.positions(pixels[np.argsort(-restored[tuple(pixels.T)])])
    offsets = offsets[np.abs(offsets).max(axis=1, initial=0.0) <= radius_arcsec]
    explained = np.vdot(cleaned.model, image.dirty + cleaned.residual * image.total_weight)
    return offsets, float(explained) if len(offsets) else 0.0
