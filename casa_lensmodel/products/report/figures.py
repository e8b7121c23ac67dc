"""Put panels together into figures. None needs pyplot or a screen."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, cast

from matplotlib import rc_context, style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.products.report import (
    cube_panels,
    gain_panels,
    line_panels,
    maps,
    plots,
    restored,
    scan_maps,
)
from casa_lensmodel.products.report.corner import draw_corner
from casa_lensmodel.products.report.run import Run

_CUTOUTS = {
    f"cutout{number + 1}": partial(restored.cutout, number=number)
    for number in range(restored.NCUTOUTS)
}
_MOMENTS = {
    f"{of}_mom{order}": partial(line_panels.moment, of=of, order=order)
    for order in range(3)
    for of in ("data", "model", "residual")
}
_PANELS: dict[str, Callable[[Axes, Run], None]] = {
    "image": restored.image,
    "overlay": restored.overlay,
    **_CUTOUTS,
    "data": maps.data,
    "model": maps.model,
    "residual": maps.residual,
    "uv": plots.uv,
    "lensed": maps.lensed,
    "source": maps.source,
    "snr": maps.snr,
    "histogram": plots.histogram,
    "history": plots.history,
    "evidence": scan_maps.evidence,
    "sensitivity": scan_maps.sensitivity,
    "kappa": scan_maps.kappa,
    "kappa_snr": scan_maps.kappa_snr,
    "phases": gain_panels.phases,
    "amplitudes": gain_panels.amplitudes,
    "spectrum": cube_panels.spectrum,
    "magnification": cube_panels.magnification,
    "mom0": cube_panels.mom0,
    "mom1": cube_panels.mom1,
    "slice": line_panels.major_axis,
    "rotation": line_panels.rotation,
    **_MOMENTS,
    "vectors": cube_panels.vectors,
    "circular": cube_panels.circular,
}
# The figures of several panels.
_SHEETS = {
    "summary": ["image", "residual", "lensed", "source", "data", "uv", "histogram", "snr"],
    "cutouts": list(_CUTOUTS),
    "subhalo": ["lensed", "residual", "evidence", "sensitivity"],
    "potential": ["lensed", "residual", "kappa", "kappa_snr"],
    "gains": ["phases", "amplitudes"],
    "cube": ["spectrum", "magnification", "mom0", "mom1"],
    "moments": list(_MOMENTS),
    "kinematics": ["slice", "rotation"],
    "polarisation": ["vectors", "circular"],
}
# The key of the result without which a sheet and its panels cannot be drawn.
NEEDS = {
    "gains": "selfcal",
    "cube": "spectrum",
    "moments": "line",
    "kinematics": "line",
    "channels": "line",
    "polarisation": "polarisation",
}
# The mode of the scan from whose products a figure is drawn.
SCAN_OF = {
    "subhalo": "subhalo",
    "evidence": "subhalo",
    "sensitivity": "subhalo",
    "potential": "potential",
    "kappa": "potential",
    "kappa_snr": "potential",
}
FIGURES = (*_SHEETS, *_PANELS, "corner", "channels")

# These panels have no colour bar, and take up its room.
_WIDE = (
    "uv",
    "histogram",
    "history",
    "phases",
    "amplitudes",
    "spectrum",
    "magnification",
    "rotation",
)
_MOST_COLUMNS = 4
# The layout, in inches. A panel with its labels fills one column of a journal.
_PANEL_WIDTH = 3.5
_PANEL_HEIGHT = 2.85
_AXES_SIDE = 2.15
_COLOUR_BAR_ROOM = 0.55
_LEFT_MARGIN = 0.65
_BOTTOM_MARGIN = 0.45
_STYLE = {
    "font.size": 8,
    "axes.titlesize": 9,
    "legend.fontsize": 7,
    "axes.linewidth": 0.6,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
}


def house_style() -> AbstractContextManager[None]:
    """Return a context that sets aside the user's own style, such as TeX for all text."""
    return style.context(["default", _STYLE])


class _Figure(Figure):
    """A figure whose files a journal will accept."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        """Save it with TrueType fonts; some journals refuse matplotlib's usual Type 3."""
        with rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **options)


def make_figure(run: Run, name: str, axes: Axes | None = None) -> Figure:
    """Return the figure of this name, which is one of `FIGURES`. A panel may go in given `axes`."""
    for sheet, key in NEEDS.items():
        if name in (sheet, *_SHEETS.get(sheet, ())) and key not in run.result:
            raise InputError(f"the figure {name!r} needs a run whose result has {key!r}.")
    if axes is not None:
        if name not in _PANELS:
            panels = _SHEETS.get(name, _SHEETS["summary"])
            choices = ", ".join(map(repr, panels))
            raise InputError(f"ax takes one panel, and {name!r} has several; try {choices}.")
        _PANELS[name](axes, run)
        return cast(Figure, axes.figure.figure)
    with house_style():
        if name == "corner":
            return _corner_figure(run)
        if name == "channels":
            figure = _Figure()
            line_panels.draw_channels(figure, run)
            return figure
        return _panel_figure(run, _SHEETS.get(name, [name]))


def _corner_figure(run: Run) -> Figure:
    """Return the corner plot, at a size that suits its number of keys."""
    nkeys = len(run.result["covariance"]["keys"]) if "covariance" in run.result else 1
    side = 1.6 + 0.7 * nkeys
    figure = _Figure((side, side))
    draw_corner(figure, run)
    return figure


def _panel_figure(run: Run, names: list[str]) -> Figure:
    """Return a figure of these panels, in rows from the top."""
    nrows = math.ceil(len(names) / _MOST_COLUMNS)
    ncolumns = math.ceil(len(names) / nrows)
    figure = _Figure((ncolumns * _PANEL_WIDTH, nrows * _PANEL_HEIGHT))
    width, height = figure.get_size_inches()
    for number, name in enumerate(names):
        row, column = divmod(number, ncolumns)
        left = column * _PANEL_WIDTH + _LEFT_MARGIN
        bottom = (nrows - 1 - row) * _PANEL_HEIGHT + _BOTTOM_MARGIN
        axes_width = _AXES_SIDE + _COLOUR_BAR_ROOM if name in _WIDE else _AXES_SIDE
        box = (left / width, bottom / height, axes_width / width, _AXES_SIDE / height)
        _PANELS[name](figure.add_axes(box), run)
    return figure
