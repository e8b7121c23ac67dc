"""How much averaging in time and frequency lowers a point away from the phase centre.

A sample whose phase sweeps an angle x keeps sinc(x/2), or about 1 - x^2/24, of its amplitude. The
sweep is linear in the point's offset, so its mean square is a quadratic form.
"""

from __future__ import annotations

import math

import numpy as np

from ..units import LIGHT_SPEED

_EARTH_TURN = 7.2921e-5  # rad/s
_RADIANS_PER_METRE_HZ = 2 * math.pi / LIGHT_SPEED


def smearing_tensor(
    uvw: np.ndarray, seconds: np.ndarray, weights: np.ndarray, frequencies: np.ndarray,
    widths: np.ndarray, declination: float, offset: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """T such that the mean square sweep is (l, m, 1) T (l, m, 1), for l and m counted from
    `offset`.

    `weights` is [row, channel]; `offset` is in radians from the phase centre.
    """
    u, v, w = np.nan_to_num(uvw).T
    sin, cos = math.sin(declination), math.cos(declination)
    drift = _EARTH_TURN * seconds * np.array([w * cos - v * sin, u * sin])
    tensor = np.zeros((3, 3))
    for metres, hertz in ((np.array([u, v]), widths), (drift, frequencies)):
        rows = _RADIANS_PER_METRE_HZ * np.vstack([metres, offset @ metres])
        tensor += rows * (weights @ hertz**2) @ rows.T
    return tensor / (weights.sum() or 1.0)


def smearing_loss(tensor: np.ndarray | float, offsets: np.ndarray) -> float:
    """The largest share of its peak that a point at one of `offsets` loses."""
    if not np.any(tensor) or not len(offsets):
        return 0.0
    points = np.column_stack([offsets, np.ones(len(offsets))])
    small = float(np.einsum("ni,ij,nj->n", points, tensor, points).max()) / 24
    return small / (1 + small)
