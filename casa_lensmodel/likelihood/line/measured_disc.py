"""All that is reported of a rotating disc, with its errors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.likelihood.composite.linearised import Curvature
from casa_lensmodel.likelihood.composite.measurements import MeasuredComposite
from casa_lensmodel.likelihood.composite.readings import Reader, light_points
from casa_lensmodel.likelihood.composite.tracks import Track
from casa_lensmodel.likelihood.line.disc_cost import (
    ChannelLight,
    DiscLight,
    DiscLikelihood,
    disc_of,
)
from casa_lensmodel.likelihood.line.settings import DISC
from casa_lensmodel.likelihood.line.spectrum import Line, Spectrum
from casa_lensmodel.likelihood.line.window import LineWindow
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.source.composite.source import LensedSource
from casa_lensmodel.models.source.line.response import Boxes, SpectralResponse
from casa_lensmodel.models.source.line.rotation import derived_keys, rotation_speed

_LINE_DISPERSIONS = 5  # by which the line reaches beyond the velocities of the rotation


@dataclass(frozen=True)
class _DiscReader(Reader):
    def read(self, model: LensedSource, rays: np.ndarray) -> dict[str, float]:
        parsecs = self.scales.source_parsecs if self.scales else 0.0
        derived = derived_keys(disc_of(model).reported(model.frame), parsecs)
        readings = super().read(model, rays)
        return readings | {f"source.0.{key}": value for key, value in derived.items()}


class MeasuredDisc(MeasuredComposite):
    """The `MeasuredSource` of a disc, in all the channels as one plane.

    `mean_response` is that plane's. The `continuum`, in Jy/arcsec^2 at the masked pixels, is part
    of the `sky`, but not of the source's numbers.
    """

    reader_type = _DiscReader

    def __init__(
        self,
        likelihood: DiscLikelihood,
        curvature: Curvature,
        tracks: Sequence[Track],
        beam: Beam,
        *,
        mean_response: SpectralResponse,
        continuum: np.ndarray,
        strength: float,
        scales: Scales | None,
    ) -> None:
        self._mean_response = mean_response
        self._continuum = continuum
        super().__init__(
            likelihood,
            curvature,
            tracks,
            beam,
            source_model="disc",
            strength=strength,
            scales=scales,
        )

    def _plane_sky(self) -> np.ndarray:
        return self._mean_sky(self.best) + self._continuum

    def _mean_sky(self, model: LensedSource) -> np.ndarray:
        sampling = self._curvature.evaluation.sampling
        light = DiscLight.at(model, model.frame.rays(sampling.points))
        return sampling.spreading @ ChannelLight(light, self._mean_response).of(0)

    def _seen_flux(self) -> float:
        evaluation = self._curvature.evaluation
        return float(self.best.brightness(evaluation.rays) @ evaluation.sampling.areas)

    def sky_errors(self) -> np.ndarray:
        best = self._mean_sky(self.best)
        changes = [scale * (self._mean_sky(model) - best) for model, scale in self.errors]
        return np.array(changes or [0 * best]) * self.inverter.term.area * math.sqrt(len(changes))

    @property
    def disc_keys(self) -> dict[str, float]:
        """The keys of the best disc."""
        return disc_of(self.best).reported(self.best.frame)

    @property
    def log_occam_factor(self) -> float:
        """The log of the evidence for this lens, over the likelihood of the best disc."""
        chi2 = self._curvature.evaluation.chi2 + self.inverter.term.sums.log_normalisation
        return self.logevidence + chi2 / 2

    @lazy
    def errors(self) -> list[tuple[LensedSource, float]]:
        """Models that show each independent error, as for `lens_errors`."""
        return [*self.source_errors(), *self.lens_errors()]

    def light_at(self, points: np.ndarray) -> tuple[DiscLight, DiscLight]:
        """Return the light at source-plane points in arcsec, and its independent errors."""
        best = DiscLight.at(self.best, self.best.frame.of(points))
        errors = self.errors or [(self.best, 0.0)]
        others = [DiscLight.at(model, model.frame.of(points)) for model, _ in errors]
        return best, best.changes_to(others, np.array([scale for _, scale in errors]))

    def spectrum(self, response: SpectralResponse) -> Spectrum:
        """Return the disc's fluxes in the channels of a response."""
        best = self._fluxes(self.best, response)
        errors = [scale * (self._fluxes(model, response) - best) for model, scale in self.errors]
        return Spectrum(best, np.zeros((len(best), 2, 2)), np.reshape(errors, (-1, *best.shape)))

    def _fluxes(self, model: LensedSource, response: SpectralResponse) -> np.ndarray:
        reader, disc = self.reader, disc_of(model)
        lensed = DiscLight.at(model, reader.rays(model))
        outside_areas = np.full(len(reader.outside.points), reader.outside.area)
        lensed_fluxes = lensed.brightness * np.concatenate([reader.sampling.areas, outside_areas])
        points, mean_fluxes = light_points(model)
        own_velocities = disc.velocities(model.frame, model.frame.of(points))
        dispersion = float(lensed.dispersion)
        return np.column_stack(
            [
                response.total(lensed.velocities, lensed_fluxes, dispersion),
                response.total(own_velocities, mean_fluxes * disc.band_width, dispersion),
            ]
        )

    def whole_line(self) -> Line:
        """Return the disc's line, as narrow channels that span it would see it."""
        keys = self.disc_keys
        reach = derived_keys(keys, 0.0)["vmax_sini"] + _LINE_DISPERSIONS * keys["dispersion"]
        offsets, width = np.linspace(-reach, reach, DISC.nvelocities, retstep=True)
        velocities = keys["systemic"] + offsets
        ones = np.ones(len(velocities))
        boxes = Boxes(np.arange(len(ones)), velocities, width * ones, ones)
        spectrum = self.spectrum(SpectralResponse.of([boxes], len(ones)))
        return Line(spectrum, velocities, float(width), LineWindow(ones > 0, ones < 0))

    def rotation_curve(self, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the speed and its error, in km/s, at radii in arcsec."""

        def speeds(model: LensedSource) -> np.ndarray:
            return rotation_speed(disc_of(model).reported(model.frame), radii)

        best = speeds(self.best)
        variance = np.zeros(len(radii))
        for model, scale in self.errors:
            variance += (scale * (speeds(model) - best)) ** 2
        return best, np.sqrt(variance)
