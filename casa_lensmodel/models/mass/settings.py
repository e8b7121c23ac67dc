"""The tuned constants of ray tracing and of the search for critical curves.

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


RAYS = RaySettings()
CRITICAL_CURVES = CriticalCurveSettings()
