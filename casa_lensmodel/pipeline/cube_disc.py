"""A rotating disc in each plane of a cube, and whether it describes the data."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.casa.ms.cube_axes import CubePlane
from casa_lensmodel.likelihood.fitted_sky import PlainSky
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.line.disc_cost import ChannelLight, DiscLight
from casa_lensmodel.likelihood.line.free_source import FreeSource
from casa_lensmodel.likelihood.line.measured_disc import MeasuredDisc
from casa_lensmodel.likelihood.line.settings import DISC
from casa_lensmodel.pipeline.cube_free import major_axis_slice, slice_points, strength_for_channels
from casa_lensmodel.pipeline.cube_source import CubeFindings, PlaneSource, source_points
from casa_lensmodel.pipeline.dataset import Dataset

log = logging.getLogger(__name__)


class DiscPlanes:
    """The `CubeSource` of a disc, on the continuum of the `free` cube behind the same lens.

    `rival_gain` is the `line_gain` of the best free cube.
    """

    def __init__(
        self, dataset: Dataset, disc: MeasuredDisc, free: FreeSource, rival_gain: float
    ) -> None:
        self._disc = disc
        self._free = free
        self._rival_gain = rival_gain
        self._gain = 0.0  # of the disc, in the log likelihood of the line's channels so far
        self._response = response = dataset.planes.response
        self._spectrum = disc.spectrum(response)
        rays = disc.best.frame.rays(disc.reader.sampling.points)
        self._lensed = ChannelLight(DiscLight.at(disc.best, rays), response)
        points, vertices = source_points(dataset, disc), disc.vertices()
        light, self._light_errors = disc.light_at(points)
        self._image = ChannelLight(light, response)
        self._at_vertices = ChannelLight(disc.light_at(vertices)[0], response)
        self._continuum_sky = free.lensed.columns @ free.continuum
        self._continuum_image = free.shapes_at(points, disc.window()[2]) @ free.continuum
        self._continuum_at_vertices = free.shapes_at(vertices) @ free.continuum

    def solve(self, plane: CubePlane, inverter: Inverter) -> PlaneSource:
        channel, term, free = plane.channel, inverter.term, self._free
        sky = self._continuum_sky + self._disc.reader.sampling.spreading @ self._lensed.of(channel)
        chi2 = term.chi2(sky)
        if free.window.in_line[channel]:
            self._gain += (term.chi2(self._continuum_sky) - chi2) / 2 / free.channels.sum_inflation
        lit, errors = self._image.changes_of(channel, self._light_errors)
        sigma = np.zeros(len(self._continuum_image))
        sigma[lit] = np.linalg.norm(errors, axis=1)
        return PlaneSource(
            fitted=PlainSky(inverter, self._disc.lens, sky),
            brightness=self._image.of(channel) + self._continuum_image,
            sigma=sigma,
            at_vertices=self._at_vertices.of(channel) + self._continuum_at_vertices,
            fluxes=self._spectrum.fluxes[channel] + free.continuum @ free.lensed.fluxes,
            covariance=np.zeros((2, 2)),
            logevidence=-(chi2 + term.sums.log_normalisation) / 2,
            continuum=self._continuum_image,
        )

    def findings(self) -> CubeFindings:
        disc, free = self._disc, self._free
        logodds = self._gain + disc.log_occam_factor - self._rival_gain
        log.info("The disc's log evidence is %+.1f from that of the free cube", logodds)
        return CubeFindings(
            strength=strength_for_channels(free),
            notices=[_poor_disc_notice(logodds)] if logodds < DISC.least_logodds else [],
            common_errors=self._common_errors(),
            window=free.window,
            line=disc.whole_line(),
            further_logevidence=disc.log_occam_factor,
            keys={"disc_logodds": logodds},
            drawing=self._drawing(),
        )

    def _common_errors(self) -> np.ndarray:
        """Return the errors of the disc's fluxes, with those of any continuum."""
        errors, continuum = self._spectrum.common_errors, self._free.cube.continuum
        if continuum is None:
            return errors
        # The lens is taken to change the continuum's magnification as it does the disc's.
        changes = errors.sum(axis=1) / self._spectrum.fluxes.sum(axis=0)
        changes[: len(self._disc.source_errors())] = 0.0
        unlensed = continuum.factors @ self._free.lensed.fluxes[:, 1]
        of_lens = np.outer(changes[:, 1] - changes[:, 0], [0.0, unlensed])
        own = continuum.errors @ self._free.lensed.fluxes
        return np.vstack([errors + of_lens[:, None], np.repeat(own[:, None], errors.shape[1], 1)])

    def _drawing(self) -> dict[str, Any]:
        """Return the free cube and the disc along the major axis, and the rotation curve."""
        keys = self._disc.disc_keys
        centre = np.array([keys["dra"], keys["ddec"]])
        cut = major_axis_slice(self._free, centre, keys["pa"], keys["radius"])
        light = self._disc.light_at(slice_points(centre, keys["pa"], cut["offsets"]))[0]
        by_channel = ChannelLight(light, self._response)
        cut["disc"] = np.array([by_channel.of(channel) for channel in self._free.line_channels])
        radii = cut["offsets"][cut["offsets"] >= 0]
        speeds, errors = self._disc.rotation_curve(radii)
        return {"slice": cut, "rotation": {"radii": radii, "speeds": speeds, "errors": errors}}


def _poor_disc_notice(logodds: float) -> Notice:
    message = (
        f"A smooth rotating disc describes this line poorly: its log evidence is {-logodds:.0f} "
        "below that of a free cube. The source may be a merger, or have clumps or flows, and the "
        "errors of the disc and the lens are too small. Look at the residuals in the report, and "
        "at the cube of sourcemodel='auto'."
    )
    return Notice("poor_disc", message)
