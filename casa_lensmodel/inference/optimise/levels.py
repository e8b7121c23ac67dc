"""Coarse versions of a problem, on which a rough lens still lies in the right basin."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.taper import tapered
from casa_lensmodel.likelihood.inverter import Inverter

_COARSEST = 0.2  # the largest smoothing sigma, in Einstein radii
_MASK_GROWTH = 1.5  # in sigma
# A coarse grid cannot fit the data to the noise. Capping the peak signal-to-noise keeps its
# errors from ruling the evidence, as the paper's over-regularised start does.
_PEAK_SNR = 5.0  # on the coarsest level
_SNR_GROWTH = 2.5  # from one level to the next


def _halvings(cell_arcsec: float, theta_e: float) -> int:
    return max(0, math.floor(math.log2(_COARSEST * theta_e / cell_arcsec)))


def coarse_levels(
    fine: Inverter, theta_e: float, most: int = 99, peak_snr: float = _PEAK_SNR
) -> list[Inverter]:
    """The `most` finest, coarsest first. Each is smoothed by a Gaussian with a sigma of one of its
    own pixels; the first has at most `peak_snr`.
    """
    options = replace(
        fine.options,
        stride="auto",
        logdet="preconditioner",
        regularization="curvature",
        nufft="ducc0",
    )
    options = replace(options, solver="auto") if options.solver == "dense" else options
    distance = ndimage.distance_transform_edt(~fine.mask)
    data, levels = fine.data, []
    for halvings in range(1, _halvings(data.grid.cell_arcsec, theta_e) + 1):
        data = tapered(data, 2.0 if halvings == 1 else math.sqrt(3), 2)
        factor = 2**halvings
        mask = distance[::factor, ::factor] <= _MASK_GROWTH * factor
        if mask.sum() >= 40:
            levels.append((data, mask))
    return [
        Inverter(_tempered(data, mask, peak_snr * _SNR_GROWTH**k), mask, options)
        for k, (data, mask) in enumerate(reversed(levels[:most]))
    ]


def _tempered(data: Compressed, mask: np.ndarray, peak_snr: float) -> Compressed:
    snr = np.abs(data.dirty[mask]).max() / math.sqrt(data.total_weight)
    return data.scaled(min(1.0, (peak_snr / snr) ** 2))
