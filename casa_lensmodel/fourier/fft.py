"""Complex FFTs of many sequences at once, one in each lane of a vector.

A convolution does not care in what order the frequencies come, so the forward transform leaves them
scrambled, and the backward one takes them so. Each element is a vector of real parts, then one of
imaginary parts.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..algebra.lanes import item, load, narrow, store, width
from ..compiling import compiled, inlined

_SIN_60 = math.sqrt(0.75)
Pair = tuple[Any, Any]


class Plan(NamedTuple):
    radices: np.ndarray
    twiddles: np.ndarray  # the cosine and minus the sine of each fraction of a turn
    places: np.ndarray  # where each frequency ends up


def plan(least: int, dtype: type) -> Plan:
    """For the cheapest length of at least `least`."""
    choices = []
    for threes in range(5):
        twos = max(1, math.ceil(math.log2(least / 3**threes)))
        choices.append([4] * (twos // 2) + [2] * (twos % 2) + [3] * threes)
    radices = min(choices, key=lambda each: math.prod(each) * (len(each) + 6))
    size = span = math.prod(radices)
    rest, places = np.arange(size), np.zeros(size, np.int64)
    for radix in radices:
        span //= radix
        places += rest % radix * span
        rest //= radix
    turns = np.exp(-2j * np.pi * np.arange(size) / size)
    return Plan(np.array(radices), turns.view(float).astype(dtype), places)


@inlined
def _turned(z: Pair, twiddles: np.ndarray, k: int) -> Pair:
    cos, sin = item(twiddles, 2 * k), item(twiddles, 2 * k + 1)
    return z[0] * cos - z[1] * sin, z[0] * sin + z[1] * cos


@inlined
def _butterfly(a: Pair, b: Pair) -> tuple[Pair, Pair]:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inlined
def _quarter_butterfly(a: Pair, b: Pair) -> tuple[Pair, Pair]:
    """a - ib and a + ib."""
    return (a[0] + b[1], a[1] - b[0]), (a[0] - b[1], a[1] + b[0])


@inlined
def _get(line: np.ndarray, at: int, other: int) -> Pair:
    return load(narrow(line), line, at), load(narrow(line), line, at + other)


@inlined
def _put(line: np.ndarray, at: int, other: int, z: Pair) -> None:
    store(line, at, z[0])
    store(line, at + other, z[1])


@compiled
def transform(line: np.ndarray, radices: np.ndarray, twiddles: np.ndarray, back: bool) -> None:
    """In place, and not normalised.

    Going back runs the same steps in the opposite order, with the two parts exchanged.
    """
    lanes, size = width(narrow(line)), len(twiddles) // 2
    real, other = (lanes, -lanes) if back else (0, lanes)
    span = 1 if back else size
    for stage in range(len(radices)):
        radix = radices[len(radices) - 1 - stage if back else stage]
        span = span if back else span // radix
        gap, pace = 2 * lanes * span, size // (span * radix)
        for group in range(pace):
            for j in range(span):
                at, k = real + group * radix * gap + 2 * lanes * j, j * pace
                before, after = back and j > 0, not back and j > 0
                a, b = _get(line, at, other), _get(line, at + gap, other)
                if before:
                    b = _turned(b, twiddles, k)
                if radix == 2:
                    a, b = _butterfly(a, b)
                else:
                    c = _get(line, at + 2 * gap, other)
                    if before:
                        c = _turned(c, twiddles, 2 * k)
                    if radix == 3:
                        b, c = _butterfly(b, c)
                        middle = a[0] - 0.5 * b[0], a[1] - 0.5 * b[1]
                        a = a[0] + b[0], a[1] + b[1]
                        b, c = _quarter_butterfly(middle, (_SIN_60 * c[0], _SIN_60 * c[1]))
                    else:
                        d = _get(line, at + 3 * gap, other)
                        if before:
                            d = _turned(d, twiddles, 3 * k)
                        even, even_change = _butterfly(a, c)
                        odd, odd_change = _butterfly(b, d)
                        a, c = _butterfly(even, odd)
                        b, d = _quarter_butterfly(even_change, odd_change)
                        _put(line, at + 3 * gap, other, _turned(d, twiddles, 3 * k) if after else d)
                    _put(line, at + 2 * gap, other, _turned(c, twiddles, 2 * k) if after else c)
                _put(line, at + gap, other, _turned(b, twiddles, k) if after else b)
                _put(line, at, other, a)
        span = span * radix if back else span
