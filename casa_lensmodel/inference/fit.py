"""Find the lens and the regularisation strength that maximise eq. 9 of Powell et al. (2021).

Eq. 9 is the evidence (eq. 10) times the priors. `optimise.objective` evaluates it for a trial lens,
by calling the `Likelihood`, whose `Solution` computes eq. 10. A fit has two halves.

`locate` finds the modes, which are the distinct local maxima:

1. `starting_lenses` proposes lenses from the CLEAN model.
2. `optimise.candidates` descends from them by Gauss-Newton steps, from tapered data to the full
   data. With `method="anneal"`, `optimise.anneal` does this instead.

`complete` turns the modes into a `Fit`:

3. `optimise.peaks` ranks the modes, and climbs the leading ones to their peaks.
4. `checks` looks for reasons to doubt the highest peak.
5. `posterior` measures the errors of the lens.

The quantity that is maximised is the paper's, and as there the lens and the strength are optimised
in turn. The departures from section 2 of the paper are these:

- The paper maximises by simulated annealing. That is an option here, but the default takes fewer
  evaluations. The peak is always found by fitting a quadratic, which also gives its width.
- The paper takes log det A to be that of the preconditioner (eq. 17). Most trials here do the same,
  but the ranking of the modes, the place of the peak and the final evidence use the log det that
  the options ask for.
- The paper's priors on the lens are uniform. Here they may also be Gaussian.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from casa_lensmodel.inference.checks.convergence import convergence_checks
from casa_lensmodel.inference.checks.prior_sensitivity import prior_sensitivity
from casa_lensmodel.inference.optimise.anneal import anneal_to_modes
from casa_lensmodel.inference.optimise.candidates import find_modes
from casa_lensmodel.inference.optimise.journal import Best
from casa_lensmodel.inference.optimise.mode import Mode
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.optimise.peaks import highest_peak
from casa_lensmodel.inference.posterior.nested import sample
from casa_lensmodel.inference.posterior.samples import Posterior
from casa_lensmodel.inference.result import Fit
from casa_lensmodel.inference.starting_lenses import starting_lenses
from casa_lensmodel.models.mass.lens import Lens


@dataclass(frozen=True)
class SearchPlan:
    """How a search is to run."""

    start: Lens | None = None  # the user's starting lens
    method: str = "auto"  # "auto" for Gauss-Newton, or "anneal"
    posterior: str = "gaussian"  # "gaussian", "nested" or "none"
    seed: int = 0
    blurred: bool = False  # whether to locate the lens only roughly, on tapered data

    @property
    def stages(self) -> list[str]:
        """The stages of the `Journal` that this search goes through, in order."""
        stages = ["start"]
        if self.method == "anneal":
            stages.append("anneal")
        else:
            stages += ["coarse", "descent"]
        stages += ["peak", "errors"]
        if self.posterior == "nested":
            stages.append("nested")
        stages.append("products")
        return stages


def fit_lens(objective: Objective, plan: SearchPlan) -> Fit:
    """Return the most probable lens, with its source and its errors.

    This is the whole fit on fixed data, as the tests run it. `pipeline.search` calls the two halves
    one at a time, as it may change the mask or the calibration between them.
    """
    objective, modes = locate(objective, plan)
    return complete(objective, modes, plan)


def locate(objective: Objective, plan: SearchPlan) -> tuple[Objective, list[Mode]]:
    """Find the modes of the evidence under a uniform source prior.

    Return the objective, with the default priors of its space laid about the starting lenses, and
    the modes as vectors of that space, best first.
    """
    user_lenses = [plan.start] if plan.start else []
    starts = starting_lenses(objective, user_lenses, plan.seed)
    objective = replace(objective, space=starts.space)

    uniform = objective
    if objective.likelihood.main.options.adaptive:
        # A given strength is that of the adaptive prior, which comes later.
        uniform = replace(objective, strength=None)
    if plan.method == "anneal" and not plan.blurred:
        modes = anneal_to_modes(uniform, user_lenses + starts.close, plan.seed)
    else:
        modes = find_modes(uniform, starts.rough, starts.close, blurred=plan.blurred)
    return objective, modes


def complete(objective: Objective, modes: list[Mode], plan: SearchPlan) -> Fit:
    """Climb the leading modes, check the highest peak, and return it with its errors."""
    journal = objective.journal
    journal.begin("peak")
    highest, alternatives = highest_peak(objective, modes, plan.seed)
    peak = highest.peak
    solution = highest.solution
    journal.offer(Best(objective.space.lens(peak.vector), solution.logevidence, "errors"))
    # From here on the source prior is that of the peak, which may have been adapted.
    objective = replace(objective, likelihood=highest.likelihood)
    notices = convergence_checks(objective, peak, solution, alternatives)

    journal.begin("errors")
    under_adaptive_prior = None
    if not objective.likelihood.main.options.adaptive:
        measure_shift = plan.posterior != "none" and not peak.jagged
        sensitivity = prior_sensitivity(
            objective, peak, solution, alternatives, plan.seed, measure_shift=measure_shift
        )
        under_adaptive_prior = sensitivity.shifted_lens
        notices += sensitivity.notices

    posterior = None
    sampling = None
    if plan.posterior == "gaussian":
        posterior = Posterior.gaussian(objective.space, peak, plan.seed)
    elif plan.posterior == "nested":
        sampling = sample(objective, peak, solution, plan.seed)
        posterior = sampling.posterior
        notices += sampling.notices

    best_strength = None
    if objective.strength:
        free_strength = replace(objective, strength=None)
        best_strength = free_strength.true_strength(peak.vector, solution.strength)
    return Fit(
        likelihood=objective.likelihood,
        solution=solution,
        notices=notices,
        alternatives=alternatives,
        posterior=posterior,
        sampling=sampling,
        under_adaptive_prior=under_adaptive_prior,
        best_strength=best_strength,
    )
