"""Deflection by the cored elliptical power law.

In the lens's own axes, with x along the major one and t = slope - 1,

    kappa = (2 - t)/2 * b^t * (x^2 + y^2/q^2 + rcore^2)^(-t/2),   b = thetaE / sqrt(q).

The complex integral of Bourassa & Kantowski (1975) for this profile is the difference of two
coreless ones, taken at the shifted position z'^2 = z^2 + (1 - q^2) rcore^2. Each is summed by the
series of Tessore & Metcalf (2015). Within a few core radii that series stalls, and the integral
of Schramm (1990) is done by quadrature.
"""

from __future__ import annotations

import cmath
import math

import numpy as np

from casa_lensmodel.models.mass.lens import AT_CENTRE, Lens
from casa_lensmodel.numerics.compiling import compiled, inlined

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(128)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2


def deflection(lens: Lens, east: np.ndarray, north: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Deflections east and north, at 1-D offsets from the lens centre; all in arcsec."""
    sin, cos = math.sin(math.radians(lens.pa)), math.cos(math.radians(lens.pa))
    major, minor = east * sin + north * cos, east * cos - north * sin
    t = float(lens.slope - 1)
    alpha = _deflect(major, minor, t, float(lens.q), float(lens.rcore), _NODES, _WEIGHTS)
    alpha *= lens.q * (lens.thetaE / math.sqrt(lens.q)) ** t
    return alpha.real * sin + alpha.imag * cos, alpha.real * cos - alpha.imag * sin


@compiled
def _deflect(
    x: np.ndarray, y: np.ndarray, t: float, q: float, rcore: float,
    nodes: np.ndarray, weights: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """The deflection along (real) and across (imaginary) the major axis, for q * b^t = 1."""
    alpha = np.zeros(len(x), np.complex128)
    e2, core2 = 1 - q * q, rcore * rcore
    core_power = rcore ** (2 - t)
    orders = np.arange(2000)
    ratios = (orders + t / 2) / (orders + 2 - t / 2)
    for i in range(len(x)):
        z = complex(x[i], y[i])
        if x[i] ** 2 + y[i] ** 2 > max(9 * core2, AT_CENTRE**2):
            shifted = z * cmath.sqrt(1 + e2 * core2 / (z * z))
            m2 = x[i] ** 2 + (y[i] / q) ** 2 + core2
            outer = _series(1 / (shifted + complex(q * x[i], y[i] / q)), e2 * m2, ratios)
            inner = _series(1 / (shifted + z), e2 * core2, ratios)
            alpha[i] = 2 * (m2 ** (1 - t / 2) * outer - core_power * inner).conjugate()
        elif rcore > AT_CENTRE:
            for k in range(len(nodes)):
                u = nodes[k] ** 2
                squeeze = 1 - e2 * u
                kappa = (u * (x[i] ** 2 + y[i] ** 2 / squeeze) + core2) ** (-t / 2)
                share = (2 - t) * weights[k] * nodes[k] * kappa / math.sqrt(squeeze)
                alpha[i] += share * complex(x[i], y[i] / squeeze)
    return alpha


@inlined
def _series(inverse: complex, focal2: float, ratios: np.ndarray) -> complex:
    """inverse * 2F1(1, t/2; 2 - t/2; -focal2 * inverse^2)."""
    argument = -focal2 * inverse * inverse
    term = total = 1.0 + 0.0j
    for ratio in ratios:
        term *= argument * ratio
        total += term
        if term.real**2 + term.imag**2 < 1e-24:
            break
    return inverse * total
