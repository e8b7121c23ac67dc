"""Redraw the report's figures."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from casa_lensmodel.base.errors import InputError, choose
from casa_lensmodel.base.text import user_path

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def draw(
    imagename: str | os.PathLike[str],
    figure: str = "summary",
    *,
    ax: Axes | None = None,
    background: str | os.PathLike[str] | None = None,
) -> Figure:
    """Return a matplotlib figure, drawn from the products under `imagename` alone.

    `figure` is "summary"; a panel: "image", "residual", "lensed", "source", "data", "model", "uv",
    "histogram", "snr" or "overlay"; "cutouts"; or for a fit "history" or "corner". A scan has
    "subhalo" with the panels "evidence" and "sensitivity", or "potential" with "kappa" and
    "kappa_snr". Where a run has them, there are also "gains", "cube" and "polarisation". A line has
    "moments", "channels", and "kinematics" with the panels "slice" and "rotation".

    A panel is drawn in `ax`, if that is given. `background` is a FITS or CASA image of the sky,
    over which "overlay" draws the restored image and the critical curves.
    """
    from casa_lensmodel.products.background import read_background
    from casa_lensmodel.products.report.figures import FIGURES, SCAN_OF, make_figure
    from casa_lensmodel.products.saved import read_run, read_scan

    figure = choose("figure", figure, FIGURES)
    if background is not None and figure != "overlay":
        raise InputError("background is for the figure 'overlay'; ask for that one.")
    stem = user_path(os.fspath(imagename).removesuffix(".lens.json"))
    run = read_scan(stem, SCAN_OF[figure]) if figure in SCAN_OF else read_run(stem)
    if background is not None:
        run.maps["background"] = read_background(user_path(background), run)
    return make_figure(run, figure, ax)
