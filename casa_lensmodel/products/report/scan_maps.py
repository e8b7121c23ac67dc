"""The panels of a scan."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes

from casa_lensmodel.products.report.maps import show_sky
from casa_lensmodel.products.report.run import Run


def evidence(axes: Axes, run: Run) -> None:
    """Draw what a subhalo would gain at each pixel."""
    values = run.maps["evidence"].pixels
    norm = colors.PowerNorm(0.7, 0.0, max(np.nanmax(values), run.result["threshold"]))
    unit = "Δ log evidence, to first order"
    show_sky(axes, run, values, "Gain from a subhalo", unit, cmap="viridis", norm=norm)
    _mark_candidates(axes, run, "#d55e00")


def sensitivity(axes: Axes, run: Run) -> None:
    """Draw the least detectable mass, over a range of a factor of 100."""
    values = np.log10(run.maps["sensitivity"].pixels)
    least = float(np.nanmin(values)) if np.isfinite(values).any() else 11.0
    style = {"cmap": "viridis_r", "vmin": least, "vmax": least + 2}
    show_sky(axes, run, values, "Least detectable mass", "log₁₀ M / M☉", **style)


def kappa(axes: Axes, run: Run) -> None:
    """Draw the correction to the convergence."""
    values = run.maps["kappa"].pixels
    _show_signed(axes, run, values, "Correction to the convergence", "δκ", least_limit=1e-3)


def kappa_snr(axes: Axes, run: Run) -> None:
    """Draw the correction to the convergence over its error."""
    values = run.maps["kappa"].pixels / run.maps["kappa.sigma"].pixels
    _show_signed(axes, run, values, "Correction over its error", "σ", least_limit=5.0)


def _show_signed(
    axes: Axes, run: Run, values: np.ndarray, title: str, unit: str, least_limit: float
) -> None:
    """Draw a map on a colour scale that is symmetric about 0, and mark the candidates."""
    limit = max(least_limit, float(np.nanmax(np.abs(values))))
    show_sky(axes, run, values, title, unit, cmap="RdBu_r", vmin=-limit, vmax=limit)
    _mark_candidates(axes, run, "black")


def _mark_candidates(axes: Axes, run: Run, colour: str) -> None:
    """Ring and number each candidate. The ring is solid if it is significant, and else dotted."""
    for number, candidate in enumerate(run.result["candidates"], 1):
        place = (candidate["dra"], candidate["ddec"])
        ring: dict[str, Any] = {"facecolors": "none", "edgecolors": colour, "s": 130}
        if candidate["significant"]:
            axes.scatter(*place, linewidths=1, ls="-", **ring)
        else:
            axes.scatter(*place, linewidths=0.5, ls=":", **ring)
        axes.annotate(str(number), place, (6, 4), textcoords="offset points", color=colour, size=7)
