"""Open the Measurement Sets, and group them into bands: the sets that share one source."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np

from casa_lensmodel.casa.ms.channels import CubeRequest
from casa_lensmodel.casa.ms.cube_axes import CubeAxes
from casa_lensmodel.casa.ms.selection import SetSelection
from casa_lensmodel.casa.observation import Observation, open_sets
from casa_lensmodel.imaging.grid_choice import GridRequest
from casa_lensmodel.models.instrument.calibration_request import CalibrationRequest
from casa_lensmodel.pipeline.calibration import Calibration, with_requested_instruments
from casa_lensmodel.pipeline.settings import WARNINGS


@dataclass(frozen=True)
class DataConfig:
    """Which visibilities are modelled, on what grid, and how each set sees the sky."""

    sets: Sequence[SetSelection]
    calibration: CalibrationRequest
    grid: GridRequest = field(default_factory=GridRequest)
    cube: CubeRequest | None = None
    stokes: str = "I"  # or "IQUV"
    # A label for each set, of which equal ones share a source; None groups the sets by frequency.
    source_labels: Sequence[Hashable] | None = None
    lens_is_held: bool = False  # If so, the offset of a lone set can count from the lens.


@dataclass(frozen=True)
class Band:
    """The opened sets of one source, before their visibilities are compressed."""

    set_numbers: list[int]  # their places in `DataConfig.sets`
    observation: Observation
    grid: GridRequest
    cube_axes: CubeAxes | None  # None for one plane of Stokes I
    calibration: Calibration


def open_bands(config: DataConfig) -> list[Band]:
    """Return the bands. The first has the first set, whose phase centre is the origin of all."""
    bands: list[Band] = []
    for numbers in _groups(config):
        observation = Observation([config.sets[number] for number in numbers])
        if bands:
            observation.origin = bands[0].observation.origin
        cube_axes, sets = CubeAxes.of(config.cube, config.stokes, observation.sets)
        request = config.calibration.of_sets(numbers)
        observation = with_requested_instruments(observation.of_sets(sets), request)
        counts_from_lens = bool(bands) or (config.lens_is_held and len(config.sets) == 1)
        calibration = Calibration.of(observation, request, anchored=not counts_from_lens)
        bands.append(Band(numbers, observation, config.grid, cube_axes, calibration))
    return bands


def _groups(config: DataConfig) -> list[list[int]]:
    """Return the numbers of the sets that share each source."""
    labels = config.source_labels
    if labels is None:
        middles_hz = [ms.middle_hz for ms in open_sets(config.sets)]
        ordered = np.sort(middles_hz)
        band_starts = ordered[1:][ordered[1:] > WARNINGS.another_band * ordered[:-1]]
        labels = np.searchsorted(band_starts, middles_hz, "right").tolist()
    groups: dict[Hashable, list[int]] = {}
    for number, label in enumerate(labels):
        groups.setdefault(label, []).append(number)
    return list(groups.values())
