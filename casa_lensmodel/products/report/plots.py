"""Panels of the visibilities, the residuals and the search; and the corner plot."""

from __future__ import annotations

import itertools

import numpy as np
from matplotlib import patches
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from casa_lensmodel.models.mass.keys import range_of, wrapped
from casa_lensmodel.products.report.maps import prefixed
from casa_lensmodel.products.report.run import Run

BLUE, ORANGE = "#0072b2", "#d55e00"
_SYMBOLS = {
    "thetaE": r"$\theta_\mathrm{E}$", "slope": r"$\gamma$", "q": "$q$", "pa": "PA",
    "dra": "east", "ddec": "north", "shear": r"$\Gamma$", "shear_pa": r"PA$_\Gamma$",
}  # fmt: skip
_MOST_DOTS = 600


def _absent(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
    axes.set_axis_off()


def uv(axes: Axes, run: Run) -> None:
    if not (profile := run.result["drawing"].get("uv")):
        return _absent(axes, "Visibilities are measured\nonly with report=True")
    lengths, data, model, error = (
        np.array(profile[key], float) for key in ("wavelengths", "data", "model", "error")
    )
    scale, prefix = prefixed(model.max())
    per, unit = (1e6, "Mλ") if lengths.max() > 2e6 else (1e3, "kλ")
    label = "data" if profile["share"] == 1 else f"{100 * profile['share']:.2g}% of the data"
    axes.plot(lengths / per, scale * model, color=ORANGE, lw=1, label="model")
    axes.errorbar(
        lengths / per, scale * data, scale * error, fmt="o", ms=2, lw=0.7, color=BLUE,
        label=f"{label}, in phase with it",
    )  # fmt: skip
    if 0 < 30 * model.min() < model.max():
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(scale * np.median(error))))
    axes.set(
        xlabel=f"uv distance ({unit})", ylabel=f"mean amplitude ({prefix}Jy)", title="Visibilities"
    )
    axes.legend(frameon=False, loc="upper right")


def histogram(axes: Axes, run: Run) -> None:
    on, mask, values = run.maps["residual"], run.maps["mask"], run.significance
    picks = [
        np.abs(theirs - ours[:, None]).argmin(axis=1)
        for ours, theirs in zip(on.axes, mask.axes, strict=True)
    ]
    inside, top = mask.pixels[np.ix_(*picks)] > 0.5, max(5.0, float(np.abs(values).max()))
    edges, fine = np.linspace(-top, top, 51), np.linspace(-5, 5, 201)
    for where, key, colour in ((inside, "in", ORANGE), (~inside, "out", BLUE)):
        if where.any():
            label = f"{key}side the mask, rms {run.result[f'residual_rms_{key}'] or 0:.2f}"
            axes.stairs(
                np.histogram(values[where], edges, density=True)[0],
                edges,
                color=colour,
                label=label,
            )
    axes.plot(fine, stats.norm.pdf(fine), color="black", lw=0.7, ls="--", label="pure noise")
    axes.set(yscale="log", ylim=(min(1 / values.size, 0.01), 30), title="Residual pixels")
    axes.set(xlabel="residual (σ)", ylabel="density")
    axes.legend(frameon=False, loc="upper left")


def history(axes: Axes, run: Run) -> None:
    """The strength differs between stages, so each is measured from its own best."""
    if not (steps := run.result["drawing"].get("history")):
        return _absent(axes, "No search was recorded")
    done, colours = 0, {"descent": BLUE, "anneal": BLUE, "peak": ORANGE}
    for stage, group in itertools.groupby(steps, lambda step: step[0]):
        values = np.array([value for _, value in group])
        numbers, done = done + 1 + np.arange(len(values)), done + len(values)
        axes.plot(numbers, values.max() - values, ".", ms=3, color=colours[stage], label=stage)
    axes.set_yscale("symlog", linthresh=1)
    axes.set(xlabel="trial", ylabel="log evidence below the stage's best", title="The search")
    axes.set_ylim(bottom=-0.1)
    axes.legend(frameon=False)


def _ellipses(axes: Axes, middle: np.ndarray, covariance: np.ndarray) -> None:
    """Those that hold 95 and 68 per cent."""
    values, vectors = np.linalg.eigh(covariance)
    turn = np.exp(2j * np.pi * np.linspace(0, 1, 60))
    circle = np.column_stack([turn.real, turn.imag]) * np.sqrt(np.maximum(values, 0)) @ vectors.T
    for radius, alpha in ((2.486, 0.25), (1.515, 0.5)):
        axes.add_artist(patches.Polygon(middle + radius * circle, color=BLUE, alpha=alpha, lw=0))


def _short(key: str) -> str:
    return key.replace("subhalos.", "halo ").replace("galaxies.", "galaxy ").replace(".", "\n")


def corner(figure: Figure, run: Run) -> None:
    """Offsets from the best lens. Nested samples, if there are any, are drawn over the Gaussian."""
    if "covariance" not in run.result:
        return _absent(figure.add_subplot(), "No errors were computed")
    keys, matrix = run.result["covariance"]["keys"], np.array(run.result["covariance"]["matrix"])
    units = [range_of(key).unit.replace("arcsec", "mas") for key in keys]
    scales = np.array([1e3 if unit == "mas" else 1.0 for unit in units])
    matrix, n, dots = matrix * np.outer(scales, scales), len(keys), None
    reaches = 3.6 * np.maximum(np.sqrt(np.diag(matrix)), 1e-12)
    if run.samples:
        offsets = np.array([wrapped(key, run.samples[key] - run.lens.get(key)) for key in keys]).T
        offsets *= scales
        weights = run.samples["weight"] / run.samples["weight"].sum()
        dots = np.random.default_rng(0).choice(offsets, _MOST_DOTS, p=weights)
    labels = [
        f"Δ{_SYMBOLS.get(key) or _short(key)}{f' ({unit})' if unit else ''}"
        for key, unit in zip(keys, units, strict=True)
    ]
    side = figure.get_figwidth()
    grid = figure.add_gridspec(
        n,
        n,
        left=0.7 / side,
        bottom=0.55 / side,
        right=0.98,
        top=1 - 0.3 / side,
        wspace=0.06,
        hspace=0.06,
    )
    for column, row in itertools.combinations_with_replacement(range(n), 2):
        axes, pair = figure.add_subplot(grid[row, column]), [column, row]
        axes.set(xlim=(-reaches[column], reaches[column]), xticks=[], yticks=[])
        if row == column:
            x = np.linspace(-reaches[row], reaches[row], 80)
            axes.plot(x, stats.norm.pdf(x, 0, reaches[row] / 3.6), color=BLUE, lw=1)
            axes.set_title(f"{run.lens.get(keys[row]):.5g}")
            if dots is not None:
                axes.stairs(
                    *np.histogram(offsets[:, row], x[::4], weights=weights, density=True),
                    color=ORANGE,
                )
            axes.set_ylim(bottom=0)
        else:
            _ellipses(axes, np.zeros(2), matrix[np.ix_(pair, pair)])
            axes.set_ylim(-reaches[row], reaches[row])
            if dots is not None:
                axes.plot(*dots[:, pair].T, ".", ms=0.8, color=ORANGE)
        for axis, k, outer in (
            (axes.xaxis, column, row == n - 1),
            (axes.yaxis, row, column == 0 < row),
        ):
            if outer:
                tick = float(f"{reaches[k] / 2:.1g}")
                axis.set_ticks([-tick, tick], [f"−{tick:g}", f"{tick:g}"])
                axis.set_label_text(labels[k])
