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

_MOST_LABELS = 66


def _sigmas(sums: np.ndarray) -> np.ndarray:
    return np.exp(sums[0] / np.where(sums[1] > 0, sums[1], np.nan))


def write_noise_plot(
    path: Path, task: str, title: str, profiles: NoiseProfiles, names: list[str]
) -> None:
    with style.context("default"):  # the user's own settings may send all text to TeX
        path.write_bytes(signed_png(_draw(title, profiles, names), task))


def _draw(title: str, profiles: NoiseProfiles, names: list[str]) -> Figure:
    figure = Figure(figsize=(12, 8), dpi=100, layout="constrained")
    top, bottom = figure.subplots(2, sharey=True)
    times = np.array(sorted(profiles.by_time))
    by_time = _sigmas(np.stack([profiles.by_time[time] for time in times], axis=2))
    midnight, antennas = times[0] // 86400 * 86400, list(profiles.by_antenna())
    for k, antenna in enumerate(antennas):
        look = {
            "color": colormaps["tab20"](k % 20),
            "marker": "os^v"[k // 20 % 4],
            "ms": 3,
            "lw": 0.8,
        }
        top.plot((times - midnight) / 3600, by_time[antenna], **look)
        for frequencies, sums in profiles.by_window.values():
            marks = {"markevery": 1 + len(frequencies) // 32}
            bottom.plot(frequencies / 1e9, _sigmas(sums)[antenna], **look | marks)
    day = datetime(1858, 11, 17) + timedelta(seconds=float(midnight))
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
