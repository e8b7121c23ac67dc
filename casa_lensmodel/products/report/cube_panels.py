"""The source by channel and by Stokes parameter."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from casa_lensmodel.products.report.maps import behind, prefixed
from casa_lensmodel.products.report.plots import BLUE, ORANGE
from casa_lensmodel.products.report.run import Run

_VECTORS = 28  # across the panel


def _by_channel(axes: Axes, run: Run, key: str, scale: float, colour: str, label: str) -> None:
    own = run.result["spectrum"]
    values, errors = (scale * np.array(own[key + end], float) for end in ("", "_error"))
    axes.errorbar(
        own["velocity"], values, errors, fmt=".-", ms=3, lw=0.6, color=colour, label=label
    )
    axes.set_xlabel(f"{own['frame']} velocity (km/s) from {own['restfreq'] / 1e9:.6g} GHz")


def spectrum(axes: Axes, run: Run) -> None:
    scale, prefix = prefixed(np.nanmax(np.array(run.result["spectrum"]["source_flux"], float)))
    mean = run.result["magnification"] or 1.0
    _by_channel(axes, run, "lensed_flux", scale / mean, ORANGE, f"lensed, over {mean:.3g}")
    _by_channel(axes, run, "source_flux", scale, BLUE, "source")
    axes.axhline(0, color="0.6", lw=0.5)
    axes.set(ylabel=f"flux ({prefix}Jy)", title="Spectrum")
    axes.legend(frameon=False)


def magnification(axes: Axes, run: Run) -> None:
    _by_channel(axes, run, "magnification", 1.0, BLUE, "")
    axes.set(ylabel="magnification", title="Magnification, where the source is over 3σ")


def mom0(axes: Axes, run: Run) -> None:
    on = run.maps["source.mom0"]
    behind(axes, run, on.pixels / on.cells.prod(), "Integrated", "Jy km/s/arcsec²", cmap="inferno")


def mom1(axes: Axes, run: Run) -> None:
    total, velocities = run.maps["source.mom0"].pixels, run.maps["source.mom1"].pixels
    axes.set_facecolor("0.35")
    behind(
        axes,
        run,
        np.where(total > 0.05 * total.max(), velocities, np.nan),
        "Velocity",
        "km/s",
        cmap="RdBu_r",
    )


def _stokes(run: Run, letter: str) -> np.ndarray:
    on = run.maps[f"stokes.{letter}"]
    return 1e3 * on.pixels / on.cells.prod()


def vectors(axes: Axes, run: Run) -> None:
    """The electric vectors, where the linear polarisation is over 4 sigma."""
    linear, on = _stokes(run, "Q") + 1j * _stokes(run, "U"), run.maps["source"]
    behind(axes, run, np.abs(linear), "Linear polarisation", "mJy/arcsec²", cmap="inferno")
    shown = np.zeros(linear.shape, bool)
    shown[:: max(1, len(linear) // _VECTORS), :: max(1, len(linear) // _VECTORS)] = True
    shown &= np.abs(linear) > 4 * _stokes(run, "sigma.Q")
    angles, (i, j) = np.angle(linear[shown]) / 2, np.nonzero(shown)
    arms = 0.45 * (on.extent[1] - on.extent[0]) / _VECTORS * np.array([[-1], [1]])
    east, north = on.axes[0][i] + arms * np.sin(angles), on.axes[1][j] + arms * np.cos(angles)
    axes.plot(east, north, color="white", lw=0.6)


def circular(axes: Axes, run: Run) -> None:
    top = np.abs(values := _stokes(run, "V")).max()
    behind(axes, run, values, "Stokes V", "mJy/arcsec²", cmap="RdBu_r", vmin=-top, vmax=top)
