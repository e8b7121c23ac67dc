"""Distances on the sky, for the search for images and for their delays. All are in arcsec."""

from __future__ import annotations

import numpy as np

from casa_lensmodel.models.mass.settings import IMAGES


def norms(vectors: np.ndarray) -> np.ndarray:
    """Return the length of each of the vectors [..., 2]."""
    return np.hypot(vectors[..., 0], vectors[..., 1])


def smooth_lengths(centres: np.ndarray, points: np.ndarray, theta_e: float) -> np.ndarray:
    """Return the length over which the deflection is smooth about each of the points [..., 2].

    That is the distance to the nearest of the `centres` of mass, with a floor for a point on one.
    """
    distances = norms(points[..., None, :] - centres).min(axis=-1)
    return np.maximum(distances, IMAGES.min_radius * theta_e)


def distances_to_segments(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the distance from the origin to each straight segment; both ends are [..., 2]."""
    edges = ends - starts
    squares = np.maximum(np.sum(edges**2, axis=-1), np.finfo(float).tiny)
    fractions = np.clip(-np.sum(starts * edges, axis=-1), 0, squares) / squares
    return norms(starts + fractions[..., None] * edges)
