"""A result's `source` and `images`: the numbers that papers quote, with their uncertainties."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.likelihood.measured_source import MeasuredSource, SourceQuantities
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.source.resolution import source_resolution
from casa_lensmodel.models.source.size import brightness_temperature
from casa_lensmodel.pipeline.uncertainties import Uncertainties

_TEMPERATURE = "source.brightness_temperature"


@dataclass(frozen=True)
class SourceSummary:
    """What is reported of a source. Temperatures and parsecs are derived sample by sample."""

    model: str
    best: SourceQuantities
    samples: Sequence[SourceQuantities]
    resolution: float  # in arcsec, at the centroid
    frequency_hz: float | None  # at which the fluxes hold; None if the data have no frequency
    components: list[dict[str, Any]]
    images: list[dict[str, Any]]

    @classmethod
    def of(cls, measured: MeasuredSource, beam: Beam, frequency_hz: float | None) -> SourceSummary:
        best = measured.quantities
        return cls(
            model=measured.source_model,
            best=best,
            samples=measured.samples,
            resolution=source_resolution(measured.lens, beam, np.array([best.dra, best.ddec])),
            frequency_hz=frequency_hz,
            components=measured.components,
            images=measured.images,
        )

    def with_position_error(self, position_error: tuple[float, float]) -> SourceSummary:
        """Return a copy with an error of the whole sky (arcsec) in its components and images."""

        def widened(row: dict[str, Any]) -> dict[str, Any]:
            errors = dict(row["errors"])
            for axis, error in zip(("dra", "ddec"), position_error, strict=True):
                errors[axis] = math.hypot(errors[axis], error)
            return row | {"errors": errors}

        components = list(map(widened, self.components))
        return replace(self, components=components, images=list(map(widened, self.images)))

    def to_dict(self, scales: Scales | None) -> dict[str, Any]:
        """Return the result's `source` and `images`."""
        source = {
            "model": self.model,
            **self._place_and_size(self.best, scales),
            "resolution": self.resolution,
            "components": self.components,
        }
        return {"source": source, "images": self.images}

    def uncertainties(self, scales: Scales | None) -> Uncertainties:
        """Return the errors and intervals of the fluxes, and of the keys of the source."""
        samples = [self._by_error_key(sample, scales) for sample in self.samples]
        uncertainties = Uncertainties.of_samples(self._by_error_key(self.best, scales), samples)
        if _TEMPERATURE in uncertainties.errors:
            # It goes as 1 / radius^2, so its rms would be that of the few smallest samples.
            low, _, high = uncertainties.intervals[_TEMPERATURE]
            uncertainties |= Uncertainties(errors={_TEMPERATURE: (high - low) / 2})
        return uncertainties

    def _by_error_key(self, sample: SourceQuantities, scales: Scales | None) -> dict[str, float]:
        place_and_size = self._place_and_size(sample, scales)
        return {
            "magnification": sample.magnification,
            "lensed_flux": sample.lensed_flux,
            "source_flux": sample.source_flux,
            **{f"source.{name}": value for name, value in place_and_size.items()},
            **sample.further,
        }

    def _place_and_size(self, sample: SourceQuantities, scales: Scales | None) -> dict[str, float]:
        """Return the centroid and the radius, and what the frequency and the redshift add."""
        radius = sample.half_light_radius
        values = {"dra": sample.dra, "ddec": sample.ddec, "half_light_radius": radius}
        redshift = 0.0
        if scales and scales.source_parsecs:
            values["half_light_radius_pc"] = radius * scales.source_parsecs
            redshift = scales.redshifts[-1] or 0.0
        if self.frequency_hz and self.best.half_light_radius != 0:
            observed = brightness_temperature(sample.extended_flux, radius, self.frequency_hz)
            values["brightness_temperature"] = (1 + redshift) * observed
        return values
