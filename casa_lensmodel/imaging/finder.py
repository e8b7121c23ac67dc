"""Find the lens in the field, from nested images made in one pass."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.imaging.clean import clean
from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.imaging.matched_filter import MatchedFilters
from casa_lensmodel.imaging.settings import FINDER, MATCHED_FILTER
from casa_lensmodel.numerics.parallel.threads import in_threads


@dataclass(frozen=True)
class Emission:
    """The emission in the field."""

    offsets: np.ndarray  # from the centre, in arcsec, brightest first: [n, 2]
    beam: Beam
    is_faint: bool  # whether it is so faint that whole images of the source may have been missed


@dataclass(frozen=True)
class _Detections:
    """The emission in one image."""

    offsets: np.ndarray  # of the bright pixels from the centre, in arcsec, brightest first: [n, 2]
    explained_chi2: float  # how far a model of them lowers chi2; 0 if no pixel is bright
    peak: float  # of the CLEAN image, in Jy/beam
    rms: float  # of its residual, in Jy/beam
    beam: Beam
    is_faint: bool = False  # whether the matched filters added to them


def nested_grids(cell_arcsec: float, radius_arcsec: float) -> list[Grid]:
    """Return ever wider grids, from one with that cell to one that reaches that radius."""
    side = FINDER.grid_pixels
    nzooms = math.log(2 * radius_arcsec / (side * cell_arcsec), FINDER.zoom)
    cells = cell_arcsec * FINDER.zoom ** np.arange(max(math.ceil(nzooms), 0) + 1)
    return [Grid((side, side), float(cell), (side // 2, side // 2)) for cell in cells]


def find_emission(images: list[Compressed], radius_arcsec: float, nthreads: int) -> Emission:
    """Return the emission within `radius_arcsec` of the centre, along each axis.

    The `images` are on the `nested_grids`, and the wider ones are tapered to suit their cells. Each
    is CLEANed. Unless the sharpest that shows emission has a bright peak, matched filters add what
    is faint and extended.

    The image whose model explains the most says where the emission is. Wider ones that are nearly
    as good add what lies beyond its edge, such as a faint counter-image.
    """
    images = [image for image in images if image.total_weight > 0]
    detections = list(in_threads(lambda image: _detect(image, radius_arcsec), images, nthreads))
    sharpest = next((bright for bright in detections if len(bright.offsets) > 0), None)
    if sharpest is None or sharpest.peak < MATCHED_FILTER.faint_peak_sigma * sharpest.rms:
        false_alarm = MATCHED_FILTER.false_alarm / len(images)
        detections = [
            _with_faint_emission(bright, image, radius_arcsec, false_alarm)
            for bright, image in zip(detections, images, strict=True)
        ]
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
            f"nothing is detected, on any scale, within {radius_arcsec:.3g} arcsec of the centre. "
            "Check the field and the calibration; if the lens is further out give phasecenter, "
            "and if it is faint give phasecenter, imsize and a region or a mask."
        )
    return Emission(offsets, detections[0].beam, detections[best].is_faint)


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
    explained_chi2 = 0.0
    if len(offsets) > 0:
        residual = cleaned.residual * image.total_weight
        explained_chi2 = float(np.vdot(cleaned.model, image.dirty + residual))
    return _Detections(offsets, explained_chi2, float(restored.max()), cleaned.rms, cleaned.beam)


def _with_faint_emission(
    bright: _Detections, image: Compressed, radius_arcsec: float, false_alarm: float
) -> _Detections:
    """Return CLEAN's detections in an image, followed by those of the matched filters."""
    grid = image.grid
    filters = MatchedFilters(image, bright.beam.width / grid.cell_arcsec, bright.rms)
    searched = (np.abs(grid.all_positions()).max(axis=1) <= radius_arcsec).reshape(grid.shape)
    blobs = filters.blobs(searched, false_alarm)
    if not blobs:
        return bright
    centres = np.array([blob.pixel for blob in blobs])
    pixels = np.concatenate([centres, np.argwhere(filters.footprint(blobs))])
    return replace(
        bright,
        offsets=np.concatenate([bright.offsets, grid.positions(pixels)]),
        explained_chi2=max(bright.explained_chi2, filters.explained_chi2(blobs)),
        is_faint=True,
    )
