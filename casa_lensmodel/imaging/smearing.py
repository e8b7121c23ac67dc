"""How much averaging in time and frequency lowers a point away from the phase centre.

A sample whose phase sweeps an angle x keeps sinc(x/2), or about 1 - x^2/24, of its amplitude. The
sweep is linear in the point's offset, so its mean square is a quadratic form.
"""

from __future__ import annotations

import math

import numpy as np

from casa_lensmodel.base.units import LIGHT_SPEED

_EARTH_ROTATION_RATE = 7.2921e-5  # rad/s
_RADIANS_PER_METRE_HZ = 2 * math.pi / LIGHT_SPEED


def smearing_tensor(
    uvw: np.ndarray,
    seconds: np.ndarray,
    weights: np.ndarray,
    frequencies: np.ndarray,
    widths: np.ndarray,
    declination: float,
    offset: np.ndarray,
) -> np.ndarray:
    """Return the 3 x 3 tensor T for which the mean square sweep is (l, m, 1) T (l, m, 1).

    The direction (l, m) counts from `offset`, which counts from the phase centre. These and
    `declination` are in radians. `uvw` is [row, 3] in metres, and `seconds` is each row's
    integration time. `frequencies` and `widths` are those of the channels, in Hz. `weights` is
    [row, channel].
    """
    u, v, w = np.nan_to_num(uvw).T
    sin = math.sin(declination)
    cos = math.cos(declination)
    # This is how far (u, v) moves during one integration, in metres.
    drift = _EARTH_ROTATION_RATE * seconds * np.array([w * cos - v * sin, u * sin])
    tensor = np.zeros((3, 3))
    # The first term is bandwidth smearing, and the second time smearing.
    for metres, hertz in ((np.array([u, v]), widths), (drift, frequencies)):
        rows = _RADIANS_PER_METRE_HZ * np.vstack([metres, offset @ metres])
        tensor += rows * (weights @ hertz**2) @ rows.T
    return tensor / (weights.sum() or 1.0)


def smearing_loss(tensor: np.ndarray | float, offsets: np.ndarray) -> float:
    """Return the largest fraction of its peak that a point at one of `offsets` loses.

    `offsets` holds (l, m) in radians, as [n, 2], and `tensor` comes from `smearing_tensor`.
    """
    if not np.any(tensor) or not len(offsets):
        return 0.0
    points = np.column_stack([offsets, np.ones(len(offsets))])
    first_order_loss = float(np.einsum("ni,ij,nj->n", points, tensor, points).max()) / 24
    return first_order_loss / (1 + first_order_loss)
