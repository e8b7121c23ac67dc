"""Panels of the source by channel and by Stokes parameter."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from casa_lensmodel.products.report.maps import show_source_plane, si_prefix
from casa_lensmodel.products.report.plots import BLUE, ORANGE
from casa_lensmodel.products.report.run import Run

_VECTORS = 28  # across the panel


def _plot_by_channel(axes: Axes, run: Run, key: str, scale: float, colour: str, label: str) -> None:
    """Draw one column of the result's spectrum, times `scale`, with its errors."""
    columns = run.result["spectrum"]
    values = scale * np.array(columns[key], float)
    errors = scale * np.array(columns[f"{key}_error"], float)
    axes.errorbar(
        columns["velocity"], values, errors, fmt=".-", ms=3, lw=0.6, color=colour, label=label
    )
    axes.set_xlabel(f"{columns['frame']} velocity (km/s) from {columns['restfreq'] / 1e9:.6g} GHz")


def spectrum(axes: Axes, run: Run) -> None:
    """Draw the source's spectrum, and the lensed one over the mean magnification."""
    scale, prefix = si_prefix(np.nanmax(np.array(run.result["spectrum"]["source_flux"], float)))
    mean = run.result["magnification"] or 1.0
    _plot_by_channel(axes, run, "lensed_flux", scale / mean, ORANGE, f"lensed, over {mean:.3g}")
    _plot_by_channel(axes, run, "source_flux", scale, BLUE, "source")
    axes.axhline(0, color="0.6", lw=0.5)
    axes.set(ylabel=f"flux ({prefix}Jy)", title="Spectrum")
    axes.legend(frameon=False)


def magnification(axes: Axes, run: Run) -> None:
    """Draw the magnification of each channel."""
    _plot_by_channel(axes, run, "magnification", 1.0, BLUE, "")
    axes.set(ylabel="magnification", title="Magnification, where the source is over 3σ")


def mom0(axes: Axes, run: Run) -> None:
    """Draw the source's brightness, integrated over velocity."""
    values = run.maps["source.mom0"].per_square_arcsec
    show_source_plane(axes, run, values, "Integrated", "Jy km/s/arcsec²", cmap="inferno")


def mom1(axes: Axes, run: Run) -> None:
    """Draw the source's mean velocity, where its integrated brightness is over 5% of the peak."""
    integrated = run.maps["source.mom0"].pixels
    is_bright = integrated > 0.05 * integrated.max()
    velocities = np.where(is_bright, run.maps["source.mom1"].pixels, np.nan)
    axes.set_facecolor("0.35")
    show_source_plane(axes, run, velocities, "Velocity", "km/s", cmap="RdBu_r")


def _stokes(run: Run, name: str) -> np.ndarray:
    """Return a Stokes parameter ("Q") or its error ("sigma.Q"), in mJy/arcsec^2."""
    return 1e3 * run.maps[f"stokes.{name}"].per_square_arcsec


def vectors(axes: Axes, run: Run) -> None:
    """Draw the linear polarisation, with the electric vectors where it is over 4 sigma."""
    linear = _stokes(run, "Q") + 1j * _stokes(run, "U")
    intensity = np.abs(linear)
    show_source_plane(axes, run, intensity, "Linear polarisation", "mJy/arcsec²", cmap="inferno")
    stride = max(1, len(linear) // _VECTORS)
    has_vector = np.zeros(linear.shape, bool)
    has_vector[::stride, ::stride] = True
    has_vector &= intensity > 4 * _stokes(run, "sigma.Q")
    angles = np.angle(linear[has_vector]) / 2
    i, j = np.nonzero(has_vector)
    image = run.maps["source"]
    half_length = 0.45 * (image.extent[1] - image.extent[0]) / _VECTORS
    ends = half_length * np.array([[-1], [1]])
    east = image.axes[0][i] + ends * np.sin(angles)
    north = image.axes[1][j] + ends * np.cos(angles)
    axes.plot(east, north, color="white", lw=0.6)


def circular(axes: Axes, run: Run) -> None:
    """Draw the source's Stokes V."""
    values = _stokes(run, "V")
    limit = np.abs(values).max()
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    show_source_plane(axes, run, values, "Stokes V", "mJy/arcsec²", **style)
