"""Redraw the report's figures."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw(imagename: str | os.PathLike[str], figure: str = "summary") -> Figure:
    """A matplotlib figure, from the products under `imagename` alone.

    `figure` is "summary"; one of its panels: "data", "model", "residual", "uv", "lensed", "source",
    "snr" or "histogram"; or for a fit "history" or "corner".
    """
    from .products.saved import read_run
    from .report.figures import make_figure

    stem = os.fspath(imagename).removesuffix(".lens.json")
    return make_figure(read_run(Path(stem).expanduser().absolute()), figure)
