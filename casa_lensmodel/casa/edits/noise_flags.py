"""Flag the visibilities whose measured noise is too high.

A limit in Jy is the cut of Powell et al. (2021), section 4.1, which removes interference. A limit
relative to each baseline's usual noise also suits an array of unequal antennas.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from casa_lensmodel.casa.edits.flag_counts import FlagCounts
from casa_lensmodel.casa.edits.settings import EDITS
from casa_lensmodel.casa.ms.access import open_table
from casa_lensmodel.casa.ms.measurement_set import MeasurementSet, Window
from casa_lensmodel.casa.passes.noise_survey import NoiseSurvey
from casa_lensmodel.imaging.noise import differences


def _band_numbers(windows: list[Window]) -> np.ndarray:
    """Return the number of each window's band. A wide gap in frequency starts a new band."""
    centres = np.array([window.frequencies.mean() for window in windows])
    ordered = np.sort(centres)
    band_starts = ordered[1:][ordered[1:] > EDITS.band_gap * ordered[:-1]]
    return np.searchsorted(band_starts, centres, "right")


def _usual_variances(survey: NoiseSurvey) -> list[np.ndarray]:
    """Return, for each track, the median variance of each of its baselines, in Jy^2 s.

    The median is taken over all the time bins and windows of a band, as variance times channel
    width.
    """
    windows = [survey.ms.windows[track.description] for track in survey.tracks]
    widths = [float(np.median(window.widths)) or 1.0 for window in windows]
    # A key stands for one baseline in one band, whichever tracks it is in.
    keys_by_track = [
        [(band, first, second) for first, second in track.antennas.tolist()]
        for band, track in zip(_band_numbers(windows), survey.tracks, strict=True)
    ]
    samples = defaultdict(list)
    for k, keys in enumerate(keys_by_track):
        by_bin = [
            differences.median_of(differences.unpooled_variances(bin_sums), (1, 2))
            for bin_sums in survey.difference_sums(k)
        ]
        for key, variances in zip(keys, np.transpose(by_bin), strict=True):
            samples[key].append(variances * widths[k])
    medians = {
        key: differences.median_of(np.concatenate(values), 0) for key, values in samples.items()
    }
    return [
        np.array([medians[key] for key in keys]) / width
        for keys, width in zip(keys_by_track, widths, strict=True)
    ]


def flag_on_noise(
    survey: NoiseSurvey,
    maxsigma: float,
    outlier: float,
    counts: FlagCounts,
    trial: MeasurementSet | None,
) -> None:
    """Find the cells whose unpooled sigma in a time bin is too high, and add them to `counts`.

    The limits are `maxsigma` in Jy, and `outlier` times the baseline's usual sigma; 0 switches a
    limit off. If the surveyed set has a `trial` copy, the cells are flagged there.
    """
    ms = trial or survey.ms
    write = trial is not None
    sigma_limit = maxsigma or np.inf
    variance_ratio_limit = outlier**2 or np.inf
    with open_table(ms.path, write=write) as table:
        usual_variances = _usual_variances(survey)
        for k, track in enumerate(survey.tracks):
            window = ms.windows[track.description]
            for number, bin_sums in enumerate(survey.difference_sums(k)):
                variances = differences.unpooled_variances(bin_sums)
                is_outlier = variances > variance_ratio_limit * usual_variances[k][:, None, None]
                if not maxsigma and not is_outlier.any():
                    continue
                for piece in survey.pieces(table, track, number):
                    above_limit = piece.sigmas(variances) > sigma_limit
                    new_flags = np.zeros((len(piece.baselines), *window.shape), bool)
                    new_flags[:, window.channels] = is_outlier[piece.baselines] | above_limit
                    new_flags &= ~ms.read_flags(piece.block)
                    first, second = track.antennas[piece.baselines].T
                    # These cells are already counted among all the selected ones.
                    counts.add(first, second, new_flags.sum(axis=(1, 2)), cells=0)
                    if write and new_flags.any():
                        rows = piece.block.table
                        rows.putcol("FLAG", rows.getcol("FLAG") | new_flags)
