"""The tuned constants of the inversion, of its evidence, and of the warnings about it.

A value was chosen by trial or by judgement, unless its comment names another origin.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class InversionSettings:
    """The settings that fit the mesh and the work to the size of the mask."""

    # With stride="auto", the stride keeps the mesh to about this many vertices.
    auto_vertices: int = 100_000
    # A mask that casts fewer vertices is refused.
    min_vertices: int = 10
    # With logdet="auto", the log determinant is exact up to this many vertices, and twice as many
    # pixels. That is about where a dense factor costs as much as the correction.
    max_exact_vertices: int = 3000
    # With more masked pixels than this, C is never held as a dense matrix.
    max_dense_pixels: int = 6000
    # An evaluation of fewer masked pixels is mostly Python, and so runs in one thread.
    min_threaded_pixels: int = 2000
    # The memory of a sparse inversion for each vertex, by estimate.
    bytes_per_vertex: int = 8000
    # The memory of a dense inversion for each element of A: four arrays of doubles.
    bytes_per_dense_element: float = 32.0
    # An inversion that fails is tried again with the rays scattered by this rms, in pixels.
    ray_scatter: float = 1e-5
    # Every pixel has at least this fraction of the highest brightness weight.
    brightness_weight_floor: float = 1e-9
    # The preconditioner is stored in single precision only while the prior's largest element is
    # below this many times the data's diagonal. Rounding the factor changes P by about 1e-7 times
    # the square root of that ratio.
    max_single_precision_ratio: float = 1e10


@dataclass(frozen=True)
class SolverSettings:
    """The settings that say when conjugate gradients stop."""

    # The gain in log evidence is summed over this many steps.
    gain_steps: int = 3
    # The evidence is stationary in the source, so it needs a far looser solve than the source does.
    # This gain leaves the log evidence good to a few hundredths. It serves with the paper's log
    # determinant, whose own error is far larger.
    preconditioner_gain: float = 0.03
    # This one serves in the search for the strength.
    rough_gain: float = 3e-3
    # This one leaves the log evidence good to about 0.001.
    accurate_gain: float = 3e-4
    # And this one serves for its gradient.
    gradient_gain: float = 1e-6
    # The most steps of the solve for the evidence.
    evidence_maxiter: int = 2000
    # The solves for a first strength, and for the response to a change of the lens, stop at this
    # residual relative to the right-hand side, or after these numbers of steps.
    loose_tolerance: float = 1e-3
    first_strength_maxiter: int = 100
    response_maxiter: int = 300


@dataclass(frozen=True)
class LanczosSettings:
    """The settings of the Lanczos process, and of the draws from the source's posterior."""

    max_steps: int = 300
    # Convergence is tested after every so many steps.
    check_every: int = 4
    # The space is used up when a new vector's norm is below this fraction of the first diagonal
    # element. It is about the rounding of single precision.
    breakdown: float = 1e-7
    # Draws have converged when they change by less than this fraction between two tests.
    draw_tolerance: float = 0.005
    # The same for the solves of the probes in the gradient of the evidence.
    solve_tolerance: float = 0.1
    # At most this many batches of draws run at once, for their memory.
    max_batches: int = 4
    # A batch has about this many vertices times draws. Each step keeps up to twice as many numbers.
    batch_numbers: int = 600_000


@dataclass(frozen=True)
class LogdetSettings:
    """The settings of the correction to the preconditioner's log determinant."""

    # Pairs of the most vertices and the number of probes for them; a larger mesh has `min_probes`.
    probes_by_vertices: tuple[tuple[int, int], ...] = ((1500, 1024), (4000, 256))
    min_probes: int = 128
    # The long probes have converged when a few steps change their trace by less than this.
    tolerance: float = 0.05
    # The same for the "rough" correction, which is enough to find the strength.
    rough_probes_by_vertices: tuple[tuple[int, int], ...] = ((3000, 64), (12_000, 32))
    rough_min_probes: int = 8
    rough_tolerance_per_vertex: float = 4e-5
    # Differences between lenses converge in two stages of this many steps, long before the trace
    # itself does.
    stage_steps: int = 4
    # The second stage adds a third as much noise as the first. So of more probes than this, only a
    # quarter take it.
    max_probes_all_in_second_stage: int = 64
    # This many probes run on until they converge.
    long_probes: int = 4
    # The extrapolated changes of a trace fall to at most this fraction from one span of steps to
    # the next, which bounds their sum. All the steps are divided into `spans_per_history` spans.
    slowest_decay: float = 0.9
    spans_per_history: int = 8
    # Probes and their products with C are kept for the next lens up to about this many bytes.
    cached_probe_bytes: float = 64e6


@dataclass(frozen=True)
class NoiseDrawSettings:
    """The settings of the series that gives images of noise."""

    # The series has this many terms for each root of the largest eigenvalue over the mean one. A
    # mode that the data do not measure then gets about 1% of the mean variance.
    terms_per_root: float = 5.0
    eigenvalue_margin: float = 1.02
    batch: int = 16


@dataclass(frozen=True)
class StrengthSettings:
    """The settings of the search for the regularisation strength of highest evidence."""

    # The first estimate takes up to this many of MacKay's updates. Each changes the strength by a
    # factor within `update_limits`, and one within `converged_update` is the last.
    max_updates: int = 6
    update_limits: tuple[float, float] = (0.01, 100.0)
    converged_update: tuple[float, float] = (0.7, 1.4)
    # The log determinant is differentiated between two strengths of this ratio.
    difference_ratio: float = 1.1
    # The most trials of the search itself.
    max_trials: int = 24
    # If this many first trials all fail, the fault is not in the strength.
    max_failed_first_trials: int = 3
    # Until a trial succeeds, the strength rises by this factor.
    factor_after_failure: float = 10.0
    # A trial that fails is repeated once, at this many times the strength.
    retry_factor: float = 1.001
    # The first step is by this factor. In the logarithm, each further step outwards is
    # `step_growth` times as long, up to a factor of `max_step_factor`.
    first_step_factor: float = 2.0
    step_growth: float = 1.6
    max_step_factor: float = 100.0
    # The search ends when it can gain less than this in log evidence.
    min_gain: float = 0.03
    # A bracket with a failed end is halved down to this width in log strength.
    min_bracket: float = 0.05
    # If both ends of the bracket are farther than this in log strength, the parabola is checked by
    # a trial at `check_step` from the best one.
    max_trusted_bracket: float = 0.5
    check_step: float = 0.2


@dataclass(frozen=True)
class AdaptiveSettings:
    """The settings of the adaptive prior."""

    # The evidence chooses among these powers of the brightness. A quick choice tries only one.
    powers: tuple[float, ...] = (1.0, 2.0, 3.0)
    quick_power: float = 2.0
    # The lowest level, as a fraction of the peak. A greater contrast spoils the Cholesky factor.
    lowest_level: float = 0.003


@dataclass(frozen=True)
class UnlensedFitSettings:
    """The settings of the fit of unlensed components. "Sigma" is the noise of the dirty image."""

    # A component's scale of flux is its first flux plus this many sigma.
    flux_scale_sigma: float = 5.0
    # The prior on its flux is this many such scales wide.
    flux_prior_scales: float = 3.0
    # Its first flux is that of the CLEAN components within this many times its FWHM plus the
    # beam's.
    aperture_fwhms: float = 1.3
    # The first estimate takes at most this many steps, and ends when chi2 falls by under min_gain.
    max_steps: int = 20
    min_gain: float = 1e-3
    # A step changes its position or shape by at most about this fraction of their prior's width.
    max_step: float = 0.5
    # A component fainter than this many sigma keeps its position and shape.
    min_sigma_to_move: float = 3.0
    # A larger move in the joint solve than this many beams is not linear, and is warned of. A
    # change of FWHM counts as a move that is `fwhm_per_move` times smaller.
    max_linear_move: float = 0.2
    fwhm_per_move: float = 3.0
    # The errors of a shape come from this many draws, which makes them good to about 2%.
    shape_draws: int = 1000


@dataclass(frozen=True)
class MeasurementSettings:
    """The settings of what is measured of a solution."""

    # With this many draws from the posterior, each sigma is good to 1/sqrt(2 * 40), or 11 per cent.
    draws: int = 40
    # At most this many nearby lenses are inverted at once, for their memory.
    max_nearby_at_once: int = 4
    # In a cube, a pixel counts in the moments of velocity, and a plane has a magnification, only
    # above this many sigma.
    clip_sigma: float = 3.0


@dataclass(frozen=True)
class CounterimageSettings:
    """The settings of the search for lensed images outside the mask."""

    # The sky around the lens is sampled at no more than about this many points on a side.
    max_side: int = 1200
    # Emission counts as real above this many times the noise.
    detection_sigma: float = 5.0
    # A predicted image belongs in the mask above this many sigma.
    notable_sigma: float = 3.0
    # The images of what exceeds this fraction of the source's peak belong there however faint.
    core_fraction: float = 0.3
    # Arcs are sought in a rim of this many beams around the mask, and are added down to this many
    # times the noise.
    rim_beams: float = 4.0
    rim_sigma: float = 4.0
    # A sample is left out if its ray is more than this many spacings from its neighbour's.
    max_ray_step: float = 4.0


@dataclass(frozen=True)
class WarningSettings:
    """The thresholds of the warnings about the data, the fit and the source."""

    # The largest fraction of the weight on baselines that are too long for the cell.
    max_aliased_fraction: float = 0.01
    # The largest loss by smearing, of the pixels above `bright_fraction` of the peak.
    max_smearing_loss: float = 0.01
    bright_fraction: float = 0.5
    # chi2 for each datum may differ from 1 by this much, or by `chi2_sigma` times its scatter.
    chi2_tolerance: float = 0.1
    chi2_sigma: float = 5.0
    # The chance that pure noise sets off the warning on the peak of the residual. That peak must
    # also exceed `min_residual_sigma`.
    residual_false_alarm: float = 0.01
    min_residual_sigma: float = 5.0
    # The residual's rms may be too high by this fraction. Pure noise sets off that warning with a
    # chance of at most `noise_false_alarm`.
    noise_tolerance: float = 0.1
    noise_false_alarm: float = 0.003
    # A predicted image outside the mask is warned of above this many sigma.
    outside_image_sigma: float = 5.0
    # At least this fraction of the lensed flux must lie in images of reversed parity.
    min_reversed_fraction: float = 0.01
    # The source's flux must be shared by this many vertices; fewer do not even span a triangle.
    min_effective_vertices: float = 3.0
    # The largest relative error of the magnification.
    max_magnification_error: float = 0.2
    # The largest relative difference of the magnification from that under the default prior.
    max_magnification_shift: float = 0.05


INVERSION = InversionSettings()
SOLVER = SolverSettings()
LANCZOS = LanczosSettings()
LOGDET = LogdetSettings()
NOISE_DRAWS = NoiseDrawSettings()
STRENGTH = StrengthSettings()
ADAPTIVE = AdaptiveSettings()
UNLENSED_FIT = UnlensedFitSettings()
MEASUREMENT = MeasurementSettings()
COUNTERIMAGES = CounterimageSettings()
WARNINGS = WarningSettings()
