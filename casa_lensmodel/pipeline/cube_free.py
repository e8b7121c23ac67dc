"""A free cube in each plane: the default source of a cube."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.casa.ms.cube_axes import CubePlane
from casa_lensmodel.likelihood.composite.measurements import MeasuredComposite
from casa_lensmodel.likelihood.fitted_sky import PlainSky
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.line.free_source import ChannelData, FreeSource
from casa_lensmodel.pipeline.cube_source import CubeFindings, PlaneSource, source_points
from casa_lensmodel.pipeline.dataset import Dataset
from casa_lensmodel.pipeline.settings import CUBE


def free_source(dataset: Dataset, mean: MeasuredComposite) -> FreeSource:
    """Return the free cube of a data set, from the source of all its channels as one plane."""
    planes = dataset.planes

    def read() -> Iterator[tuple[int, Inverter]]:
        return ((plane.channel, planes.inverter(mean.inverter, data)) for plane, data in planes)

    channels = ChannelData(planes.velocities, planes.sum_inflation, read)
    return FreeSource.of(mean, dataset.beam, channels, dataset.source.line)


class FreePlanes:
    """The `CubeSource` of a free cube."""

    def __init__(self, dataset: Dataset, source: FreeSource) -> None:
        mean = source.measured
        self._source = source
        self._to_image = source.shapes_at(source_points(dataset, mean), mean.window()[2])
        self._to_vertices = source.shapes_at(mean.vertices())
        self._continuum = self._to_image @ source.continuum

    def solve(self, plane: CubePlane, inverter: Inverter) -> PlaneSource:
        source = self._source
        line = source.cube.solution(plane.channel)
        factors = line.factors + source.continuum
        flux_errors = line.errors @ source.lensed.fluxes
        return PlaneSource(
            fitted=PlainSky(inverter, source.measured.lens, source.lensed.columns @ factors),
            brightness=self._to_image @ factors,
            sigma=np.linalg.norm(self._to_image @ line.errors.T, axis=1),
            at_vertices=self._to_vertices @ factors,
            fluxes=factors @ source.lensed.fluxes,
            covariance=flux_errors.T @ flux_errors,
            continuum=self._continuum,
        )

    def findings(self) -> CubeFindings:
        source = self._source
        moments = source.moments()
        return CubeFindings(
            strength=strength_for_channels(source),
            common_errors=source.common_errors(),
            window=source.window,
            notices=dilution_notices(source),
            # The channels' priors come from each other, so their evidences do not add up to one.
            further_logevidence=source.measured.logevidence,
            drawing={"slice": major_axis_slice(source, moments.centre, moments.pa, moments.radius)},
        )


def dilution_notices(source: FreeSource) -> list[Notice]:
    """Warn if the line is so small a part of the cube that their sum shows it poorly."""
    channels = np.flatnonzero(source.window.in_line)
    share = len(channels) / len(source.window.in_line)
    if share >= CUBE.least_line_share:
        return []
    message = (
        f"The line fills only {share:.0%} of the cube, in its channels {channels[0]} to "
        f"{channels[-1]}. The mask, any fitted lens and the source's shape come from the sum of "
        "all the channels, where it is faint. Narrow the cube with start and nchan."
    )
    return [Notice("line_diluted", message)]


def strength_for_channels(source: FreeSource) -> float:
    """Return a strength that would suit a mesh in the brightest channels, from the mean's."""
    amplitudes = source.cube.sums.amplitudes()[0][source.line_channels] + source.continuum.mean()
    brightest = np.sort(amplitudes**2)[-CUBE.planes_for_strength :]
    return float(source.measured.strength / brightest.mean())


def slice_points(centre: np.ndarray, pa: float, offsets: np.ndarray) -> np.ndarray:
    """Return the places [offset, (dra, ddec)] along a position angle in degrees, in arcsec."""
    return centre + np.outer(offsets, [np.sin(np.radians(pa)), np.cos(np.radians(pa))])


def major_axis_slice(
    source: FreeSource, centre: np.ndarray, pa: float, radius: float
) -> dict[str, Any]:
    """Return the line's brightness [channel, offset] along a position angle, in Jy/arcsec^2."""
    offsets = np.linspace(-1, 1, CUBE.slice_points) * CUBE.slice_radii * radius
    shapes = source.shapes_at(slice_points(centre, pa, offsets))
    return {
        "pa": pa,
        "offsets": offsets,
        "velocities": source.channels.velocities[source.line_channels],
        "brightness": (shapes @ source.line_factors.T).T,
    }
