"""The tuned constants of the composite source.

They were chosen by judgement, and tried on seeds 1 to 9 of the shared population of mocks.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class PriorSettings:
    """The default priors of a component. Each is a Gaussian, of the key or of its logarithm."""

    # A source that is imaged several times lies within about this fraction of the radius of its
    # images from their middle. Light that is not lensed may lie anywhere among them.
    lensed_position_sigma: float = 0.4
    # The flux is about the lensed flux over this magnification, within this many e-folds.
    usual_magnification: float = 10.0
    log_flux_sigma: float = 2.5
    # The half-light radius is about this fraction of the radius of the lensed emission.
    usual_radius: float = 0.125
    log_radius_sigma: float = 2.0
    # Dusty galaxies are nearly exponential discs (Hodge et al. 2016), so n is about 1.
    log_index_sigma: float = 0.6
    index_range: tuple[float, float] = (0.25, 8.0)
    # The width of each Cartesian component of -log q.
    log_q_sigma: float = 0.7
    # No envelope is narrower than this fraction of a cell, which is all that the rays can resolve.
    least_radius_cells: float = 0.1


@dataclass(frozen=True)
class FieldSettings:
    """The layout of the log-normal field."""

    # The spacing of the coarsest nodes, in units of the source's size. Each level halves it.
    coarsest_spacing: float = 1.5
    # No level is finer than either of these, so a smaller cell than the usual adds none.
    finest_spacing_cells: float = 0.4
    finest_spacing_beams: float = 0.055
    max_levels: int = 8
    # A node is kept if the data can measure it to this fraction of its prior's precision.
    least_sensitivity: float = 0.1
    max_nodes: int = 1200
    max_pixels_times_nodes: int = 100_000_000  # Their derivatives take 8 bytes for each.
    # The rms of a level's coefficients before any is measured, and the number of measured
    # coefficients that this guess is worth.
    usual_sigma: float = 0.4
    usual_sigma_weight: float = 2.0
    over_relaxation: float = 1.5  # Plain updates of the rms approach their end slowly.
    # Between two fits the rms is updated at most so many times, until that gains less than this
    # evidence.
    max_spectrum_updates: int = 8
    settled_spectrum_gain: float = 0.3


@dataclass(frozen=True)
class SamplingSettings:
    """The rays through the pixels."""

    # The numbers of rays along each side of a bright pixel, of which the least that serves is used.
    orders: tuple[int, ...] = (2, 3, 5, 8)
    # A pixel is bright if its flux is over this many times the noise of the dirty image.
    bright_sigma: float = 0.02
    # An order serves if the next changes the sky by less than this chi2,
    max_chi2: float = 0.5
    # or by less than this fraction of the sky's own chi2, which a calibration never reaches.
    max_fraction: float = 1e-6
    max_rays: int = 300_000
    # A ray's light goes to this many pixels along each axis. The weights are the best for a dirty
    # beam that is a Gaussian with this standard deviation, in pixels.
    taps: int = 6
    beam_sigma_pixels: float = 1.15
    # A point's light reaches this many pixels to each side, under a window of this sharpness.
    point_reach: int = 12
    point_window: float = 6.0


PRIORS = PriorSettings()
FIELD = FieldSettings()
SAMPLING = SamplingSettings()
