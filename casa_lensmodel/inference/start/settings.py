"""The tuned constants of the search for starting lenses and for unlensed neighbours.

Every value was chosen by trial or by judgement; no measurement of any single one is recorded. "The
radius" is that of the emission, and a "blur" is the standard deviation of a smoothing Gaussian in
units of that radius. Constants that compiled code reads are beside that code.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SmoothingSettings:
    """The settings of the smoothed CLEAN model."""

    # The radius is measured at this blur, less this many standard deviations of the smoothing.
    extent_blur: float = 0.04
    extent_margin: float = 1.5
    # The radius is at least this many standard deviations of the beam.
    min_radius: float = 2.0
    # The least smoothing is this blur, kept between these multiples of the beam's standard
    # deviation.
    sharpest_blur: float = 0.05
    sharpest_low: float = 0.7
    sharpest_high: float = 1.2
    # The samples lie this many standard deviations of the smoothing apart.
    sample_spacing: float = 1.3
    # They reach this many radii from the middle, plus this many standard deviations.
    reach_radii: float = 2.0
    reach_sigmas: float = 3.0
    # A sample is significant above this many times the noise, kept between these fractions of the
    # peak.
    floor_sigma: float = 3.0
    min_floor: float = 0.01
    max_floor: float = 0.3


@dataclass(frozen=True)
class FocusingSettings:
    """The settings of the grid of lenses that focus the emission."""

    # Besides a round lens, each of these axis ratios is tried at that many position angles.
    angles_by_axis_ratio: tuple[tuple[float, int], ...] = ((0.7, 6), (0.42, 8))
    # The centres reach this many radii from the middle, in steps of this many.
    centre_reach: float = 1.2
    centre_step: float = 0.15
    # The emission is thinned to at most this many points.
    max_points: int = 120
    # The counter-image is the peak with the largest distance times brightness to this power.
    counter_image_exponent: float = 0.1
    # A shear of 1, and an axis ratio of 0, cost as much as a focus that is this many radii wide.
    shear_cost: float = 0.25
    flattening_cost: float = 0.03
    # A lens is dropped unless its Einstein radius lies between these multiples of the radius.
    min_thetaE: float = 0.3
    max_thetaE: float = 3.0
    # A stronger shear is lowered to this.
    max_shear: float = 0.3
    # Two lenses are distinct if they differ this much in centre (Einstein radii) and ellipticity.
    min_distance: float = 0.22


@dataclass(frozen=True)
class ParametricSettings:
    """The settings of the fit of a lens and a few Gaussians."""

    # With few beams across it, an extreme lens can squeeze any sky into one Gaussian. So the fit is
    # pulled towards a round, isothermal lens, as by a Gaussian prior of these widths.
    slope_width: float = 0.2
    ellipticity_width: float = 0.25
    shear_width: float = 0.08
    # That prior is weighed against the noise of this misfit, shared among resolution elements of
    # this many samples each.
    usual_misfit: float = 0.01
    samples_per_element: float = 7.5
    # The weights of the residuals for overstepping a bound, and for the user's priors.
    bound_weight: float = 3.0
    user_prior_weight: float = 0.01
    # The step of the forward differences.
    difference_step: float = 1e-5
    # A new Gaussian is tried at this many of the worst-fitted samples, taken with this stride...
    worst_samples: int = 40
    worst_sample_stride: int = 2
    # ...and with these logarithms of its size over that of the smoothing.
    log_size_offsets: tuple[float, ...] = (-1.5, 0.0)
    # It starts with a peak of at least about this fraction of the image's.
    min_new_peak: float = 1e-3
    # A sample is fitted if the data or the model exceed this fraction of the level of significance.
    bright_fraction: float = 0.03
    # The optimiser's scale is 1 for the lens's parameters and these for a Gaussian's, all divided
    # by the next value. The logarithms have the larger scale.
    gaussian_scales: tuple[int, ...] = (10, 1, 1, 10, 1, 10)
    scale_divisor: float = 20.0
    # The optimiser stops once a step lowers the misfit by less than this fraction.
    tolerance: float = 3e-3


@dataclass(frozen=True)
class Round:
    """One round of fits to the smoothed CLEAN model."""

    blur: float
    ngaussians: int  # in the source
    nkept: int  # This many trials go on to the next round.
    nremembered: int = 0  # This many leaders are proposed even if they later fall behind.
    tries_other_shapes: bool = False  # whether the leaders so far are also tried in other shapes
    frees_slope: bool = False


@dataclass(frozen=True)
class ProposalSettings:
    """The settings of the rounds that choose among the starting lenses."""

    rounds: tuple[Round, ...] = (
        Round(blur=0.12, ngaussians=1, nkept=12, nremembered=2),
        Round(blur=0.07, ngaussians=3, nkept=10, nremembered=2, tries_other_shapes=True),
        Round(blur=0.045, ngaussians=5, nkept=6),
        Round(blur=0.025, ngaussians=7, nkept=4, frees_slope=True),
    )
    # The parameter space is centred on a round lens whose Einstein radius is the first of these
    # multiples of the radius, and is made to hold the others too.
    space_thetaE: tuple[float, ...] = (0.8, 0.4, 1.5)
    # At this blur, this many guesses focus all the emission, and this many each group of peaks.
    focusing_blur: float = 0.05
    nfocusing_emission: int = 10
    nfocusing_images: int = 3
    # This many guesses are random, with this scatter of the centre and this range of Einstein
    # radii (both in units of the radius), and this range of axis ratios.
    nrandom: int = 10
    random_centre_sigma: float = 0.25
    random_thetaE: tuple[float, float] = (0.7, 1.0)
    random_q: tuple[float, float] = (0.4, 1.0)
    # A galaxy that is sought starts at such a distance and with such an Einstein radius, both in
    # those of the main galaxy. It takes this share of its own radius from the main galaxy's.
    companion_distance: tuple[float, float] = (0.9, 2.2)
    companion_thetaE: tuple[float, float] = (0.2, 0.55)
    companion_share: float = 0.5
    # This many leaders are tried in other shapes.
    nreshaped: int = 2
    # A fit may evaluate the misfit this often while Gaussians are being added, and after the last.
    interim_evaluations: int = 6
    final_evaluations: int = 20
    # Two trials are the same if their vectors of parameters lie within this distance.
    duplicate_distance: float = 0.04
    # An early leader is proposed only if it lies further than this from the other proposals.
    alternative_distance: float = 0.12
    # A trial is dropped at this many times the best misfit: after each round, and at the end.
    max_misfit_ratio: float = 4.0
    final_misfit_ratio: float = 2.5


@dataclass(frozen=True)
class NeighbourSettings:
    """The settings of the search for unlensed islands. "Sigma" is the CLEAN image's noise."""

    # Islands are the pixels above this many sigma, grown by this many pixels.
    detection_sigma: float = 5.0
    grow_pixels: int = 2
    # An island is secure if its peak exceeds this many sigma, and this many times the deepest
    # negative pixel.
    secure_sigma: float = 8.0
    negative_factor: float = 1.5
    # A fainter island counts, as an extended one, if its area exceeds this many beam FWHM squared.
    min_faint_area: float = 10.0
    # An island's position and extent come from its pixels above this fraction of its peak.
    outline_fraction: float = 0.1
    # The fit of a Gaussian to an island may take this many evaluations.
    max_evaluations: int = 30
    # A compact island departs from that Gaussian by at most this fraction of its peak plus this
    # many sigma, and the Gaussian lies within this many beam FWHM of the peak.
    max_misfit: float = 0.15
    misfit_sigma: float = 3.0
    max_shift: float = 1.0
    # It is resolved if its variance exceeds the beam's by this many times sigma over the peak, and
    # by at least the next value. The excess is a fraction of the beam's, summed over both axes.
    broadening_sigma: float = 8.0
    min_broadening: float = 0.1
    # A candidate lies beyond the first, or within the second, of these multiples of the radius of
    # the other islands.
    outside_radii: float = 1.4
    inside_radii: float = 0.4
    # At most this many islands are tried as lying outside, and as many as lying inside.
    max_suspects: int = 8
    # An island leaves the mask if all of it lies within this many beam FWHM of a component, plus
    # this many of the component's FWHM.
    removal_beams: float = 7.0
    removal_fwhms: float = 3.0


SMOOTHING = SmoothingSettings()
FOCUSING = FocusingSettings()
PARAMETRIC = ParametricSettings()
PROPOSALS = ProposalSettings()
# For a source of distant parts, such as two lobes. No lens brings that to one focus, and one
# Gaussian drags the right lens away. On such a mock, one random guess in twenty led to the lens.
WIDE_PROPOSALS = ProposalSettings(
    rounds=(
        Round(blur=0.12, ngaussians=3, nkept=12),
        Round(blur=0.07, ngaussians=5, nkept=6),
        Round(blur=0.045, ngaussians=7, nkept=2, frees_slope=True),
    ),
    nrandom=200,
    random_thetaE=(0.5, 1.0),
    random_q=(0.5, 1.0),
)
# For a lens with a galaxy that has yet to be found.
COMPANION_PROPOSALS = ProposalSettings(
    rounds=(
        Round(blur=0.12, ngaussians=2, nkept=20, nremembered=2),
        Round(blur=0.07, ngaussians=4, nkept=10),
        Round(blur=0.045, ngaussians=6, nkept=5),
        Round(blur=0.025, ngaussians=7, nkept=3, frees_slope=True),
    ),
    nrandom=80,
    random_centre_sigma=0.15,
    random_thetaE=(0.6, 0.9),
    random_q=(0.6, 1.0),
)
NEIGHBOURS = NeighbourSettings()
