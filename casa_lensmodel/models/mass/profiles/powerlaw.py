"""The cored elliptical power law, eq. 18 of Powell et al. (2021).

In the galaxy's own axes, with x along the major one, the paper's convergence is

    kappa = kappa0 (2 - gamma/2) q^(gamma - 3/2) / (2 [q^2 (x^2 + rc^2) + y^2]^((gamma - 1)/2)).

Its gamma is our `slope`, and its rc our `rcore`. In place of kappa0 we fit `thetaE`: without a
core, the mean convergence is 1 within the elliptical contour of area pi thetaE^2. The two are
related by

    thetaE^(gamma - 1) = kappa0 (2 - gamma/2) q^((gamma - 2)/2) / (3 - gamma),

which `kappa0` and `einstein_radius` below apply. So they are equal for an isothermal lens. With
t = slope - 1, eq. 18 becomes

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

from casa_lensmodel.models.mass.component import AT_CENTRE, Deflection
from casa_lensmodel.models.mass.parameter import (
    POSITION,
    Parameter,
    Start,
    Values,
)
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.numerics.compiling import compiled, inlined

PAPER_CORE = 1e-4  # arcsec; the rc of Powell et al. (2021)

_LAST_TERM = 1e-13  # of the series of a coreless profile
_BATCH = 256  # rays

# Gauss-Legendre quadrature, moved from [-1, 1] to [0, 1].
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(128)
_NODES = (_NODES + 1) / 2
_WEIGHTS = _WEIGHTS / 2


def _size_prior(start: Start) -> tuple[float, float]:
    factor = 2 if start.in_main_galaxy else 5
    return start.value / factor, start.value * factor


def _slope_prior(start: Start) -> tuple[float, float]:
    return min(1.3, start.value - 0.1), max(2.7, start.value + 0.1)


def _axis_ratio_prior(start: Start) -> tuple[float, float]:
    return min(0.2, start.value / 1.5), 1.0


def _core_prior(start: Start) -> tuple[float, float]:
    return 0.0, max(start.main_thetaE / 2, 2 * start.value)


parameters = {
    "thetaE": Parameter("arcsec", 1e-6, default_prior=_size_prior),
    "kappa0": Parameter("", 1e-12),  # another way to give thetaE, as which it is fitted
    "slope": Parameter("", 1.05, 2.95, _slope_prior, large_change=2.0),
    "q": Parameter("", 0.05, 1.0, _axis_ratio_prior),
    "pa": Parameter("deg", period=180.0),
    **POSITION,
    "rcore": Parameter("arcsec", 0.0, default_prior=_core_prior),
}


def kappa0(theta_e: float, slope: float, q: float) -> float:
    """Return the normalisation kappa0 of eq. 18, for an Einstein radius in arcsec."""
    return theta_e ** (slope - 1) / _radius_power_per_kappa0(slope, q)


def einstein_radius(kappa0: float, slope: float, q: float) -> float:
    """Return thetaE, in arcsec, for the normalisation kappa0 of eq. 18."""
    return (kappa0 * _radius_power_per_kappa0(slope, q)) ** (1 / (slope - 1))


def _radius_power_per_kappa0(slope: float, q: float) -> float:
    """Return thetaE^(slope - 1) / kappa0."""
    return (2 - slope / 2) * q ** ((slope - 2) / 2) / (3 - slope)


def deflection(
    values: Values, east: np.ndarray, north: np.ndarray, scales: Scales | None = None
) -> Deflection:
    """Return the deflection of eq. 18 at offsets [n] from the galaxy's centre, in arcsec."""
    pa = math.radians(values.get("pa"))
    sin = math.sin(pa)
    cos = math.cos(pa)
    major = east * sin + north * cos
    minor = east * cos - north * sin
    t = float(values.get("slope") - 1)
    q = float(values.get("q"))
    rcore = float(values.get("rcore"))
    if rcore == 0:
        along, across = _deflect_coreless(major, minor, t, q)
    else:
        alpha = _deflect_cored(major, minor, t, q, rcore, _NODES, _WEIGHTS)
        along, across = alpha.real, alpha.imag
    size = q * (values.get("thetaE") / math.sqrt(q)) ** t
    return size * sin * along + size * cos * across, size * cos * along - size * sin * across


@compiled
def _deflect_coreless(x: np.ndarray, y: np.ndarray, t: float, q: float) -> np.ndarray:
    """Return the deflection [2, n] along and across the major axis, for q b^t = 1.

    The argument of the series has the same modulus for every ray, so all need the same terms. They
    are summed by Horner's rule for a batch of rays at a time, which the processor does in parallel.
    """
    flattening = (1 - q) / (1 + q)
    coefficients = [2 / (1 + q)]
    while abs(coefficients[-1]) > _LAST_TERM:
        order = len(coefficients) - 1
        coefficients.append(-flattening * coefficients[-1] * (order + t / 2) / (order + 2 - t / 2))
    alpha = np.empty((2, len(x)))
    radii, cos, sin, real, imaginary = np.empty((5, _BATCH))
    for first in range(0, len(x), _BATCH):
        count = min(_BATCH, len(x) - first)
        for i in range(count):
            # These are the elliptical radius and angle of Tessore & Metcalf.
            radii[i] = math.sqrt(x[first + i] ** 2 + (y[first + i] / q) ** 2)
            inverse = 1 / radii[i] if radii[i] > AT_CENTRE else 0.0
            cos[i] = x[first + i] * inverse
            sin[i] = y[first + i] / q * inverse
            real[i] = 0.0
            imaginary[i] = 0.0
        for coefficient in coefficients[::-1]:
            for i in range(count):
                cos_twice = cos[i] * cos[i] - sin[i] * sin[i]
                sin_twice = 2 * cos[i] * sin[i]
                next_real = real[i] * cos_twice - imaginary[i] * sin_twice + coefficient
                imaginary[i] = real[i] * sin_twice + imaginary[i] * cos_twice
                real[i] = next_real
        for i in range(count):
            size = 1.0 if t == 1 else math.exp((1 - t) * math.log(max(radii[i], AT_CENTRE)))
            alpha[0, first + i] = size * (real[i] * cos[i] - imaginary[i] * sin[i])
            alpha[1, first + i] = size * (real[i] * sin[i] + imaginary[i] * cos[i])
    return alpha


@compiled
def _deflect_cored(
    x: np.ndarray,
    y: np.ndarray,
    t: float,
    q: float,
    rcore: float,
    nodes: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Return the deflection along (real) and across (imaginary) the major axis, for q b^t = 1."""
    alpha = np.zeros(len(x), np.complex128)
    e2 = 1 - q * q  # the eccentricity, squared
    core2 = rcore * rcore
    core_power = rcore ** (2 - t)
    orders = np.arange(2000)
    ratios = (orders + t / 2) / (orders + 2 - t / 2)
    for i in range(len(x)):
        z = complex(x[i], y[i])
        if x[i] ** 2 + y[i] ** 2 > max(9 * core2, AT_CENTRE**2):
            # Beyond three core radii: the difference of two coreless profiles.
            shifted = z * cmath.sqrt(1 + e2 * core2 / (z * z))
            m2 = x[i] ** 2 + (y[i] / q) ** 2 + core2
            outer = _series(1 / (shifted + complex(q * x[i], y[i] / q)), e2 * m2, ratios)
            inner = _series(1 / (shifted + z), e2 * core2, ratios)
            alpha[i] = 2 * (m2 ** (1 - t / 2) * outer - core_power * inner).conjugate()
        elif rcore > AT_CENTRE:
            # Within them: Schramm's integral over u, by quadrature in sqrt(u).
            for k in range(len(nodes)):
                u = nodes[k] ** 2
                ratio2 = 1 - e2 * u
                kappa = (u * (x[i] ** 2 + y[i] ** 2 / ratio2) + core2) ** (-t / 2)
                term = (2 - t) * weights[k] * nodes[k] * kappa / math.sqrt(ratio2)
                alpha[i] += term * complex(x[i], y[i] / ratio2)
    return alpha


@inlined
def _series(inverse: complex, focal2: float, ratios: np.ndarray) -> complex:
    """Return inverse * 2F1(1, t/2; 2 - t/2; -focal2 * inverse^2).

    `ratios` holds the ratio of each coefficient of the series to the one before.
    """
    argument = -focal2 * inverse * inverse
    term = 1.0 + 0.0j
    total = term
    for ratio in ratios:
        term *= argument * ratio
        total += term
        if term.real**2 + term.imag**2 < 1e-24:
            break
    return inverse * total
