"""exp(2 pi i turns), several times faster than the C library."""

from __future__ import annotations

import math

import numpy as np

from ..compiling import compiled, inlined

_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(7, -1, -1))


@inlined
def phasor(turns: float) -> tuple[float, float]:
    """The cosine and the sine, to 1e-14, by series for a quarter of the angle."""
    x = 0.5 * math.pi * (turns - np.rint(turns))
    cos = sin = 0.0
    for k in range(8):
        cos, sin = cos * (x * x) + _COSINE[k], sin * (x * x) + _SINE[k]
    cos, sin = cos * cos - (x * sin) ** 2, 2 * cos * x * sin
    return cos * cos - sin * sin, 2 * cos * sin


@compiled
def phasors(turns: np.ndarray) -> np.ndarray:
    """For a 1-D array."""
    values = np.empty(len(turns), np.complex128)
    for k in range(len(turns)):
        cos, sin = phasor(turns[k])
        values[k] = complex(cos, sin)
    return values


@compiled
def turn(real: np.ndarray, imaginary: np.ndarray, metres: float, per_metre: np.ndarray) -> None:
    """Give the channels of one row, in place, the phase of a path of `metres`."""
    if metres != 0:
        for k in range(len(per_metre)):
            cos, sin = phasor(metres * per_metre[k])
            a, b = real[k], imaginary[k]
            real[k], imaginary[k] = a * cos - b * sin, a * sin + b * cos
