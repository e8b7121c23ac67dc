"""The evidence (eq. 10 of Powell et al. 2021) for one lens and one regularisation strength.

`log_evidence` is the equation. `Solution` finds the two things that it needs: the most probable
source, and the log determinant of A.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from casa_lensmodel.base.errors import EvaluationError, Notice
from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.base.resources import blas_threads
from casa_lensmodel.likelihood.device import Solved, solve_on_faster_side
from casa_lensmodel.likelihood.gradient import ray_gradient
from casa_lensmodel.likelihood.logdet import Effort, correction_effort, logdet_correction
from casa_lensmodel.likelihood.normal_equations import NormalEquations
from casa_lensmodel.likelihood.options import Options
from casa_lensmodel.likelihood.settings import LOGDET, SOLVER
from casa_lensmodel.likelihood.solvers import Solver, SolverResult, StoppingRule
from casa_lensmodel.models.mass.derivatives import (
    RAY_STEP,
    checked_keys,
    derivatives,
    is_on_a_galaxy,
)
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.numerics.parallel.threads import run_together

# For each method of the log determinant, the gain in log evidence at which its solve stops.
_STOPPING_GAIN = {
    "preconditioner": SOLVER.preconditioner_gain,
    "rough": SOLVER.rough_gain,
    "corrected": SOLVER.accurate_gain,
    "exact": SOLVER.accurate_gain,
}


def log_evidence(system: NormalEquations, source: np.ndarray, logdet_a: float) -> float:
    """Return log P(d | lens, lambda_s) by eq. 10, from the most probable source and log det A.

        2 log P = - chi2 - lambda_s s^T R^T R s - log det A
                  + log det (lambda_s R^T R) - log det (2 pi C_d)

    C_d is the noise covariance of the visibilities, the paper's C. The last term is that of the
    normalisation in eq. 3. The paper prints it as + log det (2 pi C_d^-1), which is higher by the
    constant 2 log(2 pi) for each real datum.
    """
    chi2 = system.chi2(source)
    penalty = system.penalty(source)
    logdet_prior = system.size * math.log(system.strength) + system.plane.prior.logdet
    logdet_noise = system.term.sums.log_normalisation
    return float(-chi2 - penalty - logdet_a + logdet_prior - logdet_noise) / 2


class Solution:
    """The most probable source on a mesh, and its evidence, for one lens and one strength.

    The evidence needs only an approximate source. That is refined to the requested tolerance when
    `brightness`, `chi2` or `warnings` is first read.

    The public attributes are `logevidence`, `strength`, `chi2`, `nsource`, `vertices`, `triangles`,
    `brightness` and `warnings`, and the method `gradient`.
    """

    strength_converged = True  # False if the search for the best strength ran out of trials

    def __init__(
        self,
        system: NormalEquations,
        solver: Solver,
        logdet: str,
        options: Options,
        start: np.ndarray | None = None,
    ) -> None:
        """Solve `system`, from the similar source `start` if there is one.

        `logdet` names the method for log det A: "exact", "preconditioner", "corrected" or "rough".
        """
        self.system = system
        self.strength = system.strength
        self.nsource = system.size
        self._solver = solver
        self._options = options
        self._logdet_method = logdet

        # A small correction to a similar source can be computed in single precision.
        goal = StoppingRule(
            SOLVER.evidence_maxiter, gain=_STOPPING_GAIN[logdet], single=start is not None
        )
        self.logdet = system.exact_logdet if logdet == "exact" else system.preconditioner_logdet
        is_corrected = logdet in ("corrected", "rough")
        effort = correction_effort(system.size, logdet) if is_corrected else None
        solved = self._solve_and_correct(start, goal, effort)
        self.approximate = solved.source  # as accurate as the evidence needs it
        self.logdet += solved.correction
        self.logevidence_error = solved.error / 2

        self.logevidence = log_evidence(system, self.approximate.values, self.logdet)
        if not math.isfinite(self.logevidence):
            raise EvaluationError("the evidence is not finite")

    def _solve(self, start: np.ndarray | None, goal: StoppingRule) -> SolverResult:
        """Solve A s = b, from zero or from the source `start`."""
        return self._solve_and_correct(start, goal, None).source

    def _solve_and_correct(
        self, start: np.ndarray | None, goal: StoppingRule, effort: Effort | None
    ) -> Solved:
        """Solve as `_solve` does, and with an `effort` also correct log det P."""
        system = self.system
        rhs = system.rhs if start is None else system.rhs - system.apply(start)
        on_cpu = partial(self._on_cpu, rhs, goal, effort)
        if self._options.solver == "auto" and self._logdet_method != "exact":
            solved = solve_on_faster_side(system, rhs, goal, effort, on_cpu)
        else:
            solved = on_cpu()
        if start is None:
            return solved
        return replace(solved, source=replace(solved.source, values=start + solved.source.values))

    def _on_cpu(self, rhs: np.ndarray, goal: StoppingRule, effort: Effort | None) -> Solved:
        solve = partial(self._solver.solve, self.system, rhs, goal)
        if effort is None:
            return Solved(solve())
        nprobes, tolerance = effort
        correct = partial(logdet_correction, self.system, nprobes, tolerance)
        # Many probes fill the threads by themselves; a few run beside the solve.
        nthreads = self.system.term.nthreads if nprobes == LOGDET.rough_min_probes else 1
        source, (correction, error) = run_together([solve, correct], nthreads)
        return Solved(source, correction, error)

    @lazy
    def per_ray(self) -> np.ndarray:
        """The derivative of the log evidence in each ray, per arcsec: [pixel, (dra, ddec)]."""
        # The evidence is stationary in the source, but its gradient is not.
        goal = StoppingRule(SOLVER.evidence_maxiter, gain=SOLVER.gradient_gain, single=True)
        source = self._solve(self.approximate.values, goal)
        if not source.converged:
            raise EvaluationError("the source does not converge, so it gives no gradient")
        plane = self.system.plane
        per_ray = ray_gradient(self.system, source.values, self._logdet_method)
        per_ray[is_on_a_galaxy(plane.lens, plane.recipe.pixels)] = 0.0
        return per_ray

    def gradient(self, keys: str | Sequence[str] | None = None) -> dict[str, float]:
        """Return the derivative of `logevidence` in each of those lens keys, at this strength."""
        plane = self.system.plane

        def change(lens: Lens) -> float:
            return float(np.vdot(self.per_ray, plane.recipe.rays(lens)))

        with blas_threads():
            return derivatives(change, plane.lens, checked_keys(keys, plane.lens), RAY_STEP)

    @property
    def parts(self) -> list[Solution]:
        """The solution for each source, which is this one alone."""
        return [self]

    @property
    def brightness_by_mesh(self) -> list[np.ndarray]:
        """The approximate surface brightness on each mesh, of which there is one."""
        return [self.approximate.values]

    @lazy
    def final(self) -> SolverResult:
        """The source, refined to the tolerance of the options.

        First the residual is brought within the tolerance of the right-hand side. Then the
        preconditioned residual, which follows the source's error, is brought within the tolerance
        of the source.
        """
        system = self.system
        tolerance = self._options.tolerance
        maxiter = self._options.maxiter
        first = self._solve(
            None, StoppingRule(maxiter, tolerance * float(np.linalg.norm(system.rhs)))
        )
        if not first.converged or first.iterations == 0:
            return first
        residual = system.rhs - system.apply(first.values)
        error = np.linalg.norm(system.lean_preconditioner.solve(residual))
        excess = error / (tolerance * np.linalg.norm(first.values))
        if excess <= 1:
            return first
        if first.iterations == maxiter:
            return replace(first, converged=False)
        goal = StoppingRule(maxiter - first.iterations, float(np.linalg.norm(residual) / excess))
        second = self._solver.solve(system, residual, goal)
        return SolverResult(
            first.values + second.values, first.iterations + second.iterations, second.converged
        )

    @property
    def brightness(self) -> np.ndarray:
        """The surface brightness at the vertices, in Jy/arcsec^2."""
        return self.final.values

    def lensed_brightness(self, *, refined: bool = True) -> np.ndarray:
        """Return L s, the lensed source at the masked pixels, in Jy/arcsec^2.

        With `refined=False` it comes from the approximate source, and costs no further solve.
        """
        source = self.brightness if refined else self.approximate.values
        return self.system.plane.lensing @ source

    @property
    def vertices(self) -> np.ndarray:
        """The source-plane positions of the vertices, in arcsec: [nsource, (dra, ddec)]."""
        return self.system.plane.mesh.points[: self.nsource]

    @property
    def triangles(self) -> np.ndarray:
        """The numbers of the vertices of each triangle: [ntriangles, 3]."""
        mesh = self.system.plane.mesh
        return mesh.triangles[mesh.is_real]

    @lazy
    def chi2(self) -> float:
        """The misfit of all the data, which is near their number if the model fits.

        The likelihood counts channels that share their noise as fewer. This counts each of them.
        """
        return self.system.term.data_chi2(self.lensed_brightness())

    @property
    def warnings(self) -> list[dict[str, str]]:
        """What went wrong in the solve, each as a code and a message."""
        return [asdict(notice) for notice in self.notices]

    @property
    def notices(self) -> list[Notice]:
        """The warnings about a solve, or a search for the strength, that did not converge."""
        notices = []
        if not (self.final.converged and self.approximate.converged):
            system = self.system
            residual = np.linalg.norm(system.apply(self.brightness) - system.rhs)
            of_evidence = "" if self.approximate.converged else ", nor is the evidence"
            message = (
                f"Conjugate gradients stopped after {self.final.iterations} iterations, at a "
                f"relative residual of {residual / np.linalg.norm(system.rhs):.1e}, before the "
                f"source was within the tolerance of {self._options.tolerance:g}. So the source "
                f"and its model are not reliable{of_evidence}. "
                "Raise maxiter or strength, or use solver='dense'."
            )
            notices.append(Notice("cg_not_converged", message))
        if not self.strength_converged:
            message = (
                f"The search for the best strength stopped at {self.strength:.3g} before it found "
                "the peak of the evidence. Check the weights with lensnoise, or give strength."
            )
            notices.append(Notice("strength_off", message))
        return notices
