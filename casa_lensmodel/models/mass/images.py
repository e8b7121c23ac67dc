"""The images of a point source: their positions, magnifications and time delays.

The sky is tiled with triangles, finest about the centre of each member of the lens. A tile is kept
if the source lies in its image in the source plane, or no further outside than the curvature of
the mapping could explain. That margin keeps a close pair of images, across which a tile is folded.
The tiles that are kept are split, again and again, and Newton's method starts from the last.

Only deflections are used, so a new mass profile needs no code here. Positions are (dra, ddec), in
arcsec.
"""

from __future__ import annotations

import math

import numpy as np

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.physical import Scales, require_masses
from casa_lensmodel.models.mass.settings import IMAGES
from casa_lensmodel.models.mass.tracer import Tracer

_SOLAR_MASS_DAYS = 4.925490947641267e-6 / 86400  # G Msun / c^3, from the IAU's nominal G Msun
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(IMAGES.panel_nodes)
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
    positions = _solve(tracer, source, _starting_points(tracer, source))
    signed = magnifications(lens, positions)
    bright = np.abs(signed) >= IMAGES.min_magnification
    positions, signed = _distinct(positions[bright], signed[bright], lens.thetaE)
    # The delay within a merging pair is below rounding. Its image of lower Morse index is first.
    tie_break = IMAGES.same_arrival * lens.thetaE**2 * _morse_indices(tracer, positions, signed)
    order = np.argsort(fermat_potentials(lens, positions, source) + tie_break)
    return positions[order], signed[order]


def _morse_indices(tracer: Tracer, positions: np.ndarray, signed: np.ndarray) -> np.ndarray:
    """Return 0 for each minimum of the arrival time, 1 for a saddle point and 2 for a maximum."""
    steps = IMAGES.relative_step * _smooth_lengths(tracer.lens, positions)
    is_maximum = np.trace(tracer.jacobian(positions, steps), axis1=1, axis2=2) < 0
    return np.where(signed < 0, 1, np.where(is_maximum, 2, 0))


def magnifications(lens: Lens, positions: np.ndarray) -> np.ndarray:
    """Return the signed magnifications [n] at positions [n, 2]; a saddle point's is negative."""
    tracer = Tracer(lens)
    positions = np.asarray(positions, float)
    steps = IMAGES.relative_step * _smooth_lengths(lens, positions)
    # Richardson's extrapolation removes the error that is quadratic in the step.
    jacobians = (4 * tracer.jacobian(positions, steps / 2) - tracer.jacobian(positions, steps)) / 3
    return 1 / np.linalg.det(jacobians)


def delays_days(
    lens: Lens, positions: np.ndarray, source: np.ndarray, scales: Scales | None
) -> np.ndarray:
    """Return the days [n] by which the images at `positions` [n, 2] follow the first to arrive.

    The delay is (1 + z_lens) D_l D_s / (c D_ls) times the Fermat potential, and those distances
    are also the ones in the critical density. `scales` must hold both redshifts.
    """
    scales = require_masses(scales, "time delays need redshifts")
    z_lens = scales.redshifts[0]
    assert z_lens is not None
    days_per_square_arcsec = (1 + z_lens) * 4 * math.pi * _SOLAR_MASS_DAYS * scales.critical_density
    return days_per_square_arcsec * fermat_potentials(lens, positions, source)


def fermat_potentials(lens: Lens, positions: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Return |theta - beta|^2 / 2 - psi at `positions` [n, 2], less its least value, in arcsec^2.

    Its gradient is the offset from the source at which a ray lands. That is integrated from the
    first position to each of the others.
    """
    positions = np.asarray(positions, float)
    potentials = np.zeros(len(positions))
    if len(positions) < 2:
        return potentials
    tracer = Tracer(lens)
    for number in range(1, len(positions)):
        starts, ends = _panels(lens, _path(lens, positions[0], positions[number]))
        halves = (ends - starts)[:, None] / 2
        nodes = starts[:, None] + halves * (1 + _NODES[:, None])  # [panel, node, 2]
        gradients = tracer.trace(nodes.reshape(-1, 2)).reshape(nodes.shape) - source
        potentials[number] = np.sum(gradients * halves * _WEIGHTS[:, None])
    return potentials - potentials.min()


def _centres(lens: Lens) -> np.ndarray:
    return np.array([[member.dra, member.ddec] for member in lens.members], float)


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.hypot(vectors[..., 0], vectors[..., 1])


def _smooth_lengths(lens: Lens, points: np.ndarray) -> np.ndarray:
    """Return the arcsec over which the deflection is smooth about each of the points [..., 2].

    That is the distance to the nearest centre, with a floor for a point on a centre.
    """
    distances = _lengths(points[..., None, :] - _centres(lens)).min(axis=-1)
    return np.maximum(distances, IMAGES.min_radius * lens.thetaE)


def _distances_to_segments(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the distance from the origin to each straight segment; both ends are [..., 2]."""
    edges = ends - starts
    squares = np.maximum(np.sum(edges**2, axis=-1), np.finfo(float).tiny)
    fractions = np.clip(-np.sum(starts * edges, axis=-1), 0, squares) / squares
    return _lengths(starts + fractions[..., None] * edges)


def _rings(radii: np.ndarray) -> np.ndarray:
    """Return the offsets [radius, angle, 2] of a polar grid."""
    angles = np.linspace(0, 2 * np.pi, IMAGES.nangles, endpoint=False)
    return radii[:, None, None] * np.column_stack([np.sin(angles), np.cos(angles)])


def _outer_radius(tracer: Tracer, source: np.ndarray) -> float:
    """Return a distance from the main galaxy beyond which no ray is bent enough to reach it."""
    centres = _centres(tracer.lens)
    nearest = tracer.lens.thetaE + _lengths(centres - centres[0]).max()
    radii = nearest * 2.0 ** np.arange(IMAGES.doublings)
    deflections = tracer.deflection(centres[0] + _rings(radii).reshape(-1, 2))
    largest = _lengths(deflections).reshape(len(radii), -1).max(axis=1)
    may_reach = largest + _lengths(source - centres[0]) >= radii
    return 2.5 * radii[may_reach].max(initial=nearest)  # a little beyond the next radius


def _first_tiles(tracer: Tracer, source: np.ndarray) -> np.ndarray:
    """Return triangles [n, corner, 2] that cover every place where an image may be."""
    lens = tracer.lens
    outer_radius = _outer_radius(tracer, source)
    tiles = []
    for member, centre in zip(lens.members, _centres(lens), strict=True):
        inner_radius = IMAGES.min_radius * tracer.einstein_radius(member)
        step = 2 * np.pi / IMAGES.nangles
        log_radii = np.arange(math.log(inner_radius), math.log(2 * outer_radius) + step, step)
        grid = centre + _rings(np.r_[0.0, np.exp(log_radii)])
        turned = np.roll(grid, 1, axis=1)
        outward = np.stack([grid[:-1], grid[1:], turned[1:]], axis=2)
        inward = np.stack([grid[1:-1], turned[2:], turned[1:-1]], axis=2)
        triangles = np.concatenate([outward, inward]).reshape(-1, 3, 2)
        # A place that is much nearer to another member is left to that member's grid.
        is_near = _lengths(triangles - centre) <= 2 * _smooth_lengths(lens, triangles)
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
        bows = _lengths(middle_misses - (misses + misses[:, _NEXT_CORNER]) / 2).max(axis=1)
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
    return holds | (_distances_to_segments(triangles, ends).min(axis=-1) <= margins)


def _solve(tracer: Tracer, source: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the solutions [n, 2] of the lens equation that Newton's method reaches from points."""
    lens = tracer.lens
    tolerance = IMAGES.tolerance * (lens.thetaE + _lengths(source - _centres(lens)[0]))
    solutions = []
    for steps_left in reversed(range(IMAGES.newton_steps)):
        misses = tracer.trace(points) - source
        lengths = _smooth_lengths(lens, points)
        jacobians = tracer.jacobian(points, IMAGES.newton_relative_step * lengths)
        (xx, xy), (yx, yy) = jacobians.transpose(1, 2, 0)
        east, north = misses.T
        with np.errstate(divide="ignore", invalid="ignore"):
            steps = np.column_stack([yy * east - xy * north, xx * north - yx * east])
            steps /= (xx * yy - xy * yx)[:, None]
        points = points - steps
        # A start is near its image, so a step as far as a centre shows that it has none.
        is_sound = _lengths(steps) < lengths
        has_arrived = _lengths(misses) < tolerance
        if steps_left:  # beside a fold, a ray lands near the source long before it stops moving
            has_arrived &= _lengths(steps) < tolerance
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
        is_near = _lengths(positions[remaining] - positions[first]) < IMAGES.same_image * theta_e
        remaining = remaining[~(is_near & (signed[remaining] * signed[first] > 0))]
    return positions[kept], signed[kept]


def _path(lens: Lens, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return the corners [3, 2] of a path from `start` to `end`, bent away from the centres."""
    across = np.array([start[1] - end[1], end[0] - start[0]])
    bends = np.array([0.0, 0.2, -0.2, 0.5, -0.5])
    paths = np.array([[start, (start + end) / 2 + bend * across, end] for bend in bends])
    offsets = paths[:, :, None] - _centres(lens)  # [path, corner, centre, 2]
    clearances = _distances_to_segments(offsets[:, :-1], offsets[:, 1:]).min(axis=(1, 2))
    return paths[clearances.argmax()]


def _panels(lens: Lens, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the starts and ends [n, 2] of pieces of a path, on which the deflection is smooth."""
    starts, ends = corners[:-1], corners[1:]
    while True:
        middles = (starts + ends) / 2
        is_long = _lengths(ends - starts) > IMAGES.panel_length * _smooth_lengths(lens, middles)
        if not is_long.any():
            return starts, ends
        starts = np.concatenate([starts, middles[is_long]])
        ends = np.concatenate([np.where(is_long[:, None], middles, ends), ends[is_long]])
