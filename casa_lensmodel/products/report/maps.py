"""Panels of the sky and of the source. East is left."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib import colors, patches, patheffects
from matplotlib.axes import Axes
from scipy import ndimage

from casa_lensmodel.products.report.run import Map, Run

_CURVE, _OUTLINE = "#00c8e6", [patheffects.withStroke(linewidth=1.6, foreground="black")]
_MOST_PIXELS = 450  # along a panel; a longer side would alias thin arcs and single peaks away


def prefixed(peak: float) -> tuple[float, str]:
    """The factor and the prefix that suit values up to `peak`."""
    return (1.0, "") if peak >= 1 else (1e3, "m") if peak >= 1e-3 else (1e6, "µ")


def _extremes(values: np.ndarray, factor: int) -> np.ndarray:
    """In each square of pixels, the value that is furthest from zero."""
    filled = np.nan_to_num(values)
    high, low = ndimage.maximum_filter(filled, factor), ndimage.minimum_filter(filled, factor)
    return np.where(np.isnan(values), np.nan, np.where(high > -low, high, low))


def _show(axes: Axes, on: Map, values: np.ndarray, title: str, unit: str, **style: Any) -> None:
    if (factor := math.ceil(max(values.shape) / _MOST_PIXELS)) > 1:
        values = _extremes(values, factor)
    image = axes.imshow(
        values.T, origin="lower", extent=on.extent, interpolation="nearest", **style
    )
    west, east, south, north = on.extent
    axes.set(xlim=(east, west), ylim=(south, north), title=title)
    axes.set(xlabel="east offset (arcsec)", ylabel="north offset (arcsec)")
    axes.locator_params(nbins=4)
    axes.ticklabel_format(useOffset=False)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.04, 1)), label=unit)


def _lines(axes: Axes, lines: list[np.ndarray], colour: str = _CURVE) -> None:
    for line in lines:
        axes.plot(*line.T, color=colour, lw=0.6)


def sky(axes: Axes, run: Run, values: np.ndarray, title: str, unit: str, **style: Any) -> None:
    on, mask = run.maps["dirty"], run.maps["mask"]
    _show(axes, on, values, title, unit, **style)
    pale = style["cmap"] == "RdBu_r"
    if min(mask.pixels.shape) > 1 and not mask.pixels.all():
        edge = "0.25" if pale else "0.8"
        axes.contour(*mask.axes, mask.pixels.T, [0.5], colors=edge, linewidths=0.4)
    _lines(axes, run.curves[0], "#008837" if pale else _CURVE)
    # A generous grid would leave the lens a speck, but a residual may lie anywhere on it.
    if not pale and mask.pixels.any():
        east, north = (along[mask.pixels.any(axis=1 - k)] for k, along in enumerate(mask.axes))
        half = 0.56 * max(np.ptp(east), np.ptp(north))
        if 0 < 2.5 * half < min(on.cells * on.pixels.shape):
            x, y = (east[0] + east[-1]) / 2, (north[0] + north[-1]) / 2
            axes.set(xlim=(x + half, x - half), ylim=(y - half, y + half))
    if "beam" in unit or pale:
        (left, right), bottom, beam = axes.get_xlim(), axes.get_ylim()[0], run.beam
        margin = 0.04 * (left - right) + beam.major / 2
        place, look = (left - margin, bottom + margin), {"fc": "0.85", "ec": "black", "lw": 0.4}
        axes.add_artist(patches.Ellipse(place, beam.major, beam.minor, angle=90 - beam.pa, **look))


def _dirty(axes: Axes, run: Run, values: np.ndarray, title: str) -> None:
    dirty = run.maps["dirty"].pixels
    scale, prefix = prefixed(dirty.max())
    limits = {"vmin": scale * dirty.min(), "vmax": scale * dirty.max()}
    sky(axes, run, scale * values, title, f"{prefix}Jy/beam", cmap="inferno", **limits)


def data(axes: Axes, run: Run) -> None:
    _dirty(axes, run, run.maps["dirty"].pixels, "Data (dirty image)")


def model(axes: Axes, run: Run) -> None:
    _dirty(axes, run, run.maps["dirty"].pixels - run.maps["residual"].pixels, "Model (dirty image)")


def residual(axes: Axes, run: Run) -> None:
    top = max(5.0, float(np.abs(run.significance).max()))
    sky(axes, run, run.significance, "Residual", "σ", cmap="RdBu_r", vmin=-top, vmax=top)


def _brightness(on: Map, peak: float | None = None) -> tuple[np.ndarray, str, dict[str, Any]]:
    values = on.pixels / on.cells.prod()
    scale, prefix = prefixed(peak := peak or values.max())
    norm = colors.PowerNorm(0.6, 0.0, max(scale * peak, 1e-30))
    return scale * values, f"{prefix}Jy/arcsec²", {"cmap": "inferno", "norm": norm}


def lensed(axes: Axes, run: Run) -> None:
    values, unit, style = _brightness(run.maps["model"], run.result["drawing"].get("peak"))
    sky(axes, run, values, "Lensed source", unit, **style)
    for each in run.result.get("unlensed", []):
        axes.plot(each["dra"], each["ddec"], "o", ms=9, mfc="none", mec="white", mew=0.6)
        look: dict[str, Any] = {
            "textcoords": "offset points",
            "color": "white",
            "ha": "center",
            "size": 6,
        }
        axes.annotate("not lensed", (each["dra"], each["ddec"]), (0, 6), **look)


def behind(axes: Axes, run: Run, values: np.ndarray, title: str, unit: str, **style: Any) -> None:
    on = run.maps["source"]
    _show(axes, on, values, title, unit, **style)
    _lines(axes, run.curves[1])
    width, parsecs = on.extent[1] - on.extent[0], run.result.get("source_pc_per_arcsec")
    room = 0.3 * width * (parsecs or 1e3)
    power = 10 ** math.floor(math.log10(room))
    length = max(step * power for step in (1, 2, 5) if step * power <= room)
    small, large = ("pc", "kpc") if parsecs else ("mas", "arcsec")
    label = f"{length:g} {small}" if length < 1000 else f"{length / 1000:g} {large}"
    end = 0.06 + 0.3 * length / room
    look: dict[str, Any] = {"color": "white", "transform": axes.transAxes}
    axes.plot([0.06, end], [0.06, 0.06], lw=1.5, solid_capstyle="butt", **look)
    axes.text(0.06, 0.08, label, va="bottom", path_effects=_OUTLINE, **look)


def source(axes: Axes, run: Run) -> None:
    values, unit, style = _brightness(run.maps["source"])
    behind(axes, run, values, "Source", unit, **style)


def snr(axes: Axes, run: Run) -> None:
    values, sigma = run.maps["source"].pixels, run.maps["source.sigma"].pixels
    ratio = np.divide(values, sigma, out=np.zeros_like(values), where=sigma > 0)
    behind(axes, run, ratio, "Source over its error", "signal-to-noise", cmap="viridis", vmin=0)
