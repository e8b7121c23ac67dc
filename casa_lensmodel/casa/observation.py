"""The selected visibilities of one or more Measurement Sets, as a stream."""

from __future__ import annotations

import copy
import itertools
import logging
from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.base.resources import require_memory
from casa_lensmodel.base.units import ARCSEC, LIGHT_SPEED
from casa_lensmodel.casa.edits.weight_backups import require_whole_weights
from casa_lensmodel.casa.ms.access import Block, open_table
from casa_lensmodel.casa.ms.cube_axes import CubeAxes
from casa_lensmodel.casa.ms.directions import SkyGrid, separation
from casa_lensmodel.casa.ms.frames import set_frame_notices
from casa_lensmodel.casa.ms.instrument import response
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet
from casa_lensmodel.casa.ms.selection import SetSelection
from casa_lensmodel.casa.passes.cache import cached
from casa_lensmodel.casa.passes.channel_sample import channel_noise
from casa_lensmodel.casa.passes.imaging import Imaging
from casa_lensmodel.casa.settings import OBSERVATION
from casa_lensmodel.imaging.compress import Compressed, nothing_usable, require_usable
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.imaging.gridder import Gridder
from casa_lensmodel.models.instrument.model import InstrumentModel
from casa_lensmodel.numerics.parallel.executor import Executor

log = logging.getLogger(__name__)


def open_sets(selections: Sequence[SetSelection]) -> list[MeasurementSet]:
    """Open each set with its selection, and refuse rows that are named twice."""
    sets = []
    for selected in selections:
        ms = MeasurementSet(selected.vis, selected.selection)
        sets.append(ms)
        log.info(
            "%s: %d rows of %s, weighted by %s (per channel, where it has that)",
            ms.given,
            sum(ms.selected_rows.values()),
            ms.column,
            ms.weight_column,
        )
    for first, second in itertools.combinations(sets, 2):
        if _share_rows(first, second):
            raise InputError(f"vis names rows of {first.path} twice; name each set once.")
    return sets


def _share_rows(first: MeasurementSet, second: MeasurementSet) -> bool:
    """Return whether two sets are one and the same, or refer to any of the same rows."""
    if not first.path.samefile(second.path):
        return False
    if first.rows is None or second.rows is None or first.given.samefile(second.given):
        return True
    return bool(np.isin(first.rows, second.rows).any())


def _require_modellable(ms: MeasurementSet) -> None:
    """Refuse a set whose weights are half rewritten, or whose selection is not of Stokes I data."""
    require_whole_weights(ms)
    if ms.selection.datacolumn.startswith("residual"):
        raise InputError("residuals cannot be modelled; use datacolumn='corrected'.")
    if not any(window.parallel.any() for window in ms.used_windows):
        raise InputError(
            f"the selection of {ms.path} has no parallel hand (RR, LL, XX, YY or I), so it "
            "does not measure Stokes I; use data that include one."
        )


class Observation:
    """The sets that are modelled together.

    Offsets on the sky count from `origin`, which is the phase centre of the first selected field.
    """

    def __init__(self, selections: Sequence[SetSelection]) -> None:
        """Open and check the sets, and measure how their noise is correlated between channels."""
        self.sets = open_sets(selections)
        self.executor = Executor()
        for ms in self.sets:
            _require_modellable(ms)
        self.origin = next(iter(self.sets[0].fields.values()))
        dish_metres = max(ms.dish_metres for ms in self.sets)
        middle_hz = np.mean(self.band_hz)
        self.primary_beam_arcsec = (
            OBSERVATION.primary_beam_fwhm * LIGHT_SPEED / (middle_hz * dish_metres) / ARCSEC
        )
        separations = self._pointing_separations()
        self._require_overlapping_fields(separations)
        self._widest_separation = float(separations.max())  # in primary beams
        for ms in self.sets:
            ms.channel_noise = channel_noise(ms)

    @property
    def band_hz(self) -> tuple[float, float]:
        """The lowest and the highest frequency that the selected channels cover, in Hz."""
        windows = [window for ms in self.sets for window in ms.used_windows]
        centres = np.concatenate([window.selected_hz for window in windows])
        widths = np.concatenate([window.widths[window.channels] for window in windows])
        return float((centres - widths / 2).min()), float((centres + widths / 2).max())

    def of_sets(self, sets: list[MeasurementSet]) -> Observation:
        """Return an observation of other sets, with the same origin."""
        other = copy.copy(self)
        other.sets = sets
        return other

    def with_executor(self, executor: Executor) -> Observation:
        """Return the same observation, whose passes that executor shares out."""
        other = copy.copy(self)
        other.executor = executor
        return other

    def with_instruments(self, instruments: Sequence[InstrumentModel]) -> Observation:
        """Return the same observation, with another model of the instrument for each set."""
        other = self.of_sets(list(map(copy.copy, self.sets)))
        for ms, instrument in zip(other.sets, instruments, strict=True):
            ms.instrument = instrument
        return other

    @property
    def pbcor(self) -> bool:
        """Whether the model is seen through the primary beam."""
        return self.sets[0].instrument.pbcor

    def _pointing_separations(self) -> np.ndarray:
        """Return the angles between the pointings, in primary beams, as [pointing, pointing]."""
        centres = [centre for ms in self.sets for centre in ms.pointings.values()]
        arcsec = np.array([[separation(first, second) for first in centres] for second in centres])
        return arcsec / self.primary_beam_arcsec

    def _require_overlapping_fields(self, separations: np.ndarray) -> None:
        """Refuse fields that do not form one connected mosaic."""
        mosaic_count, _ = connected_components(separations < OBSERVATION.overlapping_fields)
        if mosaic_count > 1:
            names = "; ".join(
                f"{field} {ms.field_names[field]!r} of {ms.path.name} at {centre}"
                for ms in self.sets
                for field, centre in ms.pointings.items()
            )
            raise InputError(
                f"the selected fields do not overlap on the sky: {names}. Choose one with field."
            )

    @property
    def notices(self) -> list[Notice]:
        """The warnings about the selections, the frames and the spacing of the fields."""
        notices = [notice for ms in self.sets for notice in ms.selection.notices(ms.path)]
        notices += set_frame_notices(self.sets, self.origin)
        if self._widest_separation >= OBSERVATION.mosaic_warning and not self.pbcor:
            message = (
                f"The selected fields are up to {self._widest_separation:.2f} primary beams apart, "
                "so they may see the lens with different fluxes. Use pbcor=True, or select one "
                "field."
            )
            notices.append(Notice("mosaic", message))
        return notices

    def images(self, centre: Direction, grids: list[Grid], gridder: Gridder) -> list[Compressed]:
        """Return the data on several grids about `centre`, from one pass; see `Imaging`."""
        images = Imaging(self.sets, centre, grids).run(gridder, self.executor)
        return [require_usable(image) for image in images]

    def pointings(self) -> list[MeasurementSet]:
        """Return each selected field of each set, as a set of its own."""
        return [
            ms.narrowed([key for key in ms.selected_rows if key[1] == field], {})
            for ms in self.sets
            for field in ms.fields
        ]

    def compressed(self, sky: SkyGrid, gridder: Gridder) -> Compressed:
        """Return the data on a grid. The cache is used while the sets are unchanged."""
        return require_usable(self.planes(sky, gridder, None)[0])

    def planes(self, sky: SkyGrid, gridder: Gridder, axes: CubeAxes | None) -> list[Compressed]:
        """Return the data on a grid for each plane of `axes`; some planes may be empty.

        With `pbcor`, each pointing is compressed by itself and keeps its own primary beam.
        """
        if not self.pbcor:
            return self._compress(self.sets, sky, gridder, axes)
        pointings = self.pointings()
        nx, ny = sky.grid.shape
        require_memory(
            OBSERVATION.pointing_bytes_per_pixel * len(pointings) * nx * ny,
            "pbcor, with a beam for each pointing,",
            "select fewer",
        )
        responses = [response(ms, next(iter(ms.fields)), sky) for ms in pointings]
        by_pointing = [self._compress([ms], sky, gridder, axes) for ms in pointings]
        return [
            Compressed.through(list(zip(pointings_of_plane, responses, strict=True)))
            for pointings_of_plane in zip(*by_pointing, strict=True)
        ]

    def _compress(
        self, sets: list[MeasurementSet], sky: SkyGrid, gridder: Gridder, axes: CubeAxes | None
    ) -> list[Compressed]:
        """Return the data of `sets` on a grid, for each plane. Only a single plane is cached."""
        if axes:
            grids = [sky.grid] * len(axes.planes)
            return Imaging(sets, sky.centre, grids, axes).run(gridder, self.executor)

        def compute() -> dict[str, np.ndarray]:
            (data,) = Imaging(sets, sky.centre, [sky.grid]).run(gridder, self.executor)
            return data.to_arrays()

        arrays = cached(sets, ("images", sky, gridder.name), compute)
        return [Compressed.from_arrays(sky.grid, arrays)]

    def resolution_arcsec(self) -> float:
        """Return the fringe spacing of the longest unflagged baseline. No visibility is read."""
        arrays = cached(
            self.sets, ("resolution",), lambda: {"arcsec": np.array(self._resolution())}
        )
        return float(arrays["arcsec"])

    def longest_baseline(self) -> float:
        """Return the length of the longest unflagged baseline, in wavelengths."""
        return 1 / (ARCSEC * self.resolution_arcsec())

    def _resolution(self) -> float:
        """Return the resolution in arcsec, from a pass over the sets and not from the cache."""
        longest = 0.0
        for ms in self.sets:
            with open_table(ms.path) as table:
                for block in ms.blocks(table):
                    longest = _longest(ms, block, longest)
        if not longest:
            raise nothing_usable()
        return LIGHT_SPEED / longest / ARCSEC


def _longest(ms: MeasurementSet, block: Block, so_far: float) -> float:
    """Return the longest usable baseline of a block, or `so_far` if that is longer.

    Both are in metres times hertz. Flags and weights are read only for rows that could be longer.
    """
    window = ms.windows[block.description]
    frequencies = window.selected_hz
    metres = np.hypot(*block.read("UVW", (3,), np.float64)[:, :2].T)
    longer = np.flatnonzero(np.isfinite(metres) & (metres * frequencies.max() > so_far))
    if not len(longer):
        return so_far
    with block.table.selectrows(longer) as selected:
        candidates = Block(selected, block.rows[longer], block.description, block.field)
        usable = ~ms.read_flags(candidates) & (ms.read_weights(candidates) > 0)
    usable = usable[:, window.channels][..., window.parallel].any(axis=2)
    highest_usable_hz = np.where(usable, frequencies, 0.0).max(axis=1)
    return max(so_far, float((highest_usable_hz * metres[longer]).max()))
