"""The tuned constants for CASA's images, regions and CLEAN, with where each came from."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ImageSettings:
    """The reading and writing of images. Unless a comment says otherwise, set by judgement."""

    # `ft` skips channels outside an image's, so its one channel is widened by this share of the
    # highest frequency. That allows for a Doppler shift to LSRK of 90 km/s either way.
    doppler_margin: float = 6e-4
    # The step over which an image's pixel axes are measured. It is wide enough to beat rounding,
    # and narrow enough to stay on the sky.
    axis_step_pixels: float = 8.0
    longest_axis_step_arcsec: float = 600.0
    # A pixel is in a resampled mask if the mask covers more than this share of it. It is just
    # under a half, so that rounding does not decide a pixel on the edge.
    least_cover: float = 0.499
    region_margin_pixels: int = 600  # added to each side of the grid on which a region is drawn
    # A source image is near the lens if its edge is within this many Einstein radii of it.
    near_einstein_radii: float = 3.0


@dataclass(frozen=True)
class CasaCleanSettings:
    """The parameters of CASA's `deconvolve` and `tclean`. All were chosen by trial."""

    deconvolve_niter: int = 200
    deconvolve_sigmas: int = 4  # the threshold, over the rms of the residual
    # These have the names of `tclean`'s parameters.
    niter: int = 100_000
    nsigma: float = 2.0
    nmajor: int = 15
    pblimit: float = -1e-3  # a negative limit leaves the image unmasked
    sidelobethreshold: float = 1.25
    noisethreshold: float = 4.5


IMAGES = ImageSettings()
CASA_CLEAN = CasaCleanSettings()
