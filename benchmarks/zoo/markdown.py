"""Tables of figures beside their targets."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from .measures import rms


def number(value: float, form: str = ".2f") -> str:
    return "-" if np.isnan(value) else format(value, form)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


@dataclass(frozen=True)
class Figure:
    """A measured figure. `met` is None if it has no target, or if nothing was measured."""

    name: str
    measured: str
    count: int  # of the values that it comes from
    target: str = ""
    met: bool | None = None


def figures_table(figures: Iterable[Figure]) -> str:
    verdicts = {True: "met", False: "**missed**", None: ""}
    rows = [
        (figure.name, figure.measured, str(figure.count), figure.target, verdicts[figure.met])
        for figure in figures
    ]
    return table(("figure", "measured", "n", "target", ""), rows)


def known(values: Iterable[float]) -> np.ndarray:
    """Return the values that are not NaN."""
    array = np.array(list(values), float)
    return array[~np.isnan(array)]


def _summarised(
    name: str,
    values: Iterable[float],
    summary: Callable[[np.ndarray], float],
    form: str,
    limits: tuple[float, float] | None,
    target: str,
) -> Figure:
    array = known(values)
    if array.size == 0:
        return Figure(name, "-", 0, target)
    value = summary(array)
    met = None if limits is None else bool(limits[0] <= value <= limits[1])
    return Figure(name, format(value, form), array.size, target, met)


def largest(name: str, values: Iterable[float], limit: float | None, form: str = ".2f") -> Figure:
    """Return the largest size of the values, which may not exceed `limit`."""
    limits, target = (None, "") if limit is None else ((0.0, limit), f"at most {limit:{form}}")
    return _summarised(name, np.abs(list(values)), np.max, form, limits, target)


def mean_at_least(name: str, values: Iterable[float], limit: float) -> Figure:
    return _summarised(name, values, np.mean, ".2f", (limit, np.inf), f"at least {limit}")


def pull_rms(name: str, pulls: Iterable[float]) -> Figure:
    return _summarised(name, pulls, rms, ".2f", (0.7, 1.3), "0.7 to 1.3")


def bias(name: str, values: Iterable[float], limit: float | None, form: str) -> Figure:
    """Return the mean of the values and its standard error. Its size must be under `limit`."""
    array = known(values)
    target = "" if limit is None else f"under {limit:{form}}"
    if array.size == 0:
        return Figure(name, "-", 0, target)
    text = f"{array.mean():+{form}}"
    if array.size > 1:
        text += f" ± {array.std(ddof=1) / np.sqrt(array.size):{form}}"
    met = None if limit is None else bool(abs(array.mean()) < limit)
    return Figure(name, text, array.size, target, met)


def none_of(name: str, flags: Sequence[bool]) -> Figure:
    """Return how many of the flags are set, which none may be."""
    return Figure(name, str(sum(flags)), len(flags), "none", not any(flags) if flags else None)


def share_of(name: str, flags: Sequence[bool], needed: int, out_of: int) -> Figure:
    """Return how many of the flags are set, which `needed` in every `out_of` must be."""
    met = bool(sum(flags) * out_of >= needed * len(flags)) if flags else None
    return Figure(name, str(sum(flags)), len(flags), f"{needed} in {out_of}", met)
