"""Suggest where a new component starts: where it would remove most of the residual."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, optimize

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.inference.composite.observed import Observed
from casa_lensmodel.inference.composite.settings import FITTING, SUGGESTIONS
from casa_lensmodel.likelihood.composite.cost import Evaluation
from casa_lensmodel.models.mass.images import find_images
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.composite.component import Component
from casa_lensmodel.models.source.composite.envelope import Envelope
from casa_lensmodel.models.source.composite.frame import Frame
from casa_lensmodel.models.source.composite.point import Point
from casa_lensmodel.models.source.composite.priors import KeyConstraints
from casa_lensmodel.models.source.composite.request import ComponentRequest
from casa_lensmodel.models.source.composite.source import field_factor


@dataclass(frozen=True)
class Suggestion:
    """A new component, and how far it lowers chi2 with all else held."""

    component: Component
    gain: float


def suggest(
    observed: Observed, evaluation: Evaluation, request: ComponentRequest
) -> Suggestion | None:
    """Return a start for the component that the user asks for, or None if it can have none."""
    if request.profile == "point":
        return suggest_point(observed, evaluation, request)
    return suggest_envelope(observed, evaluation, request)


def suggest_envelope(
    observed: Observed, evaluation: Evaluation, request: ComponentRequest
) -> Suggestion:
    """Return the best of several round envelopes behind the highest peaks of the residual."""
    likelihood = observed.likelihood
    model = evaluation.model
    frame = model.frame
    rays = frame.rays(likelihood.pixels.pixels)
    centres = rays[_residual_peaks(observed, evaluation)]
    if not model.envelopes:
        centres = np.vstack([centres, np.zeros(2)])
    start = {**request.start, **request.constraints.fixed}
    if "dra" in start and "ddec" in start:
        centres = frame.of(np.array([[start["dra"], start["ddec"]]]))

    smallest = observed.emission.cell / 2 / frame.size
    nsizes = math.ceil(math.log(max(2 / smallest, 2), SUGGESTIONS.radius_factor))
    radii = smallest * SUGGESTIONS.radius_factor ** np.arange(nsizes)
    squared_distances = np.sum((rays[:, None] - centres) ** 2, axis=2)
    # These are Gaussians of unit peak: [pixel, centre and radius].
    skies = np.exp2(-squared_distances[:, :, None] / radii**2).reshape(len(rays), -1)
    if model.field:
        skies *= field_factor(model.field.at(rays))[:, None]
    peaks, gains = _best_amplitudes(observed, evaluation, skies)
    best = int(gains.argmax())
    dra, ddec = frame.in_arcsec(centres[best // nsizes])
    radius = frame.size * radii[best % nsizes]
    flux = max(peaks[best] * math.pi * radius**2 / math.log(2), _least_flux(observed))
    values = {"dra": dra, "ddec": ddec, "flux": flux, "radius": radius, "fwhm": 2 * radius}
    envelope = Envelope.at(
        request.profile,
        {**values, "n": SUGGESTIONS.first_index, **request.start},
        frame,
        observed.emission,
        request.constraints,
    )
    return Suggestion(envelope, float(gains[best]))


def suggest_point(
    observed: Observed, evaluation: Evaluation, request: ComponentRequest
) -> Suggestion | None:
    """Return the point behind the highest peak of the residual, or None if it has no images.

    The lens may be rough, so each image starts on the peak of the CLEAN image that suits it best.
    """
    pixels = observed.likelihood.pixels
    frame = evaluation.model.frame
    peak = _residual_peaks(observed, evaluation)[0]
    dra, ddec = frame.in_arcsec(frame.rays(pixels.pixels[[peak]]))[0]
    values = request.constraints.admitted({"dra": dra, "ddec": ddec, "flux": 1.0, **request.start})
    positions, magnifications = _images(frame.lens, values)
    if not len(positions):
        return None
    peak_flux = observed.significance(evaluation)[peak] * observed.likelihood.noise
    nearest = np.linalg.norm(positions - pixels.pixels[peak], axis=1).argmin()
    fluxes = max(peak_flux, _least_flux(observed)) * magnifications / magnifications[nearest]
    is_seen = _is_seen(observed, magnifications, fluxes)
    images = _on_peaks(observed, np.column_stack([positions, fluxes])[is_seen])

    sky = pixels.sky_of_points(images)[:, None]
    (amplitude,), (gain,) = _best_amplitudes(observed, evaluation, sky)
    images[:, 2] = np.maximum(amplitude * images[:, 2], _least_flux(observed))
    if "flux" not in request.start:
        values["flux"] = float(np.median(images[:, 2] / magnifications[is_seen]))
    tie = max(FITTING.first_tie * observed.emission.radius, observed.last_tie)
    if not evaluation.model.is_lensed:
        tie = observed.last_tie  # There is no lens to draw towards the images.
    point = Point.at(values, images, tie, frame, observed.emission, request.constraints)
    return Suggestion(point, float(gain))


def point_in_place_of(
    observed: Observed, frame: Frame, values: Mapping[str, float]
) -> Point | None:
    """Return the point with the position and the flux of a fitted envelope, if it has images."""
    positions, magnifications = _images(frame.lens, values)
    fluxes = values["flux"] * magnifications
    images = np.column_stack([positions, fluxes])[_is_seen(observed, magnifications, fluxes)]
    if not len(images):
        return None
    return Point.at(values, images, observed.last_tie, frame, observed.emission, KeyConstraints())


def with_all_images(observed: Observed, evaluation: Evaluation, point: Point) -> Point:
    """Return the point with any image that the lens predicts, and that it lacks so far."""
    frame = evaluation.model.frame
    values = point.values(frame)
    positions, magnifications = _images(frame.lens, values)
    fluxes = values["flux"] * magnifications
    distances = np.linalg.norm(positions[:, None] - point.images[:, :2], axis=2)
    is_missing = _is_seen(observed, magnifications, fluxes)
    is_missing[optimize.linear_sum_assignment(distances)[0]] = False
    if not is_missing.any():
        return point
    images = np.vstack([point.images, np.column_stack([positions, fluxes])[is_missing]])
    more = Point.at(values, images, point.tie, frame, point.emission, point.constraints)
    return replace(more, tie=max(FITTING.first_tie * observed.emission.radius, point.tie))


def _images(lens: Lens, values: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions and the absolute magnifications of the images of a point."""
    source = np.array([values["dra"], values["ddec"]])
    if lens.thetaE == 0:
        return source[None], np.ones(1)
    try:
        positions, magnifications = find_images(lens, source)
    except InputError:  # The image is a ring.
        return np.zeros((0, 2)), np.zeros(0)
    return positions, np.abs(magnifications)


def _is_seen(observed: Observed, magnifications: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
    """Return which images are modelled. A faint central one is not, as it may vanish."""
    is_bright = fluxes > SUGGESTIONS.least_image_sigma * observed.likelihood.noise
    return is_bright | (magnifications > SUGGESTIONS.least_magnification)


def _least_flux(observed: Observed) -> float:
    """Return a flux that the data cannot see, in Jy. A component must start with some."""
    return observed.likelihood.noise / 100


def _on_peaks(observed: Observed, images: np.ndarray) -> np.ndarray:
    """Return the images [image, (dra, ddec, flux)], each on a peak of its own if one suits."""
    peaks = observed.peaks
    offsets = np.linalg.norm(images[:, None, :2] - peaks[:, :2], axis=2)
    costs = (offsets / (SUGGESTIONS.image_offset * observed.emission.radius)) ** 2
    costs += (np.log(images[:, 2:] / peaks[:, 2]) / SUGGESTIONS.image_log_flux) ** 2
    unmatched = np.full((len(images), len(images)), SUGGESTIONS.unmatched_cost)
    moved = images.copy()
    for image, peak in zip(
        *optimize.linear_sum_assignment(np.hstack([costs, unmatched])), strict=True
    ):
        if peak < len(peaks):
            moved[image] = peaks[peak]
    return moved


def _residual_peaks(observed: Observed, evaluation: Evaluation) -> np.ndarray:
    """Return the numbers of the masked pixels at the highest peaks of the residual."""
    mask = observed.inverter.mask
    image = np.full(mask.shape, -np.inf)
    image[mask] = evaluation.dirty_residual
    peaks = np.flatnonzero((image == ndimage.maximum_filter(image, 3))[mask])
    return peaks[np.argsort(-evaluation.dirty_residual[peaks])[: SUGGESTIONS.npeaks]]


def _best_amplitudes(
    observed: Observed, evaluation: Evaluation, skies: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best positive amplitude of each of `skies` [pixel, sky], and its gain in chi2."""
    overlaps = np.maximum(evaluation.dirty_residual @ skies, 0.0)
    powers = np.sum(skies * observed.likelihood.term.apply(skies), axis=0)
    amplitudes = overlaps / np.maximum(powers, np.finfo(float).tiny)
    return amplitudes, amplitudes * overlaps
