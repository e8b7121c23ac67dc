"""The images of a point source: their positions and magnifications.

The sky is tiled with triangles, finest about the centre of each member of the lens. A tile is kept
if the source lies in its image in the source plane, or no further outside than the curvature of
the mapping could explain. That margin keeps a close pair of images, across which a tile is folded.
The tiles that are kept are split, again and again, and Newton's method starts from the last.

Only deflections are used, so a new mass profile needs no code here. Positions are (dra, ddec), in
arcsec.
"""

from __future__ import annotations

import math
from contextlib import suppress
from functools import lru_cache

import numpy as np

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.models.mass.delays import fermat_potentials
from casa_lensmodel.models.mass.geometry import distances_to_segments, norms, smooth_lengths
from casa_lensmodel.models.mass.lens import Lens, Subhalo
from casa_lensmodel.models.mass.planes import planes_of
from casa_lensmodel.models.mass.settings import IMAGES
from casa_lensmodel.models.mass.tracer import Tracer

# The four parts of a triangle. Its corners are 0 to 2, and the middles of its edges 3 to 5.
_QUARTERS = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]])
_NEXT_CORNER = [1, 2, 0]


def find_images(lens: Lens, source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions [n, 2] and signed magnifications [n] of the images of a point.

    They are in order of arrival. Those fainter than `IMAGES.min_magnification` are left out.
    A point exactly behind a circular lens has a ring for its image, and raises `InputError`.
    """
    source = np.asarray(source, float)
    tracer = Tracer(lens)
    positions, signed = _images(tracer, source)
    # The delay within a merging pair is below rounding. Its image of lower Morse index is first.
    tie_break = IMAGES.same_arrival * lens.thetaE**2 * _morse_indices(tracer, positions, signed)
    order = np.argsort(fermat_potentials(lens, positions, source) + tie_break)
    return positions[order], signed[order]


def _images(tracer: Tracer, source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return what `find_images` does, in no order."""
    positions = _solve(tracer, source, _starting_points(tracer, source))
    signed = _magnifications(tracer, positions)
    bright = np.abs(signed) >= IMAGES.min_magnification
    return _distinct(positions[bright], signed[bright], tracer.lens.thetaE)


def _morse_indices(tracer: Tracer, positions: np.ndarray, signed: np.ndarray) -> np.ndarray:
    """Return 0 for each minimum of the arrival time, 1 for a saddle point and 2 for a maximum."""
    steps = IMAGES.relative_step * _smooth_lengths(tracer, positions)
    is_maximum = np.trace(tracer.jacobian(positions, steps), axis1=1, axis2=2) < 0
    return np.where(signed < 0, 1, np.where(is_maximum, 2, 0))


def magnifications(lens: Lens, positions: np.ndarray) -> np.ndarray:
    """Return the signed magnifications [n] at positions [n, 2]; a saddle point's is negative."""
    return _magnifications(Tracer(lens), np.asarray(positions, float))


def _magnifications(tracer: Tracer, positions: np.ndarray) -> np.ndarray:
    steps = IMAGES.relative_step * _smooth_lengths(tracer, positions)
    # Richardson's extrapolation removes the error that is quadratic in the step.
    jacobians = (4 * tracer.jacobian(positions, steps / 2) - tracer.jacobian(positions, steps)) / 3
    return 1 / np.linalg.det(jacobians)


def sky_centres(lens: Lens) -> list[tuple[Lens | Subhalo, np.ndarray]]:
    """Return each member with where its centre is seen, the main galaxy first.

    One that lies behind another plane is lensed itself, so it may be listed several times.
    """
    centres = list(_sky_centres(lens, len(planes_of(lens))))
    return sorted(centres, key=lambda centre: lens.members.index(centre[0]))


@lru_cache(64)
def _sky_centres(lens: Lens, nplanes: int) -> list[tuple[Lens | Subhalo, np.ndarray]]:
    """Return the `sky_centres` of the nearest planes, nearest first."""
    centres = []
    for number, plane in enumerate(planes_of(lens)[:nplanes]):
        for member in plane.members:
            places = np.array([[member.dra, member.ddec]], float)
            if number > 0:
                # A member exactly behind another is seen as a ring, which has no one centre.
                with suppress(InputError):
                    places = _images(Tracer(lens, number), places[0])[0]
            centres += [(member, place) for place in places]
    return centres


def _centres(tracer: Tracer) -> np.ndarray:
    return np.array([place for _, place in _sky_centres(tracer.lens, len(tracer.planes))])


def _smooth_lengths(tracer: Tracer, points: np.ndarray) -> np.ndarray:
    return smooth_lengths(_centres(tracer), points, tracer.lens.thetaE)


def _rings(radii: np.ndarray) -> np.ndarray:
    """Return the offsets [radius, angle, 2] of a polar grid."""
    angles = np.linspace(0, 2 * np.pi, IMAGES.nangles, endpoint=False)
    return radii[:, None, None] * np.column_stack([np.sin(angles), np.cos(angles)])


def _outer_radius(tracer: Tracer, source: np.ndarray) -> float:
    """Return a distance from the first centre beyond which no ray is bent enough to reach it."""
    centres = _centres(tracer)
    nearest = tracer.lens.thetaE + norms(centres - centres[0]).max()
    radii = nearest * 2.0 ** np.arange(IMAGES.doublings)
    deflections = tracer.deflection(centres[0] + _rings(radii).reshape(-1, 2))
    largest = norms(deflections).reshape(len(radii), -1).max(axis=1)
    may_reach = largest + norms(source - centres[0]) >= radii
    return 2.5 * radii[may_reach].max(initial=nearest)  # a little beyond the next radius


def _first_tiles(tracer: Tracer, source: np.ndarray) -> np.ndarray:
    """Return triangles [n, corner, 2] that cover every place where an image may be."""
    outer_radius = _outer_radius(tracer, source)
    tiles = []
    for member, centre in _sky_centres(tracer.lens, len(tracer.planes)):
        inner_radius = IMAGES.min_radius * tracer.einstein_radius(member)
        step = 2 * np.pi / IMAGES.nangles
        log_radii = np.arange(math.log(inner_radius), math.log(2 * outer_radius) + step, step)
        grid = centre + _rings(np.r_[0.0, np.exp(log_radii)])
        turned = np.roll(grid, 1, axis=1)
        outward = np.stack([grid[:-1], grid[1:], turned[1:]], axis=2)
        inward = np.stack([grid[1:-1], turned[2:], turned[1:-1]], axis=2)
        triangles = np.concatenate([outward, inward]).reshape(-1, 3, 2)
        # A place that is much nearer to another member is left to that member's grid.
        is_near = norms(triangles - centre) <= 2 * _smooth_lengths(tracer, triangles)
        tiles.append(triangles[is_near.any(axis=1)])
    return np.concatenate(tiles)


def _starting_points(tracer: Tracer, source: np.ndarray) -> np.ndarray:
    """Return the corners [n, 2] of the smallest tiles that may hold an image."""

    def misses_of(points: np.ndarray) -> np.ndarray:
        return tracer.trace(points.reshape(-1, 2)).reshape(points.shape) - source

    tiles = _first_tiles(tracer, source)
    misses = misses_of(tiles)
    for _ in range(IMAGES.refinements):
        middles = (tiles + tiles[:, _NEXT_CORNER]) / 2
        middle_misses = misses_of(middles)
        # The edges of a tile's image bow by this much, which is four times its quarters' bow.
        bows = norms(middle_misses - (misses + misses[:, _NEXT_CORNER]) / 2).max(axis=1)
        tiles = np.concatenate([tiles, middles], axis=1)[:, _QUARTERS]
        misses = np.concatenate([misses, middle_misses], axis=1)[:, _QUARTERS]
        kept = _is_near_origin(misses, bows[:, None])
        tiles, misses = tiles[kept], misses[kept]
        if len(tiles) > IMAGES.max_tiles:
            raise InputError(
                "a point source lies exactly behind a circular lens, so that its image is a ring "
                "of infinite magnification; move it, or give it a size."
            )
    return np.unique(tiles.reshape(-1, 2), axis=0)


def _is_near_origin(triangles: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """Say which triangles [..., corner, 2] hold the origin, or come within `margins` of it."""
    ends = triangles[..., _NEXT_CORNER, :]
    turns = triangles[..., 0] * ends[..., 1] - triangles[..., 1] * ends[..., 0]
    holds = (turns > 0).all(axis=-1) | (turns < 0).all(axis=-1)
    return holds | (distances_to_segments(triangles, ends).min(axis=-1) <= margins)


def _solve(tracer: Tracer, source: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the solutions [n, 2] of the lens equation that Newton's method reaches from points."""
    lens = tracer.lens
    tolerance = IMAGES.tolerance * (lens.thetaE + norms(source - _centres(tracer)[0]))
    solutions = []
    for steps_left in reversed(range(IMAGES.newton_steps)):
        misses = tracer.trace(points) - source
        lengths = _smooth_lengths(tracer, points)
        jacobians = tracer.jacobian(points, IMAGES.newton_relative_step * lengths)
        (xx, xy), (yx, yy) = jacobians.transpose(1, 2, 0)
        east, north = misses.T
        with np.errstate(divide="ignore", invalid="ignore"):
            steps = np.column_stack([yy * east - xy * north, xx * north - yx * east])
            steps /= (xx * yy - xy * yx)[:, None]
        points = points - steps
        # A start is near its image, so a step as far as a centre shows that it has none.
        is_sound = norms(steps) < lengths
        has_arrived = norms(misses) < tolerance
        if steps_left:  # beside a fold, a ray lands near the source long before it stops moving
            has_arrived &= norms(steps) < tolerance
        solutions.append(points[is_sound & has_arrived])
        points = points[is_sound & ~has_arrived]
        if not len(points):
            break
    return np.concatenate(solutions)


def _distinct(
    positions: np.ndarray, signed: np.ndarray, theta_e: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions and signed magnifications with each image only once."""
    kept = []
    remaining = np.arange(len(positions))
    while len(remaining):
        first = remaining[0]
        kept.append(first)
        is_near = norms(positions[remaining] - positions[first]) < IMAGES.same_image * theta_e
        remaining = remaining[~(is_near & (signed[remaining] * signed[first] > 0))]
    return positions[kept], signed[kept]
