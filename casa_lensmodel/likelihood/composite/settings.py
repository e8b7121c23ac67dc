"""The tuned constants of the measurement of a composite source. All were chosen by judgement."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class CompositeMeasurementSettings:
    """How fluxes, sizes and their errors are measured."""

    # An envelope's light is summed over this many points, and under a field over the second number.
    points_per_envelope: int = 1500
    points_under_field: int = 6000
    # A source of more entries than this has its errors from as many random directions.
    max_directions: int = 96
    direction_step: float = 1e-3  # of the differences along them, in sigma
    nsamples: int = 1000
    # The source's image holds this fraction of its flux, with this factor to spare.
    window_flux: float = 0.98
    window_margin: float = 1.15
    window_sides: tuple[int, int] = (64, 256)  # the least and the most pixels
    window_cells_per_cell: int = 4
    # The sky beyond the mask is sampled at no more than this many points on a side.
    outside_side: int = 300
    # The mask should hold all that is brighter than the first number of sigma in a beam. It grows
    # if it misses something of the second, and an image of the third is a fault.
    outside_sigmas: tuple[float, float, float] = (0.3, 1.0, 5.0)
    # A model is implausible if it has such a fault, and this much flux outside for each Jy inside.
    implausible_ratio: float = 0.5
    # A point between pixels is drawn on those around it. On a test at 1000 sigma, a mask of 5, 8
    # and 12 pixels about it left a chi2 of 1000, 23 and 0. So one above this many sigma needs
    # this many pixels.
    cut_point_sigma: float = 50.0
    point_room: float = 9.0
    # An envelope that is centred beyond the mask has strayed if it gives less than this share of
    # the extended light inside.
    stray_share: float = 0.1
    # The step of the evidence's gradient, in large changes of a key. A field's log determinant is
    # rounded to about this. Such a step could cross a flat prior's limit that is within this slack.
    gradient_step: float = 1e-4
    touching_slack: float = 1e-3
    max_magnification_error: float = 0.5
    max_unseen_fraction: float = 0.2  # of the lensed flux, beyond the mask


@dataclass(frozen=True)
class OverlookedSettings:
    """How the residual beyond the mask is searched for lensed light."""

    # It is smoothed by Gaussians whose standard deviations are these multiples of the beam's width.
    smoothing_beams: tuple[float, ...] = (0.3, 1.0, 2.5)
    # An island that peaks above the first number of sigma is kept down to the second.
    detection_sigma: float = 5.5
    outline_sigma: float = 2.5
    # Its rays must land within this many Einstein radii of the source. Light from further away is
    # more likely a neighbour's, and is left to the warning about the residual.
    reach_radii: float = 0.25
    # The residual within this many beams of an unlensed component is that component's.
    unlensed_beams: float = 6.0


MEASURING = CompositeMeasurementSettings()
OVERLOOKED = OverlookedSettings()
