"""All that is reported of a composite source, with its errors.

The errors have two parts. Behind the best lens, the source varies as Laplace's Gaussian says. The
lens varies along its `Track`s, and the source follows it. Each part moves every reported number,
and a sample adds up one draw of each. Positive numbers vary in their logarithm, so their intervals
are skewed as they should be. The samples stay within the flat priors of the components.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
from scipy import special

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.likelihood.composite.cost import CompositeLikelihood
from casa_lensmodel.likelihood.composite.gradient import composite_gradient
from casa_lensmodel.likelihood.composite.linearised import Curvature, Linearised
from casa_lensmodel.likelihood.composite.outside import OutsideLight
from casa_lensmodel.likelihood.composite.readings import (
    Reader,
    light_points,
    listed_components,
    unit_spot,
)
from casa_lensmodel.likelihood.composite.settings import MEASURING
from casa_lensmodel.likelihood.composite.tracks import Track
from casa_lensmodel.likelihood.fitted_sky import FittedSky
from casa_lensmodel.likelihood.measured_source import (
    SourceOnMesh,
    SourceQuantities,
    outside_image_notice,
    uncertain_magnification_notice,
)
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.source.composite.point import Point
from casa_lensmodel.models.source.composite.priors import UserPrior
from casa_lensmodel.models.source.composite.source import LensedSource
from casa_lensmodel.models.source.settings import DETECTION

_LINEAR_NAMES = ("dra", "ddec", "pa", "delay_days", "systemic")
_QUANTITIES = [entry.name for entry in fields(SourceQuantities) if entry.name != "further"]
_MAX_LOG_CHANGE = 10.0
_LEAST_SHARE = 1e-6  # of a Gaussian, inside or outside a flat prior, for it to be truncated


class _Changes:
    """Turns readings into changes from the best ones, and back.

    A change is a difference for the `_LINEAR_NAMES`, and otherwise the log of a ratio. In that form
    the effects of independent errors add up.
    """

    def __init__(self, best: Mapping[str, float]) -> None:
        self.keys = list(best)
        self._best = np.array(list(best.values()))
        names = np.array([key.rpartition(".")[2] for key in best])
        self._is_logarithmic = ~np.isin(names, _LINEAR_NAMES) & (self._best != 0)
        self._is_angle = names == "pa"
        self._is_axis_ratio = names == "q"

    def of(self, readings: Mapping[str, float]) -> np.ndarray:
        values = np.array([readings[key] for key in self.keys])
        changes = values - self._best
        logarithmic = self._is_logarithmic
        changes[logarithmic] = np.log(np.abs(values[logarithmic] / self._best[logarithmic]))
        changes[self._is_angle] = (changes[self._is_angle] + 90) % 180 - 90
        return changes

    def confined(self, changes: np.ndarray, priors: Mapping[str, UserPrior]) -> np.ndarray:
        """Return the changes [sample, key], with the keys of those flat `priors` inside them.

        Each sample keeps its quantile in a key's truncated Gaussian, and the other keys follow by
        their correlation with that one.
        """
        limits = {self.keys.index(key): self._limits(key, prior) for key, prior in priors.items()}
        for column, ends in limits.items():
            offsets = changes[:, column] - changes[:, column].mean()
            mean, sigma = changes[:, column].mean(), offsets.std()
            low, high = special.ndtr((ends - mean) / (sigma or 1.0))
            if not sigma or not _LEAST_SHARE < high - low < 1 - _LEAST_SHARE:
                continue
            quantiles = low + (high - low) * special.ndtr(offsets / sigma)
            moves = np.clip(sigma * special.ndtri(quantiles), *(ends - mean)) - offsets
            changes = changes + np.outer(moves, offsets @ changes / (offsets @ offsets))
        for column, ends in limits.items():
            changes[:, column] = np.clip(changes[:, column], *ends)
        return changes

    def _limits(self, key: str, prior: UserPrior) -> np.ndarray:
        """Return the changes of a key that bring it to the ends of a flat prior."""
        column = self.keys.index(key)
        best = self._best[column]
        position = prior.position(key.rpartition(".")[2], best)
        changes = (np.array([-1.0, 1.0]) - position) * (prior.high - prior.low) / 2
        if self._is_logarithmic[column]:
            return np.log(np.maximum(1 + changes / best, math.exp(-_MAX_LOG_CHANGE)))
        return changes

    def values(self, changes: np.ndarray) -> np.ndarray:
        """Return the readings [sample, key] after those changes."""
        changes = np.where(self._is_angle, (changes + 90) % 180 - 90, changes)
        factors = np.exp(np.clip(changes, -_MAX_LOG_CHANGE, _MAX_LOG_CHANGE))
        values = np.where(self._is_logarithmic, self._best * factors, self._best + changes)
        # An ellipse that passes through round has its axes swapped.
        values[:, self._is_axis_ratio] = np.exp(-np.abs(np.log(values[:, self._is_axis_ratio])))
        return values


class MeasuredComposite(FittedSky):
    """The `MeasuredSource` of a composite model, which `curvature` describes at its peak.

    `strength` is that of the mesh behind the same lens. `scales` give the images their delays.
    """

    logevidence_error = 0.0  # No part of this evidence is estimated from random probes.
    reader_type = Reader

    def __init__(
        self,
        likelihood: CompositeLikelihood,
        curvature: Curvature,
        tracks: Sequence[Track],
        beam: Beam,
        *,
        source_model: str,
        strength: float,
        scales: Scales | None,
    ) -> None:
        inverter = likelihood.inverter
        evaluation = curvature.evaluation
        self.source_model = source_model
        self.strength = strength
        self.logevidence = curvature.logevidence
        self.likelihood = likelihood
        self._curvature = curvature
        self._tracks = tracks
        self.best = evaluation.model
        sky = np.zeros(inverter.mask.shape)
        sky[inverter.mask] = self._plane_sky() * likelihood.pixels.area
        super().__init__(inverter, sky)
        self.nsource = len(self.best.vector) - len(self.best.lens_entries)
        self._outside = OutsideLight(inverter, self.best, beam)
        self.reader = self.reader_type(evaluation.sampling, self._outside, scales)
        self._rays = self.reader.rays(self.best)
        self._readings = self.reader.read(self.best, self._rays)

    def _plane_sky(self) -> np.ndarray:
        """Return the best sky at the masked pixels, in Jy/arcsec^2."""
        return self._curvature.evaluation.sky

    @property
    def lens(self) -> Lens:
        return self.best.lens

    @property
    def chi2(self) -> float:
        return self.inverter.term.data_chi2(self._plane_sky())

    @property
    def degrees_of_freedom(self) -> float:
        count = float(self.best.nparametric)
        if field := self.best.field:
            count += field.measured_modes(self._curvature.field_variances).sum()
        return count

    def gradient(self, keys: Sequence[str]) -> dict[str, float]:
        return composite_gradient(self.likelihood, self._curvature, keys)

    @lazy
    def _directions(self) -> np.ndarray:
        """Errors of the source behind the held lens, whose squares add: [error, entry]."""
        root = self._curvature.root[:, len(self.best.lens_entries) :]
        if self.nsource <= MEASURING.max_directions:
            return root.T
        draws = np.random.default_rng(0).standard_normal((MEASURING.max_directions, self.nsource))
        return draws @ root.T / math.sqrt(len(draws))

    @lazy
    def _nudged(self) -> list[LensedSource]:
        """The model after a small step in each of the `_directions`."""
        best = self.best
        return [
            best.moved(best.vector + MEASURING.direction_step * step) for step in self._directions
        ]

    def source_errors(self) -> list[tuple[LensedSource, float]]:
        """Return the source's errors behind the held lens, in the form of `lens_errors`."""
        return [(model, 1 / MEASURING.direction_step) for model in self._nudged]

    def lens_errors(self) -> list[tuple[LensedSource, float]]:
        """Return a model for each independent error of the lens, with the source following.

        Each comes with the factor that turns its change from the best model into one sigma.
        """
        errors = []
        for track in self._tracks:
            sigma = float(np.std(track.draws))
            misses = np.where(track.distances == 0, np.inf, np.abs(np.abs(track.distances) - sigma))
            nearest = int(misses.argmin())
            errors.append((track.models[nearest], sigma / track.distances[nearest]))
        return errors

    def principal_errors(
        self, read: Callable[[LensedSource], np.ndarray], count: int
    ) -> list[tuple[LensedSource, float]]:
        """Return the `count` combinations of the `source_errors` that change some numbers most."""
        best, step = self.best, MEASURING.direction_step
        at_best = read(best)
        changes = np.array([read(model) - at_best for model in self._nudged])
        combinations = np.linalg.svd(changes, full_matrices=False)[0][:, :count]
        directions = combinations.T @ self._directions
        return [(best.moved(best.vector + step * direction), 1 / step) for direction in directions]

    def sky_errors(self) -> np.ndarray:
        linearised = Linearised(self.likelihood, self._curvature.evaluation)
        changes = np.zeros((max(len(self._directions), 1), len(self.likelihood.pixels.pixels)))
        for change, direction in zip(changes, self._directions, strict=False):
            change += linearised.sky_change(direction)
        return changes * self.likelihood.pixels.area * math.sqrt(len(changes))

    @lazy
    def _sampled(self) -> dict[str, np.ndarray]:
        """The samples of each reading."""
        changes = _Changes(self._readings)
        reader = self.reader
        per_sigma = np.zeros((len(self._nudged), len(changes.keys)))
        for row, model in zip(per_sigma, self._nudged, strict=True):
            row += changes.of(reader.read(model, self._rays)) / MEASURING.direction_step
        draws = np.random.default_rng(0).standard_normal((MEASURING.nsamples // 2, len(per_sigma)))
        if len(per_sigma):
            # With exactly unit covariance, and in opposite pairs, they add no scatter of their own.
            draws = np.linalg.qr(draws)[0] * math.sqrt(len(draws))
        sampled = np.vstack([draws, -draws]) @ per_sigma
        for track in self._tracks:
            along = [changes.of(reader.read(model, reader.rays(model))) for model in track.models]
            sampled += track.drawn_changes(along, len(sampled))
        flat_priors = {
            f"source.{number}.{key}": prior
            for number, component in enumerate(listed_components(self.best))
            for key, prior in component.constraints.priors.items()
            if not prior.gaussian
        }
        sampled = changes.confined(sampled, flat_priors)
        return dict(zip(changes.keys, changes.values(sampled).T, strict=True))

    def _error(self, key: str) -> float:
        return math.sqrt(np.mean((self._sampled[key] - self._readings[key]) ** 2))

    def _as_quantities(self, readings: Mapping[str, float]) -> SourceQuantities:
        further = {
            key: value
            for key, value in readings.items()
            if key.startswith("source.") and not key.endswith("fluxscatter")
        }
        return SourceQuantities(**{name: readings[name] for name in _QUANTITIES}, further=further)

    @lazy
    def quantities(self) -> SourceQuantities:
        return self._as_quantities(self._readings)

    @lazy
    def samples(self) -> list[SourceQuantities]:
        rows = np.column_stack(list(self._sampled.values())).tolist()
        return [self._as_quantities(dict(zip(self._sampled, row, strict=True))) for row in rows]

    def _with_errors(self, prefix: str) -> dict[str, Any]:
        """Return the readings whose keys begin with `prefix`, and their "errors"."""
        keys = {key.removeprefix(prefix): key for key in self._readings if key.startswith(prefix)}
        errors = {name: self._error(key) for name, key in keys.items() if name != "fluxscatter"}
        return {name: self._readings[key] for name, key in keys.items()} | {"errors": errors}

    @property
    def components(self) -> list[dict[str, Any]]:
        return [
            {"profile": component.profile, **self._with_errors(f"source.{number}.")}
            for number, component in enumerate(listed_components(self.best))
        ]

    @property
    def images(self) -> list[dict[str, Any]]:
        rows: list[dict[str, Any]] = []
        for number, component in enumerate(listed_components(self.best)):
            if isinstance(component, Point):
                for _ in range(component.nimages):
                    rows.append({"component": number, **self._with_errors(f"images.{len(rows)}.")})
        return rows

    def source_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the brightness and its error. A point is drawn one cell of the `window` wide."""
        brightness, sigma = self._extended_at(points)
        cell = self.window()[2]
        for component in self.components:
            if component["profile"] == "point":
                spot = unit_spot(points, (component["dra"], component["ddec"]), cell)
                brightness += component["flux"] * spot
                sigma = np.hypot(sigma, component["errors"]["flux"] * spot)
        return brightness, sigma

    def _extended_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def drawn(model: LensedSource) -> np.ndarray:
            return model.brightness(model.frame.of(points))

        brightness = drawn(self.best)
        variance = np.zeros(len(points))
        for model in self._nudged:
            variance += ((drawn(model) - brightness) / MEASURING.direction_step) ** 2
        for track in self._tracks:
            one_sigma = np.std(track.draws)
            ends = track.through(list(map(drawn, track.models)))(np.array([-one_sigma, one_sigma]))
            variance += np.mean(ends**2, axis=0)
        return brightness, np.sqrt(variance)

    def window(self) -> tuple[np.ndarray, int, float]:
        points, fluxes = light_points(self.best)
        centre = np.array([self._readings["dra"], self._readings["ddec"]])
        finest = self.inverter.data.grid.cell_arcsec / MEASURING.window_cells_per_cell
        least, most = MEASURING.window_sides
        half = least * finest / 4
        if len(points):
            distances = np.abs(points - centre).max(axis=1)
            order = distances.argsort()
            last = np.searchsorted(fluxes[order].cumsum(), MEASURING.window_flux * fluxes.sum())
            half = distances[order][last]
        for point in self.best.points:
            values = point.values(self.best.frame)
            half = max(half, np.abs(centre - (values["dra"], values["ddec"])).max() + 2 * finest)
        half *= MEASURING.window_margin
        side = min(max(2 * math.ceil(half / finest), least), most)
        return centre, side, float(f"{2 * half / side:.2g}")

    def vertices(self) -> np.ndarray:
        """Return the places [vertex, (dra, ddec)] of the mesh that the mask casts, in arcsec."""
        mesh = self.inverter.usable_plane(self.lens).mesh
        return mesh.points[: mesh.nvertices]

    def on_mesh(self) -> SourceOnMesh:
        """Return the extended light at the vertices of the mesh that the mask casts."""
        plane = self.inverter.usable_plane(self.lens)
        brightness, sigma = self._extended_at(plane.mesh.points[: plane.mesh.nvertices])
        return SourceOnMesh(
            plane, brightness, sigma, brightness > DETECTION.outskirts_sigma * sigma
        )

    def notices(self, beam: Beam) -> list[Notice]:
        notices = []
        outside = self._outside
        if outside.peak_sigma > MEASURING.outside_sigmas[2]:
            notices.append(outside_image_notice(outside.peak_sigma, outside.peak_position))
        elif len(outside.cut_points):
            dra, ddec = outside.cut_points[0]
            message = (
                f"The point image at dra={dra:.4g}, ddec={ddec:.4g} arcsec is too near the edge of "
                "the mask to be drawn exactly, which can bias its place and flux. Widen the mask "
                f"to {MEASURING.point_room:g} pixels around it."
            )
            notices.append(Notice("point_near_edge", message))
        if reason := self._why_magnification_is_uncertain():
            notices.append(uncertain_magnification_notice(reason))
        return notices

    def _seen_flux(self) -> float:
        """Return the part of the lensed flux that lies within the mask, in Jy."""
        return float(self.sky.sum())

    def _why_magnification_is_uncertain(self) -> str:
        unseen = 1 - self._seen_flux() / self._readings["lensed_flux"]
        if unseen > MEASURING.max_unseen_fraction:
            return (
                f"{unseen:.0%} of the lensed flux lies beyond the mask, where only the wings of "
                "the model put it. Use a wider mask, or give the source's size a prior."
            )
        error = self._error("magnification") / self._readings["magnification"]
        if not error <= MEASURING.max_magnification_error:
            return f"its error is {error:.0%}. Quote its intervals, or fix the slope."
        return ""
