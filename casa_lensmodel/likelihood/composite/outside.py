"""The light that a composite source puts beyond the mask, where the fit does not see it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.likelihood.composite.settings import MEASURING
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.models.mass.images import find_images
from casa_lensmodel.models.source.composite.envelope import Envelope
from casa_lensmodel.models.source.composite.quadrature import extended_light
from casa_lensmodel.models.source.composite.source import LensedSource

_REACH_RADII = 2.5  # Einstein radii from the lens, out to which the sky is sampled
_LEAST_SHARE = 1e-8  # of the lensed flux, for which a sample is kept
_FINE_SAMPLES = 6  # to each side of the image of a compact envelope, one for each cell
_ANGLES = np.linspace(0, 2 * np.pi, 16, endpoint=False)
_RING = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


class OutsideLight:
    """Samples of the sky beyond the mask, and even off the grid, that a model lights.

    Attributes:
        points: [n, (dra, ddec)] in arcsec. Each stands for `area` arcsec^2 of the sky.
        peak_sigma: the significance that the brightest light out there would have.
        peak_position: where that is.
        cut_points: the bright images of points that lie too near the edge of the mask: [n, 2].
        is_implausible: whether much of the light lies out there, and some would plainly show. The
            mask holds what was detected, so the lens is then probably wrong.
        for_mask: the points that the mask should hold, if it misses anything that matters.
    """

    def __init__(self, inverter: Inverter, model: LensedSource, beam: Beam) -> None:
        self._inverter = inverter
        self._model = model
        lens = model.lens
        grid = inverter.data.grid
        centre = np.array([lens.dra, lens.ddec])
        reach = max(_REACH_RADII * lens.thetaE, 1.5 * np.abs(inverter.pixels - centre).max())
        step = math.ceil(2 * reach / grid.cell_arcsec / MEASURING.outside_side)
        half = math.ceil(reach / grid.cell_arcsec / step)
        offsets = step * (np.indices((2 * half + 1, 2 * half + 1)).reshape(2, -1).T - half)
        self.area = (step * grid.cell_arcsec) ** 2
        points, brightness = self._lit(np.rint(grid.indices(centre)) + offsets)
        source_flux = extended_light(model, MEASURING.points_per_envelope)[1].sum()
        is_kept = brightness * self.area > _LEAST_SHARE * source_flux
        self.points = points[is_kept]

        # No light gives a beam more than its surface brightness, or more than all its flux.
        in_beam = np.minimum(brightness * beam.shape.area, brightness.sum() * self.area)
        places = np.vstack([np.column_stack([points, in_beam]), *self._compact_images(beam)])
        sigmas = (
            places[:, 2] * math.sqrt(inverter.data.total_weight) * inverter.data.response.mean()
        )
        faintest, notable, plain = MEASURING.outside_sigmas
        self.peak_sigma = float(sigmas.max(initial=0.0))
        self.peak_position = places[sigmas.argmax(), :2] if len(places) else centre
        self.cut_points = self._cut_points()
        flux = brightness.sum() * self.area
        self.is_implausible = bool(
            self.peak_sigma > plain and flux > MEASURING.implausible_ratio * self._flux_inside()
        )
        if self.is_implausible:  # Its wings may cover the sky, and its peaks are enough to test it.
            faintest = max(plain, self.peak_sigma / 2)
        missed = places[(sigmas > faintest) & (self.peak_sigma > notable), :2]
        around = self.cut_points[:, None] + grid.cell_arcsec * MEASURING.point_room / 2 * _RING
        self.for_mask = np.vstack([missed, around.reshape(-1, 2)])

    def _flux_inside(self) -> float:
        """Return roughly the lensed flux within the mask, in Jy."""
        model = self._model
        brightness = model.brightness(model.frame.rays(self._inverter.pixels))
        of_points = sum(point.images[:, 2].sum() for point in model.points)
        return float(brightness.sum() * self._inverter.term.area + of_points)

    def _cut_points(self) -> np.ndarray:
        data = self._inverter.data
        images = np.vstack([np.zeros((0, 3)), *(point.images for point in self._model.points)])
        bright = images[images[:, 2] * math.sqrt(data.total_weight) > MEASURING.cut_point_sigma, :2]
        rings = data.grid.indices(bright)[:, None] + MEASURING.point_room * _RING
        is_cut = self._is_outside(rings.reshape(-1, 2)).reshape(-1, len(_RING)).any(axis=1)
        return bright[is_cut]

    def _is_outside(self, indices: np.ndarray) -> np.ndarray:
        return _is_unmasked(self._inverter.mask, indices)

    def _lit(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions of those pixels that are not masked, and their extended light."""
        points = self._inverter.data.grid.positions(indices[self._is_outside(indices)])
        if not self._model.envelopes:
            return points[:0], np.zeros(0)
        return points, self._model.brightness(self._model.frame.rays(points))

    def _compact_images(self, beam: Beam) -> list[np.ndarray]:
        """Return (dra, ddec, flux in a beam) for images that could lie between the samples."""
        model = self._model
        grid = self._inverter.data.grid
        rows = []
        for point in model.points:
            rows += list(point.images[self._is_outside(grid.indices(point.images[:, :2]))])
        side = 2 * _FINE_SAMPLES + 1
        patch = np.indices((side, side)).reshape(2, -1).T - _FINE_SAMPLES
        for envelope in model.envelopes:
            positions = _images_of_centre(model, envelope)  # The samples cannot miss a ring.
            for position in positions[self._is_outside(grid.indices(positions))]:
                points, brightness = self._lit(np.rint(grid.indices(position)) + patch)
                flux = brightness @ beam.shape.profile(points - position) * grid.cell_arcsec**2
                rows.append(np.append(position, flux))
        return rows


def is_stray(inverter: Inverter, model: LensedSource, envelope: Envelope) -> bool:
    """Say whether an envelope lies beyond the mask, and gives it only a little light from a wing.

    Nothing then limits its flux. If the mask grew over it, it would only retreat to the new edge.
    """
    indices = inverter.data.grid.indices(_images_of_centre(model, envelope))
    if not (len(indices) and _is_unmasked(inverter.mask, indices).all()):
        return False
    rays = model.frame.rays(inverter.pixels)
    own_light = replace(model, components=(envelope,)).brightness(rays).sum()
    return bool(own_light < MEASURING.stray_share * model.brightness(rays).sum())


def _images_of_centre(model: LensedSource, envelope: Envelope) -> np.ndarray:
    """Return the images [n, 2] of an envelope's centre, or none if they form a ring."""
    values = envelope.values(model.frame)
    try:
        return find_images(model.lens, np.array([values["dra"], values["ddec"]]))[0]
    except InputError:
        return np.zeros((0, 2))


def _is_unmasked(mask: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Return which of the pixels [n, (i, j)] are not in the mask."""
    pixels = np.rint(indices).astype(int)
    on_grid = ((pixels >= 0) & (pixels < mask.shape)).all(axis=1)
    is_unmasked = ~on_grid
    is_unmasked[on_grid] = ~mask[tuple(pixels[on_grid].T)]
    return is_unmasked
