"""The flux of the source, and its magnification.

A plain integral over the mesh is swamped by noise: most of its area lies in large triangles that
are barely magnified, or that bridge gaps in the mask and are not seen at all. So the magnification
is measured where the source is detected, and what little lies elsewhere is taken to share it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from casa_lensmodel.models.source.pixellated.plane import SourcePlane
from casa_lensmodel.models.source.settings import DETECTION

FLUX_KEYS = ("magnification", "lensed_flux", "source_flux")


def seen_triangles(plane: SourcePlane, spacing_arcsec: float) -> np.ndarray:
    """Return which triangles lie behind the mask, given the spacing of the casting pixels.

    The others touch a ghost, or bridge a gap: no magnified pixel maps to one so long.
    """
    mesh = plane.mesh
    corners = mesh.points[mesh.triangles]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    return mesh.is_real & (longest <= DETECTION.max_edge * spacing_arcsec)


def lensed_weights(plane: SourcePlane, cell: float) -> np.ndarray:
    """Return the area of sky, in arcsec^2, that is lensed from each vertex. `cell` is in arcsec."""
    return cell**2 * np.asarray(plane.lensing.sum(axis=0)).ravel()


@dataclass(frozen=True)
class Photometry:
    """Fluxes as weighted sums of the brightness at the vertices; the weights are in arcsec^2."""

    source_weights: np.ndarray  # [vertex], for the flux in the source plane
    lensed_weights: np.ndarray  # [vertex], for the flux on the sky
    region: np.ndarray  # which vertices hold the detected source

    @classmethod
    def of(cls, plane: SourcePlane, region: np.ndarray, cell: float, stride: int) -> Photometry:
        """Return the weights for a mesh that is cast by every `stride`th pixel of `cell` arcsec."""
        triangles = plane.mesh.triangles[seen_triangles(plane, stride * cell)]
        a, b, c = plane.mesh.points[triangles.T]
        ab = b - a
        ac = c - a
        areas = np.abs(ab[:, 0] * ac[:, 1] - ab[:, 1] * ac[:, 0]) / 2
        # The brightness is linear in a triangle, so each corner has a third of its area.
        source_weights = np.bincount(triangles.ravel(), np.repeat(areas / 3, 3), len(region))
        return cls(source_weights, lensed_weights(plane, cell), region)

    def lensed_flux(self, brightness: np.ndarray) -> float:
        """Return the flux on the sky, in Jy, of a surface brightness in Jy/arcsec^2."""
        return float(self.lensed_weights @ brightness)

    def magnification(self, brightness: np.ndarray) -> float:
        """Return the magnification of the detected region, or NaN if that has no area."""
        inside = np.where(self.region, brightness, 0.0)
        unlensed = float(self.source_weights @ inside)
        return self.lensed_flux(inside) / unlensed if unlensed else float("nan")

    def unlensed_weights(self, magnification: float) -> np.ndarray:
        """Return the weights for the source's whole flux, given the region's `magnification`."""
        return np.where(self.region, self.source_weights, self.lensed_weights / magnification)

    def fluxes(self, brightness: np.ndarray) -> np.ndarray:
        """Return the magnification, the lensed flux and the source's flux, as in `FLUX_KEYS`."""
        magnification = self.magnification(brightness)
        lensed = self.lensed_flux(brightness)
        return np.array([magnification, lensed, lensed / magnification])
