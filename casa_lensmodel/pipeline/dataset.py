"""From an observation to an inverter: the mask, then the one pass that compresses the data."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.base.text import user_path
from casa_lensmodel.casa.ms.directions import SkyGrid
from casa_lensmodel.casa.ms.instrument import InstrumentModel
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.imaging.backends import choose_gridder
from casa_lensmodel.imaging.beam import Beam, fit_beam
from casa_lensmodel.imaging.clean import Cleaned, clean
from casa_lensmodel.imaging.compress import Compressed, require_grid_fits
from casa_lensmodel.imaging.grid_choice import GridRequest
from casa_lensmodel.imaging.gridder import Gridder
from casa_lensmodel.imaging.mask import padded, require_emission
from casa_lensmodel.inference.start.neighbours import mask_without_components
from casa_lensmodel.likelihood.inverter import Inverter, MeshLayout
from casa_lensmodel.likelihood.options import Options
from casa_lensmodel.likelihood.solvers import choose_solver
from casa_lensmodel.likelihood.unlensed_light import UnlensedLight, settled
from casa_lensmodel.models.source.parametric.unlensed import EDGE_PIXELS, Component
from casa_lensmodel.pipeline.masking import Mask, MaskRecipe, make_mask, read_mask

log = logging.getLogger(__name__)

GRID_KEYS = ("cell", "imsize", "phasecenter")


@dataclass(frozen=True)
class Scene:
    """An observation on a grid, with its mask and its unlensed components."""

    observation: Observation
    request: GridRequest
    options: Options
    mask: Mask
    data: Compressed
    gridder: Gridder
    components: Sequence[Component] = ()
    placed: bool = False  # whether they are fitted already

    @classmethod
    def load(
        cls, observation: Observation, mask_path: str, request: GridRequest, options: Options,
        *, needs_emission: bool = True,
    ) -> Scene:  # fmt: skip
        """With no `mask_path`, the mask is made as by `lensmask` with its defaults."""
        log.info("Solving by %s", choose_solver(options.solver).description)
        gridder = choose_gridder(options.nufft, options.nthreads)
        if mask_path:
            mask = read_mask(user_path(mask_path), observation, request)
        else:
            mask = make_mask(observation, request, MaskRecipe(), gridder)
        layout = MeshLayout.choose(mask.pixels, options)
        data = mask.data or observation.compressed(mask.sky, gridder)
        mask.notices.extend(require_emission(data, mask.pixels, insist=needs_emission))
        log.info(
            "%d correlations; %d masked pixels cast %d vertices (stride %d); logdet is %s",
            data.sums.nvis, mask.pixels.sum(), len(layout.casting), layout.stride, layout.logdet,
        )  # fmt: skip
        return cls(observation, request, options, mask, data, gridder)

    @lazy
    def beam(self) -> Beam:
        return fit_beam(self.data)

    @lazy
    def cleaned(self) -> Cleaned:
        """Of all the emission."""
        return clean(self.data, self.gridder.nthreads) if self.components else self.inverter.cleaned

    @lazy
    def inverter(self) -> Inverter:
        if not self.components:
            return Inverter(self.data, self.mask.pixels, self.options, self.gridder)
        pixels = mask_without_components(
            self.mask.pixels, self.data.grid, list(self.components), self.beam
        )
        return self.trying(self.components, pixels)

    def trying(self, components: Sequence[Component], pixels: np.ndarray) -> Inverter:
        components = components if self.placed else settled(self.data, components, self.cleaned)
        light = UnlensedLight(self.data, pixels, components, self.beam)
        return Inverter(light.data, pixels, self.options, self.gridder, light)

    def with_components(self, components: Sequence[Component]) -> Scene:
        """On a larger grid if they need one."""
        if not components:
            return self
        tightest = min(components, key=lambda each: each.room(self.data.grid))
        if (room := tightest.room(self.data.grid)) < 0 and self.request.shape:
            raise InputError(
                f"the unlensed component at dra={tightest.dra:g}, ddec={tightest.ddec:g} arcsec is "
                "not on the grid; raise imsize, or leave it empty."
            )
        short = room < EDGE_PIXELS and not self.request.shape
        scene = self._bordered(math.ceil(2 * EDGE_PIXELS - room) if short else 0)
        return replace(scene, components=tuple(components), placed=False)

    def with_instruments(self, instruments: Sequence[InstrumentModel]) -> Scene:
        """After a new pass over the data."""
        observation = self.observation.with_instruments(instruments)
        data, light = observation.compressed(self.mask.sky, self.gridder), self.inverter.light
        scene = replace(self, observation=observation, data=data)
        return replace(scene, components=tuple(light.components), placed=True) if light else scene

    def _bordered(self, border: int) -> Scene:
        if not border:
            return self
        (nx, ny), cell = self.data.grid.shape, self.data.grid.cell_arcsec
        require_grid_fits(shape := (nx + 2 * border, ny + 2 * border))
        sky = SkyGrid.at(self.mask.sky.centre, shape, cell, self.observation.origin)
        mask = Mask(sky, np.pad(self.mask.pixels, border), self.mask.notices)
        return replace(self, mask=mask, data=self.observation.compressed(sky, self.gridder))

    def widened(self, points: np.ndarray) -> Scene | None:
        """The same with `points` in the mask, on a larger grid if they need one and `imsize` was
        left open. None if that adds nothing.
        """
        if not len(points):
            return None
        grid = self.data.grid
        padding = MaskRecipe.padding * self.beam.width / grid.cell_arcsec
        indices = np.rint(grid.indices(points)).astype(int)
        beyond = max(-indices.min(), (indices + 1 - grid.shape).max()) + math.ceil(padding) + 1
        border = 0 if self.request.shape else max(int(beyond), 0)
        scene, indices = self._bordered(border), indices + border
        added = np.zeros_like(scene.mask.pixels)
        added[tuple(indices[((indices >= 0) & (indices < added.shape)).all(axis=1)].T)] = True
        if not added.any():
            return None
        pixels = scene.mask.pixels | padded(added, padding)
        log.info(
            "The best lens has images outside the mask, which grows from %d to %d pixels, on a "
            "grid of %d x %d", self.mask.pixels.sum(), pixels.sum(), *pixels.shape,
        )  # fmt: skip
        return replace(scene, mask=Mask(scene.mask.sky, pixels, self.mask.notices))
