"""The mesh behind a known lens, and the `Inversion` in which any kind of source ends.

This is the work of `lensinvert`, and the last step of `lensfit`. `composite_invert` does the same
for a composite source, and chooses between the two.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.likelihood import adaptive
from casa_lensmodel.likelihood.diagnostics import (
    data_notices,
    fit_notices,
    noise_notices,
    source_notices,
)
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.measured_mesh import MeasuredMesh
from casa_lensmodel.likelihood.measured_source import MeasuredSource
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.pipeline.calibration_report import calibration_keys, instrument_notices
from casa_lensmodel.pipeline.calibration_sky import MeshSky
from casa_lensmodel.pipeline.cube import invert_planes
from casa_lensmodel.pipeline.cube_mesh import MeshPlanes
from casa_lensmodel.pipeline.cube_result import Cube
from casa_lensmodel.pipeline.cube_source import CubeSource
from casa_lensmodel.pipeline.dataset import Dataset
from casa_lensmodel.pipeline.loading import with_fresh_mask
from casa_lensmodel.pipeline.mask_growth import with_images_in_mask
from casa_lensmodel.pipeline.registration import with_offset_errors
from casa_lensmodel.pipeline.results import SourceResult
from casa_lensmodel.pipeline.selfcal import (
    SelfcalEffect,
    calibrate_at_lens,
    calibrate_overregularised,
    selfcal_effect,
    with_calibration_errors,
)
from casa_lensmodel.pipeline.settings import LOOP, SELFCAL
from casa_lensmodel.pipeline.stopwatch import Stopwatch
from casa_lensmodel.pipeline.unlensed import distant_islands, unlensed_notice


@dataclass(frozen=True)
class Inversion:
    """The source of one band behind one lens."""

    dataset: Dataset
    measured: MeasuredSource  # of all the selected channels as one plane
    source: SourceResult  # in a cube, the evidence and chi2 are summed over the planes
    cube: Cube | None
    selfcal: SelfcalEffect | None
    notices: list[Notice]  # about the model; see `dataset_notices` for those about the data

    def to_dict(self, scales: Scales | None) -> dict[str, Any]:
        """Return the keys of a task's result."""
        keys = self.source.to_dict(scales) | calibration_keys(self.dataset)
        if self.cube:
            keys |= self.cube.to_dict(scales)
        if self.selfcal:
            keys["selfcal"] = asdict(self.selfcal)
        return keys


def prepare_for_lens(dataset: Dataset, lens: Lens, stopwatch: Stopwatch) -> Dataset:
    """Find the unlensed light and calibrate the data against the mesh, for a lens that is known."""
    dataset = calibrate_poor_data(dataset, lambda _: lens, stopwatch)
    dataset = with_distant_islands(dataset, lens, stopwatch)
    return _calibrated_for_lens(dataset, lens, stopwatch)


def with_distant_islands(dataset: Dataset, lens: Lens, stopwatch: Stopwatch) -> Dataset:
    """Take the islands of emission far from a known lens as not lensed, if that was asked for."""
    with stopwatch.step("prepare"):
        if dataset.source.finds_unlensed and (islands := distant_islands(dataset, lens)):
            return dataset.with_unlensed(islands).with_notice(unlensed_notice(islands))
    return dataset


def _calibrated_for_lens(dataset: Dataset, lens: Lens, stopwatch: Stopwatch) -> Dataset:
    """Calibrate the data against the mesh behind `lens`, until that gains little."""
    if dataset.calibration.is_idle:
        return dataset
    with stopwatch.step("calibrate"):
        for _ in range(LOOP.most_calibrations):
            dataset, gain = calibrate_at_lens(dataset, lens, dataset.mean_strength)
            if abs(gain) < LOOP.calibrated_gain:
                break
        else:
            dataset = dataset.with_calibration(settled=False)
        return with_calibration_errors(dataset, lens)


def calibrate_poor_data(
    dataset: Dataset, rough_lens: Callable[[Dataset], Lens], stopwatch: Stopwatch
) -> Dataset:
    """Bring data that are far from calibrated near to it. `rough_lens` is asked each round."""
    if not dataset.calibration.was_poor:
        return dataset
    for factor in SELFCAL.overregularisations:
        lens = rough_lens(dataset)
        with stopwatch.step("calibrate"):
            dataset = with_fresh_mask(calibrate_overregularised(dataset, lens, factor))
    return dataset


def with_all_images_masked(
    dataset: Dataset, lens: Lens, stopwatch: Stopwatch
) -> tuple[Dataset, tuple[Inverter, Solution]]:
    """Grow an automatic mask for as long as a known lens has images outside it.

    Returns the data, and the mesh's solution for them, which `invert` takes as `known`.
    """
    known = _solve(dataset, lens, stopwatch)
    for _ in range(LOOP.most_mask_growths):
        with stopwatch.step("prepare"):
            grown = with_images_in_mask(dataset, known[1])
        if grown is None:
            break
        dataset = _calibrated_for_lens(grown, lens, stopwatch)
        known = _solve(dataset, lens, stopwatch)
    return dataset, known


def _solve(dataset: Dataset, lens: Lens, stopwatch: Stopwatch) -> tuple[Inverter, Solution]:
    """Return the source on a mesh, and the likelihood with the prior that it was solved under."""
    with stopwatch.step("invert"):
        return adaptive.invert(dataset.inverter, lens, dataset.mean_strength)


def invert(
    dataset: Dataset,
    lens: Lens,
    stopwatch: Stopwatch,
    cube_folder: Callable[[], Path],
    *,
    excursions: Sequence[Sequence[Lens]] = (),
    known: tuple[Inverter, Solution] | None = None,
) -> Inversion:
    """Solve for the mesh behind `lens`, unless the solution is `known`, and measure it.

    `excursions` carry the lens's uncertainty into the source's, as for `Measurements`. The planes
    of a cube are written, as they are solved, in the folder that `cube_folder` returns.
    """
    inverter, solution = known or _solve(dataset, lens, stopwatch)
    with stopwatch.step("measure"):
        measured = MeasuredMesh(inverter, solution, with_offset_errors(excursions, dataset, lens))
    effect = None
    if dataset.calibration.request.selfcal:
        with stopwatch.step("calibrate"):
            effect = selfcal_effect(dataset, MeshSky(measured))
    planes = None
    if dataset.cube_axes:
        with stopwatch.step("planes"):
            planes = MeshPlanes(dataset, measured)
    return inversion_of(dataset, measured, planes, effect, stopwatch, cube_folder)


def inversion_of(
    dataset: Dataset,
    measured: MeasuredSource,
    planes: CubeSource | None,
    effect: SelfcalEffect | None,
    stopwatch: Stopwatch,
    cube_folder: Callable[[], Path],
) -> Inversion:
    """Return the results and the warnings of any model of the source.

    `measured` is the source of all the data as one plane. `planes` is that of a cube, or None.
    """
    with stopwatch.step("measure"):
        source = SourceResult.of(measured, dataset.beam, dataset.frequency_hz)
        notices = source_notices(measured, dataset.beam)
    cube = None
    if planes:
        with stopwatch.step("planes"):
            cube = invert_planes(dataset, measured, planes, cube_folder())
        source = replace(source, **cube.totals())
        nplanes = len(cube.axes.planes)
        notices += cube.notices
        notices += fit_notices(cube.worst, dataset.beam, source.chi2 / source.ndata, nplanes)
        # Noise that the planes share shows only in their sum.
        in_sum = noise_notices(measured, residual=cube.mean_residual)
        notices += in_sum or noise_notices(cube.worst, nplanes)
    else:
        notices += [*fit_notices(measured, dataset.beam), *noise_notices(measured)]
    return Inversion(dataset, measured, source, cube, effect, notices)


def dataset_notices(dataset: Dataset) -> list[Notice]:
    """Return the warnings about the sets, the mask, the instrument and the grid."""
    return [
        *dataset.observation.notices,
        *dataset.notices,
        *instrument_notices(dataset),
        *data_notices(dataset.inverter.data, dataset.inverter.mask),
    ]
