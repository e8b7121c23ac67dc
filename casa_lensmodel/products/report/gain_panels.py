"""Panels of the gains against time, with a colour for each antenna and a marker for each set."""

from __future__ import annotations

import itertools

import numpy as np
from matplotlib.axes import Axes

from casa_lensmodel.products.report.run import Run


def _plot(axes: Axes, run: Run, key: str, label: str) -> None:
    """Draw the "phases" or the "amplitudes" of every set's gains."""
    for gains, marker in zip(run.result["drawing"]["gains"], itertools.cycle("os^v")):
        axes.plot(gains["hours"], np.array(gains[key], float), marker, ms=2, ls="-", lw=0.2)
    axes.set(xlabel="hours from the set's start", ylabel=label, title=f"Gain {key}")
    axes.ticklabel_format(useOffset=False)


def phases(axes: Axes, run: Run) -> None:
    """Draw the phases of the gains."""
    _plot(axes, run, "phases", "phase (deg)")


def amplitudes(axes: Axes, run: Run) -> None:
    """Draw the amplitudes of the gains, over a range of at least 2% on either side of 1."""
    _plot(axes, run, "amplitudes", "amplitude")
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, 0.98), max(high, 1.02))
