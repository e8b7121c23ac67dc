"""Make a mock observation of a lens. This is the work of `lenssim`.

`plan_mock` checks what is asked and writes nothing; `simulate` then writes the set.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.base.text import user_path
from casa_lensmodel.casa.edits.simulation import ObservingPlan, fill, observe, overhead
from casa_lensmodel.casa.images.source_image import read_source
from casa_lensmodel.casa.ms.arrays import Array
from casa_lensmodel.casa.ms.directions import SkyGrid, converted, moved
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.ms.selection import SetSelection, select_sets
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.casa.passes.prediction import Predictor
from casa_lensmodel.imaging.backends import choose_gridder
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.parametric.components import Gaussians, Source
from casa_lensmodel.models.source.parametric.rendering import lensed_box, render, rendering_shape
from casa_lensmodel.pipeline.preparation_settings import MOCKS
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
    source: str | Sequence[Mapping[str, Any]]  # the name of an image, or Gaussian components
    sampling: ArraySampling | list[SetSelection]  # the latter is a template
    snr: float  # to which the noise is scaled; 0 keeps that of the array or the template
    seed: int
    nthreads: int


@dataclass(frozen=True)
class MockPlan:
    """A mock that is yet to be written, with offsets counted from its phase centre `origin`."""

    origin: Direction
    lens: Lens
    source: Source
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
    lensed_flux: float  # in Jy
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
    source: Source
    if isinstance(config.source, str):
        source, source_notices = read_source(user_path(config.source), origin, lens)
        notices += source_notices
    else:
        source = _moved_components(config.source, config.lens, lens)
    return MockPlan(origin, lens, source, sampling, notices)


def _moved_components(
    components: Sequence[Mapping[str, Any]], old_lens: Lens, lens: Lens
) -> Gaussians:
    """Return the Gaussians. They count from the lens's origin, so they move with it."""
    rows = Gaussians.parse(components).rows
    rows[:, :2] += (lens.dra - old_lens.dra, lens.ddec - old_lens.ddec)
    return Gaussians(rows)


def require_renderable(plan: MockPlan) -> None:
    """Refuse lensed images that have no bound, or that are too detailed for the memory."""
    _, side = lensed_box(plan.lens, plan.source)
    rendering_shape(side, plan.source.detail)


def simulate(config: MockConfig, plan: MockPlan, path: Path, scratch: Path) -> MockResult:
    """Write a new set at `path`, and fill it with the lensed source and with noise."""
    notices = list(plan.notices)
    if isinstance(plan.sampling, ArraySampling):
        observe(path, plan.sampling.array, plan.origin, plan.sampling.plan)
    else:
        notices += copy_template(plan.sampling, path, scratch)
    mock = Observation(select_sets(path))

    middle, side = lensed_box(plan.lens, plan.source)
    cell = min(plan.source.detail, MOCKS.widest_cell_fringes * mock.resolution_arcsec())
    sky = SkyGrid.at(plan.origin.shifted(*middle), rendering_shape(side, cell), cell, plan.origin)
    image = render(plan.lens, plan.source, sky.grid)
    predictor = Predictor(sky, image, choose_gridder("ducc0", config.nthreads))
    snr, nvis = fill(mock.sets[0], predictor, config.snr, config.seed)
    return MockResult(list(mock.sets), image.sum(), snr, nvis, notices)
