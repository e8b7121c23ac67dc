"""The tuned constants of ray tracing and of the searches for critical curves and images.

Every value was chosen by trial or by judgement; no measurement of any single one is recorded.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class RaySettings:
    """The settings of ray tracing."""

    # A ray within this many arcsec of a subhalo's centre is not deflected by it.
    subhalo_centre: float = 1e-9
    # `cast` stops a ray this many Einstein radii out.
    max_deflection: float = 100.0
    # The default step of the Jacobian's central differences, in arcsec.
    jacobian_step: float = 1e-6


@dataclass(frozen=True)
class CriticalCurveSettings:
    """The settings of the polar grid about each member, on which critical curves are found."""

    # The radii are spaced evenly in their logarithm, between these many Einstein radii.
    min_radius: float = 1e-3
    max_radius: float = 30.0
    nradii: int = 260
    # The first and the last angle are the same direction.
    nangles: int = 181
    # The step of the Jacobian's central differences, as a fraction of the radius.
    relative_step: float = 1e-4
    # A curve surrounds a point if it turns about it by more than this many radians: nearly 2 pi.
    full_turn: float = 6.0
    # Eigenvalues count as complex if the square of their imaginary part is above this.
    complex_tolerance: float = 1e-6
    # A curve in a region file is thinned to about this many corners at most.
    max_region_corners: int = 400


@dataclass(frozen=True)
class ImageSettings:
    """The settings by which the images of a point are found. Lengths are in Einstein radii."""

    # Images with a smaller absolute magnification are left out.
    min_magnification: float = 1e-3
    # The first tiles lie on a polar grid about each member, with this many angles and square cells.
    # Its innermost ring is where a slope of 1.3 demagnifies to `min_magnification`.
    nangles: int = 20
    min_radius: float = 1e-5
    # The outermost image is sought among radii that double this many times.
    doublings: int = 24
    # A tile that may hold an image is split in four this many times.
    refinements: int = 10
    # More tiles than this remain only if the image is a whole ring.
    max_tiles: int = 30_000
    # Newton's method has this many steps to bring a ray this near to the source. The power law's
    # series is summed to 1e-12.
    newton_steps: int = 30
    tolerance: float = 1e-11
    # Solutions of one parity that are nearer than this are one image.
    same_image: float = 1e-6
    # Fermat potentials that differ by less than this are equal but for their rounding.
    same_arrival: float = 1e-11
    # The step of the Jacobian's differences, as a fraction of the distance to the nearest centre.
    # That of Newton's method is not extrapolated to zero, and so is shorter.
    relative_step: float = 1e-3
    newton_relative_step: float = 1e-5
    # The path of a time delay is cut into panels, each with this many Gauss-Legendre nodes and no
    # longer than this fraction of its distance from the nearest centre.
    panel_nodes: int = 12
    panel_length: float = 0.5


IMAGES = ImageSettings()
RAYS = RaySettings()
CRITICAL_CURVES = CriticalCurveSettings()
