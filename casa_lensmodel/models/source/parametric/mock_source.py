"""The whole source of a mock, with its parts sorted by how they are lensed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from casa_lensmodel.models.mass.delays import delays_days
from casa_lensmodel.models.mass.images import find_images
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.parametric.components import (
    Gaussians,
    MockDisc,
    PixelCube,
    Sersic,
    Source,
)


@dataclass(frozen=True)
class Point:
    """A point in the source plane."""

    number: int  # among all the components
    centre: np.ndarray  # (dra, ddec), in arcsec
    flux: float  # in Jy


@dataclass(frozen=True)
class MockSource:
    """A sum of parts of several kinds."""

    sampled: list[Source] = field(default_factory=list)  # drawn with one ray through each pixel
    sersics: list[Sersic] = field(default_factory=list)  # integrated, as they have cusps
    points: list[Point] = field(default_factory=list)  # for which the lens equation is solved
    # These two differ from channel to channel.
    discs: list[MockDisc] = field(default_factory=list)
    cubes: list[PixelCube] = field(default_factory=list)

    @classmethod
    def of(cls, components: Sequence[Mapping[str, Any]]) -> MockSource:
        """Return the sum of components, as `parse_component` completes them."""
        source = cls()
        gaussians = []
        for number, component in enumerate(components):
            if component["profile"] == "gaussian":
                gaussians.append(component)
            elif component["profile"] == "sersic":
                source.sersics.append(Sersic.of(component))
            elif component["profile"] == "disc":
                source.discs.append(MockDisc(component))
            else:
                assert component["profile"] == "point"
                centre = np.array([component["dra"], component["ddec"]])
                source.points.append(Point(number, centre, component["flux"]))
        if gaussians:
            source.sampled.append(Gaussians.of(gaussians))
        return source

    @property
    def flux(self) -> float:
        """The total flux of all but the discs and the cubes, in Jy."""
        parts: list[Source | Sersic | Point] = [*self.sampled, *self.sersics, *self.points]
        return sum(part.flux for part in parts)

    def point_images(self, lens: Lens) -> list[dict[str, Any]]:
        """Return the images of each point in turn, in order of arrival, as a result lists them."""
        images = []
        for point in self.points:
            positions, magnifications = find_images(lens, point.centre)
            columns = {
                "dra": positions[:, 0],
                "ddec": positions[:, 1],
                "flux": point.flux * np.abs(magnifications),
                "magnification": magnifications,
            }
            if lens.scales and lens.scales.has_masses:
                columns["delay_days"] = delays_days(lens, positions, point.centre, lens.scales)
            for row in range(len(positions)):
                values = {key: float(column[row]) for key, column in columns.items()}
                images.append({"component": point.number, **values})
        return images
