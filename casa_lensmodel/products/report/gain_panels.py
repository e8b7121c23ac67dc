"""The gains against time; a colour for each antenna, and a marker for each set."""

from __future__ import annotations

import itertools

import numpy as np
from matplotlib.axes import Axes

from casa_lensmodel.products.report.run import Run


def _plot(axes: Axes, run: Run, key: str, label: str) -> None:
    for each, marker in zip(run.result["drawing"]["gains"], itertools.cycle("os^v")):
        axes.plot(each["hours"], np.array(each[key], float), marker, ms=2, ls="-", lw=0.2)
    axes.set(xlabel="hours from the set's start", ylabel=label, title=f"Gain {key}")
    axes.ticklabel_format(useOffset=False)


def phases(axes: Axes, run: Run) -> None:
    _plot(axes, run, "phases", "phase (deg)")


def amplitudes(axes: Axes, run: Run) -> None:
    _plot(axes, run, "amplitudes", "amplitude")
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, 0.98), max(high, 1.02))
