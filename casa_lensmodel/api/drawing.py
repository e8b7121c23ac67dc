"""Redraw the report's figures."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from casa_lensmodel.base.errors import choose
from casa_lensmodel.base.text import user_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw(imagename: str | os.PathLike[str], figure: str = "summary") -> Figure:
    """Return a matplotlib figure, drawn from the products under `imagename` alone.

    `figure` is "summary"; one of its panels: "data", "model", "residual", "uv", "lensed", "source",
    "snr" or "histogram"; or for a fit "history" or "corner". A scan has "subhalo" with the panels
    "evidence" and "sensitivity", or "potential" with "kappa" and "kappa_snr". Where a run has them,
    there are also "gains", "cube" and "polarisation". A line has "moments", "channels", and
    "kinematics" with the panels "slice" and "rotation".
    """
    from casa_lensmodel.products.report.figures import FIGURES, SCAN_OF, make_figure
    from casa_lensmodel.products.saved import read_run, read_scan

    figure = choose("figure", figure, FIGURES)
    stem = user_path(os.fspath(imagename).removesuffix(".lens.json"))
    run = read_scan(stem, SCAN_OF[figure]) if figure in SCAN_OF else read_run(stem)
    return make_figure(run, figure)
