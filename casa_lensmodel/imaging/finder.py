"""Find the lens in the field, from nested images made in one pass."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.imaging.beam import Beam, fit_beam
from casa_lensmodel.imaging.clean import clean
from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.imaging.settings import FINDER
from casa_lensmodel.numerics.parallel.threads import in_threads

SEARCH_RADIUS_ARCSEC = FINDER.search_radius_arcsec


@dataclass(frozen=True)
class _Detections:
    """The emission in one image."""

    offsets: np.ndarray  # of the bright pixels from the centre, in arcsec, brightest first: [n, 2]
    explained_chi2: float  # how far CLEAN's model lowers chi2; 0 if no pixel is bright


def nested_grids(cell_arcsec: float, radius_arcsec: float) -> list[Grid]:
    """Return ever wider grids, from one with that cell to one that reaches that radius."""
    side = FINDER.grid_pixels
    nzooms = math.log(2 * radius_arcsec / (side * cell_arcsec), FINDER.zoom)
    cells = cell_arcsec * FINDER.zoom ** np.arange(max(math.ceil(nzooms), 0) + 1)
    return [Grid((side, side), float(cell), (side // 2, side // 2)) for cell in cells]


def find_emission(
    images: list[Compressed], radius_arcsec: float, nthreads: int
) -> tuple[np.ndarray, Beam]:
    """Return the offsets of the emission from the centre, brightest first, and the beam.

    The offsets are [n, 2], in arcsec. The `images` are on the `nested_grids`, and the wider ones
    are tapered to suit their cells.

    The image whose CLEAN model explains the most says where the emission is. Wider ones that are
    nearly as good add what lies beyond its edge, such as a faint counter-image.
    """
    images = [image for image in images if image.total_weight > 0]
    detections = list(in_threads(lambda image: _detect(image, radius_arcsec), images, nthreads))
    best = max(range(len(images)), key=lambda k: detections[k].explained_chi2)
    offsets = detections[best].offsets
    for k in range(best + 1, len(images)):
        wider = detections[k]
        if wider.explained_chi2 > FINDER.trusted_fraction * detections[best].explained_chi2:
            edge = FINDER.edge_fraction * FINDER.grid_pixels * images[k - 1].grid.cell_arcsec
            beyond = np.abs(wider.offsets).max(axis=1) > edge
            offsets = np.concatenate([offsets, wider.offsets[beyond]])
    if len(offsets) == 0:
        raise InputError(
            f"nothing is detected at {FINDER.detection_sigma:g} sigma within "
            f"{radius_arcsec:.3g} arcsec of the "
            "centre. Check the field and the calibration; if the lens is further out give "
            "phasecenter, and if it is faint give phasecenter, imsize and a region or a mask."
        )
    return offsets, fit_beam(images[0])


def _detect(image: Compressed, radius_arcsec: float) -> _Detections:
    """CLEAN one image, and return its emission within `radius_arcsec` along each axis."""
    cleaned = clean(image)
    restored = cleaned.restored
    level = max(
        FINDER.detection_sigma * cleaned.rms,
        FINDER.faintest_fraction * restored.max(),
        -FINDER.negative_factor * restored.min(),
    )
    pixels = np.argwhere(restored > level)
    brightest_first = np.argsort(-restored[tuple(pixels.T)])
    offsets = image.grid.positions(pixels[brightest_first])
    offsets = offsets[np.abs(offsets).max(axis=1, initial=0.0) <= radius_arcsec]
    if len(offsets) == 0:
        return _Detections(offsets, 0.0)
    explained_chi2 = np.vdot(cleaned.model, image.dirty + cleaned.residual * image.total_weight)
    return _Detections(offsets, float(explained_chi2))
