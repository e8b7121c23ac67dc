"""Make a mock observation of a lens. This is the work of `lenssim`.

`plan_mock` checks what is asked and writes nothing; `simulate` then writes the set.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.casa.edits.simulation import MockSky, ObservingPlan, fill, observe, overhead
from casa_lensmodel.casa.images.source_image import read_source
from casa_lensmodel.casa.ms.arrays import Array
from casa_lensmodel.casa.ms.channels import CubeRequest
from casa_lensmodel.casa.ms.directions import SkyGrid, converted, moved
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.ms.selection import SetSelection, select_sets
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.casa.passes.prediction import Predictor
from casa_lensmodel.imaging.backends import choose_gridder
from casa_lensmodel.imaging.gridder import Gridder
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.parametric.components import PixelCube
from casa_lensmodel.models.source.parametric.mock_source import MockSource
from casa_lensmodel.models.source.parametric.rendering import lensed_box, render, rendering_shape
from casa_lensmodel.models.source.parametric.sersic_rendering import render_sersic, sersic_box
from casa_lensmodel.pipeline.preparation_settings import MOCKS
from casa_lensmodel.pipeline.simulate_lines import MockLines
from casa_lensmodel.pipeline.template import copy_template


@dataclass(frozen=True)
class ArraySampling:
    """An observation for CASA's simulator to make."""

    name: str  # of the array, as the user gave it
    array: Array
    plan: ObservingPlan
    direction: Direction | None  # None for one that the array sees well


@dataclass(frozen=True)
class MockConfig:
    """The sky of a mock, its sampling and its noise."""

    lens: Lens
    lens_notices: list[Notice]
    source: Path | np.ndarray | list[dict[str, Any]]  # an image, or complete components
    source_cell: float | None  # in arcsec, for an image that has no coordinates
    sampling: ArraySampling | list[SetSelection]  # the latter is a template
    snr: float  # to which the noise is scaled; 0 keeps that of the array or the template
    seed: int
    nthreads: int
    rest_hz: float | None = None  # of the velocities of a disc; None for that of a cube of the set


@dataclass(frozen=True)
class MockPlan:
    """A mock that is yet to be written, with offsets counted from its phase centre `origin`."""

    origin: Direction
    lens: Lens
    source: MockSource
    images: list[dict[str, Any]]  # of the points, as the result lists them
    sampling: ArraySampling | MeasurementSet  # the latter is a template
    notices: list[Notice]

    @property
    def inputs(self) -> list[Path]:
        """The files that the mock must not replace."""
        if isinstance(self.sampling, ArraySampling):
            return []
        return [self.sampling.path, self.sampling.given]


@dataclass(frozen=True)
class MockResult:
    """A mock as it was written."""

    sets: list[MeasurementSet]
    lensed_flux: float  # in Jy; for a line, the mean over the channels
    source_flux: float
    snr: float  # of all the visibilities together
    nvis: int
    notices: list[Notice]


def plan_mock(config: MockConfig) -> MockPlan:
    """Open the template or point the array, and move the lens and the source to its origin."""
    notices = list(config.lens_notices)
    sampling: ArraySampling | MeasurementSet
    if isinstance(config.sampling, ArraySampling):
        sampling = config.sampling
        # The simulator writes every field in J2000, and a lens's angles count from its set's north.
        origin = converted(sampling.direction or overhead(sampling.array), "J2000")
        if sampling.array.sefds is None and not config.snr:
            raise InputError(
                f"the array {sampling.name!r} has no SEFDs to set its noise; give snr."
            )
    else:
        template = Observation(config.sampling)
        origin = template.origin
        sampling = template.sets[0]
        notices += sampling.selection.notices(sampling.path)

    lens = moved(config.lens, origin)
    if isinstance(config.source, list):
        source = MockSource.of(_moved_components(config.source, config.lens, lens))
    else:
        pixels, source_notices = read_source(config.source, config.source_cell, origin, lens)
        source = (
            MockSource(cubes=[pixels]) if isinstance(pixels, PixelCube) else MockSource([pixels])
        )
        notices += source_notices
    return MockPlan(origin, lens, source, source.point_images(lens), sampling, notices)


def _moved_components(
    components: Sequence[dict[str, Any]], old_lens: Lens, lens: Lens
) -> list[dict[str, Any]]:
    """Return the components. They count from the lens's origin, so they move and turn with it."""
    # Positions are complex, north + i east, so that a phase is a position angle.
    old_centre = complex(old_lens.ddec, old_lens.dra)
    shift = complex(lens.ddec, lens.dra) - old_centre
    turn = lens.pa - old_lens.pa
    moved_components = []
    for component in components:
        position = complex(component["ddec"], component["dra"])
        position += shift + (cmath.rect(1, math.radians(turn)) - 1) * (position - old_centre)
        changes = {"dra": position.imag, "ddec": position.real}
        if "pa" in component:
            changes["pa"] = component["pa"] + turn
        moved_components.append(component | changes)
    return moved_components


def require_renderable(plan: MockPlan) -> None:
    """Refuse lensed images that have no bound, or that are too detailed for the memory."""
    for source in (*plan.source.sampled, *(cube.outline for cube in plan.source.cubes)):
        _, side = lensed_box(plan.lens, source.corners)
        rendering_shape(side, source.detail)


def simulate(config: MockConfig, plan: MockPlan, path: Path, scratch: Path) -> MockResult:
    """Write a new set at `path`, and fill it with the lensed source and with noise."""
    notices = list(plan.notices)
    if isinstance(plan.sampling, ArraySampling):
        observe(path, plan.sampling.array, plan.origin, plan.sampling.plan)
    else:
        notices += copy_template(plan.sampling, path, scratch)
    mock = Observation(select_sets(path))

    widest_cell = MOCKS.widest_cell_fringes * mock.resolution_arcsec()
    gridder = choose_gridder("ducc0", config.nthreads)
    sky, sky_notices = _lensed_sky(plan, widest_cell, gridder)
    source_flux = plan.source.flux
    if plan.source.discs or plan.source.cubes:
        covering = partial(_covering, plan.origin)
        frame = plan.source.cubes[0].frame if plan.source.cubes else "LSRK"
        request = CubeRequest(rest_hz=config.rest_hz, frame=frame)
        lines = MockLines(mock.sets, request, plan.lens, covering, gridder, scratch)
        of_discs = [lines.of_disc(disc, widest_cell) for disc in plan.source.discs]
        of_cubes = [lines.of_cube(cube, widest_cell) for cube in plan.source.cubes]
        sky = replace(sky, images=[*sky.images, *of_discs, *of_cubes])
        source_flux += lines.source_flux
        sky_notices += lines.notices
    snr, nvis = fill(mock.sets[0], sky, config.snr, config.seed)
    return MockResult(list(mock.sets), sky.flux, source_flux, snr, nvis, notices + sky_notices)


def _covering(origin: Direction, middle: np.ndarray, side: float, cell: float) -> SkyGrid:
    """Return a grid that covers a square. All the lengths are in arcsec."""
    return SkyGrid.at(origin.shifted(*middle), rendering_shape(side, cell), cell, origin)


def _lensed_sky(
    plan: MockPlan, widest_cell: float, gridder: Gridder
) -> tuple[MockSky, list[Notice]]:
    """Return the lensed continuum, on pixels of at most `widest_cell` arcsec, and any warnings."""
    predictors = []
    notices = []
    for source in plan.source.sampled:
        middle, side = lensed_box(plan.lens, source.corners)
        sky = _covering(plan.origin, middle, side, min(source.detail, widest_cell))
        predictors.append(Predictor(sky, render(plan.lens, source, sky.grid), gridder))
    for sersic in plan.source.sersics:
        middle, side, wing_notices = sersic_box(plan.lens, sersic, widest_cell)
        sky = _covering(plan.origin, middle, side, widest_cell)
        predictors.append(Predictor(sky, render_sersic(plan.lens, sersic, sky.grid), gridder))
        notices += wing_notices
    points = [
        (plan.origin.shifted(image["dra"], image["ddec"]), image["flux"]) for image in plan.images
    ]
    return MockSky(predictors, points), notices
