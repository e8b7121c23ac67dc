"""Panels of the restored image: the whole lens, cut-outs of its images, and an optical overlay."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes
from scipy import ndimage

from casa_lensmodel.products.report.maps import (
    draw_beam,
    draw_curves,
    show_absence,
    show_image,
    show_sky,
    si_prefix,
    zoom_to_lens,
)
from casa_lensmodel.products.report.run import Map, Run

NCUTOUTS = 4
_LINEAR_SIGMAS = 10.0  # The stretch is linear up to so many times the noise,
_MOST_STRETCH = 100.0  # or up to the peak over this, if that is more.
_CUTOUT_BEAMS = 8.0  # half of a cut-out's side, unless it is less than this share of thetaE:
_CUTOUT_RADII = 0.15
_PEAK_SIGMA = 5.0
_CONTOUR_SIGMAS = 4 * 2.0 ** np.arange(16)
_SPECK_BEAMS = 25.0  # in an Einstein radius, beyond which the whole lens shows only specks


def has_specks(run: Run) -> bool:
    """Say whether the beam is so small that the images need cut-outs."""
    return run.lens.thetaE > _SPECK_BEAMS * run.beam.width


def _styled(run: Run) -> tuple[np.ndarray, str, dict[str, Any]]:
    """Return the restored image in a fitting unit, that unit, and its colour scale."""
    peak = max(run.restored.max(), run.noise)
    scale, prefix = si_prefix(peak)
    linear = max(_LINEAR_SIGMAS * run.noise, peak / _MOST_STRETCH)
    norm = colors.AsinhNorm(scale * linear, -2 * scale * run.noise, scale * peak)
    return scale * run.restored, f"{prefix}Jy/beam", {"cmap": "inferno", "norm": norm}


def image(axes: Axes, run: Run) -> None:
    """Draw the model, restored with the beam, plus the residual."""
    values, unit, style = _styled(run)
    show_sky(axes, run, values, "Restored image", unit, **style)


def cutout(axes: Axes, run: Run, number: int) -> None:
    """Draw the surroundings of one of the brightest peaks, counted from 0."""
    grid = run.maps["dirty"]
    half_side = max(_CUTOUT_BEAMS * run.beam.width, _CUTOUT_RADII * run.lens.thetaE)
    reach = math.ceil(half_side / grid.cells.min())
    is_peak = run.restored == ndimage.maximum_filter(run.restored, 3 * reach)
    peaks = np.argwhere(is_peak & (run.restored > _PEAK_SIGMA * run.noise))
    if number >= len(peaks):
        show_absence(axes, "No further image")
        return
    peak = peaks[np.argsort(-run.restored[tuple(peaks.T)])[number]]
    box = tuple(slice(max(index - reach, 0), index + reach + 1) for index in peak)
    values, unit, style = _styled(run)
    middle = np.array([axis[part].mean() for axis, part in zip(grid.axes, box, strict=True)])
    part = Map(values[box], middle, grid.cells)
    show_image(axes, part, part.pixels, f"Image {number + 1}", unit, **style)
    draw_curves(axes, run.curves[0])
    draw_beam(axes, run.beam)


def overlay(axes: Axes, run: Run) -> None:
    """Draw the restored image as contours, and the critical curves, over the run's background."""
    grid = run.maps["dirty"]
    background = run.maps.get("background")
    if background:
        low, middle, high = np.nanpercentile(background.pixels, [1, 50, 99.9])
        norm = colors.AsinhNorm(max(high - middle, 1e-30) / 20, low - middle, high - middle)
        show_image(axes, background, background.pixels - middle, "", "", cmap="gray_r", norm=norm)
    else:
        show_image(axes, grid, np.zeros(grid.pixels.shape), "", "", cmap="gray_r", vmin=0, vmax=1)
    if run.restored.max() > _CONTOUR_SIGMAS[0] * run.noise:
        levels = _CONTOUR_SIGMAS * run.noise
        axes.contour(*grid.axes, run.restored.T, levels, colors="crimson", linewidths=0.5)
    draw_curves(axes, run.curves[0])
    zoom_to_lens(axes, run)
    draw_beam(axes, run.beam)
