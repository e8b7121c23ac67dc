"""The numbers that are read off one composite model: its fluxes, its size and its components."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from casa_lensmodel.likelihood.composite.outside import OutsideLight
from casa_lensmodel.likelihood.composite.settings import MEASURING
from casa_lensmodel.models.mass.delays import delays_days
from casa_lensmodel.models.mass.images import magnifications
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.source.composite.component import Component
from casa_lensmodel.models.source.composite.envelope import Envelope
from casa_lensmodel.models.source.composite.point import Point
from casa_lensmodel.models.source.composite.quadrature import extended_light
from casa_lensmodel.models.source.composite.sampling import Sampling
from casa_lensmodel.models.source.composite.source import LensedSource
from casa_lensmodel.models.source.size import centroid, half_light_radius

_PATCH_WIDTH = 0.05  # over which a point of the source is spread, in distances from the centroid


def listed_components(model: LensedSource) -> list[Component]:
    """Return the components that mean something alone: all but the envelopes under a field."""
    return [
        part
        for part in model.components
        if not (model.field and isinstance(part, Envelope) and part.is_modulated)
    ]


def light_points(model: LensedSource) -> tuple[np.ndarray, np.ndarray]:
    """Return the extended light as points in the source plane, in arcsec, and their fluxes."""
    count = MEASURING.points_under_field if model.field else MEASURING.points_per_envelope
    return extended_light(model, count)


def light_radius(points: np.ndarray, fluxes: np.ndarray, centre: np.ndarray) -> float:
    """Return the half-light radius about `centre` of some `light_points`, in arcsec."""
    widths = _PATCH_WIDTH * np.linalg.norm(points - centre, axis=1)
    return half_light_radius(points, fluxes, centre, widths)


def unit_spot(points: np.ndarray, centre: tuple[float, float], sigma: float) -> np.ndarray:
    """Return a round Gaussian of 1 Jy at `points` [n, 2], by which a point source is drawn."""
    offsets = (points - centre) / sigma
    return np.exp(-np.sum(offsets**2, axis=1) / 2) / (2 * math.pi * sigma**2)


@dataclass(frozen=True)
class Reader:
    """Reads the same numbers off the best model and off those near it."""

    sampling: Sampling
    outside: OutsideLight
    scales: Scales | None

    def rays(self, model: LensedSource) -> np.ndarray:
        """Return where all the rays land, which serves every source behind the same lens."""
        if not model.envelopes:
            return np.zeros((0, 2))
        return model.frame.rays(np.vstack([self.sampling.points, self.outside.points]))

    def read(self, model: LensedSource, rays: np.ndarray) -> dict[str, float]:
        """Return the fields of `SourceQuantities`, then "source.0.n", "images.0.flux" and so on."""
        lensed_flux = 0.0
        if model.envelopes:
            inside, outside = np.split(model.brightness(rays), [len(self.sampling.points)])
            lensed_flux = inside @ self.sampling.areas + outside.sum() * self.outside.area
        points, fluxes = light_points(model)
        extended_flux = fluxes.sum()
        radius = 0.0
        if model.envelopes:
            radius = light_radius(points, fluxes, centroid(points, fluxes))
        for point in model.points:
            values = point.values(model.frame)
            points = np.vstack([points, (values["dra"], values["ddec"])])
            fluxes = np.append(fluxes, values["flux"])
            lensed_flux += point.images[:, 2].sum()
        dra, ddec = centroid(points, fluxes)
        readings = {
            "magnification": lensed_flux / fluxes.sum(),
            "lensed_flux": lensed_flux,
            "source_flux": fluxes.sum(),
            "extended_flux": extended_flux,
            "dra": dra,
            "ddec": ddec,
            "half_light_radius": radius,
        }
        nimages = 0
        for number, component in enumerate(listed_components(model)):
            for key, value in component.reported(model.frame).items():
                readings[f"source.{number}.{key}"] = value
            if isinstance(component, Point):
                for image in self._images(model, component):
                    readings |= {f"images.{nimages}.{key}": value for key, value in image.items()}
                    nimages += 1
        return readings

    def _images(self, model: LensedSource, point: Point) -> list[dict[str, float]]:
        """Return the numbers of each image of a point. Delays count from the first image."""
        values = point.values(model.frame)
        images = point.images
        signed = magnifications(model.lens, images[:, :2])
        columns = {
            "dra": images[:, 0],
            "ddec": images[:, 1],
            "flux": images[:, 2],
            "magnification": signed,
            "anomaly": images[:, 2] / (values["flux"] * np.abs(signed)),
        }
        if self.scales and self.scales.has_masses:
            source = np.array([values["dra"], values["ddec"]])
            delays = delays_days(model.lens, images[:, :2], source, self.scales)
            columns["delay_days"] = delays - delays[0]
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
