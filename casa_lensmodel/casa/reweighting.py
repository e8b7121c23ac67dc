"""From a noise survey to the weight and sigma columns."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError, Notice
from ..prepare.noise_summary import Median
from .access import open_table
from .columns import new_columns
from .measurement_set import MeasurementSet
from .noise_survey import NoiseSurvey, Piece, usable_cells

log = logging.getLogger(__name__)

# With this many differences a sigma is good to 6 per cent, and chi2 is biased by under 1 per cent.
ENOUGH_DIFFERENCES = 100
POOLS = ("none", "channels", "time", "too_few")
_NOTABLE = 0.01  # share of the data


def target_columns(ms: MeasurementSet) -> list[str]:
    """SIGMA describes DATA. WEIGHT describes CORRECTED_DATA, or DATA where there is none."""
    if ms.column == "CORRECTED_DATA":
        return ["WEIGHT"]
    return ["SIGMA"] if "CORRECTED_DATA" in ms.columns else ["SIGMA", "WEIGHT"]


def _pieces(survey: NoiseSurvey, *, write: bool) -> Iterator[tuple[Piece, np.ndarray, np.ndarray]]:
    """Rows, with their measured sigmas and what each pools."""
    with open_table(survey.ms.path, write=write) as table:
        for k, track in enumerate(survey.tracks):
            for number, (variances, kinds) in enumerate(survey.pooled(k, ENOUGH_DIFFERENCES)):
                for piece in survey.pieces(table, track, number):
                    yield piece, piece.sigmas(variances), kinds[piece.baselines]


@dataclass
class Comparison:
    """The measured noise of the unflagged data, against their present weights."""

    sigma: Median = field(default_factory=Median)
    ratio: Median = field(default_factory=Median)
    pools: np.ndarray = field(default_factory=lambda: np.zeros(len(POOLS), np.int64))
    unmeasured: int = 0

    @classmethod
    def of(cls, survey: NoiseSurvey) -> Comparison:
        found, ms = cls(), survey.ms
        for piece, sigmas, kinds in _pieces(survey, write=False):
            weights, channels = (
                ms.read_weights(piece.block),
                ms.windows[piece.block.description].channels,
            )
            usable = usable_cells(ms, piece.block, weights)
            weights = np.broadcast_to(weights, usable.shape).take(channels, axis=1)
            usable = usable.take(channels, axis=1)
            known = usable & np.isfinite(sigmas)
            found.sigma.add(sigmas[known])
            found.ratio.add(sigmas[known] * np.sqrt(weights[known]))
            found.pools += np.bincount(kinds[known], minlength=len(POOLS))
            found.unmeasured += int(usable.sum() - known.sum())
        if not found.pools.any():
            raise InputError(
                f"the noise of {ms.path} cannot be measured: each baseline has too few "
                "integrations in a row. Select more of the data, or average them less."
            )
        log.info(
            "%s: median sigma %.4g Jy, %.4g times that of the weights. Pooled: nothing for "
            "%.0f%% of "
            "the data, channels for %.0f%%, channels and time for %.0f%%",
            ms.path, found.sigma.value, found.ratio.value,
            *100 * np.add.reduceat(found.pools, [0, 1, 2]) / found.pools.sum(),
        )  # fmt: skip
        return found

    def merge(self, other: Comparison) -> None:
        self.sigma.merge(other.sigma)
        self.ratio.merge(other.ratio)
        self.pools += other.pools

    @property
    def notices(self) -> list[Notice]:
        total, notices = self.pools.sum() + self.unmeasured, []
        if self.pools[-1] > _NOTABLE * total:
            message = (
                f"For {self.pools[-1] / total:.0%} of the data, all channels and times "
                "together hold "
                f"under {ENOUGH_DIFFERENCES} differences, so their weights are unbiased but noisy. "
                "Measure the noise before averaging."
            )
            notices.append(Notice("few_samples", message))
        if self.unmeasured:
            message = (
                f"{self.unmeasured} visibilities ({self.unmeasured / total:.2%}) are on "
                "baselines with "
                "too few adjacent integrations to measure. They keep their old sigma, times the "
                "median ratio; flag them if that will not do."
            )
            notices.append(Notice("unmeasured", message))
        return notices


def _complete_spectra(ms: MeasurementSet, columns: list[str]) -> None:
    """CASA needs a per-channel column in every row or in none, and ours must be free of loss."""
    for column in columns:
        name = f"{column}_SPECTRUM"
        with open_table(ms.path) as table:
            manager = table.getdminfo(name)["TYPE"] if name in ms.columns else ""
            defined = (ms.defined(block, name).all() for block in ms.blocks_of(table))
            if manager.startswith(("Tiled", "Standard")) and all(defined):
                continue
        with (
            new_columns(ms, [name], real=True) as stand_ins,
            open_table(ms.path, write=True) as table,
        ):
            for block in ms.blocks_of(table):
                shape = (len(block.rows), *ms.windows[block.description].shape)
                values = np.broadcast_to(ms.read_spectrum(block, column), shape)
                block.table.putcol(stand_ins[name], np.ascontiguousarray(values))


def write_weights(survey: NoiseSurvey, ratio: float) -> None:
    """Per channel, with each row's mean weight beside it. Unmeasured sigmas grow by `ratio`.

    Cells whose weight is zero or not finite are left as they are.
    """
    ms, columns = survey.ms, target_columns(survey.ms)
    _complete_spectra(ms, columns)
    for piece, sigmas, _ in _pieces(survey, write=True):
        block = piece.block
        old, channels = ms.read_weights(block), ms.windows[block.description].channels
        weights, changed = old.copy(), np.zeros(old.shape, bool)
        weights[:, channels] = np.where(
            np.isfinite(sigmas), sigmas**-2, old[:, channels] / ratio**2
        )
        changed[:, channels] = True
        changed &= (old > 0) & np.isfinite(old)
        counted = changed & ~ms.read_flags(block)
        counted = np.where(counted.any(axis=1, keepdims=True), counted, changed)
        with np.errstate(divide="ignore", invalid="ignore"):
            means = np.where(counted, weights, 0).sum(axis=1, dtype=float) / counted.sum(axis=1)
            for column in columns:
                power, spectrum = -0.5 if column == "SIGMA" else 1.0, f"{column}_SPECTRUM"
                for name, where, values in (
                    (spectrum, changed, weights),
                    (column, changed.any(axis=1), means),
                ):
                    block.table.putcol(
                        name, np.where(where, values**power, block.table.getcol(name))
                    )
    names = " and ".join(f"{column}, {column}_SPECTRUM" for column in columns)
    log.info("The noise of %s is written to %s of %s", ms.column, names, ms.path)
