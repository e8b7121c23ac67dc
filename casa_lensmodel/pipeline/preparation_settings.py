"""The tuned constants of flagging, masking and mocks, with where each came from."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class FlagSettings:
    """The checks of `lensflag`."""

    # To flag more than this share of the unflagged data earns a warning. Set by judgement.
    heavy_share: float = 0.2


@dataclass(frozen=True)
class MaskingSettings:
    """The search for the lens, and the grid about it. All were set by trial or by judgement.

    A fringe is the fringe spacing of the longest baseline.
    """

    # The search reaches at least this many fringes from the centre, within the primary beam.
    search_fringes: float = 30
    widest_search_arcsec: float = 7200.0
    # Emission that lies further from the centre than this many cells, and than its own span, is
    # looked at again from close by.
    sharp_cells: float = 1000
    second_search_spans: float = 1.5  # the radius of that second search
    margin_beams: float = 2  # between the mask's padding and the edge of the grid
    # The grid of a faint lens is wider by this on each side, for a counter-image that is not seen.
    counter_image_beams: float = 5
    assumed_beam_fringes: float = 3  # the beam's width, until it is known
    # Of scratch space. CASA's CLEAN keeps about a dozen images, some of them complex and padded.
    clean_bytes_per_pixel: float = 100


@dataclass(frozen=True)
class MockSettings:
    """The sky of a mock, and the noise that it takes from a template."""

    # The widest cell of the rendered sky, over the fringe spacing of the longest baseline. Set by
    # judgement.
    widest_cell_fringes: float = 0.25
    # A template's weights agree with its scatter if the two sigmas differ by less than this share.
    # Set by judgement.
    weights_agreement: float = 0.1
    # A scatter of more than this many times the weights' sigma is not put down to the source's
    # leaking into it: it means that the weights are not calibrated. Set by judgement.
    most_leakage: float = 30.0
    # The length of the bins in which a template's noise is measured: the default of `lensnoise`.
    bin_seconds: float = 1200.0


FLAGGING = FlagSettings()
MASKING = MaskingSettings()
MOCKS = MockSettings()
