"""The tuned constants of the search for the lens, of its errors and of its checks.

Each value was chosen by trial or by judgement, unless its comment gives a measurement. The starting
lenses, the composite source and the scans have settings of their own, in their packages.

The comments use three units:

- The "cost" is -2 log (evidence times prior), so 2 in cost is 1 in log evidence.
- A "distance" is between two vectors of a `ParameterSpace`, in which 1 is a large change of a lens.
- A "sigma" is a standard deviation of the peak of the evidence.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ObjectiveSettings:
    """The settings of the evaluation of trial lenses."""

    # A lens that fails is moved at random by this much in each component, one attempt after
    # another.
    retry_steps: tuple[float, ...] = (1e-5, 1e-4, 1e-3)
    # Up to this many pixels in the mask, trials near the peak can afford an exact log det A.
    max_exact_pixels: int = 1500
    # With a free subhalo, they use the log det that was asked for up to this many pixels.
    max_subhalo_pixels: int = 6000
    # Differences of the log det's correction take this many probes, or fewer on a large mesh.
    nprobes: int = 64
    nprobes_large_mesh: int = 32
    large_mesh_vertices: int = 12_000


@dataclass(frozen=True)
class LevelSettings:
    """The settings of the coarse levels, which are tapered copies of the data."""

    # The largest standard deviation of the smoothing, in Einstein radii.
    max_smoothing: float = 0.2
    # The mask grows by this many standard deviations of the smoothing.
    mask_growth: float = 1.5
    # A level with fewer pixels than this in its mask is left out.
    min_pixels: int = 40
    # The cap on the peak signal-to-noise of the coarsest level, and the factor by which it grows
    # from one level to the next.
    peak_snr: float = 5.0
    snr_growth: float = 2.5


@dataclass(frozen=True)
class GaussNewtonSettings:
    """The settings of the Gauss-Newton steps on the lens."""

    # The step of the finite differences of the rays, as a distance.
    difference_step: float = 1e-3
    # Where the data say nothing of a component of the vector, it counts as known to this much.
    unconstrained_width: float = 0.2
    # The line search tries these fractions of the full step in turn, until one lowers the cost.
    step_fractions: tuple[float, ...] = (1.0, 0.25, 0.05)
    # A trial must lower the cost by this much. The next trial is then longer by this factor.
    min_trial_gain: float = 0.1
    step_growth: float = 2.2
    # The descent ends at a step that lowers the cost by less than the first value, or by what its
    # quadratic predicted to within the second.
    min_step_gain: float = 2.0
    prediction_tolerance: float = 3.0
    # The damping grows by this factor until the step is short enough.
    damping_growth: float = 1.5


@dataclass(frozen=True)
class ConstrainedStepSettings:
    """The settings of the minimisation of a quadratic within the priors, by SLSQP."""

    # SLSQP's `ftol` and `eps`, for a problem in units of the unconstrained step.
    tolerance: float = 1e-9
    difference_step: float = 1e-6
    # The distances from the limits of the priors are multiplied by this, as constraints.
    prior_constraint_scale: float = 100.0
    # A step that breaks a constraint by more than this is divided by that factor, at most that
    # many times.
    max_violation: float = 1e-5
    shortening: float = 1.5
    max_shortenings: int = 30


@dataclass(frozen=True)
class DescentSettings:
    """The settings of the descents from the starting lenses to the modes."""

    # The most Gauss-Newton steps at one strength, on a coarse level and on the full data.
    max_coarse_steps: int = 15
    max_full_steps: int = 10
    # The longest step, as a distance.
    max_step_length: float = 0.05
    # A descent alternates between the lens and the strength at most this many times.
    max_alternations: int = 3
    # A smaller gain in log evidence for each vertex leaves the best strength as it is.
    min_gain_per_vertex: float = 0.002
    # The strength has settled if it changes by a factor within this range.
    settled_strength_ratios: tuple[float, float] = (0.7, 1.4)
    # A level can improve on a parametric fit if its cell is at most this many Einstein radii.
    sharp_cell: float = 0.02
    # Within this distance of another start, a descent would only repeat the other's.
    same_start_distance: float = 0.002
    # Two modes are more than this distance apart, and the cost rises by this much between them.
    distinct_distance: float = 0.05
    ridge_cost: float = 2.0
    # At most this many modes are kept. Those that are this far behind the best in cost do not go
    # on to the next level.
    max_modes: int = 4
    max_cost_behind: float = 40.0


@dataclass(frozen=True)
class AnnealingSettings:
    """The settings of simulated annealing. The paper gives the method, but no values."""

    # The strength in each round, as a multiple of the best strength.
    strength_factors: tuple[float, ...] = (100.0, 10.0, 1.0, 1.0, 1.0, 1.0)
    # A round has this many steps for each free key.
    steps_per_key: int = 18
    # The temperatures at the start and at the end of a round, in units of the cost.
    first_temperature: float = 30.0
    last_temperature: float = 0.5
    # The length of the steps is tuned so that this fraction is accepted. Its logarithm changes at
    # this rate.
    target_acceptance: float = 0.3
    adaptation_rate: float = 0.3
    # A round at the best strength is the last if it lowers the cost by less than this.
    min_round_gain: float = 4.0


@dataclass(frozen=True)
class StencilSettings:
    """The settings of the climb to the peak. Curvatures are relative to those of the last round."""

    # The points lie about this many sigma from the centre, times a random factor in this range.
    radius: float = 3.5
    radius_factors: tuple[float, float] = (0.75, 1.25)
    # No axis is probed further than this distance, however flat the evidence is.
    max_arm: float = 0.25
    max_rounds: int = 6

    # If the evidence fails at a centre, it is tried this many sigma away along each axis.
    origin_offset: float = 0.1
    # The first arms are rescaled at most this many times, each until its length changes by a factor
    # within this range. The rise in cost that sets the factor is clipped to the last range.
    max_rescalings: int = 4
    settled_arm_ratios: tuple[float, float] = (0.6, 1.6)
    rise_limits: tuple[float, float] = (1.0, 1e3)

    # The expected scatter of a point's cost is the first value, plus the second times the fourth
    # power of its distance from the centre in radii.
    central_scatter: float = 1.5
    outer_scatter: float = 0.5
    # A gradient counts as the change of the cost over this many sigma. On an ALMA mock, gradients
    # scatter by 0.35 for each sigma. They are given up beyond this many times the expected scatter.
    gradient_length: float = 2.5
    max_gradient_scatter: float = 1.5
    # The regression pulls the constant and the gradient, and the change of the curvature, towards
    # zero with these weights.
    gradient_ridge: float = 1e-6
    curvature_ridge: float = 2.0
    # It is repeated this many times, with less weight on the points that miss by more than this
    # many robust standard deviations. That deviation is at least the last value.
    nreweightings: int = 4
    outlier_scatters: float = 3.0
    min_scatter: float = 0.3
    # The roughness that is reported, in cost, is this multiple of that deviation.
    roughness_per_scatter: float = 2.0
    # A lower curvature is raised to this, and the peak then counts as unbounded.
    min_curvature: float = 0.25

    # A step is at most this many radii long.
    max_step_radii: float = 2.0
    # The gradient of the log det's correction is measured again after a move of this many radii.
    gradient_range_radii: float = 3.0

    # The climb has settled if the step is below this many sigma, with curvatures in this range.
    settled_step: float = 1.2
    settled_curvatures: tuple[float, float] = (0.4, 2.5)
    # It has also settled if a round confirms the last model: the step is below this many sigma,
    # the curvatures are in this range, and the roughness is below this.
    confirming_step: float = 2.5
    confirming_curvatures: tuple[float, float] = (0.85, 1.15)
    confirming_roughness: float = 1.0
    # A long step is poor if it gains less than this fraction of what its quadratic predicted. The
    # climb is given up after this many of them.
    poor_gain_fraction: float = 0.25
    max_poor_steps: int = 3


@dataclass(frozen=True)
class PeakSettings:
    """The settings of the choice among the modes."""

    # At most this many modes are climbed, and only those within this much of the best in cost.
    max_climbed_modes: int = 3
    max_cost_behind: float = 80.0
    # Lenses within this many sigma of a peak belong to its mode.
    same_mode_sigma: float = 5.0
    # One mode is climbed at most this many times. `ObjectiveSettings.retry_steps` needs as many.
    max_climbs: int = 3
    # The strength, or the adaptive prior, still holds after a climb of fewer sigma than this.
    strength_range_sigma: float = 5.0
    adaptive_range_sigma: float = 10.0
    # After a longer climb the strength holds if the best one differs by a factor in this range.
    settled_strength_ratios: tuple[float, float] = (0.6, 1.6)


@dataclass(frozen=True)
class GaussianPosteriorSettings:
    """The settings of the draws from the Gaussian of the peak."""

    # The number of draws for the errors, and for the Occam factor.
    ndraws: int = 4000
    noccam_draws: int = 400
    # Draws outside the priors are dropped only if more than this many remain.
    min_allowed_draws: int = 50
    # The step of the finite differences of the priors, in sigma.
    difference_step: float = 0.01


@dataclass(frozen=True)
class NestedSettings:
    """The settings of nested sampling."""

    # Each coordinate is drawn from a Student's t distribution with these degrees of freedom and
    # this scale in sigma. Its tails cover a peak whose width was misjudged.
    degrees_of_freedom: int = 5
    scale: float = 1.6
    # The live points for each free key, of which at least this many are counted.
    live_points_per_key: int = 40
    min_keys: int = 4
    # The number of lenses that are evaluated together.
    batch_size: int = 128
    # Exploration ends when the live points hold this fraction of the evidence. Sampling then ends
    # at this effective number of samples, or at this many calls.
    live_fraction: float = 0.05
    effective_samples: int = 600
    max_calls: int = 40_000
    # Importance sampling draws from a multivariate t of these degrees of freedom and this scale,
    # until it has so many effective samples. That is about what nested sampling ends with.
    importance_degrees_of_freedom: int = 10
    importance_scale: float = 1.0
    importance_samples: int = 2300
    # It gives way to nested sampling if the effective samples are less than this share of the
    # draws, or if one draw has this many times the mean weight.
    least_efficiency: float = 0.5
    max_weight_ratio: float = 25.0
    # Samples with less than this fraction of the largest weight are dropped.
    min_weight: float = 1e-8
    # To correct the total, the log det is evaluated at this many samples and at their opposites.
    nlogdet_samples: int = 12


@dataclass(frozen=True)
class CheckSettings:
    """The thresholds of the warnings about a fit."""

    # A key is at the limit of its prior within this fraction of the prior's half-width.
    prior_limit_margin: float = 0.01
    # The error of a sought galaxy's place, in Einstein radii of the main one. On mocks, one that
    # was found on the wrong side had 0.7, and those on the right side had up to 0.3.
    loosest_galaxy: float = 0.5
    # The evidence is jagged if its peak is this many times narrower than Gauss-Newton predicts, or
    # if the cost scatters about the quadratic by more than this.
    max_sharpness: float = 2.5
    max_roughness: float = 5.0
    # Another lens that is this close in log evidence leaves the choice in doubt.
    rival_logevidence: float = 5.0
    # A lens must have this much more log evidence than no lens, which is odds of 20 to 1.
    least_lens_logodds: float = 3.0
    # A given strength is poor if it differs from the best by this factor.
    poor_strength_factor: float = 3.0
    # A mode that is this far behind in log evidence is not tried under an adaptive prior.
    max_logevidence_behind: float = 300.0
    # A lens is another lens if it is beyond this distance, and this many sigma from the peak.
    # Annealing skips a start within the same distance of a known mode.
    other_lens_distance: float = 0.2
    other_lens_sigma: float = 10.0
    # A shift under an adaptive prior is reported from this many sigma.
    notable_shift_sigma: float = 3.0


@dataclass(frozen=True)
class DiscStartSettings:
    """The first guess of a rotating disc, from the moments of its line. Set by judgement."""

    axis_ratios: tuple[float, float] = (0.3, 0.9)  # the least and the most
    speed_over_rms: float = 1.6  # vmax sin(inclination), over the rms velocity of the line
    dispersion_over_rms: float = 0.4
    turnover_over_radius: float = 0.3


OBJECTIVE = ObjectiveSettings()
LEVELS = LevelSettings()
GAUSS_NEWTON = GaussNewtonSettings()
CONSTRAINED_STEP = ConstrainedStepSettings()
DESCENT = DescentSettings()
ANNEALING = AnnealingSettings()
STENCIL = StencilSettings()
PEAKS = PeakSettings()
GAUSSIAN_POSTERIOR = GaussianPosteriorSettings()
NESTED = NestedSettings()
CHECKS = CheckSettings()
DISC_START = DiscStartSettings()
