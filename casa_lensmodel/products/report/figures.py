"""Whole figures. None needs pyplot or a screen."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from matplotlib import rc_context, style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.products.report import cube_panels, gain_panels, maps, plots, scan_maps
from casa_lensmodel.products.report.run import Run

_PANELS: dict[str, Callable[[Axes, Run], None]] = {
    "data": maps.data, "model": maps.model, "residual": maps.residual, "uv": plots.uv,
    "lensed": maps.lensed, "source": maps.source, "snr": maps.snr, "histogram": plots.histogram,
    "history": plots.history, "evidence": scan_maps.evidence, "sensitivity": scan_maps.sensitivity,
    "kappa": scan_maps.kappa, "kappa_snr": scan_maps.kappa_snr, "phases": gain_panels.phases,
    "amplitudes": gain_panels.amplitudes, "spectrum": cube_panels.spectrum,
    "magnification": cube_panels.magnification, "mom0": cube_panels.mom0, "mom1": cube_panels.mom1,
    "vectors": cube_panels.vectors, "circular": cube_panels.circular,
}  # fmt: skip
_SHEETS = {
    "summary": list(_PANELS)[:8],
    "subhalo": ["lensed", "residual", "evidence", "sensitivity"],
    "potential": ["lensed", "residual", "kappa", "kappa_snr"],
    "gains": ["phases", "amplitudes"],
    "cube": ["spectrum", "magnification", "mom0", "mom1"],
    "polarisation": ["vectors", "circular"],
}
NEEDS = {"gains": "selfcal", "cube": "spectrum", "polarisation": "polarisation"}  # result keys
_WIDE = ("uv", "histogram", "history", "phases", "amplitudes", "spectrum", "magnification")
SCAN_OF = {name: mode for mode in ("subhalo", "potential") for name in [mode, *_SHEETS[mode][2:]]}
FIGURES = (*_SHEETS, *_PANELS, "corner")
# In inches: a panel with its labels fills one column of a journal.
_WIDTH, _HEIGHT, _SIDE, _LEFT, _BELOW = 3.5, 2.85, 2.15, 0.65, 0.45
_SETTINGS = {
    "font.size": 8, "axes.titlesize": 9, "legend.fontsize": 7, "axes.linewidth": 0.6,
    "xtick.major.width": 0.6, "ytick.major.width": 0.6,
}  # fmt: skip


def house_style() -> AbstractContextManager[None]:
    """The user's own settings, such as TeX for all text, are set aside meanwhile."""
    return style.context(["default", _SETTINGS])


class _Figure(Figure):
    def savefig(self, *arguments: Any, **options: Any) -> None:
        """With TrueType fonts; some journals refuse matplotlib's usual Type 3."""
        with rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **options)


def make_figure(run: Run, name: str) -> Figure:
    for sheet, key in NEEDS.items():
        if name in (sheet, *_SHEETS[sheet]) and key not in run.result:
            raise InputError(f"the figure {name!r} needs a run whose result has {key!r}.")
    with house_style():
        if name == "corner":
            side = 1.6 + 0.7 * len(run.result.get("covariance", {}).get("keys", "x"))
            plots.corner(figure := _Figure((side, side)), run)
            return figure
        names = _SHEETS.get(name, [name])
        rows, columns = -(-len(names) // 4), min(len(names), 4)
        figure = _Figure((columns * _WIDTH, rows * _HEIGHT))
        width, height = figure.get_size_inches()
        for k, each in enumerate(names):
            left, bottom = (
                k % columns * _WIDTH + _LEFT,
                (rows - 1 - k // columns) * _HEIGHT + _BELOW,
            )
            across = _SIDE + 0.55 * (each in _WIDE)
            box = (left / width, bottom / height, across / width, _SIDE / height)
            _PANELS[each](figure.add_axes(box), run)
        return figure
