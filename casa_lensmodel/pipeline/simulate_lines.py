"""The lensed sky of a mock's lines, in each channel of its set."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.casa.ms.channel_response import spectral_response
from casa_lensmodel.casa.ms.channels import Channels, CubeRequest
from casa_lensmodel.casa.ms.cube_axes import CubeAxes, CubePlane
from casa_lensmodel.casa.ms.directions import SkyGrid
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.passes.plane_prediction import PlanePredictor, plane_file
from casa_lensmodel.imaging.gridder import Gridder
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.rays import cast
from casa_lensmodel.models.source.line.rotation import line_of_sight_velocity
from casa_lensmodel.models.source.parametric.components import MockDisc, PixelCube
from casa_lensmodel.models.source.parametric.rendering import lensed_box, render
from casa_lensmodel.models.source.parametric.sersic_rendering import (
    image_of_nodes,
    quadrature,
    sersic_box,
)

_FAINTEST_SHARE = 1e-7  # of a disc's flux, for which a channel is drawn
_MOST_WIDTH_RATIO = 1.1  # of the widest channel to the narrowest
_LEAST_BAND_SHARE = 0.99  # of a disc's flux that the band holds, below which there is a warning


class MockLines:
    """Draws lines in the channels of the `sets`, whose images it keeps in `scratch`.

    `covering` returns a grid for a square's middle and side and for a cell, all in arcsec.

    Attributes:
        source_flux: the unlensed flux of the lines so far, in Jy, as a mean over the channels.
    """

    def __init__(
        self,
        sets: Sequence[MeasurementSet],
        request: CubeRequest,
        lens: Lens,
        covering: Callable[[np.ndarray, float, float], SkyGrid],
        gridder: Gridder,
        scratch: Path,
    ) -> None:
        widths = np.concatenate(
            [window.widths[window.channels] for ms in sets for window in ms.used_windows]
        )
        if widths.max() > _MOST_WIDTH_RATIO * widths.min():
            raise InputError(
                "the template's channels differ in width, so a line cannot be drawn in them all; "
                "select windows of one width with spw."
            )
        self.channels = Channels.of(request, sets)
        self._response = spectral_response(self.channels, sets)
        self._has_data = self._response.table.max(axis=0) > 0
        self._lens = lens
        self._covering = covering
        self._gridder = gridder
        self._scratch = scratch
        self._count = 0
        self.source_flux = 0.0
        self.notices: list[Notice] = []

    def of_disc(self, disc: MockDisc, widest_cell: float) -> PlanePredictor:
        """Return the visibilities of a rotating disc."""
        middle, side, notices = sersic_box(self._lens, disc.light, widest_cell)
        self.notices += notices
        sky = self._covering(middle, side, widest_cell)
        nodes, node_fluxes = map(
            np.concatenate, zip(*quadrature(self._lens, disc.light, sky.grid), strict=True)
        )
        velocities = line_of_sight_velocity(disc.keys, cast(self._lens, sky.grid.positions(nodes)))
        dispersion = disc.keys["dispersion"]
        points, fluxes = disc.light.points()
        spectrum = self._response.total(
            line_of_sight_velocity(disc.keys, points), fluxes, dispersion
        )
        shares = spectrum * abs(self.channels.step_hz) * self.channels.kms_per_hz / disc.light.flux
        if shares.sum() < _LEAST_BAND_SHARE:
            message = (
                f"The channels hold only {shares.sum():.0%} of a disc's line. They run from "
                f"{self.channels.velocities.min():.5g} to {self.channels.velocities.max():.5g} "
                "km/s; check its systemic velocity, restfreq and the bandwidth."
            )
            self.notices.append(Notice("line_at_edge", message))
        self.source_flux += spectrum[self._has_data].mean()
        response = self._response.broadened(dispersion)

        def image_of(channel: int) -> np.ndarray:
            return image_of_nodes(
                [(nodes, node_fluxes * response.at(velocities, channel))], sky.grid
            )

        return self._predictor(sky, shares > _FAINTEST_SHARE, image_of)

    def of_cube(self, cube: PixelCube, widest_cell: float) -> PlanePredictor:
        """Return the visibilities of a cube. It is constant within each of its own channels."""
        table, velocities = self._response.table, self._response.velocities
        cumulative = (np.cumsum(table, axis=0) - table / 2) * self._response.step
        edges = self.channels.velocity_of(cube.edges_hz)
        at_edges = np.array([np.interp(edges, velocities, column) for column in cumulative.T])
        shares = np.abs(np.diff(at_edges, axis=1))  # [channel of the set, channel of the cube]
        is_lit = shares.sum(axis=1) > _FAINTEST_SHARE
        if not is_lit.any():
            low, high = np.sort(cube.edges_hz[[0, -1]]) / 1e9
            raise InputError(
                f"the source cube runs from {low:.7g} to {high:.7g} GHz, where the mock has no "
                "channel; set frequency and bandwidth to match."
            )
        self.source_flux += (shares @ cube.values.sum(axis=(0, 1)))[self._has_data].mean()
        outline = cube.outline
        middle, side = lensed_box(self._lens, outline.corners)
        sky = self._covering(middle, side, min(outline.detail, widest_cell))
        return self._predictor(
            sky, is_lit, lambda channel: render(self._lens, cube.mixed(shares[channel]), sky.grid)
        )

    def _predictor(
        self, sky: SkyGrid, is_lit: np.ndarray, image_of: Callable[[int], np.ndarray]
    ) -> PlanePredictor:
        """Save the image of each channel that `is_lit`, and return the predictor of those files."""
        self._count += 1
        folder = self._scratch / f"line{self._count}"
        folder.mkdir()
        planes = [CubePlane(channel, 0) for channel in np.flatnonzero(is_lit).tolist()]
        total = np.zeros(sky.grid.shape)
        for plane in planes:
            image = image_of(plane.channel)
            np.save(plane_file(folder, plane), image.astype(np.float32))
            total += image
        axes = CubeAxes(self.channels, "I", planes)
        mean = total / self._has_data.sum()
        return PlanePredictor(sky, mean, self._gridder, axes=axes, folder=folder)
