"""Panels of the visibilities, the residuals and the search."""

from __future__ import annotations

import itertools

import numpy as np
from matplotlib.axes import Axes

from casa_lensmodel.products.report.maps import show_absence, si_prefix
from casa_lensmodel.products.report.run import Run

BLUE = "#0072b2"
ORANGE = "#d55e00"
_STAGE_COLOURS = {"descent": BLUE, "anneal": BLUE, "peak": ORANGE}


def uv(axes: Axes, run: Run) -> None:
    """Draw the mean visibilities of the model and of the data against uv distance."""
    profile = run.result["drawing"].get("uv")
    if not profile:
        show_absence(axes, "Visibilities are measured\nonly with report=True")
        return
    wavelengths, data, model, error = (
        np.array(profile[key], float) for key in ("wavelengths", "data", "model", "error")
    )
    scale, prefix = si_prefix(np.abs(model).max())
    if wavelengths.max() > 2e6:
        distances = wavelengths / 1e6
        unit = "Mλ"
    else:
        distances = wavelengths / 1e3
        unit = "kλ"
    label = "data" if profile["share"] == 1 else f"{100 * profile['share']:.2g}% of the data"
    quantity = "real part"
    if not profile.get("is_real_part"):  # as release 0.1.0 stored them
        quantity, label = "amplitude", f"{label}, in phase with it"
    axes.axhline(0, color="0.8", lw=0.5)
    axes.plot(distances, scale * model, color=ORANGE, lw=1, label="model")
    axes.errorbar(
        distances,
        scale * data,
        scale * error,
        fmt="o",
        ms=2,
        lw=0.7,
        color=BLUE,
        label=label,
    )
    if np.abs(model).max() > 300 * np.median(error):
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(10 * scale * np.median(error))))
    axes.set(
        xlabel=f"uv distance ({unit})", ylabel=f"mean {quantity} ({prefix}Jy)", title="Visibilities"
    )
    axes.legend(frameon=False, loc="upper right")


def histogram(axes: Axes, run: Run) -> None:
    """Draw the distributions of the residual inside and outside the mask, and that of noise."""
    values = run.significance
    inside = _mask_on_residual_grid(run)
    limit = max(5.0, float(np.abs(values).max()))
    edges = np.linspace(-limit, limit, 51)
    for pixels, side, colour in ((inside, "in", ORANGE), (~inside, "out", BLUE)):
        if pixels.any():
            rms = run.result[f"residual_rms_{side}"] or 0
            density, _ = np.histogram(values[pixels], edges, density=True)
            axes.stairs(density, edges, color=colour, label=f"{side}side the mask, rms {rms:.2f}")
    sigmas = np.linspace(-5, 5, 201)
    gaussian = np.exp(-(sigmas**2) / 2) / np.sqrt(2 * np.pi)
    axes.plot(sigmas, gaussian, color="black", lw=0.7, ls="--", label="pure noise")
    axes.set(yscale="log", ylim=(min(1 / values.size, 0.01), 30), title="Residual pixels")
    axes.set(xlabel="residual (σ)", ylabel="density")
    axes.legend(frameon=False, loc="upper left")


def _mask_on_residual_grid(run: Run) -> np.ndarray:
    """Return the nearest pixel of the mask, which may have its own grid, to each residual pixel."""
    mask = run.maps["mask"]
    nearest = [
        np.abs(mask_offsets - offsets[:, None]).argmin(axis=1)
        for offsets, mask_offsets in zip(run.maps["residual"].axes, mask.axes, strict=True)
    ]
    return mask.pixels[np.ix_(*nearest)] > 0.5


def history(axes: Axes, run: Run) -> None:
    """Draw the log evidence of each trial of the search.

    The strength differs between stages, so each stage is measured from its own best.
    """
    trials = run.result["drawing"].get("history")  # pairs of a stage and a log evidence
    if not trials:
        show_absence(axes, "No search was recorded")
        return
    first = 1
    for stage, group in itertools.groupby(trials, lambda trial: trial[0]):
        logevidences = np.array([logevidence for _, logevidence in group])
        numbers = first + np.arange(len(logevidences))
        first += len(logevidences)
        deficits = logevidences.max() - logevidences
        axes.plot(numbers, deficits, ".", ms=3, color=_STAGE_COLOURS[stage], label=stage)
    axes.set_yscale("symlog", linthresh=1)
    axes.set(xlabel="trial", ylabel="log evidence below the stage's best", title="The search")
    axes.set_ylim(bottom=-0.1)
    axes.legend(frameon=False)
