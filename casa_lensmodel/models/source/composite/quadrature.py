"""The light of a composite source as weighted points in the source plane."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy import special

from casa_lensmodel.models.source.composite.source import LensedSource, field_factor

_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
_NQUANTILES = 128  # at which a profile's radii are computed; the others are interpolated


@lru_cache(32)
def sunflower(n: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points [count, 2] that cover a round Sersic profile, and their shares of its flux.

    The unit of length is the half-light radius. The points lie on a golden spiral, and the faint
    outskirts get more of them than their flux would ask for, as a field may brighten those.
    """
    steps = (np.arange(count) + 0.5) / count
    knots = special.expit(
        np.linspace(special.logit(steps[0]), special.logit(steps[-1]), _NQUANTILES)
    )
    exponents = special.gammainccinv(2 * n, (1 - knots) ** 2) / special.gammaincinv(2 * n, 0.5)
    radii = np.exp(n * np.interp(special.logit(steps), special.logit(knots), np.log(exponents)))
    angles = _GOLDEN_ANGLE * np.arange(count)
    return radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)]), 2 * (
        1 - steps
    ) / count


def extended_light(model: LensedSource, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `count` points for each envelope, [n, 2] in arcsec, and their fluxes in Jy."""
    all_points = [np.zeros((0, 2))]
    all_fluxes = [np.zeros(0)]
    for envelope in model.envelopes:
        values = envelope.values(model.frame)
        unit_points, shares = sunflower(values.get("n", 0.5), count)
        sin = math.sin(math.radians(values["pa"]))
        cos = math.cos(math.radians(values["pa"]))
        axes = np.array([[sin, cos], [values["q"] * cos, -values["q"] * sin]])
        points = unit_points @ axes * envelope.half_light_radius(values)
        points += (values["dra"], values["ddec"])
        fluxes = values["flux"] * shares
        if model.field and envelope.is_modulated:
            fluxes *= field_factor(model.field.at(model.frame.of(points)))
        all_points.append(points)
        all_fluxes.append(fluxes)
    return np.concatenate(all_points), np.concatenate(all_fluxes)
