"""Isothermal lenses that bring the emission, or its compact images, to a focus.

With every parameter free the focus slides along the degeneracy of shape and shear. So the shape
and the centre come from a grid, where the Einstein radius and the shear follow linearly.
"""

from __future__ import annotations

import cmath
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.inference.start.settings import FOCUSING
from casa_lensmodel.inference.start.smoothed_clean_model import SmoothedCleanModel, View
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.profiles import powerlaw


@dataclass(frozen=True)
class _Candidate:
    """A lens from the grid of shapes and centres."""

    cost: float  # mostly the variance of the rays on the source plane, in arcsec^2
    lens: Lens  # with the angle of the shear, but not yet its strength
    shear: float


def _shapes() -> list[tuple[float, float]]:
    """Return the axis ratio and the position angle (degrees) of each shape to try, round first."""
    shapes = [(1.0, 0.0)]
    for q, nangles in FOCUSING.angles_by_axis_ratio:
        shapes += [(q, 180 * k / nangles) for k in range(nangles)]
    return shapes


def _centres(clean_model: SmoothedCleanModel) -> np.ndarray:
    """Return a grid of centres about the middle of the emission, in arcsec: [n, 2]."""
    reach = FOCUSING.centre_reach
    steps = np.arange(-reach, reach + 1e-9, FOCUSING.centre_step)
    offsets = [offset for offset in itertools.product(steps, steps) if math.hypot(*offset) <= reach]
    return clean_model.middle + clean_model.radius * np.array(offsets)


def focusing_emission(clean_model: SmoothedCleanModel, view: View, count: int) -> list[Lens]:
    """Return up to `count` lenses that trace all the emission to the smallest source."""
    nsignificant = np.count_nonzero(view.values > view.floor)
    brightest = np.argsort(-view.values)[:nsignificant]
    chosen = brightest[:: math.ceil(len(brightest) / FOCUSING.max_points)]
    return _best_lenses(clean_model, view.points[chosen], view.values[chosen], count)


def focusing_images(clean_model: SmoothedCleanModel, view: View, count: int) -> list[Lens]:
    """Return lenses that trace the brightest peaks to one source, as a double or as a quad.

    Each group of peaks gives up to `count` lenses.
    """
    peaks = view.points[view.peaks]
    if len(peaks) < 2:
        return []
    # The counter-image is the peak farthest from the brightest, with a slight bias to bright ones.
    distances = np.linalg.norm(peaks - peaks[0], axis=1)
    scores = distances * view.values[view.peaks] ** FOCUSING.counter_image_exponent
    counter_image = int(scores.argmax())
    groups: set[tuple[int, ...]] = {(0, counter_image)}
    for nbrightest in (3, 4):
        brightest = range(min(nbrightest, len(peaks)))
        groups.add(tuple({*brightest, counter_image}))
    lenses = []
    for group in sorted(groups):
        lenses += _best_lenses(clean_model, peaks[list(group)], np.ones(len(group)), count)
    return lenses


def _candidates(
    clean_model: SmoothedCleanModel, points: np.ndarray, weights: np.ndarray
) -> list[_Candidate]:
    """Return, for each shape and centre, the lens that focuses `points` ([n, 2], arcsec) best.

    Positions and deflections are complex numbers, east + i north. The rays are linear in the
    Einstein radius and the two components of the shear, so least squares minimises their variance.
    """
    radius = clean_model.radius
    centres = _centres(clean_model)
    weights = weights / weights.sum()

    def centred(values: np.ndarray) -> np.ndarray:
        """Return the values less their mean, scaled so that the squares add up to the variance."""
        return (values - (values @ weights)[..., None]) * np.sqrt(weights)

    positions = centred(points @ [1, 1j])
    east, north = (points - centres[:, None]).reshape(-1, 2).T
    shear_penalty = (FOCUSING.shear_cost * radius) ** 2
    penalties = np.diag([1e-9, shear_penalty, shear_penalty])  # The first only avoids singularity.
    candidates = []
    for q, pa in _shapes():
        to_east, to_north = powerlaw.deflection(Lens(1.0, q=q, pa=pa, rcore=0.0), east, north)
        unit_deflections = centred((to_east + 1j * to_north).reshape(len(centres), -1))
        columns = np.broadcast_arrays(unit_deflections, -positions.conj(), 1j * positions.conj())
        design = np.stack(columns, axis=1)  # [centre, unknown, point]
        normal = (design.conj() @ design.transpose(0, 2, 1)).real
        normal += penalties
        rhs = (design.conj() @ positions).real
        solutions = np.linalg.solve(normal, rhs[..., None])[..., 0]
        variances = np.vdot(positions, positions).real - (solutions * rhs).sum(axis=1)
        for variance, solution, (dra, ddec) in zip(variances, solutions, centres, strict=True):
            thetaE, shear_plus, shear_cross = solution
            if not FOCUSING.min_thetaE * radius < thetaE < FOCUSING.max_thetaE * radius:
                continue
            shear_pa = math.degrees(math.atan2(shear_cross, shear_plus)) / 2
            shear = min(math.hypot(shear_plus, shear_cross), FOCUSING.max_shear)
            lens = Lens(thetaE, q=q, pa=pa, dra=dra, ddec=ddec, shear_pa=shear_pa)
            # Of two equal foci, as any double has, prefer the rounder lens.
            cost = variance + (FOCUSING.flattening_cost * radius * (1 - q)) ** 2
            candidates.append(_Candidate(cost, lens, shear))
    return candidates


def _best_lenses(
    clean_model: SmoothedCleanModel, points: np.ndarray, weights: np.ndarray, count: int
) -> list[Lens]:
    """Return up to `count` distinct lenses that focus the weighted `points`, best first."""
    candidates = _candidates(clean_model, points, weights)
    lenses: list[Lens] = []
    for candidate in sorted(candidates, key=lambda candidate: candidate.cost):
        if all(_distance(candidate.lens, lens) > FOCUSING.min_distance for lens in lenses):
            lenses.append(replace(candidate.lens, shear=candidate.shear))
        if len(lenses) == count:
            break
    return lenses


def _distance(a: Lens, b: Lens) -> float:
    """Return how far two lenses differ in centre (in Einstein radii) and ellipticity together."""
    shift = math.hypot(a.dra - b.dra, a.ddec - b.ddec) / a.thetaE
    return math.hypot(shift, abs(a.ellipticity - b.ellipticity))


def reshaped(lens: Lens) -> list[Lens]:
    """Return `lens` in each shape, with a shear that keeps the ring's tangential deflection."""
    lenses = []
    for q, pa in _shapes():
        shear = lens.complex_shear + 2 / 3 * (Lens(1.0, q=q, pa=pa).ellipticity - lens.ellipticity)
        shear_pa = math.degrees(cmath.phase(shear)) / 2
        lenses.append(replace(lens, q=q, pa=pa, shear=abs(shear), shear_pa=shear_pa))
    return lenses
