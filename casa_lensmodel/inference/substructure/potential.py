"""Corrections to the lensing potential (Koopmans 2005; Vegetti & Koopmans 2009).

A correction psi moves each ray by -grad psi, so to first order it adds -grad s . grad psi to
the sky. It is solved for together with the source; then the rays are cast again, and so on.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.inference.optimise.journal import Journal
from casa_lensmodel.inference.substructure.linear import trusted_gradient
from casa_lensmodel.inference.substructure.splines import Splines
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.response import pull
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.numerics.parallel.threads import in_threads

log = logging.getLogger(__name__)

_MOST_ROUNDS = 10
_ENOUGH = 2.0, 0.02  # a round that gains less log evidence, or less than this share, is the last
_COLUMNS = 64
_MOST_RESTARTS, _STEPS_PER_RESTART = 20, 30  # of conjugate gradients
_FIRST_STRENGTH, _MOST_UPDATES = 1000.0, 5  # that is a convergence of about 0.02 rms
_LARGEST_CHANGE = 1.0  # of the convergence in one round; the equations are linear in it
# A source that makes up for a heavy subhalo is rough, and its gradient is a poor guide to the rays.
# So it is over-regularised at first, and for as long as the rounds gain much.
_FIRST_EXCESS, _LATER_EXCESS, _MUCH = 30.0, 3.0, 1000.0


@dataclass(frozen=True)
class _Step:
    """The linear problem's answer at one strength of the correction's prior."""

    strength: float
    logevidence: float  # over that of the present source, with no penalty for its correction
    occam: float  # the part of that which is from determinants
    psi: np.ndarray
    factor: np.ndarray
    converged: bool  # whether conjugate gradients levelled off


class _Joint:
    """The equations for the changes of the source and of `psi`.

    As for the source alone, the preconditioner and the determinant are those with the beam replaced
    by its central pixel.
    """

    def __init__(
        self, inverter: Inverter, splines: Splines, solution: Solution, psi: np.ndarray
    ) -> None:
        system = self._system = solution.system
        self._splines, self._psi, self._last = splines, psi, np.zeros(system.size + splines.size)
        east, north = (sparse.diags(-each) for each in trusted_gradient(solution).T)
        self._change = (east @ splines.deflections[0] + north @ splines.deflections[1]).tocsr()
        self._cross = system.term.diagonal * (system.plane.lensing.T @ self._change).tocsc()
        rows, factor = self._cross.T.tocsr(), system.preconditioner

        def absorbed(first: int) -> np.ndarray:
            return rows @ factor.solve(self._cross[:, first : first + _COLUMNS].toarray(order="C"))

        parts = in_threads(absorbed, range(0, splines.size, _COLUMNS), inverter.nthreads)
        self._schur = system.term.diagonal * (self._change.T @ self._change).toarray()
        self._schur -= np.hstack(list(parts))
        self._prior = splines.prior.toarray()
        self._prior_logdet = _logdet(linalg.cholesky(self._prior))
        source = solution.rough.values
        self._rhs = system.rhs - system.apply(source), self._change.T @ pull(system, source)

    def best(self, strength: float) -> _Step:
        """By MacKay's updates of the strength: the degrees of freedom over the roughness."""
        steps = []
        for _ in range(_MOST_UPDATES):
            steps.append(step := self.solve(strength))
            stronger = _logdet(self.factor(1.1 * strength)) - _logdet(step.factor)
            freedom = len(step.psi) - stronger / math.log(1.1)
            roughness = strength * float(step.psi @ (self._splines.prior @ step.psi))
            strength *= (change := min(max(freedom / (roughness + 1e-300), 0.03), 30.0))
            if 0.6 < change < 1.6:
                break
        return max(steps, key=lambda each: each.logevidence)

    def factor(self, strength: float) -> np.ndarray:
        try:
            return linalg.cholesky(self._schur + strength * self._prior, check_finite=False)
        except np.linalg.LinAlgError:
            raise EvaluationError("the correction's matrix is not positive definite") from None

    def solve(self, strength: float) -> _Step:
        system, n, prior = self._system, self._system.size, strength * self._splines.prior
        plane, inverse = system.plane, system.preconditioner.solve
        factor = self.factor(strength)

        def apply(x: np.ndarray) -> np.ndarray:
            seen = system.term.apply(plane.to_pixels(x[:n]) + self._change @ x[n:])
            rough = system.strength * (plane.prior.root.T @ (plane.prior.root @ x[:n]))
            return np.r_[plane.to_vertices(seen) + rough, self._change.T @ seen + prior @ x[n:]]

        def precondition(x: np.ndarray) -> np.ndarray:
            first = inverse(x[:n])
            psi = linalg.cho_solve(
                (factor.T, True), x[n:] - self._cross.T @ first, check_finite=False
            )
            return np.r_[first - inverse(self._cross @ psi), psi]

        rhs, shape = np.r_[self._rhs[0], self._rhs[1] - prior @ self._psi], (len(self._last),) * 2
        matrix, solver = (
            LinearOperator(shape, each, dtype=float) for each in (apply, precondition)
        )
        x, gain, converged = self._last, -math.inf, False
        for _ in range(_MOST_RESTARTS):
            x = cg(matrix, rhs, x, rtol=1e-12, maxiter=_STEPS_PER_RESTART, M=solver)[0]
            last, gain = gain, float(x @ (rhs - apply(x) / 2))
            if not math.isfinite(gain):
                raise EvaluationError("conjugate gradients broke down on the correction")
            if gain - last < max(0.3, 5e-3 * gain):
                converged = True
                break
        self._last = x
        occam = (len(factor) * math.log(strength) + self._prior_logdet - _logdet(factor)) / 2
        gain += occam - self._psi @ (prior @ self._psi) / 2
        return _Step(strength, gain, occam, self._psi + x[n:], factor, converged)


def _logdet(factor: np.ndarray) -> float:
    return 2 * float(np.log(np.diag(factor)).sum())


@dataclass(frozen=True)
class Correction:
    """`gain` is the log evidence over that of the smooth lens."""

    splines: Splines
    psi: np.ndarray
    solution: Solution
    strength: float
    gain: float
    settled: bool
    kappa_sigma: np.ndarray
    solved: bool  # whether conjugate gradients converged in the last round

    @property
    def kappa(self) -> np.ndarray:
        return self.splines.convergence @ self.psi


def correct(
    inverter: Inverter,
    lens: Lens,
    splines: Splines,
    strength: float | None,
    journal: Journal,
    guess: float = 0.0,
) -> Correction:
    """`strength` is that of the source's prior; None leaves it to the evidence, as the other is."""

    def at(psi: np.ndarray, near: Solution) -> Solution:
        plane = inverter.plane(lens, np.column_stack([each @ psi for each in splines.deflections]))
        return inverter.solve(plane, near.strength, "preconditioner", near.rough.values)

    def one_round() -> list[float]:
        """Return the new correction, the strengths of its prior and of the source's, its gain, and
        whether its equations were solved.
        """
        stiff = inverter.solve(
            solution.system.plane,
            excess * solution.strength,
            "preconditioner",
            solution.rough.values,
        )
        joint = _Joint(inverter, splines, stiff, psi)
        step = joint.best(stiffness or _FIRST_STRENGTH)

        def merit(trial: tuple[np.ndarray, Solution]) -> float:
            return trial[1].logevidence - step.strength * trial[0] @ (splines.prior @ trial[0]) / 2

        best, change = (psi, stiff), step.psi - psi
        longest = _LARGEST_CHANGE / max(np.abs(splines.convergence @ change).max(), 1e-30)
        lengths, failed = np.unique(np.minimum([0.25, 0.5, 1.0, 1.5, 2.5], longest)), 0
        for length in lengths:
            try:
                trial = (values := psi + length * change), at(values, stiff)
            except EvaluationError:
                failed += 1
                if failed == len(lengths):
                    raise
                continue
            if merit(trial) < merit(best) and length > 0.5:
                break
            best = max(best, trial, key=merit)
        plane, tuned = best[1].system.plane, stiff.strength
        if excess == 1 and not strength:
            tuned = inverter.tuned(plane, tuned, inverter.layout.quick_logdet).strength
        gain = inverter.solve(plane, tuned).logevidence - smooth + step.occam
        gain -= step.strength * float(best[0] @ (splines.prior @ best[0])) / 2
        return [*best[0].tolist(), step.strength, tuned, gain, step.converged]

    def smooth_lens() -> list[float]:
        found = inverter.invert(lens, strength, guess)
        return [found.strength, found.logevidence]

    tuned, smooth = journal.recall("smooth", [], smooth_lens)
    solution = inverter.invert(lens, tuned, 0.0, "preconditioner")
    psi, stiffness, gain, settled = np.zeros(splines.size), 0.0, 0.0, False
    excess = 1.0 if strength else _FIRST_EXCESS
    found, solved, failures = _FIRST_STRENGTH, False, 0
    for number in range(_MOST_ROUNDS):
        try:
            *values, found, tuned, reached, converged = journal.recall(
                "correction", [number], one_round
            )
            rise = reached - gain
            # Over-regularised, a round also fits what the source was kept from fitting.
            if rise > (0.0 if excess == 1 else _MUCH / 5) or (excess == 1 and not stiffness):
                plane = at(np.array(values), solution).system.plane
                solution = inverter.solve(plane, tuned, "preconditioner")
                psi, stiffness, gain = np.array(values), found, reached
        except EvaluationError as error:
            failures += 1
            if failures == _MOST_ROUNDS:
                raise
            log.info("Round %d failed (%s), and is repeated more cautiously", number + 1, error)
            excess = max(excess, 1.0 if strength else _LATER_EXCESS)
            continue
        solved = bool(converged)
        log.info("Round %d: the correction gains %.1f in log evidence", number + 1, reached)
        journal.advance((number + 1) / _MOST_ROUNDS)
        if settled := excess == 1 and rise < max(_ENOUGH[0], _ENOUGH[1] * gain):
            break
        excess = _LATER_EXCESS if rise > _MUCH and not strength else 1.0
    root = linalg.lapack.dtrtri(
        _Joint(inverter, splines, solution, psi).factor(stiffness or found)
    )[0]
    rows = (splines.convergence[k : k + 2000] for k in range(0, len(inverter.pixels), 2000))
    sigma = np.concatenate([np.linalg.norm(each @ root, axis=1) for each in rows])
    return Correction(splines, psi, solution, stiffness, gain, settled, sigma, solved)
