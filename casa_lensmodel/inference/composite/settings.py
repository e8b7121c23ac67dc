"""The tuned constants of the fit of a composite source.

They were chosen by judgement, and tried on seeds 1 to 9 of the shared population of mocks. A gain
in cost is twice that in log evidence.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class DescentSettings:
    """The settings of Levenberg and Marquardt's method."""

    first_damping: float = 1.0
    damping_factor: float = 8.0
    max_rejections: int = 12
    # No step changes an entry of the lens, or one of the source, by more than this.
    max_lens_step: float = 0.15
    max_source_step: float = 1.5
    # A step that gains less than this fraction of what was predicted is corrected, so many times.
    good_gain: float = 0.7
    max_corrections: int = 2
    # Conjugate gradients stop when an iteration adds less than this fraction to the step's gain.
    gain_tolerance: float = 1e-2
    # If they take longer than this, the matrix that preconditions them is computed again.
    max_iterations: int = 40
    iterations_per_entry: float = 0.25  # It is also computed again after so many for each entry.
    # With no field, it is computed for every step unless entries times grid pixels exceed this.
    max_exact_work: float = 5e6


@dataclass(frozen=True)
class FittingSettings:
    """How closely one model is fitted. The excess is its chi2 less that of the CLEAN model."""

    # The residual counts towards the excess where it is above this many sigma.
    excess_sigma: float = 6.0
    max_steps: int = 40
    max_steps_with_field: int = 15  # in each of its rounds
    # A descent stops at this gain in cost, or at this fraction of the excess if that is more.
    least_gain: float = 0.05
    gain_of_excess: float = 2e-3
    # On a grid of more pixels than this, only the final fit is taken so far.
    costly_grid_pixels: int = 400**2
    least_gain_if_costly: float = 2.0
    # The rays may be in error by this fraction of the excess.
    sampling_of_excess: float = 0.01
    # The rays are chosen again, at most so many times, until that changes the sky by a chi2 of
    # less than so many times the gain at which a descent stops.
    max_samplings: int = 3
    same_sky_gains: float = 20.0
    # A point's images are first tied to the lens within this fraction of the emission's radius.
    # The tie shrinks by this factor at a time, to this fraction of their least error of position.
    first_tie: float = 0.01
    tie_factor: float = 10.0
    last_tie: float = 0.2
    # The field's power spectrum and nodes are revised until that gains less than this evidence.
    max_field_rounds: int = 8
    settled_field_gain: float = 0.7
    # They are also given up once a round removes less than this share of the excess of a misfit.
    hopeless_share: float = 0.06
    # A fading field is given up if it is forecast to end this far behind its rival.
    forecast_margin: float = 3.0


@dataclass(frozen=True)
class SuggestionSettings:
    """Where new components start."""

    npeaks: int = 4  # of the residual, behind each of which an envelope is tried
    radius_factor: float = 2.2  # between the sizes that are tried
    first_index: float = 0.7  # of a Sersic profile
    # A point's image is moved to a peak of the CLEAN image, of at least this many sigma. The peak
    # is expected within this fraction of the emission's radius, and this many e-folds of the flux.
    peak_sigma: float = 5.0
    image_offset: float = 0.1
    image_log_flux: float = 0.7
    unmatched_cost: float = 12.0  # in squared sigma, of leaving an image where the lens puts it
    # An image that is demagnified below this, and is fainter than this many sigma, is left out.
    least_magnification: float = 0.05
    least_image_sigma: float = 1.0
    nanchors: int = 200


@dataclass(frozen=True)
class GrowthSettings:
    """How a source grows, and how rival lenses drop out. Gains are in log evidence."""

    least_gain: float = 1.0  # for which a part is added
    max_components: int = 8
    # A field is tried once an envelope has removed less than this fraction of the excess chi2.
    field_after_fraction: float = 0.35
    field_after_gain: float = 60.0  # or has gained less than this
    # A point is tried if it explains this fraction of what the best envelope does.
    point_fraction: float = 0.85
    least_point_gain: float = 5.0  # over extended light, for a point beside other components
    unresolved_beams: float = 0.08  # An envelope of a smaller radius is also tried as a point.
    core_share: float = 0.1  # A point with less of the flux is tested again, against the field.
    point_chi2_margin: float = 30.0  # by which it may fit worse, while it is loosely tied
    # A source that leaves this share of the signal's chi2 unexplained may drag its lens away.
    dragging_share: float = 0.2
    lost_share: float = 0.1  # If the best of all leaves this share, more lenses are proposed.
    # A quad has not held its lens if that ends this far from the best start.
    dragged_distance: float = 0.25
    same_start_distance: float = 0.2  # A trusted start this near a regrown model is passed over.
    # With a field, a further envelope is tried only on a residual of this many sigma, whether
    # in one beam or spread out.
    residual_sigma: float = 4.5
    max_components_after_field: int = 3
    flat_q: float = 0.4  # Under a field, a flatter envelope is also started again as a round one.
    # A double's twin counts if its centre is this many Einstein radii away. An image with under
    # this share of the highest magnification is too faint to tell the two apart.
    twin_distance: float = 0.2
    faint_image: float = 0.05
    # A rival gets a field if it is behind by less than this share of what the leader's gained.
    field_share: float = 0.3
    misfit_sigma: float = 6.0  # A model that leaves such a residual is plainly wrong.
    max_components_with_no_lens: int = 6
    hopeless_logodds: float = 1e4  # of a simple lens, over those components, that ends their growth
    # A rival stays while it is behind by less than what the leader has yet to gain, plus this.
    rival_margin: float = 8.0
    max_rivals: tuple[int, ...] = (5, 3, 2)  # after each round; the last goes on
    # A fit is not converged unless its lens beats every rival by this much: odds of 20 to 1.
    rival_logodds: float = 3.0
    # Lenses that are closer than this, as vectors, or than this many sigma, are the same.
    same_lens_distance: float = 0.03
    same_lens_sigma: float = 4.0


@dataclass(frozen=True)
class GalaxySettings:
    """The search for a further galaxy. Lengths are in the main galaxy's Einstein radii."""

    most_galaxies: int = 3  # that "auto" ends with, counting the main one
    room_in_keys: int = 6  # that trying a galaxy, and multipoles in its place, may free
    same_lens: float = 0.15  # the distance, as vectors, within which a new start shows nothing new
    # A galaxy of this size is tried to first order at these distances, and at so many angles.
    trial_thetaE: float = 0.01
    trial_distances: tuple[float, ...] = (1.5, 2.5)
    trial_angles: int = 12
    # It is fitted if that gains this much log evidence, starting with a size in this range. Below
    # that gain, the wide prior of its place and size costs more than it can bring.
    promising_gain: float = 10.0
    first_thetaE: tuple[float, float] = (0.03, 0.3)
    least_gain: float = 5.0  # in total log evidence, for which it is kept
    decisive_gain: float = 500.0  # with no residual left, after which multipoles are not tried
    least_shape_gain: float = 3.0  # for which its axis ratio is freed
    largest_perturber: float = 0.25  # A smaller mass that lies on the arcs may be a subhalo.


@dataclass(frozen=True)
class PerturberSettings:
    """The search for a small mass on the arcs."""

    # Its priors, in the main galaxy's Einstein radii or in cells. A scan has the same for rt.
    thetaE_range: tuple[float, float] = (1e-3, 1.0)
    least_rt_cells: float = 0.2
    most_rt: float = 2.0
    # One with an Einstein radius of so many beams is tried to first order at so many places.
    # Noise alone reaches about a third of the gain that is notable.
    trial_beams: float = 0.1
    trials: int = 40
    notable_gain: float = 15.0
    # It is fitted before any field if it would remove this share of the excess chi2, and is then
    # kept if it leaves no more than this share.
    promising_share: float = 0.2
    remaining_share: float = 0.1


@dataclass(frozen=True)
class HopSettings:
    """The places that a fitted subhalo tries. On a VLBI mock, two minima lay 1.4 beams apart."""

    reach_beams: float = 1.9
    places_per_axis: int = 7
    least_gain: float = 1.0  # in log evidence
    most_hops: int = 4
    # A compact start has this many times a broad subhalo's mass within so many beams.
    blurred_factor: float = 1.5
    blurred_beams: float = 2.0


@dataclass(frozen=True)
class ValleySettings:
    """How the posterior is followed from its peak."""

    # The distance between stations, and that beyond which no more are placed, in sigma. The first
    # pair is for the longest axis of a source with no field, and the second for every other axis.
    longest_stride_and_reach: tuple[float, float] = (1.0, 2.6)
    stride_and_reach: tuple[float, float] = (2.0, 1.1)
    # A station that is this many strides from the last is placed again, nearer.
    max_overshoot: float = 1.8
    least_shortening: float = 0.3
    most_lengthening: float = 2.5
    max_tries: int = 8  # to each side
    tail_sigmas: float = 3.5  # out to which draws are made
    least_gain: float = 0.1  # in cost, of the last step of the descent at a station
    # The envelopes under a field can go on creeping for little gain, which is not waited for.
    least_gain_with_field: float = 0.5
    max_steps: int = 12
    # From a station whose cost is this much below the peak's, the peak is sought again.
    better_cost: float = 0.3
    max_restarts: int = 4
    unsettled_cost: float = 1.0  # A fit that still finds a station this much lower has not settled.
    nsamples: int = 2000
    least_allowed_samples: int = 100  # within the flat priors, for the others to be dropped
    straight_step: float = 0.01  # in sigma; of the differences that give Laplace's errors
    max_untaken_gain: float = 1.0  # in cost; nested sampling trusts a prediction of no more


DESCENT = DescentSettings()
FITTING = FittingSettings()
SUGGESTIONS = SuggestionSettings()
GROWTH = GrowthSettings()
GALAXIES = GalaxySettings()
PERTURBERS = PerturberSettings()
HOPS = HopSettings()
VALLEY = ValleySettings()
