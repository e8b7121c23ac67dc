"""The figure of T3, T4 and T6."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from casa_lensmodel.products.report.figures import house_style

from .mocks import CASES, SNR

# The largest error of any parameter in the paper's table of fits, in per cent.
_PAPER = {"D1": 0.13, "D2": 0.29, "D3": 0.15, "D4": 1.1, "D5": 24.0, "D6": 0.59}


def plot(rows: list[dict[str, Any]], path: Path) -> None:
    with house_style():
        figure = Figure((9.6, 2.8), dpi=110, layout="constrained")
        strengths, levels, fits = figure.subplots(1, 3)
        logdets = [row for row in rows if row["test"] == "T3"]
        for axes, points in (
            (strengths, {row["factor"]: row for row in logdets if row["set"] == "D1"}),
            (levels, {SNR[row["set"]]: row for row in logdets if row["factor"] == 1}),
        ):
            for key, label in (("papers", "the paper's"), ("corrected", "corrected")):
                x = sorted(points)
                axes.plot(
                    x,
                    [abs(points[k][key]) / points[k]["vertices"] for k in x],
                    "o-",
                    ms=3,
                    label=label,
                )
            if points:
                axes.loglog()
            axes.set(ylabel="error of log det A, per vertex")
            axes.legend(frameon=False)
        strengths.set(xlabel="strength over the best", title="T3, on D1")
        levels.set(xlabel="signal-to-noise", title="T3, at the best strength")
        names = sorted(SNR, key=lambda name: (name == "D6", SNR[name]))
        fits.plot(names, [_PAPER[name] for name in names], "k_", ms=14, label="the paper")
        for case, marker in zip(CASES, "os", strict=True):
            found = {
                row["set"]: row.get("worst", np.nan) for row in rows if row.get("case") == case
            }
            fits.plot(
                names, [100 * found.get(name, np.nan) for name in names], marker, ms=4, label=case
            )
        fits.set(yscale="log", ylabel="largest error of a parameter (%)", title="T4 and T6")
        fits.legend(frameon=False)
        figure.savefig(path)
