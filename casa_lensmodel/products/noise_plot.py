"""The figure of the noise against time and frequency."""

from __future__ import annotations

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from ..prepare.noise_summary import NoiseProfiles
from .signed import signed_png

_MOST_LABELS = 66


def _sigmas(sums: np.ndarray) -> np.ndarray:
    return np.exp(sums[0] / np.where(sums[1] > 0, sums[1], np.nan))


def write_noise_plot(
    path: Path, task: str, title: str, profiles: NoiseProfiles, names: list[str]
) -> None:
    figure = Figure(figsize=(12, 8), dpi=100, layout="constrained")
    top, bottom = figure.subplots(2, sharey=True)
    times = np.array(sorted(profiles.by_time))
    by_time = _sigmas(np.stack([profiles.by_time[time] for time in times], axis=2))
    midnight, antennas = times[0] // 86400 * 86400, list(profiles.by_antenna())
    for k, antenna in enumerate(antennas):
        style = {
            "color": colormaps["tab20"](k % 20),
            "marker": "os^v"[k // 20 % 4],
            "ms": 3,
            "lw": 0.8,
        }
        top.plot((times - midnight) / 3600, by_time[antenna], label=names[antenna], **style)
        for frequencies, sums in profiles.by_window.values():
            marks = {"markevery": 1 + len(frequencies) // 32}
            bottom.plot(frequencies / 1e9, _sigmas(sums)[antenna], **style | marks)
    day = datetime(1858, 11, 17) + timedelta(seconds=float(midnight))
    top.set(xlabel=f"hours from {day:%Y-%m-%d} 00:00", ylabel="sigma (Jy)", yscale="log")
    bottom.set(xlabel="frequency (GHz)", ylabel="sigma (Jy)")
    top.set_title(f"{title}: geometric mean over each antenna's baselines", parse_math=False)
    if len(antennas) <= _MOST_LABELS:
        figure.legend(loc="outside right upper", ncols=1 + len(antennas) // 34, fontsize="small")
    path.write_bytes(signed_png(figure, task))
