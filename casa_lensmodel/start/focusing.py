"""Isothermal lenses that bring the emission, or its compact images, to a focus.

With every parameter free the focus slides along the degeneracy of shape and shear. So the shape
and the centre come from a grid, where the Einstein radius and the shear follow linearly.
"""

from __future__ import annotations

import cmath
import itertools
import math
from dataclasses import replace

import numpy as np

from ..lens import powerlaw
from ..lens.model import Lens
from .sketch import Sketch, View

_SHAPES = [(1.0, 0.0)] + [
    (q, 180 * k / count) for q, count in ((0.7, 6), (0.42, 8)) for k in range(count)
]
_REACH, _STEP = 1.2, 0.15  # of the centres, in the sketch's radius
_SHEAR_COST = 0.25  # weighs the shear against the blur of the focus, in Einstein radii
_MOST_POINTS = 120
_APART = 0.22


def focusing_emission(sketch: Sketch, view: View, count: int) -> list[Lens]:
    """The lenses that make all the emission smallest."""
    brightest = np.argsort(-view.values)[: np.count_nonzero(view.values > view.floor)]
    chosen = brightest[:: math.ceil(len(brightest) / _MOST_POINTS)]
    return _best(sketch, view.points[chosen], view.values[chosen], count)


def focusing_images(sketch: Sketch, view: View, count: int) -> list[Lens]:
    """The lenses that give one source to the brightest peaks, taken as a quad or a double."""
    peaks, lenses = view.points[view.peaks], []
    if len(peaks) < 2:
        return []
    opposite = np.linalg.norm(peaks - peaks[0], axis=1) * view.values[view.peaks] ** 0.1
    far = int(opposite.argmax())
    for group in sorted({(0, far), *(tuple({*range(min(n, len(peaks))), far}) for n in (3, 4))}):
        lenses += _best(sketch, peaks[list(group)], np.ones(len(group)), count)
    return lenses


def _best(sketch: Sketch, points: np.ndarray, weights: np.ndarray, count: int) -> list[Lens]:
    offsets = np.arange(-_REACH, _REACH + 1e-9, _STEP)
    centres = np.array([each for each in itertools.product(offsets, offsets)
                        if math.hypot(*each) <= _REACH])  # fmt: skip
    centres = sketch.middle + sketch.radius * centres
    weights = weights / weights.sum()

    def centred(values: np.ndarray) -> np.ndarray:
        return (values - (values @ weights)[..., None]) * np.sqrt(weights)

    positions = centred(points @ [1, 1j])
    east, north = (points - centres[:, None]).reshape(-1, 2).T
    found = []
    for q, pa in _SHAPES:
        to_east, to_north = powerlaw.deflection(Lens(1.0, q=q, pa=pa, rcore=0.0), east, north)
        columns = np.broadcast_arrays(
            centred((to_east + 1j * to_north).reshape(len(centres), -1)),
            -positions.conj(), 1j * positions.conj(),
        )  # fmt: skip
        design = np.stack(columns, axis=1)
        normal = (design.conj() @ design.transpose(0, 2, 1)).real
        normal += np.diag([1e-9, *[(_SHEAR_COST * sketch.radius) ** 2] * 2])
        rhs = (design.conj() @ positions).real
        terms = np.linalg.solve(normal, rhs[..., None])[..., 0]
        blurs = np.vdot(positions, positions).real - (terms * rhs).sum(axis=1)
        for blur, (size, plus, cross), (dra, ddec) in zip(blurs, terms, centres, strict=True):
            if 0.3 * sketch.radius < size < 3 * sketch.radius:
                angle = math.degrees(math.atan2(cross, plus)) / 2
                lens = Lens(size, q=q, pa=pa, dra=dra, ddec=ddec, shear_pa=angle)
                # Of two equal foci, as any double has, prefer the rounder lens.
                cost = blur + (0.03 * sketch.radius * (1 - q)) ** 2
                found.append((cost, lens, min(math.hypot(plus, cross), 0.3)))
    kept: list[Lens] = []
    for _, lens, shear in sorted(found, key=lambda each: each[0]):
        if all(_distance(lens, other) > _APART for other in kept):
            kept.append(replace(lens, shear=shear))
        if len(kept) == count:
            break
    return kept


def _distance(a: Lens, b: Lens) -> float:
    shift = math.hypot(a.dra - b.dra, a.ddec - b.ddec) / a.thetaE
    return math.hypot(shift, abs(a.ellipticity - b.ellipticity))


def reshaped(lens: Lens) -> list[Lens]:
    """Lenses of other shapes, with the shear that keeps the tangential deflections on the ring."""
    lenses = []
    for q, pa in _SHAPES:
        shear = lens.complex_shear + 2 / 3 * (Lens(1.0, q=q, pa=pa).ellipticity - lens.ellipticity)
        angle = math.degrees(cmath.phase(shear)) / 2
        lenses.append(replace(lens, q=q, pa=pa, shear=abs(shear), shear_pa=angle))
    return lenses
