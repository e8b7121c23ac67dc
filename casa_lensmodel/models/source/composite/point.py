"""A lensed point, with a position and a flux for each of its images.

Each image's flux is tied loosely to the lens: the log of its ratio to the magnified flux of the
source has a Gaussian prior. So microlensing, substructure or variability is measured as an anomaly,
and does not bend the lens.

Each image's position is tied tightly, by a narrow prior about the nearest solution of the lens
equation. That spares solving the equation at each step. It also lets a search put the images on the
peaks of the data first, and then draw the lens to them by tightening the tie.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.models.mass.delays import fermat_potentials
from casa_lensmodel.models.mass.tracer import Tracer
from casa_lensmodel.models.source.composite.component import (
    COMMON_KEYS,
    Component,
    common_entries,
    common_values,
)
from casa_lensmodel.models.source.composite.frame import Frame
from casa_lensmodel.models.source.composite.priors import Emission, KeyConstraints, PriorTerms
from casa_lensmodel.models.source.parametric.keys import DEFAULT_FLUXSCATTER

_EXACT_FLUXSCATTER = 1e-4  # It stands in for a fluxscatter of 0.
_JACOBIAN_STEP = 1e-4  # in radii of the emission
_STENCIL = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
_MAX_LOG_FLUX = 60.0


@dataclass(frozen=True, eq=False)
class Point(Component):
    """A point source. After those of its own keys come three entries for each image.

    They are the image's position, in radii of the emission, and the log of its flux in Jy.
    """

    nimages: int
    fluxscatter: float  # the rms of the log of an image's flux over that predicted
    tie: float  # the rms distance of an image from the solution of the lens equation, in arcsec

    @classmethod
    def at(
        cls,
        values: Mapping[str, float],
        images: np.ndarray,
        tie: float,
        frame: Frame,
        emission: Emission,
        constraints: KeyConstraints,
    ) -> Point:
        """Return the point with those values, and those images: [image, (dra, ddec, flux)]."""
        entries = common_entries(constraints.admitted(values), frame)
        own = [entries[key] for key in COMMON_KEYS if key not in constraints.fixed]
        of_images = np.column_stack([images[:, :2] / emission.radius, np.log(images[:, 2])])
        return cls(
            profile="point",
            entries=np.concatenate([own, of_images.ravel()]),
            constraints=constraints,
            emission=emission,
            nimages=len(images),
            fluxscatter=values.get("fluxscatter", DEFAULT_FLUXSCATTER),
            tie=tie,
        )

    def with_tie(self, tie: float) -> Point:
        """Return the same point, with its images held within `tie` arcsec of the lens's."""
        return replace(self, tie=tie)

    def in_order_of_arrival(self, frame: Frame) -> Point:
        """Return the same point, with its images sorted by their time of arrival."""
        values = self.values(frame)
        source = np.array([values["dra"], values["ddec"]])
        order = fermat_potentials(frame.lens, self.images[:, :2], source).argsort()
        own, of_images = np.split(self.entries, [len(self.entries) - 3 * self.nimages])
        return self.moved(np.concatenate([own, of_images.reshape(-1, 3)[order].ravel()]))

    @property
    def images(self) -> np.ndarray:
        """The images, as [image, (dra, ddec, flux)] in arcsec and Jy."""
        entries = self.entries[len(self.entries) - 3 * self.nimages :].reshape(-1, 3)
        fluxes = np.exp(np.clip(entries[:, 2], -_MAX_LOG_FLUX, _MAX_LOG_FLUX))
        return np.column_stack([self.emission.radius * entries[:, :2], fluxes])

    def values(self, frame: Frame) -> dict[str, float]:
        fixed = self.constraints.fixed
        keys = [key for key in COMMON_KEYS if key not in fixed]
        entries = dict(zip(keys, self.entries.tolist(), strict=False))
        return common_values(entries, frame) | dict(fixed) | {"fluxscatter": self.fluxscatter}

    def ties_per_ray(self, frame: Frame) -> np.ndarray:
        """Return how the residuals of the ties change as the images' rays move in the frame.

        The result is [image, residual, axis], with the three residuals of each image that end the
        prior. That of its flux does not depend on where the ray lands.
        """
        step = _JACOBIAN_STEP * self.emission.radius
        jacobians = Tracer(frame.lens).jacobian(self.images[:, :2], step)
        of_position = np.linalg.pinv(jacobians) * frame.size / self.tie
        return np.pad(of_position, ((0, 0), (0, 1), (0, 0)))

    def describe(self, frame: Frame) -> tuple[np.ndarray, PriorTerms]:
        """Return the `images`, flattened, and the prior, which includes their ties to the lens."""
        values = self.values(frame)
        images = self.images
        terms = PriorTerms()
        for key in COMMON_KEYS:
            self.add_prior(terms, key, values[key], frame)

        step = _JACOBIAN_STEP * self.emission.radius
        points = images[:, None, :2] + step * _STENCIL
        rays = Tracer(frame.lens).trace(points.reshape(-1, 2)).reshape(points.shape)
        scatter = max(self.fluxscatter, _EXACT_FLUXSCATTER)
        for flux, (ray, east, west, north, south) in zip(images[:, 2], rays, strict=True):
            # The Jacobian of the lens is [[a, b], [c, d]].
            a, c = (east - west) / (2 * step)
            b, d = (north - south) / (2 * step)
            determinant = (a * d - b * c) or math.ulp(1.0)
            x = ray[0] - values["dra"]
            y = ray[1] - values["ddec"]
            terms.add_gaussian((d * x - b * y) / determinant, self.tie, self.emission.radius)
            terms.add_gaussian((a * y - c * x) / determinant, self.tie, self.emission.radius)
            terms.add_gaussian(math.log(flux * abs(determinant) / values["flux"]), scatter)
        return images.ravel(), terms
