"""The planes of a cube as linear problems on one mesh, a few in memory at a time."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.base.resources import available_memory
from casa_lensmodel.casa.ms.channel_response import spectral_response
from casa_lensmodel.casa.ms.channels import Channels
from casa_lensmodel.casa.ms.cube_axes import CubeAxes, CubePlane
from casa_lensmodel.casa.ms.directions import SkyGrid
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.imaging.beam import fit_beam
from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.gridder import Gridder
from casa_lensmodel.imaging.mask import significance
from casa_lensmodel.imaging.settings import MASK
from casa_lensmodel.likelihood.inverter import BYTES_PER_VERTEX, Inverter
from casa_lensmodel.likelihood.unlensed_light import UnlensedLight
from casa_lensmodel.models.source.line.response import SpectralResponse
from casa_lensmodel.pipeline.settings import CUBE

_COMPRESSED_BYTES_PER_PIXEL = 40  # a dirty image, and a beam of four times as many pixels


class CubePlanes:
    """The compressed data of each plane of a cube.

    Iterating gives each plane that has data. One pass over the sets compresses a batch of them.
    `continuum` is the data of all the planes together, on the grid `sky`.
    """

    def __init__(
        self,
        observation: Observation,
        axes: CubeAxes,
        sky: SkyGrid,
        gridder: Gridder,
        continuum: Compressed,
    ) -> None:
        self.axes = axes
        self._observation = observation
        self._sky = sky
        self._gridder = gridder
        self._continuum_inflation = continuum.noise_inflation
        self._beam = fit_beam(continuum)
        self._npixels = math.prod(sky.grid.shape)
        plane_bytes = _COMPRESSED_BYTES_PER_PIXEL * self._npixels
        if observation.pbcor:
            plane_bytes *= 2 * len(observation.pointings())
        self._batch_size = max(1, int(CUBE.batch_bytes / plane_bytes))
        self._batch: dict[CubePlane, Compressed] = {}

    @property
    def _channels(self) -> Channels:
        assert self.axes.channels
        return self.axes.channels

    @property
    def velocities(self) -> np.ndarray:
        """The velocities of the channels' middles, in km/s."""
        return self._channels.velocities

    @property
    def channel_width(self) -> float:
        """The width of each channel, in km/s."""
        return abs(self._channels.step_hz) * self._channels.kms_per_hz

    @lazy
    def response(self) -> SpectralResponse:
        """The velocities that each channel sees."""
        return spectral_response(self._channels, self._observation.sets)

    @lazy
    def sum_inflation(self) -> float:
        """The factor by which the noise that planes share raises the variance of their sum."""
        if not self.axes.redundancies:
            return 1.0
        weights, inflations = np.transpose(
            [(data.total_weight, data.noise_inflation) for _, data in self._read_stokes_i()]
        )
        return float(self._continuum_inflation / np.average(inflations, weights=weights))

    def __iter__(self) -> Iterator[tuple[CubePlane, Compressed]]:
        return self._read(list(self.axes.planes))

    def _read_stokes_i(self) -> Iterator[tuple[CubePlane, Compressed]]:
        return self._read([plane for plane in self.axes.planes if plane.stokes == 0])

    def _read(self, planes: list[CubePlane]) -> Iterator[tuple[CubePlane, Compressed]]:
        for first in range(0, len(planes), self._batch_size):
            batch = planes[first : first + self._batch_size]
            if not self._batch.keys() >= set(batch):
                self._compress(batch)
            for plane in batch:
                if self._batch[plane].sums.nvis:
                    yield plane, self._batch[plane]

    def _compress(self, planes: list[CubePlane]) -> None:
        self._batch = {}  # frees the last batch before the next is made
        axes = replace(self.axes, planes=planes)
        images = self._observation.planes(self._sky, self._gridder, axes)
        self._batch = dict(zip(planes, images, strict=True))

    def inverter(self, continuum: Inverter, data: Compressed) -> Inverter:
        """Return the problem of one plane's data, with the mesh and the prior of the continuum.

        Unlensed components keep the places and the shapes that they have in the continuum.
        """
        light = None
        if continuum.light:
            components = [replace(part, fixed=True) for part in continuum.light.components]
            light = UnlensedLight(data, continuum.mask, components, self._beam)
            data = light.data
        plane = Inverter(data, continuum.mask, continuum.options, continuum.gridder, light)
        return continuum.with_data_of(plane)

    def for_lens_fit(self, continuum: Inverter) -> list[Inverter]:
        """Return the planes of Stokes I that have emission, for a fit of the lens to them all.

        The fit adds their evidences up as if they were independent. So where neighbouring planes
        share their noise, each is weighted as its channels are in the continuum.
        """
        planes = self._with_emission(continuum, None)
        if len(planes) > 1:
            inflation = self._continuum_inflation
            planes = [data.scaled(min(1.0, data.noise_inflation / inflation)) for data in planes]
        return [self.inverter(continuum, data) for data in planes]

    def brightest(self, continuum: Inverter, count: int) -> list[Inverter]:
        """Return up to `count` planes of Stokes I that have emission, each with its own noise."""
        return [self.inverter(continuum, data) for data in self._with_emission(continuum, count)]

    def _with_emission(self, continuum: Inverter, most: int | None) -> list[Compressed]:
        """Return up to `most` planes of Stokes I that have emission, brightest first.

        If none has emission, the brightest is returned alone.
        """
        plane_bytes = CUBE.bytes_per_pixel * self._npixels
        plane_bytes += BYTES_PER_VERTEX * len(continuum.pixels)
        most_in_memory = max(available_memory() / (2 * plane_bytes), most or 0)
        if len(self.axes.planes) <= self._batch_size:
            list(self)  # one pass then serves the other Stokes parameters too
        faintest_first: list[tuple[float, CubePlane, Compressed]] = []
        for plane, data in self._read_stokes_i():
            heapq.heappush(faintest_first, (significance(data, continuum.mask), plane, data))
            too_many = most is not None and len(faintest_first) > most
            is_undetected = faintest_first[0][0] < MASK.detection_sigma
            if len(faintest_first) > 1 and (is_undetected or too_many):
                heapq.heappop(faintest_first)
            if len(faintest_first) > most_in_memory:
                raise InputError(
                    f"over {len(faintest_first) - 1} channels have emission, and no more fit in "
                    "memory at once; fit wider channels, then give the lens to lensinvert."
                )
        if not faintest_first:
            raise InputError("no channel of the cube has usable data; check start, and the flags.")
        return [data for _, _, data in sorted(faintest_first, reverse=True)]
