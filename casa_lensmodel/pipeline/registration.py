"""Find where a band's sky lies, relative to a lens that was fitted to other data.

Moving the sky by an offset is the same as moving the whole lens by it, which needs no pass over the
sets. So the lens is tried on a lattice of places, with the mesh as its source. For faint data the
evidence is broad and may have several peaks, and the lattice gives the offset and its error. For
bright data it gives only a start, from which the turns of the calibration go on.
"""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.base.errors import EvaluationError, Notice
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.pipeline.calibration import EAST, NORTH
from casa_lensmodel.pipeline.dataset import Dataset
from casa_lensmodel.pipeline.loading import with_fresh_mask
from casa_lensmodel.pipeline.settings import REGISTRATION

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Lattice:
    """The log evidence of a lens at several shifts, less that of the unmoved lens."""

    step: float  # in arcsec, about the best place
    shifts: np.ndarray  # [place, (east, north)]
    gains: np.ndarray  # [place]
    areas: np.ndarray  # [place], of the sky for which each stands

    @property
    def best(self) -> np.ndarray:
        return self.shifts[self.gains.argmax()]

    def posterior(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of the highest peak, and the rms of the whole posterior about that."""
        weights = self.areas * np.exp(self.gains - self.gains.max())
        is_near = np.linalg.norm(self.shifts - self.best, axis=1) < 2.5 * self.step
        middle = np.average(self.shifts[is_near], axis=0, weights=weights[is_near])
        return middle, np.sqrt(np.average((self.shifts - middle) ** 2, axis=0, weights=weights))

    @property
    def peaks_at_rim(self) -> bool:
        radii = np.linalg.norm(self.shifts, axis=1)
        return bool(radii[self.gains.argmax()] > radii.max() - 0.9 * self.step)

    @property
    def resolves_peak(self) -> bool:
        return bool(self.posterior()[1].min() > self.step / 2)


class _Trials:
    """Tries a lens at other places, on the mesh of one data set."""

    def __init__(self, dataset: Dataset, lens: Lens) -> None:
        self._inverter = dataset.inverter
        self._lens = lens
        self._step = REGISTRATION.step_beams * dataset.beam.width
        self._unmoved = self._inverter.invert(lens, None, 0.0, self._inverter.layout.quick_logdet)

    def coarse(self) -> _Lattice:
        """Return the lattice out to the Einstein radius, unless the lens is plainly in place."""
        nearest = self._lattice(np.zeros(2), self._step, 1.0)
        if not nearest.best.any() and np.sort(nearest.gains)[-2] < -REGISTRATION.sharp_peak:
            return nearest
        reach = min(max(self._lens.thetaE / self._step, 2.0), REGISTRATION.most_steps)
        return self._lattice(np.zeros(2), self._step, reach)

    def finer(self, coarse: _Lattice) -> _Lattice:
        """Return the lattice with finer steps about its best place."""
        step = coarse.step / REGISTRATION.zoom
        reach = REGISTRATION.zoom + 1
        fine = self._lattice(coarse.best, step, reach)
        is_beyond = np.linalg.norm(coarse.shifts - coarse.best, axis=1) > reach * step
        return _Lattice(
            step,
            np.vstack([fine.shifts, coarse.shifts[is_beyond]]),
            np.append(fine.gains, coarse.gains[is_beyond]),
            np.append(fine.areas, coarse.areas[is_beyond]),
        )

    def _lattice(self, middle: np.ndarray, step: float, reach: float) -> _Lattice:
        """Try the places within `reach` steps. Only the good ones get a strength of their own."""
        steps = range(-int(reach), int(reach) + 1)
        places = [place for place in itertools.product(steps, steps) if math.hypot(*place) <= reach]
        shifts = middle + step * np.array(places)
        gains = np.array([self._gain(shift, self._unmoved.strength) for shift in shifts])
        for place in np.flatnonzero(gains > gains.max() - REGISTRATION.good_place):
            gains[place] = max(gains[place], self._gain(shifts[place], None))
        return _Lattice(step, shifts, gains, np.full(len(gains), step**2))

    def _gain(self, shift: np.ndarray, strength: float | None) -> float:
        lens = self._lens.shifted(*shift.tolist())
        logdet = self._inverter.layout.quick_logdet
        try:
            solution = self._inverter.invert(lens, strength, self._unmoved.strength, logdet)
        except EvaluationError:
            return -math.inf
        return solution.logevidence - self._unmoved.logevidence


def registered(dataset: Dataset, lens: Lens) -> Dataset:
    """Return the data with their offset from `lens`, if that is solved for."""
    if not dataset.calibration.solves_position:
        return dataset
    try:
        trials = _Trials(dataset, lens)
    except EvaluationError as error:
        log.warning("The mesh fails behind this lens (%s), so the offset starts from 0.", error)
        return dataset
    lattice = trials.coarse()
    is_at_limit = lattice.peaks_at_rim
    if not lattice.resolves_peak:
        lattice = trials.finer(lattice)
    shift, errors = lattice.posterior()
    east, north = shift.tolist()
    log.info("An offset of (%.3g, %.3g) arcsec gains %.1f", east, north, lattice.gains.max())
    instruments = [
        replace(model, offset=(model.offset[0] + east, model.offset[1] + north), solved=True)
        for model in dataset.instruments
    ]
    dataset = dataset.with_instruments(instruments)
    if lattice.resolves_peak:
        dataset = replace(dataset, calibration=dataset.calibration.with_position_held(errors))
    # Any unlensed components start afresh, since their first fit was to the displaced sky.
    dataset = with_fresh_mask(dataset.with_unlensed(dataset.source.unlensed))
    if is_at_limit and lattice.resolves_peak:  # Otherwise the turns of the calibration go on.
        message = (
            "The offset from the lens is at the limit of the search, so it may be larger still. "
            "Find the lens's centre in these data with lensfit, with its other keys fixed."
        )
        dataset = dataset.with_notice(Notice("lens_misplaced", message))
    return dataset


def misplacement_notices(dataset: Dataset, lens: Lens) -> list[Notice]:
    """Warn if the data would rather have the lens elsewhere."""
    try:
        lattice = _Trials(dataset, lens).coarse()
    except EvaluationError:
        return []
    east, north = lattice.best
    gain = lattice.gains.max()
    if gain < REGISTRATION.notable_gain:
        return []
    way_out = "Use offsets='auto'."
    if dataset.band.set_numbers[0] == 0 and len(dataset.instruments) > 1:
        way_out = "Add that to each set's offsets, or concat the sets and use offsets='auto'."
    message = (
        f"The lens comes from other data, and moving it by about ({east:.2g}, {north:.2g}) arcsec "
        f"would gain {gain:.0f} in log evidence. The two astrometries may differ, which biases the "
        f"magnification and the size. {way_out}"
    )
    return [Notice("lens_misplaced", message)]


def with_offset_errors(
    excursions: Sequence[Sequence[Lens]], dataset: Dataset, lens: Lens
) -> Sequence[Sequence[Lens]]:
    """Return the `excursions` of a lens, with two more for the error of a solved position."""
    east, north = dataset.calibration.errors[0, [EAST, NORTH]].tolist()
    # A larger error than the beam gives the warning `calibration_degenerate`.
    if not 0 < max(east, north) <= dataset.beam.major:
        return excursions
    return [
        *excursions,
        [lens.shifted(east, 0.0), lens.shifted(-east, 0.0)],
        [lens.shifted(0.0, north), lens.shifted(0.0, -north)],
    ]
