"""The data of one band on a grid, with their mask: all that an inversion needs but the lens."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.casa.ms.cube_axes import CubeAxes
from casa_lensmodel.casa.ms.directions import SkyGrid
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.casa.passes.mean_frequency import mean_frequency
from casa_lensmodel.imaging.beam import Beam, fit_beam
from casa_lensmodel.imaging.clean import Cleaned, clean
from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.compressor import require_grid_fits
from casa_lensmodel.imaging.gridder import Gridder
from casa_lensmodel.imaging.mask import padded
from casa_lensmodel.inference.start.neighbours import mask_without_components
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.unlensed_light import UnlensedLight, estimate_components
from casa_lensmodel.models.instrument.model import InstrumentModel
from casa_lensmodel.models.source.parametric.unlensed import EDGE_PIXELS, UnlensedComponent
from casa_lensmodel.pipeline.bands import Band
from casa_lensmodel.pipeline.calibration import Calibration
from casa_lensmodel.pipeline.config import SourceConfig
from casa_lensmodel.pipeline.cube_planes import CubePlanes
from casa_lensmodel.pipeline.masking import MaskRecipe

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class MaskSource:
    """Where a band's mask comes from."""

    path: Path | None = None  # of an image; None to make the mask as lensmask would
    may_grow: bool = True  # False for a mask that the user chose
    must_hold_emission: bool = True  # False to warn of an empty mask, and not refuse it


@dataclass(frozen=True)
class Dataset:
    """The compressed data of one band, with their mask and their calibration.

    It never changes. Each `with_` method returns another, and may read the sets again.
    """

    band: Band  # as it was opened
    observation: Observation  # its sets, each with the instrument as it is now known
    calibration: Calibration
    source: SourceConfig
    mask_source: MaskSource
    gridder: Gridder
    sky: SkyGrid
    mask: np.ndarray  # of the pixels of `sky` that the lensed source may light
    data: Compressed  # of all the selected channels together
    notices: tuple[Notice, ...] = ()
    unlensed: Sequence[UnlensedComponent] = ()
    unlensed_is_fitted: bool = False  # whether those components have had their first fit
    mask_has_grown: bool = False

    @lazy
    def beam(self) -> Beam:
        """The Gaussian that best matches the dirty beam."""
        return fit_beam(self.data)

    @lazy
    def cleaned(self) -> Cleaned:
        """The CLEAN image of all the emission, lensed or not."""
        if self.unlensed:
            return clean(self.data, self.gridder.nthreads)
        return self.inverter.cleaned

    @lazy
    def inverter(self) -> Inverter:
        """The likelihood of one source for all the selected channels together."""
        if not self.unlensed:
            return Inverter(self.data, self.mask, self.source.options, self.gridder)
        mask = mask_without_components(self.mask, self.data.grid, list(self.unlensed), self.beam)
        return self.inverter_with(self.unlensed, mask)

    @lazy
    def planes(self) -> CubePlanes:
        """The data of each plane of the cube."""
        assert self.cube_axes is not None
        return CubePlanes(self.observation, self.cube_axes, self.sky, self.gridder, self.data)

    @property
    def cube_axes(self) -> CubeAxes | None:
        """The channels and Stokes parameters of the source; None for one plane of Stokes I."""
        return self.band.cube_axes

    @property
    def has_channels(self) -> bool:
        """Whether the source differs from channel to channel."""
        return bool(self.cube_axes and self.cube_axes.channels)

    @property
    def mean_strength(self) -> float | None:
        """The regularisation strength of `inverter`. In a cube, a given one is for the channels."""
        return None if self.has_channels else self.source.strength

    @property
    def instruments(self) -> list[InstrumentModel]:
        """How each set sees the sky."""
        return [ms.instrument for ms in self.observation.sets]

    @lazy
    def frequency_hz(self) -> float:
        """The frequency at which fluxes hold: a spectral index's reference, or the data's mean."""
        request = self.calibration.request
        if request.index or request.solves_index:
            return self.instruments[0].reference_hz
        return mean_frequency(self.observation.sets)

    def inverter_with(self, unlensed: Sequence[UnlensedComponent], mask: np.ndarray) -> Inverter:
        """Return the likelihood for those unlensed components and that mask."""
        if not self.unlensed_is_fitted:
            unlensed = estimate_components(self.data, unlensed, self.cleaned)
        light = UnlensedLight(self.data, mask, unlensed, self.beam)
        return Inverter(light.data, mask, self.source.options, self.gridder, light)

    def with_notice(self, notice: Notice) -> Dataset:
        """Return the same data with one more warning."""
        return self._annotated(notices=(*self.notices, notice))

    def with_calibration(self, **changes: Any) -> Dataset:
        """Return the same data, with those fields of the record of their calibration changed."""
        return self._annotated(calibration=replace(self.calibration, **changes))

    def _annotated(self, **changes: Any) -> Dataset:
        """Return a copy for changes that leave the data alone; it keeps what was worked out."""
        other = replace(self, **changes)
        vars(other).update(vars(self) | changes)
        return other

    def with_mesh_source(self) -> Dataset:
        """Return the same data, to be modelled on the mesh in place of a composite source."""
        return replace(self, source=replace(self.source, composite=None))

    def with_instruments(self, instruments: Sequence[InstrumentModel]) -> Dataset:
        """Return the data as another calibration gives them, after a pass over the sets."""
        observation = self.observation.with_instruments(instruments)
        data = observation.compressed(self.sky, self.gridder)
        dataset = replace(self, observation=observation, data=data)
        if light := self.inverter.light:
            return replace(dataset, unlensed=tuple(light.components), unlensed_is_fitted=True)
        return dataset

    def with_unlensed(self, components: Sequence[UnlensedComponent]) -> Dataset:
        """Return the data with those unlensed components, on a larger grid if they need one."""
        if not components:
            return self
        tightest = min(components, key=lambda component: component.room(self.data.grid))
        room = tightest.room(self.data.grid)
        dataset = self
        if self.band.grid.shape:
            if room < 0:
                raise InputError(
                    f"the unlensed component at dra={tightest.dra:g}, ddec={tightest.ddec:g} "
                    "arcsec is not on the grid; raise imsize, or leave it empty."
                )
        elif room < EDGE_PIXELS:
            dataset = self._with_border(math.ceil(2 * EDGE_PIXELS - room))
        return replace(dataset, unlensed=tuple(components), unlensed_is_fitted=False)

    def with_points_in_mask(self, points: np.ndarray) -> Dataset | None:
        """Return the data with [n, (dra, ddec)] added to the mask, or None if that adds nothing.

        The grid grows to hold them, unless `imsize` was given.
        """
        if not len(points):
            return None
        grid = self.data.grid
        padding = MaskRecipe.padding * self.beam.width / grid.cell_arcsec
        indices = np.rint(grid.indices(points)).astype(int)
        beyond = max(-indices.min(), (indices + 1 - grid.shape).max()) + math.ceil(padding) + 1
        border = 0 if self.band.grid.shape else max(int(beyond), 0)
        dataset = self._with_border(border)
        indices += border
        on_grid = ((indices >= 0) & (indices < dataset.mask.shape)).all(axis=1)
        if not on_grid.any():
            return None
        added = np.zeros_like(dataset.mask)
        added[tuple(indices[on_grid].T)] = True
        mask = dataset.mask | padded(added, padding)
        if np.array_equal(mask, self.mask):
            return None
        log.info(
            "Lensed light lies outside the mask, which grows from %d to %d pixels, on a "
            "grid of %d x %d",
            self.mask.sum(),
            mask.sum(),
            *mask.shape,
        )
        return replace(dataset, mask=mask, mask_has_grown=True)

    def _with_border(self, border: int) -> Dataset:
        """Return the data on a grid that has that many more pixels on each side."""
        if not border:
            return self
        nx, ny = self.data.grid.shape
        shape = (nx + 2 * border, ny + 2 * border)
        require_grid_fits(shape)
        cell = self.data.grid.cell_arcsec
        sky = SkyGrid.at(self.sky.centre, shape, cell, self.observation.origin)
        data = self.observation.compressed(sky, self.gridder)
        return replace(self, sky=sky, mask=np.pad(self.mask, border), data=data)
