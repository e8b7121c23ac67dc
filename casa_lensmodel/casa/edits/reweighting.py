"""Write the measured noise to the weight and sigma columns (Powell et al. 2021, section 4.2)."""

from __future__ import annotations

import logging
import math
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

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
from casa_lensmodel.casa.passes.noise_estimates import BlockEstimates, Estimates
from casa_lensmodel.imaging.cells import flat, spread
from casa_lensmodel.numerics.compiling import compiled
from casa_lensmodel.numerics.parallel.threads import in_pool

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _ColumnValues:
    """The values of WEIGHT or SIGMA in some rows, and those of its spectrum."""

    by_channel: np.ndarray  # [row, channel, correlation]; old values may have one channel for all
    by_row: np.ndarray  # [row, correlation]


@dataclass(frozen=True)
class _Surveyed:
    """All that the new weights of a block are made from."""

    old_weights: np.ndarray  # [row, channel or 1, correlation]
    flags: np.ndarray  # [row, channel, correlation]
    estimates: BlockEstimates


@dataclass(frozen=True)
class _Rows:
    """A block of rows, on its way from being read to being written."""

    numbers: np.ndarray
    window: Window
    columns: dict[str, _ColumnValues]
    surveyed: _Surveyed | None  # None if the noise of none of the rows was measured


def target_columns(ms: MeasurementSet) -> list[str]:
    """Return the columns that describe the noise of the set's selected data column.

    SIGMA describes DATA. WEIGHT describes CORRECTED_DATA, or DATA where there is none.
    """
    if ms.column == "CORRECTED_DATA":
        return ["WEIGHT"]
    return ["SIGMA"] if "CORRECTED_DATA" in ms.columns else ["SIGMA", "WEIGHT"]


def write_weights(estimates: Estimates) -> list[Notice]:
    """Write the measured noise of each channel, and each row's mean weight, to `target_columns`.

    A sigma that could not be measured is multiplied by the median ratio of the measured ones to
    their old values. Cells whose weight is zero or not finite are left as they are.
    """
    ms = estimates.ms
    sigma_ratio = estimates.comparison.ratio.value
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
            closing(_read(table, estimates, columns, all_rows=bool(renewed))) as blocks,
        ):
            for rows in in_pool(partial(_reweighted, sigma_ratio), blocks, 1):
                with table.selectrows(rows.numbers) as selected:
                    for name, values in rows.columns.items():
                        spectrum = f"{name}_SPECTRUM"
                        target = stand_ins.get(spectrum, spectrum)
                        put_cells(ms, selected, target, values.by_channel)
                        put_cells(ms, selected, name, values.by_row)
        if quantised:
            share_among_hands(ms, stand_ins["WEIGHT_SPECTRUM"])
        replace_columns(ms, stand_ins)
        if quantised:
            notices.append(rounding_notice(ms, stand_ins["WEIGHT_SPECTRUM"]))
    names = " and ".join(f"{column}, {column}_SPECTRUM" for column in columns)
    log.info("The noise of %s is written to %s of %s", ms.column, names, ms.path)
    return notices


def _read(
    table: Any, estimates: Estimates, names: list[str], *, all_rows: bool
) -> Generator[_Rows]:
    """Yield the old values of the columns `names`, in the selected rows or in `all_rows`."""
    ms = estimates.ms
    for block in ms.blocks_of(table, None if all_rows else ms.rows):
        window = ms.windows[block.description]
        surveyed = None
        if estimates.touches(block):
            surveyed = _Surveyed(ms.read_weights(block), ms.read_flags(block), estimates.of(block))
        columns = {
            name: _ColumnValues(
                by_channel=ms.read_spectrum(block, name),
                by_row=block.read(name, window.shape[1:], np.float32),
            )
            for name in names
        }
        yield _Rows(block.rows, window, columns, surveyed)


def _reweighted(sigma_ratio: float, rows: _Rows) -> _Rows:
    """Return the rows with the new values of their columns."""
    weights = _new_weights(rows, sigma_ratio)
    columns = {
        name: _ColumnValues(
            by_channel=_merged(name, weights.by_channel, old.by_channel),
            by_row=_merged(name, weights.by_row, old.by_row),
        )
        for name, old in rows.columns.items()
    }
    return replace(rows, columns=columns)


def _new_weights(rows: _Rows, sigma_ratio: float) -> _ColumnValues:
    """Return the new weights of the rows, with 0 wherever the old value is to stay."""
    nrows = len(rows.numbers)
    nchannels, ncorrelations = rows.window.shape
    channels = rows.window.channels
    whole_shape = (nrows, nchannels, ncorrelations)
    means = np.zeros((nrows, ncorrelations), np.float32)
    if rows.surveyed is None:
        return _ColumnValues(np.zeros(whole_shape, np.float32), means)

    estimates = rows.surveyed.estimates
    selected = np.empty((nrows, len(channels), ncorrelations), np.float32)
    _fill_weights(
        selected.reshape(nrows, -1),
        means,
        sigma_ratio,
        flat(rows.surveyed.old_weights, channels, nchannels),
        flat(rows.surveyed.flags, channels, nchannels),
        estimates.slots,
        estimates.exposure,
        estimates.inverse_variances,
    )
    if len(channels) == nchannels:
        return _ColumnValues(selected, means)
    weights = np.zeros(whole_shape, np.float32)
    weights[:, channels] = selected
    return _ColumnValues(weights, means)


def _merged(column: str, weights: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Return the values of WEIGHT or SIGMA for these `weights`, and `old` where they are 0."""
    values = weights
    if column == "SIGMA":
        values = np.sqrt(weights)
        with np.errstate(divide="ignore"):
            np.divide(1, values, out=values)
    if weights.min() > 0:
        return values
    return np.where(weights > 0, values, old)


@compiled
def _fill_weights(
    weights: np.ndarray,
    means: np.ndarray,
    sigma_ratio: float,
    old_weights: np.ndarray,
    flags: np.ndarray,
    slots: np.ndarray,
    exposure: np.ndarray,
    inverse_variances: np.ndarray,
) -> None:
    """Fill `weights`, as [row, cell], and their `means`, as [row, correlation].

    A mean is over the unflagged channels, or failing that over all. `old_weights` and `flags` are
    [row, cell], and the last three arguments are the fields of `BlockEstimates`.
    """
    ncorrelations = means.shape[1]
    unmeasured_factor = 1 / sigma_ratio**2
    for row in range(len(slots)):
        if slots[row] < 0:
            weights[row] = 0.0
            continue
        per_second = inverse_variances[slots[row]]
        seconds = exposure[row]
        flagged = flags[row]
        w = weights[row]
        spread(old_weights[row], w)
        for k in range(len(w)):
            measured = per_second[k] * seconds
            rescaled = w[k] * unmeasured_factor
            new = rescaled if math.isnan(measured) else measured
            w[k] = new if (w[k] > 0) & (w[k] < math.inf) else 0.0
        for hand in range(ncorrelations):
            for despite_flags in (False, True):
                total = 0.0
                count = 0
                for channel in range(len(w) // ncorrelations):
                    cell = np.uint64(channel * ncorrelations + hand)
                    if w[cell] > 0 and (despite_flags or not flagged[cell]):
                        total += w[cell]
                        count += 1
                if count:
                    means[row, hand] = total / count
                    break
