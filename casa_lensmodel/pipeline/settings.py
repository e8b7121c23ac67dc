"""The tuned constants of the pipeline, with where each came from."""

from __future__ import annotations

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class LoopSettings:
    """The loop that grows the mask, finds unlensed light and calibrates, around the search."""

    # By judgement: each growth of the mask costs a whole search.
    most_mask_growths: int = 2
    # A composite source is only fitted again. Light that it finds then needs its counter-images.
    most_composite_mask_growths: int = 3
    # An island is surely lensed if a model fits with a counter-image of this many sigma. Were it
    # absent, the model would leave a residual of half as many, which is well above a plain misfit.
    sure_counter_image_sigma: float = 20.0
    # The gain in log evidence for which islands count as not lensed. It is twice the usual mark
    # of strong evidence, by judgement, as the two searches have different masks.
    unlensed_gain: float = 10.0
    # An island that keeps over this share of its flux beside the lensed source is not lensed. It
    # lies midway between the two outcomes.
    unlensed_share: float = 0.5
    # A calibration that gains less log evidence than this is the last. Chosen by trial on mocks.
    calibrated_gain: float = 10.0
    most_calibrations: int = 6


@dataclass(frozen=True)
class SelfcalSettings:
    """Self-calibration, and the fit of flux scales, offsets and the spectral index.

    Unless a comment says otherwise, these were chosen by trial on the ALMA and VLBI mocks.
    """

    most_cleans: int = 2  # rounds against CLEAN's model, before there is a lens
    harmless_phase: float = math.radians(2)  # gains that change less do not upset a mask
    overregularisations: tuple[float, ...] = (30.0, 3.0)  # times the best strength, for poor data
    overregularised_turns: int = 5
    most_turns: int = 16
    as_good: float = 0.5  # in log evidence; the last turn is kept if it is this close to the best
    longest_scale_step: float = 0.5  # in the log of a flux scale
    longest_index_step: float = 2.0
    probe_sigmas: float = 30.0  # the step that measures an error, with the source held
    narrowest_band: float = 0.01  # over the frequency; by judgement, less cannot give an index


@dataclass(frozen=True)
class RefitSettings:
    """A refit ends at a step that lowers the cost by under `least_gain`, or after `max_steps`."""

    least_gain: float
    max_steps: int


@dataclass(frozen=True)
class CompositeSelfcalSettings:
    """Calibration against a composite source. All were set by judgement, and tried on mocks."""

    # Beyond the user's, in the first source of badly calibrated data. More would fit their errors.
    rough_components: int = 2
    # The next turn of calibration carries on where a refit has stopped. But the errors of the flux
    # scales come from the small difference between two refits.
    for_turns: RefitSettings = RefitSettings(least_gain=0.02, max_steps=4)
    for_results: RefitSettings = RefitSettings(least_gain=1e-3, max_steps=12)


@dataclass(frozen=True)
class RegistrationSettings:
    """The lattice of places at which a known lens is tried. All were set by judgement."""

    step_beams: float = 0.4  # The turns of a calibration reach about half a beam.
    most_steps: float = 10.0  # from the given place, which makes 317 trials
    zoom: int = 3  # a step of the coarse lattice, in those of the fine one
    good_place: float = 6.0  # in log evidence below the best; the others hold next to no posterior
    sharp_peak: float = 50.0  # If each first step loses this much log evidence, the search ends.
    notable_gain: float = 5.0  # Noise alone gives this to two numbers about once in 150 times.


@dataclass(frozen=True)
class WarningSettings:
    """The levels from which the instrument is warned of. All were set by judgement."""

    weak_gain_snr: float = 3.0
    primary_beam_loss: float = 0.02
    faintest_primary_beam: float = 0.1  # an Airy pattern is a poor model beyond this
    wide_band: float = 1.3  # the highest frequency over the lowest
    # With sources="band", a step of more than this ratio in the sets' middle frequencies starts
    # another band.
    another_band: float = 1.2


@dataclass(frozen=True)
class CubeSettings:
    """The inversion of the planes of a cube."""

    draws: int = 32  # of the source's error; each sigma is then good to an eighth
    alike_beams: float = 0.03  # of the peak; by judgement, such planes can share their errors
    planes_for_strength: int = 6  # by judgement
    # The slice along the major axis reaches so many half-light radii, and has so many points.
    slice_radii: float = 2.5
    slice_points: int = 61
    least_line_share: float = 0.2  # of the channels; the sum then has under half of its SNR
    # Further from the rest frequency than this, in km/s, a radio velocity is over 1% too small.
    farthest_line: float = 3000.0
    # Budgets of memory, which keep a cube of 500 channels near 1 GB.
    batch_bytes: float = 4e8  # of the planes that one pass compresses
    most_kept_brightnesses: float = 2e7  # for the mesh file
    bytes_per_binned_pixel: float = 100  # that a bin of a disc's fit takes, for each pixel
    bytes_per_pixel: float = 600  # that a plane takes in a fit, for each pixel of the grid


LOOP = LoopSettings()
SELFCAL = SelfcalSettings()
COMPOSITE_SELFCAL = CompositeSelfcalSettings()
REGISTRATION = RegistrationSettings()
WARNINGS = WarningSettings()
CUBE = CubeSettings()
