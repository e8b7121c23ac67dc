"""The corner plot: the posterior of each key of the lens, and of each pair of keys."""

from __future__ import annotations

import itertools

import numpy as np
from matplotlib import patches
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from casa_lensmodel.models.mass.keys import range_of, wrapped
from casa_lensmodel.products.report.maps import show_absence
from casa_lensmodel.products.report.plots import BLUE, ORANGE
from casa_lensmodel.products.report.run import Run

_SYMBOLS = {
    "thetaE": r"$\theta_\mathrm{E}$",
    "slope": r"$\gamma$",
    "q": "$q$",
    "pa": "PA",
    "dra": "east",
    "ddec": "north",
    "shear": r"$\Gamma$",
    "shear_pa": r"PA$_\Gamma$",
}
_DOTS = 600  # so many nested samples are drawn in each panel
_HALF_WIDTH_SIGMAS = 3.6  # of each panel
# The radii, in sigma, that hold 95 and 68 per cent of a Gaussian in two dimensions.
_RADIUS_95 = 2.486
_RADIUS_68 = 1.515


def draw_corner(figure: Figure, run: Run) -> None:
    """Draw the Gaussian posterior, with any nested samples over it, about the best lens."""
    if "covariance" not in run.result:
        show_absence(figure.add_subplot(), "No errors were computed")
        return
    panels = _Panels(run)
    size = len(run.result["covariance"]["keys"])
    side = figure.get_figwidth()  # the margins are fixed in inches
    grid = figure.add_gridspec(
        size,
        size,
        left=0.7 / side,
        bottom=0.55 / side,
        right=0.98,
        top=1 - 0.3 / side,
        wspace=0.06,
        hspace=0.06,
    )
    for column, row in itertools.combinations_with_replacement(range(size), 2):
        axes = figure.add_subplot(grid[row, column])
        axes.set(xlim=panels.limits(column), xticks=[], yticks=[])
        if row == column:
            panels.draw_marginal(axes, row)
        else:
            panels.draw_pair(axes, column, row)
        if row == size - 1:
            panels.label(axes.xaxis, column)
        if column == 0 and row > 0:
            panels.label(axes.yaxis, row)


class _Samples:
    """The nested samples, as offsets from the best lens, [sample, key], times `scales`."""

    def __init__(self, run: Run, keys: list[str], scales: np.ndarray) -> None:
        assert run.samples is not None
        offsets = [wrapped(key, run.samples[key] - run.lens.get(key)) for key in keys]
        self.offsets = np.array(offsets).T * scales
        self.weights = run.samples["weight"] / run.samples["weight"].sum()
        self.dots = np.random.default_rng(0).choice(self.offsets, _DOTS, p=self.weights)


class _Panels:
    """The contents of the panels. Keys are counted as in the covariance; arcsec become mas."""

    def __init__(self, run: Run) -> None:
        self._lens = run.lens
        self._keys = run.result["covariance"]["keys"]
        self._units = [range_of(key).unit.replace("arcsec", "mas") for key in self._keys]
        scales = np.array([1e3 if unit == "mas" else 1.0 for unit in self._units])
        self._covariance = np.array(run.result["covariance"]["matrix"]) * np.outer(scales, scales)
        self._sigmas = np.maximum(np.sqrt(np.diag(self._covariance)), 1e-12)
        self._half_widths = _HALF_WIDTH_SIGMAS * self._sigmas
        self._samples = _Samples(run, self._keys, scales) if run.samples else None

    def limits(self, index: int) -> tuple[float, float]:
        """Return the range of offsets that is shown of one key."""
        return -self._half_widths[index], self._half_widths[index]

    def draw_marginal(self, axes: Axes, index: int) -> None:
        """Draw the posterior of one key, with its best value as the title."""
        x = np.linspace(*self.limits(index), 80)
        sigma = self._sigmas[index]
        gaussian = np.exp(-((x / sigma) ** 2) / 2) / (sigma * np.sqrt(2 * np.pi))
        axes.plot(x, gaussian, color=BLUE, lw=1)
        axes.set_title(f"{self._lens.get(self._keys[index]):.5g}")
        if self._samples is not None:
            density, edges = np.histogram(
                self._samples.offsets[:, index], x[::4], weights=self._samples.weights, density=True
            )
            axes.stairs(density, edges, color=ORANGE)
        axes.set_ylim(bottom=0)

    def draw_pair(self, axes: Axes, column: int, row: int) -> None:
        """Draw the ellipses that hold 95 and 68 per cent of the posterior of two keys."""
        pair = [column, row]
        variances, directions = np.linalg.eigh(self._covariance[np.ix_(pair, pair)])
        angles = 2 * np.pi * np.linspace(0, 1, 60)
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        ellipse = circle * np.sqrt(np.maximum(variances, 0)) @ directions.T
        for radius, alpha in ((_RADIUS_95, 0.25), (_RADIUS_68, 0.5)):
            axes.add_artist(patches.Polygon(radius * ellipse, color=BLUE, alpha=alpha, lw=0))
        axes.set_ylim(*self.limits(row))
        if self._samples is not None:
            axes.plot(*self._samples.dots[:, pair].T, ".", ms=0.8, color=ORANGE)

    def label(self, axis: Axis, index: int) -> None:
        """Give an outer axis two ticks, and the symbol and the unit of its key."""
        tick = float(f"{self._half_widths[index] / 2:.1g}")
        axis.set_ticks([-tick, tick], [f"−{tick:g}", f"{tick:g}"])
        text = f"Δ{_symbol(self._keys[index])}"
        if self._units[index]:
            text += f" ({self._units[index]})"
        axis.set_label_text(text)


def _symbol(key: str) -> str:
    """Return the symbol of a key, or else its name in a form that fits beside a panel."""
    if key in _SYMBOLS:
        return _SYMBOLS[key]
    return key.replace("subhalos.", "halo ").replace("galaxies.", "galaxy ").replace(".", "\n")
