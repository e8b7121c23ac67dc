"""The tuned constants of the search for substructure, with where each came from."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ThresholdSettings:
    """The gain in log evidence from which substructure counts as significant."""

    # The chance that noise alone passes the threshold in a whole scan. Set by judgement.
    false_alarm_probability: float = 1e-3
    # The next two serve only the mesh. Errors of the mesh and the mask let a compact subhalo gain
    # more than noise does: on mocks, up to 1.3 times the threshold for noise alone.
    margin: float = 2.0
    # The number of independent templates at each position. Set by judgement.
    independent_shapes: int = 3


@dataclass(frozen=True)
class MapSettings:
    """The first-order maps of evidence and sensitivity, with the mesh as the source.

    Unless a comment says otherwise, these were chosen by trial.
    """

    draws: int = 48  # of simulated residuals; each sensitivity is then good to 10 per cent
    draws_per_batch: int = 12  # a batch is one piece of work for a worker
    most_steps: int = 2000  # of conjugate gradients, as for an evidence
    solver_gain: float = 0.05  # in log evidence; the tolerance of the solve for each draw
    detection_snr: float = 3.0  # the source's gradient is trusted above this times its noise
    faintest_detection: float = 1e-4  # and above this fraction of its peak


@dataclass(frozen=True)
class CandidateSettings:
    """The choice of the peaks of the map that are fitted. All were chosen by trial or judgement."""

    most_subhalos: int = 3  # a scan stops when it has found so many
    most_rounds: int = 6  # of a scan with the mesh, where a round may replace a subhalo
    most_listed: int = 5
    most_refined: int = 3
    separation_beams: float = 4.0  # the least distance between candidates
    lightest: float = 1e3  # the range of a candidate's first mass, in solar masses
    heaviest: float = 1e14
    # From here on they serve only the mesh.
    # A fit's result is at the peak already if its log evidence is reproduced to within this.
    same_evidence: float = 1.0
    # The rest are gains in log evidence, in units of the threshold.
    promising: float = 0.5  # a peak of the map that is worth a fit, and a start on tapered data
    worth_climbing: float = 0.75  # a fit that is climbed to its peak
    large_gain: float = 2.0  # a descent that gains more is repeated at a new strength
    overwhelming: float = 10.0  # no smooth lens would make up for that


@dataclass(frozen=True)
class CompositeScanSettings:
    """The scan with a composite source. Gains are in log evidence. All were set by judgement."""

    variance_draws: int = 96  # Each sensitivity is then good to 7 per cent.
    null_draws: int = 96  # each of which gives two simulated scans
    draws_if_costly: int = 48  # of each kind, where a draw takes about a second
    contested_gain: float = 6.0  # above which the sources with and without a subhalo are revised
    # That is done for so many places, of those that have this share of the best one's gain.
    contenders: int = 2
    contender_share: float = 0.4
    decisive_gain: float = 1000.0  # with no residual left, after which no other place is tried
    overwhelming_gain: float = 100.0
    # The prior of a subhalo's concentration where the profiles are compared, flat in its log.
    concentrations: tuple[float, float] = (2.0, 5000.0)
    # This many subhaloes, of this many times the sensitivity, are put into simulations. If a
    # smaller share than this is found, the map is not to be trusted.
    injections: int = 30
    injected_factor: float = 2.0
    least_found_share: float = 0.75


@dataclass(frozen=True)
class StartSettings:
    """Where the fits of a subhalo start. All were set by judgement."""

    # Below this gain in the map, only its highest peak is fitted. Another peak must also have this
    # share of the highest's gain.
    promising_gain: float = 8.0
    promising_share: float = 0.3
    most_starts: int = 3
    # A compact start has this many times the mass of the map, which is taken as at least this many
    # sigma. On a trial, starts of a half and of 1.5 times the true mass both reached it.
    mass_factor: float = 2.5
    heavier_factor: float = 4.0  # of a second start at the highest peak
    least_sigma: float = 2.0
    least_magnification: float = 0.3  # of a counter-image that is tried


@dataclass(frozen=True)
class ApertureSettings:
    """How a subhalo is weighed. All were set by judgement."""

    nsamples: int = 1000
    nradii: int = 40
    nearly_best: float = 1.1  # A radius serves if its error is within this factor of the least.
    # The valley is followed in steps of this many sigma, but at most this many e-folds of rt. It
    # ends after so many steps, or where the cost has risen by this much.
    step_sigmas: float = 1.6
    longest_step: float = 0.55
    most_steps: int = 4
    last_rise: float = 7.0
    least_gain: float = 0.2  # in cost, of the last step of a descent
    descent_steps: int = 8
    # A halo of another profile is matched in so many rounds, from this concentration.
    matching_rounds: int = 6
    first_concentration: float = 60.0
    imitation_sizes: tuple[float, ...] = (0.06, 0.12, 0.25, 0.5, 1.0, 2.0)  # over the subhalo's


@dataclass(frozen=True)
class RefinementSettings:
    """The fit of a lens from close by, with the mesh as the source. All were chosen by trial."""

    most_descents: int = 6
    steps_per_descent: int = 4  # of Gauss-Newton
    longest_step: float = 0.05  # in the coordinates of the parameter space
    # The strength has settled when its new value over its old one lies in this range.
    settled_strength_ratios: tuple[float, float] = (0.7, 1.4)
    most_climbs: int = 3
    near_peak_sigmas: float = 2.0  # a climb has arrived if it ends so close to its fitted peak
    slight_climb_gain: float = 4.0  # in log evidence; a climb that gains less is the last
    extrapolated_gain: float = 0.2  # in log evidence; a climb that gains more is extrapolated
    # A peak is not Gaussian if the extrapolations gained this much log evidence.
    unsettled_gain: float = 2.0
    tapered_levels: int = 2
    tapered_peak_snr: float = 80.0  # of the most strongly tapered data
    tapered_steps: int = 15  # of Gauss-Newton, in one descent


@dataclass(frozen=True)
class SplineSettings:
    """The lattice on which the potential is corrected. All were set by judgement."""

    most_nodes: int = 3000  # the equations for the nodes are dense
    least_spacing_pixels: float = 2.0
    widening: float = 1.05  # the factor by which the spacing grows until the nodes are few enough
    border_nodes: int = 3  # the width of the border that is integrated out of the prior


@dataclass(frozen=True)
class PotentialSettings:
    """The rounds that correct the potential. All were chosen by trial."""

    most_rounds: int = 10
    # A round is the last if it gains less log evidence than this, or less than this share of the
    # gain so far.
    settled_gain: float = 2.0
    settled_share: float = 0.02

    # Conjugate gradients restart until a restart gains less than this in log evidence, or less
    # than this share of the gain so far.
    solved_gain: float = 0.3
    solved_share: float = 5e-3
    most_restarts: int = 20
    steps_per_restart: int = 30

    # The strength of the correction's prior, and MacKay's updates of it.
    first_strength: float = 1000.0  # that is a convergence of about 0.02 rms
    most_strength_updates: int = 5
    strength_probe: float = 1.1  # the ratio of strengths over which the log det is differenced
    strength_ratio_limits: tuple[float, float] = (0.03, 30.0)  # of one update
    settled_strength_ratios: tuple[float, float] = (0.6, 1.6)

    # The line search along the linear solution, whose length is 1.
    step_lengths: tuple[float, ...] = (0.25, 0.5, 1.0, 1.5, 2.5)
    short_step: float = 0.5  # the search goes on past a worse step that is no longer than this
    largest_kappa_change: float = 1.0  # in one round; the equations are linear in the convergence

    # A source that makes up for a heavy subhalo is rough, and its gradient is a poor guide to the
    # rays. So its strength is multiplied by these factors: at first, and then for as long as the
    # rounds gain more log evidence than `large_gain`.
    first_overregularisation: float = 30.0
    later_overregularisation: float = 3.0
    large_gain: float = 1000.0
    # An over-regularised round also fits what the source was kept from fitting, so it is accepted
    # only if it gains more log evidence than this.
    least_overregularised_gain: float = 200.0


@dataclass(frozen=True)
class ClumpSettings:
    """The peaks of the corrected convergence that are listed. All were set by judgement."""

    most_listed: int = 5
    aperture_spacings: float = 2.0  # the radius of a clump, in spacings of the nodes
    # A significant peak has over this share of the highest; the correction rings at a lower level.
    secondary_share: float = 0.5
    first_mass_factor: float = 4.0  # of the subhalo that is fitted there, over the correction's


THRESHOLD = ThresholdSettings()
MAP = MapSettings()
CANDIDATES = CandidateSettings()
COMPOSITE_SCAN = CompositeScanSettings()
STARTS = StartSettings()
APERTURE = ApertureSettings()
REFINEMENT = RefinementSettings()
SPLINES = SplineSettings()
POTENTIAL = PotentialSettings()
CLUMPS = ClumpSettings()
