"""Write the measured noise to the weight and sigma columns."""

from __future__ import annotations

import logging
import math
from collections.abc import Generator
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.casa.edits.columns import (
    is_quantised,
    put_cells,
    replace_columns,
    stand_in_columns,
)
from casa_lensmodel.casa.edits.dysco_weights import rounding_notice, share_among_hands
from casa_lensmodel.casa.edits.weight_backups import is_overwritable
from casa_lensmodel.casa.ms.drafts import editing
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet, Window
from casa_lensmodel.casa.passes.noise_estimates import Estimates
from casa_lensmodel.imaging.cells import flat, spread
from casa_lensmodel.numerics.compiling import compiled
from casa_lensmodel.numerics.parallel.threads import in_pool

log = logging.getLogger(__name__)


class _Rows(NamedTuple):
    numbers: np.ndarray
    window: Window
    columns: dict[str, tuple[np.ndarray, np.ndarray]]  # by channel (or one for all), and by row
    given: tuple[np.ndarray, ...]  # the old weights, the flags and the estimates, if there are any


def target_columns(ms: MeasurementSet) -> list[str]:
    """SIGMA describes DATA. WEIGHT describes CORRECTED_DATA, or DATA where there is none."""
    if ms.column == "CORRECTED_DATA":
        return ["WEIGHT"]
    return ["SIGMA"] if "CORRECTED_DATA" in ms.columns else ["SIGMA", "WEIGHT"]


def write_weights(estimates: Estimates) -> list[Notice]:
    """Per channel, with each row's mean weight beside it. Unmeasured sigmas grow by the median
    ratio. Cells whose weight is zero or not finite are left as they are.
    """
    ms, ratio = estimates.ms, estimates.comparison.ratio.value
    columns = target_columns(ms)
    spectra = [f"{name}_SPECTRUM" for name in columns]
    # CASA needs a per-channel column in every row or in none.
    overwritten = [name for name in spectra if is_overwritable(ms, name)]
    renewed = [name for name in spectra if name not in overwritten]
    quantised = "WEIGHT" in columns and is_quantised(ms, "WEIGHT_SPECTRUM")
    notices = []
    with stand_in_columns(ms, renewed, real=True) as stand_ins:
        with (
            editing(ms.path, [*columns, *overwritten]) as table,
            closing(_read(table, estimates, columns, every=bool(renewed))) as blocks,
        ):
            for rows in in_pool(partial(_changed, ratio), blocks, 1):
                with table.selectrows(rows.numbers) as selected:
                    for name, (spectrum, means) in rows.columns.items():
                        target = f"{name}_SPECTRUM"
                        put_cells(ms, selected, stand_ins.get(target, target), spectrum)
                        put_cells(ms, selected, name, means)
        if quantised:
            share_among_hands(ms, stand_ins["WEIGHT_SPECTRUM"])
        replace_columns(ms, stand_ins)
        if quantised:
            notices.append(rounding_notice(ms, stand_ins["WEIGHT_SPECTRUM"]))
    names = " and ".join(f"{column}, {column}_SPECTRUM" for column in columns)
    log.info("The noise of %s is written to %s of %s", ms.column, names, ms.path)
    return notices


def _read(table: Any, estimates: Estimates, names: list[str], *, every: bool) -> Generator[_Rows]:
    ms = estimates.ms
    for block in ms.blocks_of(table, None if every else ms.rows):
        window, given = ms.windows[block.description], tuple[np.ndarray, ...]()
        if estimates.touches(block):
            old = ms.read_weights(block), ms.read_flags(block)
            given = (*old, *estimates.of(block))
        columns = {
            name: (ms.read_spectrum(block, name), block.read(name, window.shape[1:], np.float32))
            for name in names
        }
        yield _Rows(block.rows, window, columns, given)


def _changed(ratio: float, rows: _Rows) -> _Rows:
    shape, channels = (len(rows.numbers), *rows.window.shape), rows.window.channels
    weights = (np.empty if rows.given else np.zeros)(
        (shape[0], len(channels), shape[2]), np.float32
    )
    means = np.zeros(shape[::2], np.float32)
    if rows.given:
        old, flags = (flat(each, channels, shape[1]) for each in rows.given[:2])
        _reweight(weights.reshape(shape[0], -1), means, ratio, old, flags, *rows.given[2:])
    if len(channels) < shape[1]:
        weights, selected = np.zeros(shape, np.float32), weights
        weights[:, channels] = selected
    for name, before in rows.columns.items():
        rows.columns[name] = _merged(name, weights, before[0]), _merged(name, means, before[1])
    return rows


def _merged(column: str, weights: np.ndarray, old: np.ndarray) -> np.ndarray:
    """The column's values: from the `weights`, and `old` where they are 0."""
    values = weights
    if column == "SIGMA":
        with np.errstate(divide="ignore"):
            values = np.divide(1, roots := np.sqrt(weights), out=roots)
    return values if weights.min() > 0 else np.where(weights > 0, values, old)


@compiled
def _reweight(
    weights: np.ndarray, means: np.ndarray, ratio: float, old: np.ndarray, flags: np.ndarray,
    slots: np.ndarray, exposure: np.ndarray, inverses: np.ndarray,
) -> None:  # fmt: skip
    """On [row, cell] arrays. A mean is over the unflagged channels, or failing that over all."""
    step, shrink = means.shape[1], 1 / ratio**2
    for row in range(len(slots)):
        if slots[row] < 0:
            weights[row] = 0.0
            continue
        measured, w, flagged, seconds = (
            inverses[slots[row]],
            weights[row],
            flags[row],
            exposure[row],
        )
        spread(old[row], w)
        for k in range(len(w)):
            new, guess = measured[k] * seconds, w[k] * shrink
            new = new if new == new else guess
            w[k] = new if (w[k] > 0) & (w[k] < math.inf) else 0.0
        for hand in range(step):
            for despite_flags in (False, True):
                total, count = 0.0, 0
                for channel in range(len(w) // step):
                    at = np.uint64(channel * step + hand)
                    if w[at] > 0 and (despite_flags or not flagged[at]):
                        total, count = total + w[at], count + 1
                if count:
                    means[row, hand] = total / count
                    break
