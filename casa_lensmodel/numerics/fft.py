"""Complex FFTs of many sequences at once, one in each lane of a SIMD vector.

A convolution does not care in what order the frequencies come, so the forward transform leaves them
scrambled, and the backward one takes them so. Each element is a vector of real parts, then one of
imaginary parts.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from casa_lensmodel.numerics.compiling import compiled, inlined
from casa_lensmodel.numerics.simd import item, load, narrow, store, width

_SIN_60 = math.sqrt(0.75)
ComplexVector = tuple[Any, Any]  # the real parts and the imaginary parts


class FftPlan(NamedTuple):
    """The tables for an FFT of one length."""

    radices: np.ndarray  # the factors of the length, one for each stage
    twiddles: np.ndarray  # the cosine and minus the sine of each fraction of a turn
    places: np.ndarray  # where each frequency ends up


def plan(least: int, dtype: type) -> FftPlan:
    """Return the plan for the cheapest length of at least `least`, in the precision `dtype`."""
    candidates = []
    for threes in range(5):
        twos = max(1, math.ceil(math.log2(least / 3**threes)))
        candidates.append([4] * (twos // 2) + [2] * (twos % 2) + [3] * threes)
    # Each element costs one unit for each stage, and about six for the work around the FFT.
    radices = min(candidates, key=lambda factors: math.prod(factors) * (len(factors) + 6))
    size = math.prod(radices)
    # A frequency's place is its number with the digits reversed, in the mixed base of the radices.
    span = size
    rest = np.arange(size)
    places = np.zeros(size, np.int64)
    for radix in radices:
        span //= radix
        places += rest % radix * span
        rest //= radix
    roots_of_unity = np.exp(-2j * np.pi * np.arange(size) / size)
    return FftPlan(np.array(radices), roots_of_unity.view(float).astype(dtype), places)


@inlined
def _twiddled(z: ComplexVector, twiddles: np.ndarray, k: int) -> ComplexVector:
    """Return z times exp(-2 pi i k / length)."""
    cos = item(twiddles, 2 * k)
    sin = item(twiddles, 2 * k + 1)
    return z[0] * cos - z[1] * sin, z[0] * sin + z[1] * cos


@inlined
def _butterfly(a: ComplexVector, b: ComplexVector) -> tuple[ComplexVector, ComplexVector]:
    """Return a + b and a - b."""
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inlined
def _quarter_butterfly(a: ComplexVector, b: ComplexVector) -> tuple[ComplexVector, ComplexVector]:
    """Return a - ib and a + ib."""
    return (a[0] + b[1], a[1] - b[0]), (a[0] - b[1], a[1] + b[0])


@inlined
def _load_complex(line: np.ndarray, at: int, to_imaginary: int) -> ComplexVector:
    """Return the element with its real parts at `at`, and the rest `to_imaginary` further on."""
    return load(narrow(line), line, at), load(narrow(line), line, at + to_imaginary)


@inlined
def _store_complex(line: np.ndarray, at: int, to_imaginary: int, z: ComplexVector) -> None:
    """Write the element `z` where `_load_complex` reads it."""
    store(line, at, z[0])
    store(line, at + to_imaginary, z[1])


@compiled
def transform(line: np.ndarray, radices: np.ndarray, twiddles: np.ndarray, back: bool) -> None:
    """Transform `line` in place, forwards or `back`, and without normalising it.

    Going back runs the same stages in the opposite order, with the real and imaginary parts
    exchanged. `radices` and `twiddles` come from `plan`.
    """
    nlanes = width(narrow(line))
    size = len(twiddles) // 2
    if back:
        to_real = nlanes
        to_imaginary = -nlanes
        span = 1
    else:
        to_real = 0
        to_imaginary = nlanes
        span = size
    for stage in range(len(radices)):
        if back:
            radix = radices[len(radices) - 1 - stage]
        else:
            radix = radices[stage]
            span = span // radix
        # A butterfly joins `radix` elements, a to d, that lie `span` elements apart.
        gap = 2 * nlanes * span
        ngroups = size // (span * radix)
        for group in range(ngroups):
            for j in range(span):
                at = to_real + group * radix * gap + 2 * nlanes * j
                k = j * ngroups
                twiddle_before = back and j > 0
                twiddle_after = not back and j > 0
                a = _load_complex(line, at, to_imaginary)
                b = _load_complex(line, at + gap, to_imaginary)
                if twiddle_before:
                    b = _twiddled(b, twiddles, k)
                if radix == 2:
                    a, b = _butterfly(a, b)
                else:
                    c = _load_complex(line, at + 2 * gap, to_imaginary)
                    if twiddle_before:
                        c = _twiddled(c, twiddles, 2 * k)
                    if radix == 3:
                        b, c = _butterfly(b, c)
                        middle = a[0] - 0.5 * b[0], a[1] - 0.5 * b[1]
                        a = a[0] + b[0], a[1] + b[1]
                        b, c = _quarter_butterfly(middle, (_SIN_60 * c[0], _SIN_60 * c[1]))
                    else:
                        d = _load_complex(line, at + 3 * gap, to_imaginary)
                        if twiddle_before:
                            d = _twiddled(d, twiddles, 3 * k)
                        even_sum, even_difference = _butterfly(a, c)
                        odd_sum, odd_difference = _butterfly(b, d)
                        a, c = _butterfly(even_sum, odd_sum)
                        b, d = _quarter_butterfly(even_difference, odd_difference)
                        if twiddle_after:
                            d = _twiddled(d, twiddles, 3 * k)
                        _store_complex(line, at + 3 * gap, to_imaginary, d)
                    if twiddle_after:
                        c = _twiddled(c, twiddles, 2 * k)
                    _store_complex(line, at + 2 * gap, to_imaginary, c)
                if twiddle_after:
                    b = _twiddled(b, twiddles, k)
                _store_complex(line, at + gap, to_imaginary, b)
                _store_complex(line, at, to_imaginary, a)
        if back:
            span = span * radix
