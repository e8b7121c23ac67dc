"""The tuned constants of imaging: the transforms, the beam, CLEAN, the mask and the noise.

A value was chosen by trial or by judgement, unless its comment names another origin. "Sigma" is the
noise of the image in question. Constants that compiled code reads are beside that code.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class TransformSettings:
    """The settings of gridding and of the convolution with the dirty beam."""

    # Each transform pays for an FFT of the whole grid, so samples are gathered up to this number.
    batch_size: int = 2_000_000
    # The memory for each pixel of a grid, by estimate: the beam has four times the pixels, is
    # complex, and is oversampled up to twofold on each axis.
    bytes_per_pixel: int = 450
    # A thread of the convolution needs about this many pixels of the box to repay its start.
    pixels_per_thread: int = 60_000
    # One convolution takes as long as this many operations of a product of matrices, for each
    # pixel of the box. That was measured on one processor, for boxes of 100 to 600 on a side.
    operations_per_box_pixel: float = 700.0
    # The error allowed in interpolating a fringe across a band; a tenth of the CPU gridder's.
    interpolation_error: float = 1e-11
    # A baseline gets the least of these numbers of Chebyshev nodes that is enough.
    node_counts: tuple[int, ...] = (
        2,
        4,
        6,
        8,
        12,
        16,
        20,
        24,
        32,
        40,
        48,
        56,
        64,
        80,
        96,
        112,
        128,
        160,
        192,
        256,
        384,
    )
    # Nodes replace the channels only if there are at most this many for each channel.
    max_nodes_per_channel: float = 0.75
    # Rows are interpolated about this many samples at a time, to stay in the cache...
    samples_per_part: int = 2**15
    # ...but at least this many rows at a time.
    min_rows_per_part: int = 32
    # On a tapered grid, a baseline of t turns a pixel has exp(-taper_rate t^2) times its weight.
    taper_rate: float = 10.0
    # A Gaussian that smooths an image is cut off at this many times its standard deviation.
    smoothing_truncation: float = 5.0


@dataclass(frozen=True)
class GpuSettings:
    """The settings that decide when a GPU is used, and how much of it."""

    # A test transform must match the CPU's to this fraction of its largest value. That is ten times
    # the error of a convolution in single precision.
    tolerance: float = 1e-5
    # "auto" times the gridding of this many visibilities on a grid of this side, and the
    # convolution of at most this many columns. By judgement, each is short but fills a device.
    trial_visibilities: int = 200_000
    trial_side: int = 256
    trial_columns: int = 16
    # Timing a solve costs four, so it waits until the CPU has done as many.
    solves_before_trial: int = 4
    # The probes of the log determinant go in batches of this many, as on a CPU with AVX-512.
    probes_at_once: int = 32
    # A piece of work may take this fraction of the free memory. It is under a half, because the
    # last piece may still be there while the next arrives.
    memory_fraction: float = 0.4


@dataclass(frozen=True)
class BeamSettings:
    """The settings of the Gaussian beam."""

    # The main lobe is fitted down to this fraction of its peak, as in `tclean`.
    main_lobe_level: float = 0.35
    # The main lobe is resampled at this many points to either side of its peak...
    samples_per_side: int = 40
    # ...by a spline that sees this many more pixels around it.
    spline_margin: int = 8
    # The restoring beam is cut off at this many times its major FWHM from its centre.
    restoring_radius: float = 2.5


@dataclass(frozen=True)
class CleanSettings:
    """The settings of CLEAN. "The peak" is the highest residual at the start of a cycle."""

    max_cycles: int = 40
    # A cycle may take this many iterations times pixels.
    work_per_cycle: int = 300_000_000
    # Emission is detected above this many sigma, and above this fraction of the peak.
    detection_sigma: float = 4.5
    detection_fraction: float = 0.4
    # In the first cycle, and after a stall among sidelobes, this fraction of the peak is enough.
    brightest_fraction: float = 0.7
    # Once the peak is below this many sigma, smoothed emission counts too, above the next value.
    faint_search_sigma: float = 15.0
    faint_detection_sigma: float = 4.0
    # A cycle cleans down to this many sigma, or to this fraction of the peak if that is higher.
    depth_sigma: float = 1.5
    depth_fraction: float = 0.1
    # A noise below this many times the thermal noise of the visibilities holds few sidelobes.
    thermal_ratio: float = 2.0
    # A cycle has stalled if it leaves more than this fraction of the noise, and either the peak
    # was below this many sigma or more than this fraction of the peak is left.
    stall_noise_fraction: float = 0.97
    stall_peak_sigma: float = 8.0
    stall_peak_fraction: float = 0.8
    # The cycles after a stall are kept only if they divide the noise by this.
    recovery_factor: float = 2.0


@dataclass(frozen=True)
class MaskSettings:
    """The settings of the mask, and of the test that it holds emission."""

    # Emission counts from this many sigma, the threshold of Powell et al. (2021), section 4.3.
    detection_sigma: float = 5.0
    # An island is surely not noise if its peak exceeds the threshold by this many sigma.
    secure_margin_sigma: float = 1.0
    # Faint emission is smoothed by a Gaussian whose standard deviation is this many beam FWHM.
    faint_smoothing_beams: float = 1.2
    # The mask's significance is the best after smoothing by these standard deviations, in pixels.
    smoothing_pixels: tuple[int, ...] = (0, 2, 6)
    # A smoothing is skipped if it leaves less than this fraction of the weight.
    min_smoothed_weight: float = 1e-3
    # A mask whose peak is below this fraction of the peak outside it may hold only sidelobes.
    sidelobe_fraction: float = 0.7


@dataclass(frozen=True)
class MatchedFilterSettings:
    """The settings of the search for faint emission.

    They were tried on rings of 4 to 30 beams across, with a total signal-to-noise of 18 to 40.
    """

    # The search is made if the CLEAN image peaks below this many sigma. Above that, an image with
    # a third of the peak's brightness passes the mask's threshold by itself.
    faint_peak_sigma: float = 15.0
    # Emission that passes this many sigma in any filter is not faint, but poorly calibrated.
    max_significance: float = 50.0
    # The chance that pure noise is taken for emission.
    false_alarm: float = 1e-3
    # The FWHM of the filters, in beams. A Gaussian between two of them loses at most 6% of its
    # significance.
    fwhm_beams: tuple[float, ...] = (0, 1, 2, 4, 8, 16, 32)
    # A filter is left out if it keeps less than this fraction of the weight...
    min_weight: float = 1e-3
    # ...and is not used within this many of its standard deviations of the grid's edge.
    border_sigmas: float = 3.5
    # A first detection must exceed this many times the deepest trough of the same filter.
    negative_factor: float = 1.2
    # Within this many beams of what is found, noise may pass for more of it with this chance. That
    # only costs a larger mask.
    neighbour_beams: float = 8.0
    neighbour_false_alarm: float = 0.1
    # This fraction of a blob is taken out in each step, for at most this many steps.
    loop_gain: float = 0.5
    max_blobs: int = 60
    # A blob covers this many of its standard deviations, which hold two thirds of its flux.
    footprint_sigmas: float = 1.5


@dataclass(frozen=True)
class FinderSettings:
    """The settings of the search for the lens in the field."""

    search_radius_arcsec: float = 15.0
    # Each nested grid has this many pixels on a side, and a cell this many times that of the last.
    grid_pixels: int = 512
    zoom: float = 2.5
    # Emission must exceed this many sigma, and this many times the deepest negative pixel.
    detection_sigma: float = 6.0
    negative_factor: float = 1.5
    # A wide image of a sparse array has few baselines, so its CLEAN is not trusted below this
    # fraction of its peak.
    faintest_fraction: float = 0.02
    # A wider image is trusted if it explains this fraction of the chi2 that the best one explains.
    trusted_fraction: float = 0.3
    # It adds the emission beyond this fraction of the next sharper grid's side from the centre.
    edge_fraction: float = 0.48


@dataclass(frozen=True)
class NoiseSettings:
    """The settings of the noise estimate from differences of visibilities."""

    # With fewer differences than this, 1/sigma^2 has no useful mean.
    min_differences: int = 4
    # A channel with this many times the median variance is an outlier, and is never pooled.
    outlier_ratio: float = 16.0
    # The bandpass needs this many times the differences that one estimate needs.
    bandpass_count_factor: int = 3
    # Signal in the differences is reported only above this many times its standard error.
    leak_significance: float = 4.0


TRANSFORMS = TransformSettings()
GPU = GpuSettings()
BEAM = BeamSettings()
CLEAN = CleanSettings()
MASK = MaskSettings()
MATCHED_FILTER = MatchedFilterSettings()
FINDER = FinderSettings()
NOISE = NoiseSettings()
