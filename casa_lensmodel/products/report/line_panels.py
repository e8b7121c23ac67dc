"""Panels of a line: its moments on the sky, its channels, and its motions along the major axis."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from casa_lensmodel.products.report.maps import show_absence, show_sky, si_prefix, zoom_to_lens
from casa_lensmodel.products.report.plots import BLUE, ORANGE
from casa_lensmodel.products.report.run import Run

_MOMENT_TITLES = ("integrated", "velocity", "dispersion")
_CHANNEL_COLUMNS = 4
_CONTOUR_SIGMAS = 3 * 2.0 ** np.arange(10)
_BRIGHT_SHARE = 0.05  # of the slice's peak, above which its mean velocity is drawn


def moment(axes: Axes, run: Run, of: str, order: int) -> None:
    """Draw a moment of the dirty cube of the "data" or the "model", or their "residual"."""
    assert run.line
    data, model = run.line.moments["data"][order], run.line.moments["model"][order]
    values = {"data": data, "model": model, "residual": data - model}[of]
    title = f"{of.capitalize()}: {_MOMENT_TITLES[order]}"
    if np.isnan(values).all():
        show_absence(axes, f"{title}:\ntoo faint")
        return
    scale, unit = 1.0, "km/s"
    if order == 0:
        scale, prefix = si_prefix(np.abs(data).max())
        unit = f"{prefix}Jy/beam km/s"
    low, high = np.nanpercentile(scale * data, [1, 99] if order else [0, 100])
    colours = ("inferno", "coolwarm", "viridis")[order]
    if of == "residual":
        high = np.nanpercentile(np.abs(scale * values), 99 if order else 100)
        low, colours = -high, "RdBu_r"
    axes.set_facecolor("0.35")
    show_sky(axes, run, scale * values, title, unit, cmap=colours, vmin=low, vmax=high)
    zoom_to_lens(axes, run)


def draw_channels(figure: Figure, run: Run) -> None:
    """Draw the line's dirty channels, with the model's as contours."""
    assert run.line
    channels, grid = run.line.channels, run.maps["dirty"]
    ncolumns = min(len(channels), _CHANNEL_COLUMNS)
    nrows = math.ceil(len(channels) / ncolumns)
    figure.set_size_inches(1.6 * ncolumns + 1.4, 1.6 * nrows + 0.6)
    figure.set_layout_engine("constrained")
    panels = figure.subplots(nrows, ncolumns, sharex=True, sharey=True, squeeze=False).ravel()
    high = max(np.abs(channel.data).max() for channel in channels)
    low = min(channel.data.min() for channel in channels)
    scale, prefix = si_prefix(high)
    west, east, _, _ = grid.extent
    for axes, channel in zip(panels, channels, strict=False):
        image = axes.imshow(
            scale * channel.data.T,
            origin="lower",
            extent=grid.extent,
            cmap="inferno",
            vmin=scale * low,
            vmax=scale * high,
        )
        significance = np.abs(channel.model.T) / channel.noise
        if significance.max() > _CONTOUR_SIGMAS[0]:
            axes.contour(*grid.axes, significance, _CONTOUR_SIGMAS, colors="cyan", linewidths=0.3)
        axes.text(0.04, 0.9, f"{channel.velocity:.0f} km/s", color="w", transform=axes.transAxes)
        axes.set_xlim(east, west)
        zoom_to_lens(axes, run)
    for axes in panels[len(channels) :]:
        axes.set_axis_off()
    figure.supxlabel("east offset (arcsec)", size="medium")
    figure.supylabel("north offset (arcsec)", size="medium")
    figure.colorbar(image, ax=panels, label=f"{prefix}Jy/beam", aspect=12 * nrows)


def major_axis(axes: Axes, run: Run) -> None:
    """Draw the free cube's position-velocity diagram, with any disc as contours."""
    cut = run.result["drawing"].get("slice")
    if not cut or len(cut["velocities"]) < 2:
        show_absence(axes, "A slice needs several channels,\nand not the mesh")
        return
    brightness = np.array(cut["brightness"])
    scale, prefix = si_prefix(np.abs(brightness).max())
    mesh = axes.pcolormesh(
        cut["offsets"], cut["velocities"], scale * brightness, cmap="inferno", rasterized=True
    )
    if "disc" in cut:
        levels = np.max(cut["disc"]) * 2.0 ** np.arange(-6, 0)
        axes.contour(
            cut["offsets"], cut["velocities"], cut["disc"], levels, colors="cyan", linewidths=0.5
        )
    axes.set(xlabel=f"offset along {cut['pa']:.0f}° (arcsec)", ylabel="velocity (km/s)")
    axes.set_title("Free cube, and the disc" if "disc" in cut else "Along the velocity gradient")
    bar = axes.inset_axes((1.02, 0, 0.04, 1))
    axes.figure.colorbar(mesh, cax=bar, label=f"{prefix}Jy/arcsec²")


def rotation(axes: Axes, run: Run) -> None:
    """Draw the disc's rotation curve, and the free cube's mean velocities along its major axis."""
    drawing = run.result["drawing"]
    if "rotation" not in drawing:
        show_absence(axes, "A rotation curve needs\nsourcemodel='disc'")
        return
    radii, speeds, errors = (
        np.array(drawing["rotation"][key]) for key in ("radii", "speeds", "errors")
    )
    axes.fill_between(radii, speeds - errors, speeds + errors, color="0.8", lw=0)
    axes.plot(radii, speeds, color="black", lw=0.8, label="disc")
    (disc,) = run.result["source"]["components"]
    offsets, brightness = (np.array(drawing["slice"][key]) for key in ("offsets", "brightness"))
    total = brightness.sum(axis=0)
    sine = math.sin(math.radians(disc["inclination"]))
    for side, colour, label in ((1, ORANGE, "receding"), (-1, BLUE, "approaching")):
        chosen = (side * offsets > 0) & (total > _BRIGHT_SHARE * total.max())
        means = drawing["slice"]["velocities"] @ brightness[:, chosen] / total[chosen]
        deprojected = side * (means - disc["systemic"]) / sine
        axes.plot(
            side * offsets[chosen],
            deprojected,
            ".",
            ms=3,
            color=colour,
            label=f"free cube, {label}",
        )
    axes.set(xlabel="radius (arcsec)", ylabel="speed (km/s)", title="Rotation curve")
    axes.set(xlim=(0, radii.max()), ylim=(0, 1.3 * speeds.max()))
    axes.legend(frameon=False, loc="lower right")
