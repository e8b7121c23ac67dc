"""The source on a mesh, as a `MeasuredSource`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.likelihood.counterimages import images_outside
from casa_lensmodel.likelihood.measured_source import SourceOnMesh, outside_image_notice
from casa_lensmodel.likelihood.measurements import Measurements
from casa_lensmodel.likelihood.reliability import reliability_notices
from casa_lensmodel.likelihood.settings import WARNINGS


class MeasuredMesh(Measurements):
    """The `Measurements` of a mesh, with the rest of what a result and its products need."""

    source_model = "mesh"

    @property
    def strength(self) -> float:
        return self.solution.strength

    @property
    def logevidence(self) -> float:
        return self.solution.logevidence

    @property
    def logevidence_error(self) -> float:
        return self.solution.logevidence_error

    @property
    def nsource(self) -> int:
        return self.solution.nsource

    @property
    def components(self) -> list[dict[str, Any]]:
        return []

    @property
    def images(self) -> list[dict[str, Any]]:
        return []

    def gradient(self, keys: Sequence[str]) -> dict[str, float]:
        return self.solution.gradient(keys)

    def on_mesh(self) -> SourceOnMesh:
        """Return the source as it was solved, with its errors for a fixed lens."""
        return SourceOnMesh(self.plane, self.solution.brightness, self.sigma, self.region)

    def notices(self, beam: Beam) -> list[Notice]:
        """Return the warnings about the solve, the magnification and images outside the mask."""
        return [
            *self.solution.notices,
            *reliability_notices(self),
            *self._outside_image_notices(beam),
        ]

    def _outside_image_notices(self, beam: Beam) -> list[Notice]:
        """Warn if the lens predicts a bright image outside the mask."""
        outside = images_outside(self.inverter, self.solution, beam)
        reduced_chi2 = self.chi2 / (2 * self.inverter.data.sums.nvis)
        noise = math.sqrt(max(reduced_chi2, 1.0))
        if outside.significance > WARNINGS.outside_image_sigma * noise:
            return [outside_image_notice(outside.significance / noise, outside.position)]
        return []
