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
            ms.given, sum(ms.selected_rows.values()), ms.column, ms.weight_column,
        )  # fmt: skip
    for a, b in itertools.combinations(sets, 2):
        if a.path.samefile(b.path):
            whole = a.rows is None or b.rows is None or a.given.samefile(b.given)
            if whole or np.isin(a.rows, b.rows).any():  # type: ignore[arg-type]
                raise InputError(f"vis names rows of {a.path} twice; name each set once.")
    return sets


class Observation:
    """Offsets count from `origin`: the phase centre of the first selected field."""

    def __init__(self, selections: Sequence[SetSelection]) -> None:
        self.sets = open_sets(selections)
        self.executor = Executor()
        for ms in self.sets:
            require_whole_weights(ms)
            if ms.selection.datacolumn.startswith("residual"):
                raise InputError("residuals cannot be modelled; use datacolumn='corrected'.")
            if not any(window.parallel.any() for window in ms.used_windows):
                raise InputError(
                    f"the selection of {ms.path} has no parallel hand (RR, LL, XX, YY or I), so it "
                    "does not measure Stokes I; use data that include one."
                )
        self.origin = next(iter(self.sets[0].fields.values()))
        dish = max(ms.dish_metres for ms in self.sets)
        self.primary_beam_arcsec = 1.13 * LIGHT_SPEED / (np.mean(self.band_hz) * dish) / ARCSEC
        self._spread = self._check_fields()
        for ms in self.sets:
            ms.channel_noise = channel_noise(ms)

    @property
    def band_hz(self) -> tuple[float, float]:
        windows = [window for ms in self.sets for window in ms.used_windows]
        centres = np.concatenate([window.frequencies[window.channels] for window in windows])
        widths = np.concatenate([window.widths[window.channels] for window in windows])
        return float((centres - widths / 2).min()), float((centres + widths / 2).max())

    def of_sets(self, sets: list[MeasurementSet]) -> Observation:
        """With the same origin."""
        other = copy.copy(self)
        other.sets = sets
        return other

    def with_executor(self, executor: Executor) -> Observation:
        """Return the same observation, whose passes that executor shares out."""
        other = copy.copy(self)
        other.executor = executor
        return other

    def with_instruments(self, instruments: Sequence[InstrumentModel]) -> Observation:
        other = self.of_sets(list(map(copy.copy, self.sets)))
        for ms, instrument in zip(other.sets, instruments, strict=True):
            ms.instrument = instrument
        return other

    @property
    def pbcor(self) -> bool:
        return self.sets[0].instrument.pbcor

    def _check_fields(self) -> float:
        """Returns how far apart they are, in primary beams."""
        listed = [(ms, field, centre) for ms in self.sets for field, centre in ms.pointings.items()]
        apart = np.array([[separation(a, b) for *_, a in listed] for *_, b in listed])
        apart /= self.primary_beam_arcsec
        if connected_components(apart < 1.0)[0] > 1:
            names = "; ".join(
                f"{field} {ms.field_names[field]!r} of {ms.path.name} at {centre}"
                for ms, field, centre in listed
            )
            raise InputError(
                f"the selected fields do not overlap on the sky: {names}. Choose one with field."
            )
        return float(apart.max())

    @property
    def notices(self) -> list[Notice]:
        notices = [notice for ms in self.sets for notice in ms.selection.notices(ms.path)]
        notices += set_frame_notices(self.sets, self.origin)
        if self._spread >= 0.1 and not self.pbcor:
            message = (
                f"The selected fields are up to {self._spread:.2f} primary beams apart, so they "
                "may see the lens with different fluxes. Use pbcor=True, or select one field."
            )
            notices.append(Notice("mosaic", message))
        return notices

    def images(self, centre: Direction, grids: list[Grid], gridder: Gridder) -> list[Compressed]:
        """One pass over the data, as for `Imaging`."""
        return list(
            map(require_usable, Imaging(self.sets, centre, grids).run(gridder, self.executor))
        )

    def pointings(self) -> list[MeasurementSet]:
        """Each field of each set."""
        return [
            ms.narrowed([key for key in ms.selected_rows if key[1] == field], {})
            for ms in self.sets
            for field in ms.fields
        ]

    def compressed(self, sky: SkyGrid, gridder: Gridder) -> Compressed:
        """The data on a grid; from the cache, if they have not changed since it was filled."""

        return require_usable(self.planes(sky, gridder, None)[0])

    def planes(self, sky: SkyGrid, gridder: Gridder, axes: CubeAxes | None) -> list[Compressed]:
        """The same for each plane of `axes`, of which some may be empty."""

        def read(sets: list[MeasurementSet]) -> list[Compressed]:
            imaging = Imaging(
                sets, sky.centre, [sky.grid] * (len(axes.planes) if axes else 1), axes
            )
            if axes:
                return imaging.run(gridder, self.executor)
            request = ("images", sky, gridder.name)
            found = cached(
                sets, request, lambda: imaging.run(gridder, self.executor)[0].to_arrays()
            )
            return [Compressed.from_arrays(sky.grid, found)]

        if not self.pbcor:
            return read(self.sets)
        count, what = len(pointings := self.pointings()), "pbcor, with a beam for each pointing,"
        require_memory(150.0 * count * sky.grid.shape[0] * sky.grid.shape[1], what, "select fewer")
        responses = [response(ms, next(iter(ms.fields)), sky) for ms in pointings]
        by_plane = zip(*(read([ms]) for ms in pointings), strict=True)
        return [Compressed.through(list(zip(each, responses, strict=True))) for each in by_plane]

    def resolution_arcsec(self) -> float:
        """The fringe spacing of the longest unflagged baseline. Reads no visibility."""
        found = cached(self.sets, ("resolution",), lambda: {"arcsec": np.array(self._resolution())})
        return float(found["arcsec"])

    def longest_baseline(self) -> float:
        """In wavelengths."""
        return 1 / (ARCSEC * self.resolution_arcsec())

    def _resolution(self) -> float:
        longest = 0.0
        for ms in self.sets:
            with open_table(ms.path) as table:
                for block in ms.blocks(table):
                    longest = _longest(ms, block, longest)
        if not longest:
            raise nothing_usable()
        return LIGHT_SPEED / longest / ARCSEC


def _longest(ms: MeasurementSet, block: Block, so_far: float) -> float:
    """Of the usable baselines, in metres times hertz. Only rows that could be longer are read."""
    window = ms.windows[block.description]
    frequencies = window.frequencies[window.channels]
    metres = np.hypot(*block.read("UVW", (3,), np.float64)[:, :2].T)
    longer = np.flatnonzero(np.isfinite(metres) & (metres * frequencies.max() > so_far))
    if not len(longer):
        return so_far
    with block.table.selectrows(longer) as selected:
        some = Block(selected, block.rows[longer], block.description, block.field)
        usable = ~ms.read_flags(some) & (ms.read_weights(some) > 0)
    usable = usable[:, window.channels][..., window.parallel].any(axis=2)
    return max(so_far, float(((usable * frequencies).max(axis=1) * metres[longer]).max()))
