"""The panels of a scan."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes

from casa_lensmodel.products.report.maps import sky
from casa_lensmodel.products.report.run import Run


def _mark(axes: Axes, run: Run, colour: str) -> None:
    """A significant candidate has a solid ring."""
    for number, each in enumerate(run.result["candidates"], 1):
        place, strong = (each["dra"], each["ddec"]), each["significant"]
        look: dict[str, Any] = {"facecolors": "none", "edgecolors": colour, "s": 130}
        axes.scatter(*place, linewidths=1 if strong else 0.5, ls="-" if strong else ":", **look)
        axes.annotate(str(number), place, (6, 4), textcoords="offset points", color=colour, size=7)


def evidence(axes: Axes, run: Run) -> None:
    values = run.maps["evidence"].pixels
    norm = colors.PowerNorm(0.7, 0.0, max(np.nanmax(values), run.result["threshold"]))
    unit = "Δ log evidence, to first order"
    sky(axes, run, values, "Gain from a subhalo", unit, cmap="viridis", norm=norm)
    _mark(axes, run, "#d55e00")


def sensitivity(axes: Axes, run: Run) -> None:
    values = np.log10(run.maps["sensitivity"].pixels)
    least = float(np.nanmin(values)) if np.isfinite(values).any() else 11.0
    limits = {"vmin": least, "vmax": least + 2}
    sky(axes, run, values, "Least detectable mass", "log₁₀ M / M☉", cmap="viridis_r", **limits)


def _signed(axes: Axes, run: Run, values: np.ndarray, title: str, unit: str, least: float) -> None:
    top = max(least, float(np.nanmax(np.abs(values))))
    sky(axes, run, values, title, unit, cmap="RdBu_r", vmin=-top, vmax=top)
    _mark(axes, run, "black")


def kappa(axes: Axes, run: Run) -> None:
    _signed(axes, run, run.maps["kappa"].pixels, "Correction to the convergence", "δκ", 1e-3)


def kappa_snr(axes: Axes, run: Run) -> None:
    values = run.maps["kappa"].pixels / run.maps["kappa.sigma"].pixels
    _signed(axes, run, values, "Correction over its error", "σ", 5.0)
