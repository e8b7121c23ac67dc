"""Phase factors exp(2 pi i turns), computed several times faster than by the C library."""

from __future__ import annotations

import math

import numpy as np

from casa_lensmodel.numerics.compiling import compiled, inlined

# The Taylor coefficients of sin(x) / x and of cos(x) in powers of x^2, the highest first.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(7, -1, -1))


@inlined
def phasor(turns: float) -> tuple[float, float]:
    """Return the cosine and the sine of an angle in turns, to 1e-14.

    Series give them for a quarter of the angle, which is then doubled twice.
    """
    x = 0.5 * math.pi * (turns - np.rint(turns))
    cos_x = 0.0
    sinc_x = 0.0
    for k in range(8):
        cos_x = cos_x * (x * x) + _COSINE[k]
        sinc_x = sinc_x * (x * x) + _SINE[k]
    cos_2x = cos_x * cos_x - (x * sinc_x) ** 2
    sin_2x = 2 * cos_x * x * sinc_x
    return cos_2x * cos_2x - sin_2x * sin_2x, 2 * cos_2x * sin_2x


@compiled
def phasors(turns: np.ndarray) -> np.ndarray:
    """Return exp(2 pi i turns) for a 1-D array."""
    values = np.empty(len(turns), np.complex128)
    for k in range(len(turns)):
        cos, sin = phasor(turns[k])
        values[k] = complex(cos, sin)
    return values


@compiled
def turn(real: np.ndarray, imaginary: np.ndarray, metres: float, per_metre: np.ndarray) -> None:
    """Rotate the channels of one row, in place, by the phase of a path of `metres`.

    `per_metre` holds the wavelengths in a metre for each channel.
    """
    if metres != 0:
        for k in range(len(per_metre)):
            cos, sin = phasor(metres * per_metre[k])
            old_real = real[k]
            old_imaginary = imaginary[k]
            real[k] = old_real * cos - old_imaginary * sin
            imaginary[k] = old_real * sin + old_imaginary * cos
