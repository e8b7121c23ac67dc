"""Sources that are sums of Gaussians."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Component:
    """A round Gaussian; arcsec and Jy."""

    dra: float
    ddec: float
    fwhm: float
    flux: float


def brightness_of(components: Iterable[Component], points: np.ndarray) -> np.ndarray:
    """In Jy/arcsec^2, at [n, (dra, ddec)]."""
    total = np.zeros(len(points))
    for each in components:
        sharpness = 4 * math.log(2) / each.fwhm**2
        radii2 = ((points - (each.dra, each.ddec)) ** 2).sum(axis=1)
        total += each.flux * sharpness / math.pi * np.exp(-sharpness * radii2)
    return total
