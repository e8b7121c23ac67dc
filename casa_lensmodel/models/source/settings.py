"""The tuned constants of the source's detection and fluxes, of mocks, and of unlensed components.

A value was chosen by trial or by judgement, unless its comment names another origin.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class DetectionSettings:
    """The settings that decide which part of a mesh counts in the source's flux."""

    # The detected region holds the islands that reach `peak_sigma`, down to `outskirts_sigma`.
    peak_sigma: float = 4.0
    outskirts_sigma: float = 1.0
    # The source is smoothed on these scales in turn, in units of its size.
    smoothing_lengths: tuple[float, ...] = (1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2)
    # This fraction of the lensed flux, beyond its noise, may lie outside the region.
    max_fraction_outside: float = 0.05
    # The region is grown to this many vertices, which is one and its usual six neighbours. The
    # magnification of a single vertex does not depend on its brightness, and would have no error.
    min_vertices: int = 7
    # A triangle with a longer edge than this, in spacings of the pixels that cast vertices, bridges
    # a gap in the mask.
    max_edge: float = 3.0


@dataclass(frozen=True)
class MockSourceSettings:
    """The settings by which a mock source is sampled and lensed."""

    # A Gaussian is resolved by this many samples across the FWHM of its minor axis.
    samples_per_fwhm: int = 5
    # It is taken to end this many FWHM from its centre, where it is 2^-16 of its peak.
    extent_fwhms: int = 2
    # The lensed images are sought in a square of this many pixels on a side, whose size is doubled
    # until it holds them all, in at most `max_searches` tries.
    search_pixels: int = 600
    max_searches: int = 8
    # The source's bounds and those of its images are both widened by this many of those pixels.
    margin_pixels: int = 2
    # The rendered image has at least twice this many pixels on a side.
    min_half_side: int = 16
    # This many rays are cast at a time, for their memory.
    rays_per_batch: int = 500_000
    # The memory for each rendered pixel, by estimate, with the oversampled transform.
    bytes_per_pixel: int = 100

    # A Sersic profile is drawn out to where `wing_share` of its flux is left. If that is over
    # `max_wing_pixels` from its centre it ends there, but leaves out `max_wing_share` at most.
    wing_share: float = 1e-4
    max_wing_pixels: int = 1000
    max_wing_share: float = 0.05
    # Leaving out more than this share brings a warning.
    notable_wing_share: float = 1e-3
    # Its lensed image is integrated over square tiles with this many Gauss-Legendre nodes on a
    # side. They start `tile_pixels` wide, at most one fringe, which 6 nodes integrate to 1e-6.
    tile_nodes: int = 6
    tile_pixels: int = 4
    # A tile is split while its last two Legendre terms hold more than this share of the flux.
    tile_tolerance: float = 1e-5
    # It is also split while its rays spread over more than this fraction of their distance from
    # the cusp, unless even the peak brightness would give it less than `negligible_share`.
    cusp_spread: float = 0.5
    negligible_share: float = 1e-7
    # The image keeps the frequencies up to a quarter of a turn for each pixel. The rest are tapered
    # by an error function, with this middle and sigma: 5 sigma from both a quarter and a half.
    taper_middle: float = 0.375
    taper_sigma: float = 0.025
    # That spreads the light, and this many pixels on each side hold it to 5 sigma.
    taper_pixels: int = 32

    # The unlensed spectrum of a disc is summed over this many points.
    disc_points: int = 4000


@dataclass(frozen=True)
class UnlensedImageSettings:
    """The settings by which an unlensed component is put on a grid."""

    # The most components that a user may give.
    max_components: int = 20
    # A component's outskirts reach this many FWHM from its centre.
    outskirts_fwhms: float = 1.5
    # It needs this many pixels between its outskirts and the edge of the grid.
    edge_pixels: int = 14
    # A Gaussian envelope cuts off the sinc of a point. Its sigma is this many pixels, or less if
    # `envelopes_to_edge` times that would not fit before the edge of the grid.
    envelope_pixels: float = 10.0
    envelopes_to_edge: float = 3.5
    # The image extends this many sigma of the envelope, plus this many FWHM of the component.
    box_envelopes: float = 4.5
    box_fwhms: float = 2.2


DETECTION = DetectionSettings()
MOCK_SOURCE = MockSourceSettings()
UNLENSED_IMAGE = UnlensedImageSettings()
