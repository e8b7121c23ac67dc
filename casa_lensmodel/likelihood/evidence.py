"""The most probable source for one lens and strength, and its evidence."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import EvaluationError, Notice
from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.likelihood.data_term import MOST_PROBES
from casa_lensmodel.likelihood.logdet import logdet_correction
from casa_lensmodel.likelihood.normal_equations import System
from casa_lensmodel.likelihood.options import Options
from casa_lensmodel.likelihood.solvers import Goal, Solved, Solver
from casa_lensmodel.numerics.parallel.threads import together

# The evidence is stationary in the source, so it needs a far looser solve than the source does.
# These gains leave the log evidence good to a few hundredths with the paper's log det, whose own
# error is far larger, and otherwise to about 0.001.
_EVIDENCE_GAIN = {"preconditioner": 0.03, "rough": 3e-3, "corrected": 3e-4, "exact": 3e-4}
_EVIDENCE_MAXITER = 2000
_FEWEST_PROBES = 8


def _effort(nvertices: int, logdet: str) -> tuple[int, float]:
    """The number of probes, and the change at which they have settled.

    A "rough" correction is enough to find the strength, but not to compare lenses.
    """
    if logdet == "rough":
        probes = 64 if nvertices <= 3000 else 32 if nvertices <= 12_000 else _FEWEST_PROBES
        return probes, 4e-5 * nvertices
    return (MOST_PROBES if nvertices <= 1500 else 256 if nvertices <= 4000 else 128), 0.05


class Solution:
    """An inversion. The source is refined to the requested tolerance when it is first used.

    Public: `logevidence`, `strength`, `chi2`, `nsource`, `vertices`, `triangles`, `brightness`
    and `warnings`.
    """

    strength_settled = True  # False if the search for the best strength ran out of trials

    def __init__(
        self, system: System, solver: Solver, logdet: str, options: Options,
        start: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        self.system, self.strength, self.nsource = system, system.strength, system.size
        self._solver, self._options = solver, options
        goal = Goal(_EVIDENCE_MAXITER, gain=_EVIDENCE_GAIN[logdet], single=start is not None)
        self.logevidence_error = 0.0
        self.logdet = system.exact_logdet if logdet == "exact" else system.papers_logdet
        jobs: list[Callable[[], Any]] = [partial(self._solve, start, goal)]
        if logdet in ("corrected", "rough"):
            jobs.append(partial(logdet_correction, system, *_effort(system.size, logdet)))
        # Many probes fill the threads by themselves; a few run beside the solve.
        few = logdet == "rough" and _effort(system.size, logdet)[0] == _FEWEST_PROBES
        self.rough: Solved
        self.rough, *corrections = together(jobs, system.term.nthreads if few else 1)
        for correction, error in corrections:
            self.logdet, self.logevidence_error = self.logdet + correction, error / 2
        logdet_prior = system.size * math.log(self.strength) + system.plane.prior.logdet
        misfit = system.chi2(self.rough.values) + system.penalty(self.rough.values)
        constant = system.term.sums.log_normalisation
        self.logevidence = float(-misfit - self.logdet + logdet_prior - constant) / 2
        if not math.isfinite(self.logevidence):
            raise EvaluationError("the evidence is not finite")

    def _solve(self, start: np.ndarray | None, goal: Goal) -> Solved:
        system = self.system
        if start is None:
            return self._solver.solve(system, system.rhs, goal)
        change = self._solver.solve(system, system.rhs - system.apply(start), goal)
        return replace(change, values=start + change.values)

    @property
    def parts(self) -> list[Solution]:
        """One for each source."""
        return [self]

    @property
    def outlines(self) -> list[np.ndarray]:
        """A rough brightness for each mesh."""
        return [self.rough.values]

    @lazy
    def final(self) -> Solved:
        """The source, solved until the residual is within the tolerance both of the right-hand
        side and, once preconditioned, of the source. The second follows the source's error.
        """
        system, tolerance, maxiter = self.system, self._options.tolerance, self._options.maxiter
        found = self._solve(None, Goal(maxiter, tolerance * float(np.linalg.norm(system.rhs))))
        if not (found.converged and found.iterations):
            return found
        left = system.rhs - system.apply(found.values)
        error = np.linalg.norm(system.lean_preconditioner.solve(left))
        excess = error / (tolerance * np.linalg.norm(found.values))
        if excess <= 1:
            return found
        if found.iterations == maxiter:
            return replace(found, converged=False)
        goal = Goal(maxiter - found.iterations, float(np.linalg.norm(left) / excess))
        more = self._solver.solve(system, left, goal)
        values, iterations = found.values + more.values, found.iterations + more.iterations
        return Solved(values, iterations, more.converged)

    @property
    def brightness(self) -> np.ndarray:
        """Surface brightness at the vertices, in Jy/arcsec^2."""
        return self.final.values

    @property
    def vertices(self) -> np.ndarray:
        """[nsource, (dra, ddec)], in arcsec."""
        return self.system.plane.mesh.points[: self.nsource]

    @property
    def triangles(self) -> np.ndarray:
        """[ntriangles, 3] numbers of vertices."""
        mesh = self.system.plane.mesh
        return mesh.triangles[mesh.is_real]

    @lazy
    def chi2(self) -> float:
        """The misfit of all the data, which is near their number if the model fits.

        The likelihood counts channels that share their noise as fewer. This counts each of them.
        """
        system, source = self.system, self.brightness
        misfit = system.chi2(source) - system.term.light_penalty(system.plane.to_pixels(source))
        return misfit * system.term.sums.redundancy

    @property
    def warnings(self) -> list[dict[str, str]]:
        """What went wrong in the solve, each as a code and a message."""
        return [vars(notice) for notice in self.notices]

    @property
    def notices(self) -> list[Notice]:
        notices = []
        if not (self.final.converged and self.rough.converged):
            system = self.system
            left = np.linalg.norm(system.apply(self.brightness) - system.rhs)
            message = (
                f"Conjugate gradients stopped after {self.final.iterations} iterations, at a "
                f"relative residual of {left / np.linalg.norm(system.rhs):.1e}, before the source "
                f"was within the tolerance of {self._options.tolerance:g}. So the source and its "
                f"model are not reliable{'' if self.rough.converged else ', nor is the evidence'}. "
                "Raise maxiter or strength, or use solver='dense'."
            )
            notices.append(Notice("cg_not_converged", message))
        if not self.strength_settled:
            message = (
                f"The search for the best strength stopped at {self.strength:.3g} before it found "
                "the peak of the evidence. Check the weights with lensnoise, or give strength."
            )
            notices.append(Notice("strength_off", message))
        return notices
