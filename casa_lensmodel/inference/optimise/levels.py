"""Coarse versions of a problem, on which a rough lens still lies in the basin of the right mode.

Section 2 of Powell et al. (2021) smooths the evidence by starting with far too strong a
regularisation. Here the data are smoothed instead, which also makes each evaluation cheaper. Each
level has pixels twice as large as the next, and is tapered by a Gaussian whose standard deviation
is one of its own pixels.

A coarse grid cannot fit the data to the noise. So the weights of a level are scaled down to cap its
peak signal-to-noise, which keeps the errors of the grid from ruling the evidence, as the paper's
over-regularised start does.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.taper import tapered
from casa_lensmodel.inference.settings import LEVELS
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.options import Options


def coarse_levels(
    fine: Inverter, theta_e: float, most: int | None = None, peak_snr: float = LEVELS.peak_snr
) -> list[Inverter]:
    """Return the coarse levels of the problem `fine`, coarsest first.

    `theta_e` is the Einstein radius in arcsec, which limits the smoothing. If `most` is given, only
    that many of the finest levels are made. The first level has a peak signal-to-noise of at most
    `peak_snr`, and the cap rises from each level to the next.
    """
    options = _coarse_options(fine.options)
    finest_first = _tapered_copies(fine, theta_e)[:most]
    levels = []
    for number, (data, mask) in enumerate(reversed(finest_first)):
        max_snr = peak_snr * LEVELS.snr_growth**number
        levels.append(Inverter(_with_capped_snr(data, mask, max_snr), mask, options))
    return levels


def _coarse_options(options: Options) -> Options:
    """Return the options of a coarse level, whose evidence need only be quick."""
    options = replace(
        options, stride="auto", logdet="preconditioner", regularization="curvature", nufft="ducc0"
    )
    if options.solver == "dense":
        return replace(options, solver="auto")
    return options


def _tapered_copies(fine: Inverter, theta_e: float) -> list[tuple[Compressed, np.ndarray]]:
    """Return the data and the mask of each level, finest first."""
    data = fine.data
    nhalvings = math.floor(math.log2(LEVELS.max_smoothing * theta_e / data.grid.cell_arcsec))
    distance_to_mask = ndimage.distance_transform_edt(~fine.mask)  # in fine pixels
    copies = []
    for halving in range(1, nhalvings + 1):
        # The total smoothing is to be 2 of the pixels before this halving. After the first halving
        # the data already have 1, and smoothings add in quadrature.
        sigma_pixels = 2.0 if halving == 1 else math.sqrt(3)
        data = tapered(data, sigma_pixels, 2)
        factor = 2**halving
        mask = distance_to_mask[::factor, ::factor] <= LEVELS.mask_growth * factor
        if mask.sum() >= LEVELS.min_pixels:
            copies.append((data, mask))
    return copies


def _with_capped_snr(data: Compressed, mask: np.ndarray, max_snr: float) -> Compressed:
    """Return the data, with weights so low that the peak in the mask is at most `max_snr` sigma."""
    snr = np.abs(data.dirty[mask]).max() / math.sqrt(data.total_weight)
    return data.scaled(min(1.0, (max_snr / snr) ** 2))
