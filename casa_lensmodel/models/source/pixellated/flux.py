"""The flux of the source, and its magnification.

A plain integral over the mesh is swamped by noise: most of its area lies in large triangles that
are barely magnified, or that bridge gaps in the mask and are not seen at all. So the magnification
is measured where the source is detected, and what little lies elsewhere is taken to share it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from casa_lensmodel.models.source.pixellated.plane import SourcePlane

FLUX_KEYS = ("magnification", "lensed_flux", "source_flux")
_LONGEST_EDGE = 3.0  # in spacings of the pixels that cast vertices


def seen_triangles(plane: SourcePlane, spacing_arcsec: float) -> np.ndarray:
    """Which of the mesh's triangles lie behind the mask, given the spacing of the casting pixels.

    The others touch a ghost, or bridge a gap: no magnified pixel maps to one so long.
    """
    mesh = plane.mesh
    corners = mesh.points[mesh.triangles]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    return mesh.is_real & (longest <= _LONGEST_EDGE * spacing_arcsec)


def lensed_weights(plane: SourcePlane, cell: float) -> np.ndarray:
    """Return the area of sky, in arcsec^2, that each vertex lights."""
    return cell**2 * np.asarray(plane.lensing.sum(axis=0)).ravel()


@dataclass(frozen=True)
class Photometry:
    """Fluxes as weighted sums of the brightness at the vertices; the weights are in arcsec^2."""

    source_weights: np.ndarray
    lensed_weights: np.ndarray
    region: np.ndarray

    @classmethod
    def of(cls, plane: SourcePlane, region: np.ndarray, cell: float, stride: int) -> Photometry:
        """The brightness is linear in a triangle, so each corner has a third of its area."""
        triangles = plane.mesh.triangles[seen_triangles(plane, stride * cell)]
        a, b, c = plane.mesh.points[triangles.T]
        areas = np.abs((b - a)[:, 0] * (c - a)[:, 1] - (b - a)[:, 1] * (c - a)[:, 0]) / 2
        source = np.bincount(triangles.ravel(), np.repeat(areas / 3, 3), len(region))
        return cls(source, lensed_weights(plane, cell), region)

    def lensed_flux(self, brightness: np.ndarray) -> float:
        return float(self.lensed_weights @ brightness)

    def magnification(self, brightness: np.ndarray) -> float:
        """NaN if the detected region has no area."""
        inside = brightness * self.region
        unlensed = float(self.source_weights @ inside)
        return self.lensed_flux(inside) / unlensed if unlensed else float("nan")

    def fluxes(self, brightness: np.ndarray) -> np.ndarray:
        """In the order of `FLUX_KEYS`."""
        magnification, lensed = self.magnification(brightness), self.lensed_flux(brightness)
        return np.array([magnification, lensed, lensed / magnification])
