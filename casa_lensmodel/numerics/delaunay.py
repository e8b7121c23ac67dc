"""Delaunay triangulation and point location on an integer lattice.

Points are inserted one at a time, with Lawson's edge flips. On a lattice of 2^30 steps the
orientation test is exact in 64-bit integers, and an edge is flipped only when the circle test is
beyond rounding, so the result is a valid triangulation however degenerate the points are.

Triangles run anticlockwise; `neighbours[t, k]` lies across the edge opposite corner k, or is -1.
"""

from __future__ import annotations

import numpy as np

from casa_lensmodel.numerics.compiling import compiled, inlined

LATTICE_RADIUS = 2**29 - 1


def triangulate(lattice: np.ndarray, nring: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the triangles and their neighbours, both [triangle, 3], of the points `lattice`.

    The points are [n, 2] integers. The last `nring` circle all the others, anticlockwise. A point
    that coincides with another is moved by a few steps, in place.
    """
    along_curve = np.argsort(_hilbert_keys(lattice[:-nring]), kind="stable")
    return _insert_all(lattice, nring, _coarse_to_fine(along_curve))


@compiled
def _hilbert_keys(lattice: np.ndarray) -> np.ndarray:
    """Return each point's position along a Hilbert curve, from its 14 highest bits."""
    keys = np.zeros(len(lattice), np.int64)
    for i in range(len(lattice)):
        x = lattice[i, 0] + LATTICE_RADIUS
        y = lattice[i, 1] + LATTICE_RADIUS
        key = 0
        for bit in range(29, 15, -1):
            right = (x >> bit) & 1
            up = (y >> bit) & 1
            key = 4 * key + ((3 * right) ^ up)
            # In the lower half, x and y are exchanged; in its right quadrant they are mirrored too.
            # Bit masks do this with no branch.
            mirror = -(right & (1 - up))
            swap = (x ^ y) & (up - 1)
            x, y = x ^ swap ^ mirror, y ^ swap ^ mirror
        keys[i] = key
    return keys


def _coarse_to_fine(order: np.ndarray) -> np.ndarray:
    """Return `order` in rounds, each about four times as dense as the last.

    Inserting the points like this keeps both the walks and the runs of flips short.
    """
    rounds = []
    while len(order) > 8:
        rounds.append(np.delete(order, np.s_[::4]))
        order = order[::4]
    return np.concatenate([order, *reversed(rounds)])


@inlined
def _orientation(lattice: np.ndarray, a: int, b: int, x: int, y: int) -> int:
    """Return twice the area of the triangle of a, b and (x, y); positive if anticlockwise."""
    ax, ay = lattice[a, 0], lattice[a, 1]
    return (lattice[b, 0] - ax) * (y - ay) - (lattice[b, 1] - ay) * (x - ax)


@inlined
def _in_circle(lattice: np.ndarray, a: int, b: int, c: int, d: int) -> bool:
    """Return whether d lies inside the circle through a, b and c, beyond any rounding error."""
    ax, ay = lattice[a, 0] - lattice[d, 0], lattice[a, 1] - lattice[d, 1]
    bx, by = lattice[b, 0] - lattice[d, 0], lattice[b, 1] - lattice[d, 1]
    cx, cy = lattice[c, 0] - lattice[d, 0], lattice[c, 1] - lattice[d, 1]
    first = float(ax * ax + ay * ay) * float(bx * cy - by * cx)
    second = float(bx * bx + by * by) * float(cx * ay - cy * ax)
    third = float(cx * cx + cy * cy) * float(ax * by - ay * bx)
    return first + second + third > 2e-15 * (abs(first) + abs(second) + abs(third))


@inlined
def _walk(
    lattice: np.ndarray, triangles: np.ndarray, neighbours: np.ndarray, t: int, x: int, y: int
) -> int:
    """Return the triangle that holds (x, y), by a walk from triangle `t`; -1 outside the ring."""
    for step in range(4 * len(triangles)):
        for turn in range(3):
            k = (turn + step) % 3
            a, b = triangles[t, (k + 1) % 3], triangles[t, (k + 2) % 3]
            if _orientation(lattice, a, b, x, y) < 0:
                t = neighbours[t, k]
                break
        else:
            return t
        if t < 0:
            break
    return -1


@inlined
def _relink(neighbours: np.ndarray, t: int, old: int, new: int) -> None:
    """Replace the neighbour `old` of triangle `t` with `new`, unless `t` is -1."""
    if t >= 0:
        for k in range(3):
            if neighbours[t, k] == old:
                neighbours[t, k] = new


@inlined
def _set_row(rows: np.ndarray, t: int, a: int, b: int, c: int) -> None:
    rows[t, 0], rows[t, 1], rows[t, 2] = a, b, c


@compiled
def _insert_all(
    lattice: np.ndarray, nring: int, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Do the work of `triangulate`, inserting the inner points in `order`."""
    n = len(order)
    triangles = np.empty((2 * n + nring - 2, 3), np.int32)
    neighbours = np.empty_like(triangles)
    # Start with a fan of triangles from the first point to the ring.
    for k in range(nring):
        _set_row(triangles, k, order[0], n + k, n + (k + 1) % nring)
        _set_row(neighbours, k, -1, (k + 1) % nring, (k - 1) % nring)
    count = nring
    t = 0
    stack = np.empty(len(triangles), np.int32)

    for p in order[1:]:
        # Step off any vertex or edge, so that the point always splits one triangle into three.
        for attempt in range(n + 1000):
            x, y = lattice[p, 0], lattice[p, 1]
            t = _walk(lattice, triangles, neighbours, t, x, y)
            if t < 0:
                raise ArithmeticError("a point lies outside the ring")
            a, b, c = triangles[t, 0], triangles[t, 1], triangles[t, 2]
            if (
                _orientation(lattice, a, b, x, y) > 0
                and _orientation(lattice, b, c, x, y) > 0
                and _orientation(lattice, c, a, x, y) > 0
            ):
                break
            lattice[p, attempt % 2] += 1 + attempt // 2
        else:
            raise ArithmeticError("too many points coincide")

        # Split the triangle into three, each with p as its corner 0.
        across_a, across_b, across_c = neighbours[t, 0], neighbours[t, 1], neighbours[t, 2]
        second = count
        third = count + 1
        count += 2
        _set_row(triangles, t, p, b, c)
        _set_row(triangles, second, p, c, a)
        _set_row(triangles, third, p, a, b)
        _set_row(neighbours, t, across_a, second, third)
        _set_row(neighbours, second, across_b, third, t)
        _set_row(neighbours, third, across_c, t, second)
        _relink(neighbours, across_b, t, second)
        _relink(neighbours, across_c, t, third)

        # Flip the edge opposite p in each triangle on the stack, if it is not Delaunay.
        stack[0], stack[1], stack[2] = t, second, third
        depth = 3
        while depth > 0:
            depth -= 1
            near = stack[depth]
            far = neighbours[near, 0]
            if far < 0:
                continue
            if neighbours[far, 0] == near:
                k = 0
            elif neighbours[far, 1] == near:
                k = 1
            else:
                k = 2
            a, b = triangles[near, 1], triangles[near, 2]
            d = triangles[far, k]
            if not _in_circle(lattice, p, a, b, d):
                continue
            beyond_ad, beyond_db = neighbours[far, (k + 1) % 3], neighbours[far, (k + 2) % 3]
            beyond_bp, beyond_pa = neighbours[near, 1], neighbours[near, 2]
            _set_row(triangles, near, p, a, d)
            _set_row(triangles, far, p, d, b)
            _set_row(neighbours, near, beyond_ad, far, beyond_pa)
            _set_row(neighbours, far, beyond_db, beyond_bp, near)
            _relink(neighbours, beyond_ad, far, near)
            _relink(neighbours, beyond_bp, near, far)
            stack[depth], stack[depth + 1] = near, far
            depth += 2
    return triangles, neighbours


@compiled
def locate(
    lattice: np.ndarray, triangles: np.ndarray, neighbours: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the triangle that holds each of the lattice points `targets`, and its weights there.

    The barycentric weights are [n, 3]. Outside the ring the triangle is -1, and the weights are 0.
    """
    containing = np.empty(len(targets), np.int32)
    weights = np.zeros((len(targets), 3))
    start = 0
    for i in range(len(targets)):
        x, y = targets[i, 0], targets[i, 1]
        t = _walk(lattice, triangles, neighbours, start, x, y)
        containing[i] = t
        if t >= 0:
            start = t
            total = 0.0
            for k in range(3):
                a, b = triangles[t, (k + 1) % 3], triangles[t, (k + 2) % 3]
                weights[i, k] = _orientation(lattice, a, b, x, y)
                total += weights[i, k]
            for k in range(3):
                weights[i, k] /= total
    return containing, weights
