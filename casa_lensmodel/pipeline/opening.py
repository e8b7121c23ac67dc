"""Open all that a modelling task was given, and check it, before any long work."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import Notice
from casa_lensmodel.casa.edits.gain_table import was_applied
from casa_lensmodel.casa.ms.directions import moved
from casa_lensmodel.casa.ms.frames import lens_frame_notices
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.source.parametric.unlensed import UnlensedComponent
from casa_lensmodel.pipeline.bands import Band, DataConfig, open_bands
from casa_lensmodel.pipeline.config import SourceConfig
from casa_lensmodel.pipeline.lens_uncertainty import LensUncertainty


@dataclass(frozen=True)
class GivenLens:
    """A task's `lens` as the user gave it, with its offsets counted from its own origin."""

    lens: Lens | None
    scales: Scales | None
    earlier_result: Mapping[str, Any] = field(default_factory=dict)  # that it came from, if any
    gain_table: Path | None = None  # with which that result was fitted
    notices: list[Notice] = field(default_factory=list)
    uncertainty: LensUncertainty | None = None  # if it is the unedited lens of a fit


@dataclass(frozen=True)
class OpenedRun:
    """The sets, and the lens and the unlensed light with offsets counted from the sets' origin."""

    bands: list[Band]
    lens: Lens | None
    source: SourceConfig
    notices: list[Notice]  # about the given lens
    uncertainty: LensUncertainty | None = None  # of the lens, if it came from a fit

    @property
    def excursions(self) -> Sequence[Sequence[Lens]]:
        """The lenses one sigma to either side of `lens`, along each axis of its uncertainty."""
        return self.uncertainty.excursions if self.uncertainty else []

    @property
    def origin(self) -> Direction:
        return self.bands[0].observation.origin


def open_run(data: DataConfig, source: SourceConfig, given: GivenLens) -> OpenedRun:
    """Open the sets, and move the lens and all the components to their origin."""
    bands = open_bands(data)
    for band in bands:
        if band.cube_axes and band.cube_axes.channels:
            source.line.channels_in_range(band.cube_axes.channels.velocities)
    observation = bands[0].observation
    origin = observation.origin
    lens_origin = given.lens.origin if given.lens else ""
    notices = [*given.notices, *lens_frame_notices(lens_origin, origin)]
    table = given.gain_table
    if table and not data.calibration.selfcal and not was_applied(table, observation.sets[0]):
        message = (
            f"The lens was fitted with selfcal, and the set's history shows no applycal of "
            f"{table.name}. Apply it first, or the calibration errors may pass for structure."
        )
        notices.append(Notice("gains_not_applied", message))
    unlensed = [_moved_component(part, lens_origin, origin) for part in source.unlensed]
    lens = moved(given.lens, origin) if given.lens else None
    if lens and given.lens and source.composite:
        source = replace(source, composite=source.composite.moved_with(given.lens, lens))
    uncertainty = None
    if lens and given.uncertainty:
        excursions = [[moved(end, origin) for end in ends] for ends in given.uncertainty.excursions]
        uncertainty = given.uncertainty.seen_as(lens, excursions)
    return OpenedRun(bands, lens, replace(source, unlensed=unlensed), notices, uncertainty)


def _moved_component(
    component: UnlensedComponent, old_origin: str, origin: Direction
) -> UnlensedComponent:
    """Return the same component on the sky, with its offsets counted from `origin`."""
    marker = Lens(1.0, pa=component.pa, dra=component.dra, ddec=component.ddec, origin=old_origin)
    marker = moved(marker, origin)
    return replace(component, dra=marker.dra, ddec=marker.ddec, pa=marker.pa)
