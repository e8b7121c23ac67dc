"""The tuned constants of an observation and of its uv profile, with where each came from."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ObservationSettings:
    """The size of the primary beam, and the checks on the fields of a mosaic."""

    # The FWHM of the primary beam, in units of the wavelength over the dish's diameter. This is
    # the usual figure for ALMA's dishes.
    primary_beam_fwhm: float = 1.13
    # The next two are in primary beams, and were set by judgement.
    overlapping_fields: float = 1.0  # fields closer than this overlap on the sky
    mosaic_warning: float = 0.1  # fields this far apart are warned of, unless pbcor is on
    # The memory that each pointing takes for each pixel of the grid; a round estimate.
    pointing_bytes_per_pixel: float = 150.0


@dataclass(frozen=True)
class UvProfileSettings:
    """The plot of amplitude against the length of the baseline. All were set by judgement."""

    most_cells: int = 10_000_000  # rows times channels times correlations; more are sampled
    runs: int = 400  # the sample is made of runs of adjacent rows, which are read quickly
    bins: int = 30


OBSERVATION = ObservationSettings()
UV_PROFILE = UvProfileSettings()
