"""The figure of the noise against time and frequency."""

from __future__ import annotations

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from matplotlib import colormaps, style
from matplotlib.figure import Figure

from casa_lensmodel.base.text import printable
from casa_lensmodel.imaging.noise.summary import NoiseProfiles
from casa_lensmodel.products.provenance import signed_png

_MOST_LABELS = 66  # more antennas than this get no legend
_SECONDS_PER_DAY = 86400
_MJD_EPOCH = datetime(1858, 11, 17)


def write_noise_plot(
    path: Path, task: str, title: str, profiles: NoiseProfiles, names: list[str]
) -> None:
    """Write the figure as a PNG file; `names` are those of all the set's antennas."""
    with style.context("default"):  # the user's own settings may send all text to TeX
        path.write_bytes(signed_png(_draw(title, profiles, names), task))


def _geometric_means(sums: np.ndarray) -> np.ndarray:
    """Return the mean sigmas from [(sum of log sigma, count), ...]; NaN where there are none."""
    log_sums, counts = sums
    return np.exp(log_sums / np.where(counts > 0, counts, np.nan))


def _draw(title: str, profiles: NoiseProfiles, names: list[str]) -> Figure:
    """Return the figure of each antenna's sigma: against time above, and frequency below."""
    figure = Figure(figsize=(12, 8), dpi=100, layout="constrained")
    top, bottom = figure.subplots(2, sharey=True)
    times = np.array(sorted(profiles.by_time))
    by_time = _geometric_means(np.stack([profiles.by_time[time] for time in times], axis=2))
    midnight = times[0] // _SECONDS_PER_DAY * _SECONDS_PER_DAY
    antennas = list(profiles.by_antenna())
    for k, antenna in enumerate(antennas):
        line_style = {
            "color": colormaps["tab20"](k % 20),
            "marker": "os^v"[k // 20 % 4],
            "ms": 3,
            "lw": 0.8,
        }
        top.plot((times - midnight) / 3600, by_time[antenna], **line_style)
        for frequencies, sums in profiles.by_window.values():
            sigmas = _geometric_means(sums)[antenna]
            markevery = 1 + len(frequencies) // 32
            bottom.plot(frequencies / 1e9, sigmas, markevery=markevery, **line_style)
    day = _MJD_EPOCH + timedelta(seconds=float(midnight))
    top.set(xlabel=f"hours from {day:%Y-%m-%d} 00:00", ylabel="sigma (Jy)", yscale="log")
    bottom.set(xlabel="frequency (GHz)", ylabel="sigma (Jy)")
    heading = f"{printable(title)}: geometric mean over each antenna's baselines"
    top.set_title(heading, parse_math=False)
    if len(antennas) <= _MOST_LABELS:
        # The names go in afterwards, as a legend reads $ as maths and drops a name like _A.
        legend = figure.legend(
            top.lines,
            [str(antenna) for antenna in antennas],
            loc="outside right upper",
            ncols=1 + len(antennas) // 34,
            fontsize="small",
        )
        for label, antenna in zip(legend.get_texts(), antennas, strict=True):
            label.set(text=printable(names[antenna]), parse_math=False)
    return figure
