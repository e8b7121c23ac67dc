"""The planes of a cube as linear problems on one mesh, a few in memory at a time."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator
from dataclasses import replace

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.resources import available_memory
from casa_lensmodel.casa.ms.cube_axes import CubeAxes, CubePlane
from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.mask import DETECTION, significance
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.unlensed_light import UnlensedLight
from casa_lensmodel.pipeline.dataset import Scene

_BATCH_BYTES = 4e8
_KEPT_BYTES = 600  # of a plane in a fit, for each pixel of the grid


class CubePlanes:
    """Each pass over the sets compresses one batch of planes."""

    def __init__(self, scene: Scene, axes: CubeAxes) -> None:
        self.scene, self.axes = scene, axes
        observation, self._pixels = scene.observation, math.prod(scene.data.grid.shape)
        beams = 2 * len(observation.pointings()) if observation.pbcor else 1
        self._batch = max(1, int(_BATCH_BYTES / (40 * self._pixels * beams)))
        self._held: dict[CubePlane, Compressed] = {}

    def _read(self, planes: list[CubePlane]) -> Iterator[tuple[CubePlane, Compressed]]:
        """Those that have data."""
        scene = self.scene
        for first in range(0, len(planes), self._batch):
            if not self._held.keys() >= set(batch := planes[first : first + self._batch]):
                self._held, axes = {}, replace(self.axes, planes=batch)
                found = scene.observation.planes(scene.mask.sky, scene.gridder, axes)
                self._held = dict(zip(batch, found, strict=True))
                del found
            yield from ((each, self._held[each]) for each in batch if self._held[each].sums.nvis)

    def __iter__(self) -> Iterator[tuple[CubePlane, Compressed]]:
        return self._read(list(self.axes.planes))

    def inverter(self, lead: Inverter, data: Compressed) -> Inverter:
        """With the mesh and the prior of `lead`. Unlensed components keep its places and shapes."""
        light = None
        if lead.light:
            held = [replace(each, fixed=True) for each in lead.light.components]
            light = UnlensedLight(data, lead.mask, held, self.scene.beam)
        own = Inverter(light.data if light else data, lead.mask, lead.options, lead.gridder, light)
        return lead.showing(own)

    def lit(self, lead: Inverter) -> list[Inverter]:
        """Return the planes of Stokes I that have emission, for a fit of the lens to them all.

        The fit adds their evidences up as if they were independent. So where neighbouring planes
        share their noise, each is weighted as its channels are in the continuum.
        """
        planes, continuum = self._with_emission(lead, None), self.scene.data.noise_inflation
        if len(planes) > 1:
            planes = [data.scaled(min(1.0, data.noise_inflation / continuum)) for data in planes]
        return [self.inverter(lead, data) for data in planes]

    def brightest(self, lead: Inverter, count: int) -> list[Inverter]:
        """Return up to `count` planes of Stokes I that have emission, each with its own noise."""
        return [self.inverter(lead, data) for data in self._with_emission(lead, count)]

    def _with_emission(self, lead: Inverter, most: int | None) -> list[Compressed]:
        """Return such planes, brightest first; or the brightest alone, if none has emission."""
        room = available_memory() / (2 * (_KEPT_BYTES * self._pixels + 8000 * len(lead.pixels)))
        kept: list[tuple[float, CubePlane, Compressed]] = []
        if len(self.axes.planes) <= self._batch:
            list(self)  # then one pass serves all
        for plane, data in self._read([each for each in self.axes.planes if not each.stokes]):
            heapq.heappush(kept, (significance(data, lead.mask), plane, data))
            if len(kept) > 1 and (kept[0][0] < DETECTION or len(kept) > (most or math.inf)):
                heapq.heappop(kept)
            if len(kept) > max(room, most or 0):
                raise InputError(
                    f"over {len(kept) - 1} channels have emission, and no more fit in memory at "
                    "once; fit wider channels, then give the lens to lensinvert."
                )
        if not kept:
            raise InputError("no channel of the cube has usable data; check start, and the flags.")
        return [data for _, _, data in sorted(kept, reverse=True)]
