"""Panels of the sky and of the source. East is left."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colors, patches, patheffects, ticker
from matplotlib.axes import Axes
from scipy import ndimage

from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.products.report import points
from casa_lensmodel.products.report.run import Map, Run
from casa_lensmodel.products.report.source_tables import is_mesh

_CYAN = "#00c8e6"
_GREEN = "#008837"
_TEXT_OUTLINE = [patheffects.withStroke(linewidth=1.6, foreground="black")]
_BLANK: dict[str, Any] = {"cmap": "inferno", "vmin": 0, "vmax": 1}  # draws zeros as black
# A panel holds the light above so many sigma, within so many Einstein radii. Further light is a
# neighbour's.
_LIT_SIGMA = 3.0
_NEAR_RADII = 2.5
_FAINTEST_SHARE = 0.01
_MOST_PIXELS = 450  # along a panel; a longer side would alias thin arcs and single peaks away


def data(axes: Axes, run: Run) -> None:
    """Draw the dirty image of the data."""
    _show_dirty(axes, run, run.maps["dirty"].pixels, "Data (dirty image)")


def model(axes: Axes, run: Run) -> None:
    """Draw the dirty image of the model."""
    values = run.maps["dirty"].pixels - run.maps["residual"].pixels
    _show_dirty(axes, run, values, "Model (dirty image)")


def residual(axes: Axes, run: Run) -> None:
    """Draw the dirty image of the residuals, in units of its noise."""
    limit = max(5.0, float(np.abs(run.significance).max()))
    show_sky(axes, run, run.significance, "Residual", "σ", cmap="RdBu_r", vmin=-limit, vmax=limit)


def lensed(axes: Axes, run: Run) -> None:
    """Draw the model of the sky, and mark the point images and what is not lensed."""
    if points.is_bare_point(run):
        blank = np.zeros(run.maps["model"].pixels.shape)
        show_sky(axes, run, blank, "Lensed source", "", **_BLANK)
    else:
        if points.points_of(run):
            values, unit, style = _brightness(points.lensed_extended_source(run))
        else:
            values, unit, style = _brightness(run.maps["model"], run.result["drawing"].get("peak"))
        show_sky(axes, run, values, "Lensed source", unit, **style)
    for image in run.result.get("images", []):
        _mark(axes, image, "+", _flux_text(image["flux"]))
    for component in run.result.get("unlensed", []):
        _mark(axes, component, "o", "not lensed")


def source(axes: Axes, run: Run) -> None:
    """Draw the source's extended light, and mark its points."""
    if points.is_bare_point(run):
        blank = points.blank_source_plane(run)
        show_source_plane(axes, run, blank.pixels, "Source", "", grid=blank, **_BLANK)
    else:
        values, unit, style = _brightness(points.extended_source(run))
        show_source_plane(axes, run, values, "Source", unit, **style)
    for point in points.points_of(run):
        _mark(axes, point, "+", _flux_text(point["flux"]))


def snr(axes: Axes, run: Run) -> None:
    """Draw the source's extended light over its error."""
    if points.is_bare_point(run):
        show_absence(axes, "The source has\nno extended light")
        return
    values = points.extended_source(run).pixels
    sigma = points.extended_sigma(run)
    ratio = np.divide(values, sigma, out=np.zeros_like(sigma), where=sigma > 0)
    if not is_mesh(run.result):  # Its faint wings are no measurement, however small their errors.
        ratio[values < _FAINTEST_SHARE * values.max()] = 0.0
    title = "Source over its error"
    show_source_plane(axes, run, ratio, title, "signal-to-noise", cmap="viridis", vmin=0)


def show_absence(axes: Axes, text: str) -> None:
    """Fill a panel with a text that says why there is nothing to draw."""
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
    axes.set_axis_off()


def si_prefix(peak: float) -> tuple[float, str]:
    """Return the factor, and the prefix of the unit, that suit values up to `peak`."""
    if peak >= 1:
        return 1.0, ""
    if peak >= 1e-3:
        return 1e3, "m"
    return 1e6, "µ"


def show_sky(axes: Axes, run: Run, values: np.ndarray, title: str, unit: str, **style: Any) -> None:
    """Draw `values` on the grid of the dirty image, with the critical curves.

    A map of residuals also gets the outline of the mask.
    `unit` labels the colour bar, and `style` is passed to `imshow`.
    """
    dirty = run.maps["dirty"]
    mask = run.maps["mask"]
    critical_curves, _ = run.curves
    show_image(axes, dirty, values, title, unit, **style)
    is_signed = style["cmap"] == "RdBu_r"  # such a map has a pale background, so its lines are dark
    if is_signed and min(mask.pixels.shape) > 1 and not mask.pixels.all():
        axes.contour(*mask.axes, mask.pixels.T, [0.5], colors="0.25", linewidths=0.4)
    draw_curves(axes, critical_curves, _GREEN if is_signed else _CYAN)
    # A generous grid would leave the lens a speck, but a residual may lie anywhere on it.
    if not is_signed:
        zoom_to_lens(axes, run)
    if "beam" in unit or is_signed:
        draw_beam(axes, run.beam)


def show_source_plane(
    axes: Axes,
    run: Run,
    values: np.ndarray,
    title: str,
    unit: str,
    *,
    grid: Map | None = None,
    **style: Any,
) -> None:
    """Draw `values` on `grid`, by default the source's, with the caustics and a scale bar."""
    image = grid or run.maps["source"]
    _, caustics = run.curves
    show_image(axes, image, values, title, unit, **style)
    draw_curves(axes, caustics, _CYAN)
    west, east, _, _ = image.extent
    _draw_scale_bar(axes, east - west, run.result.get("source_pc_per_arcsec"))


def _show_dirty(axes: Axes, run: Run, values: np.ndarray, title: str) -> None:
    """Draw a dirty image on the colour scale of that of the data."""
    dirty = run.maps["dirty"].pixels
    scale, prefix = si_prefix(dirty.max())
    limits = {"vmin": scale * dirty.min(), "vmax": scale * dirty.max()}
    show_sky(axes, run, scale * values, title, f"{prefix}Jy/beam", cmap="inferno", **limits)


def _brightness(image: Map, peak: float | None = None) -> tuple[np.ndarray, str, dict[str, Any]]:
    """Return an image in Jy/pixel as surface brightness, with its unit and its colour scale.

    The scale ends at `peak`, in Jy/arcsec^2, or else at the brightest pixel.
    """
    values = image.per_square_arcsec
    peak = peak or values.max()
    scale, prefix = si_prefix(peak)
    norm = colors.PowerNorm(0.6, 0.0, max(scale * peak, 1e-30))
    return scale * values, f"{prefix}Jy/arcsec²", {"cmap": "inferno", "norm": norm}


def show_image(
    axes: Axes, grid: Map, values: np.ndarray, title: str, unit: str, **style: Any
) -> None:
    """Draw `values` in place of the pixels of `grid`, with a colour bar if they have a unit."""
    factor = math.ceil(max(values.shape) / _MOST_PIXELS)
    if factor > 1:
        values = _extremes(values, factor)
    image = axes.imshow(
        values.T, origin="lower", extent=grid.extent, interpolation="nearest", **style
    )
    west, east, south, north = grid.extent
    axes.set(xlim=(east, west), ylim=(south, north), title=title)
    axes.set(xlabel="east offset (arcsec)", ylabel="north offset (arcsec)")
    axes.locator_params(nbins=4)
    axes.ticklabel_format(useOffset=False)
    if unit:
        bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.04, 1)), label=unit)
        if isinstance(image.norm, colors.AsinhNorm):
            rough = image.norm.inverse(np.linspace(image.norm(0.0), 0.95, 5)[1:])
            bar.set_ticks([0, *(float(f"{tick:.1g}") for tick in rough)])
            bar.formatter = ticker.StrMethodFormatter("{x:g}")
            bar.minorticks_off()


def _extremes(values: np.ndarray, side: int) -> np.ndarray:
    """Return the value that is furthest from zero in the square of `side` around each pixel."""
    filled = np.nan_to_num(values)
    high = ndimage.maximum_filter(filled, side)
    low = ndimage.minimum_filter(filled, side)
    return np.where(np.isnan(values), np.nan, np.where(high > -low, high, low))


def _flux_text(flux_jy: float) -> str:
    scale, prefix = si_prefix(flux_jy)
    return f"{scale * flux_jy:.3g} {prefix}Jy"


def _mark(axes: Axes, item: Mapping[str, Any], marker: str, text: str) -> None:
    """Draw a marker at the item's `dra` and `ddec`, with a text above it."""
    place = (item["dra"], item["ddec"])
    style: dict[str, Any] = {"color": "white", "path_effects": _TEXT_OUTLINE}
    axes.plot(*place, marker, ms=9, mfc="none", mew=0.6, **style)
    axes.annotate(text, place, (0, 6), textcoords="offset points", ha="center", size=6, **style)


def draw_curves(axes: Axes, curves: list[np.ndarray], colour: str = _CYAN) -> None:
    """Draw critical curves or caustics."""
    for curve in curves:
        axes.plot(*curve.T, color=colour, lw=0.6)


def zoom_to_lens(axes: Axes, run: Run) -> None:
    """Show only a square around the lens and its images, if that is well smaller than the grid."""
    image = run.maps["dirty"]
    lens = run.lens
    places = np.stack(np.meshgrid(*image.axes, indexing="ij"), axis=-1)
    reach = _NEAR_RADII * (lens.thetaE + sum(galaxy.thetaE for galaxy in lens.galaxies))
    is_near = np.linalg.norm(places - (lens.dra, lens.ddec), axis=-1) < reach
    # A patch of light that comes near the lens is shown whole.
    patches_of_light, _ = ndimage.label(run.restored_model > _LIT_SIGMA * run.noise)
    near_patches = patches_of_light[is_near & (patches_of_light > 0)]
    lit = places[np.isin(patches_of_light, near_patches)]
    ring = (lens.dra, lens.ddec) + (lens.thetaE + run.beam.major) * np.array([[-1, -1], [1, 1]])
    east, north = np.sort(np.vstack([lit, ring]), axis=0).T
    half_side = 0.56 * max(np.ptp(east), np.ptp(north))
    if 0 < 2.2 * half_side < min(image.cells * image.pixels.shape):
        x = (east[0] + east[-1]) / 2
        y = (north[0] + north[-1]) / 2
        axes.set(xlim=(x + half_side, x - half_side), ylim=(y - half_side, y + half_side))


def draw_beam(axes: Axes, beam: Beam) -> None:
    """Draw the beam's ellipse in the lower left corner."""
    left, right = axes.get_xlim()
    bottom, _ = axes.get_ylim()
    margin = 0.04 * (left - right) + beam.major / 2
    centre = (left - margin, bottom + margin)
    ellipse = patches.Ellipse(
        centre, beam.major, beam.minor, angle=90 - beam.pa, fc="0.85", ec="black", lw=0.4
    )
    axes.add_artist(ellipse)


def _draw_scale_bar(axes: Axes, width_arcsec: float, pc_per_arcsec: float | None) -> None:
    """Draw a bar of a round length, of up to 0.3 of the panel. With no redshifts it is an angle."""
    if pc_per_arcsec:
        longest = 0.3 * width_arcsec * pc_per_arcsec
        unit, large_unit = "pc", "kpc"
    else:
        longest = 0.3 * width_arcsec * 1e3
        unit, large_unit = "mas", "arcsec"
    power = 10 ** math.floor(math.log10(longest))
    length = max(step * power for step in (1, 2, 5) if step * power <= longest)
    label = f"{length:g} {unit}" if length < 1000 else f"{length / 1000:g} {large_unit}"
    end = 0.06 + 0.3 * length / longest
    style: dict[str, Any] = {"color": "white", "transform": axes.transAxes}
    axes.plot([0.06, end], [0.06, 0.06], lw=1.5, solid_capstyle="butt", **style)
    axes.text(0.06, 0.08, label, va="bottom", path_effects=_TEXT_OUTLINE, **style)
