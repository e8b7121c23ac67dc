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

_LAST_TERM = 1e-12  # of the series, whose first is 1
_MAX_TERMS = 2000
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
    along, across = _deflect(major, minor, t, q, rcore)
    size = q * (values.get("thetaE") / math.sqrt(q)) ** t
    return size * sin * along + size * cos * across, size * cos * along - size * sin * across


@compiled
def _deflect(x: np.ndarray, y: np.ndarray, t: float, q: float, rcore: float) -> np.ndarray:
    """Return the deflection [2, n] along and across the major axis, for q b^t = 1.

    With z = x + iy, the elliptical radius m^2 = x^2 + y^2/q^2 + rcore^2, and S from `_series`,

        conj(alpha) = 2 m^(2-t) S(z' + q x + i y/q, m^2) - 2 rcore^(2-t) S(z' + z, rcore^2).

    Each step is taken for a batch of rays, which the processor then works on in parallel. `real`
    and `imaginary` hold the first argument of S, and then its value.
    """
    alpha = np.zeros((2, len(x)))
    e2 = 1 - q * q  # the eccentricity, squared
    core2 = rcore * rcore
    least_radius2 = max(9 * core2, AT_CENTRE**2)  # at which the series is used
    work = np.empty((9, _BATCH))
    for first in range(0, len(x), _BATCH):
        count = min(_BATCH, len(x) - first)
        batch = slice(first, first + count)
        xs, ys = x[batch], y[batch]
        real, imaginary, m2 = work[0, :count], work[1, :count], work[2, :count]
        shifted_x, shifted_y = work[3, :count], work[4, :count]
        for i in range(count):
            # A ray that is too near is moved to anywhere safe; its deflection is replaced below.
            ray_x = xs[i] if xs[i] ** 2 + ys[i] ** 2 > least_radius2 else 1.0 + 4 * rcore
            shifted_x[i], shifted_y[i] = _shifted(ray_x, ys[i], e2 * core2)
            m2[i] = ray_x**2 + (ys[i] / q) ** 2 + core2
            real[i] = shifted_x[i] + q * ray_x
            imaginary[i] = shifted_y[i] + ys[i] / q
        _series(real, imaginary, m2, e2, t, work)
        for i in range(count):
            size = 2 * (math.sqrt(m2[i]) if t == 1 else math.exp((1 - t / 2) * math.log(m2[i])))
            alpha[0, first + i] = size * real[i]
            alpha[1, first + i] = -size * imaginary[i]
        if rcore > 0:
            for i in range(count):
                real[i] = shifted_x[i] + xs[i]
                imaginary[i] = shifted_y[i] + ys[i]
                m2[i] = core2
            _series(real, imaginary, m2, e2, t, work)
            size = 2 * rcore ** (2 - t)
            for i in range(count):
                alpha[0, first + i] -= size * real[i]
                alpha[1, first + i] += size * imaginary[i]
    for i in range(len(x)):
        if not x[i] ** 2 + y[i] ** 2 > least_radius2:
            alpha[0, i], alpha[1, i] = _within_core(x[i], y[i], t, e2, rcore)
    return alpha


@inlined
def _shifted(x: float, y: float, shift2: float) -> tuple[float, float]:
    """Return z sqrt(1 + shift2 / z^2) for z = x + iy, which is larger than the shift."""
    if shift2 == 0:
        return x, y
    scale = shift2 / (x * x + y * y) ** 2
    real = 1 + scale * (x * x - y * y)
    imaginary = -2 * scale * x * y
    root_real = math.sqrt((math.sqrt(real * real + imaginary * imaginary) + real) / 2)
    root_imaginary = imaginary / (2 * root_real)
    return x * root_real - y * root_imaginary, x * root_imaginary + y * root_real


@compiled
def _series(
    real: np.ndarray, imaginary: np.ndarray, m2: np.ndarray, e2: float, t: float, work: np.ndarray
) -> None:
    """Replace each w = `real` + i `imaginary` with S(w, m2) = 2F1(1, t/2; 2 - t/2; -e2 m2/w^2) / w.

    The sum is by Horner's rule, in the last four rows of `work`.
    """
    argument_x, argument_y, sum_x, sum_y = work[-4], work[-3], work[-2], work[-1]
    for i in range(len(m2)):
        norm = 1 / (real[i] ** 2 + imaginary[i] ** 2)
        real[i] *= norm
        imaginary[i] *= -norm
        argument_x[i] = -e2 * m2[i] * (real[i] ** 2 - imaginary[i] ** 2)
        argument_y[i] = -2 * e2 * m2[i] * real[i] * imaginary[i]
        sum_x[i] = 0.0
        sum_y[i] = 0.0
    largest2 = 0.0
    for i in range(len(m2)):
        largest2 = max(largest2, argument_x[i] ** 2 + argument_y[i] ** 2)
    coefficients = [1.0]
    term = 1.0
    while term > _LAST_TERM and len(coefficients) < _MAX_TERMS:
        order = len(coefficients) - 1
        ratio = (order + t / 2) / (order + 2 - t / 2)
        coefficients.append(ratio * coefficients[-1])
        term *= ratio * math.sqrt(largest2)
    for coefficient in coefficients[::-1]:
        for i in range(len(m2)):
            next_x = sum_x[i] * argument_x[i] - sum_y[i] * argument_y[i] + coefficient
            sum_y[i] = sum_x[i] * argument_y[i] + sum_y[i] * argument_x[i]
            sum_x[i] = next_x
    for i in range(len(m2)):
        product = real[i] * sum_x[i] - imaginary[i] * sum_y[i]
        imaginary[i] = real[i] * sum_y[i] + imaginary[i] * sum_x[i]
        real[i] = product


@inlined
def _within_core(x: float, y: float, t: float, e2: float, rcore: float) -> tuple[float, float]:
    """Return the deflection from Schramm's integral over u, by quadrature in sqrt(u)."""
    along = 0.0
    across = 0.0
    if rcore > AT_CENTRE:
        for k in range(len(_NODES)):
            u = _NODES[k] ** 2
            ratio2 = 1 - e2 * u
            kappa = (u * (x * x + y * y / ratio2) + rcore * rcore) ** (-t / 2)
            term = (2 - t) * _WEIGHTS[k] * _NODES[k] * kappa / math.sqrt(ratio2)
            along += term * x
            across += term * y / ratio2
    return along, across
