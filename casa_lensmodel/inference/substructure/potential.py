"""Corrections to the lensing potential (Koopmans 2005; Vegetti & Koopmans 2009).

A correction psi moves each ray by -grad psi, so to first order it adds -grad s . grad psi to
the sky. It is solved for together with the source; then the rays are cast again, and so on.

There are two priors, each with a strength: that of the source, and that of psi.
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
from casa_lensmodel.inference.substructure.settings import POTENTIAL
from casa_lensmodel.inference.substructure.splines import Splines, cholesky_logdet
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.response import dirty_residual
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.pixellated.assembly import gram_product
from casa_lensmodel.numerics.parallel.threads import in_threads

log = logging.getLogger(__name__)

# Dense products are taken in blocks of so many nodes or pixels, to bound their memory.
_NODES_PER_BLOCK = 64
_PIXELS_PER_BLOCK = 2000


@dataclass(frozen=True)
class Correction:
    """A correction to the potential, and the source that goes with it."""

    splines: Splines
    psi: np.ndarray  # the values of the nodes, in arcsec^2
    solution: Solution
    gain: float  # the log evidence over that of the smooth lens
    settled: bool  # whether the rounds had stopped gaining
    kappa_sigma: np.ndarray  # the rough error of `kappa`
    solved: bool  # whether conjugate gradients converged in the last round

    @property
    def kappa(self) -> np.ndarray:
        """The correction to the convergence at each masked pixel."""
        return self.splines.convergence @ self.psi


def correct_potential(
    inverter: Inverter,
    lens: Lens,
    splines: Splines,
    strength: float | None,
    journal: Journal,
    strength_guess: float = 0.0,
) -> Correction:
    """Return the correction to the potential of `lens` that raises the evidence most.

    `strength` is that of the source's prior. If it is None the evidence chooses it, starting from
    any `strength_guess`. The evidence always chooses the strength of the correction's prior.
    """
    return _Rounds(inverter, lens, splines, strength, journal, strength_guess).run()


@dataclass(frozen=True)
class _LinearSolution:
    """The solution of the linearised equations, at one strength of the correction's prior."""

    psi_strength: float
    logevidence: float  # over that of the present source, with no penalty for its correction
    occam: float  # the part of that which is from determinants
    psi: np.ndarray
    factor: np.ndarray  # the upper Cholesky factor of the precision of psi
    converged: bool  # whether conjugate gradients levelled off


class _JointEquations:
    """The linear equations for the changes of the source and of `psi`, about one solution.

    The unknowns are those of the source's vertices, followed by those of the nodes. As for the
    source alone, the preconditioner and the determinant are those with the beam replaced by its
    central pixel (eq. 17 of Powell et al. 2021).
    """

    def __init__(
        self, inverter: Inverter, splines: Splines, solution: Solution, psi: np.ndarray
    ) -> None:
        system = solution.system
        self._system = system
        self._splines = splines
        self._psi = psi
        self._last_changes = np.zeros(system.size + splines.size)  # each solve starts from these

        # The change of the sky for a change of each node, as [masked pixel, node].
        east, north = (sparse.diags(-component) for component in trusted_gradient(solution).T)
        self._response = (east @ splines.deflections[0] + north @ splines.deflections[1]).tocsr()
        # The block of the preconditioner that couples the two, as [vertex, node].
        self._cross = system.term.diagonal * (system.plane.lensing.T @ self._response).tocsc()
        self._schur = self._schur_complement(inverter.nthreads)
        self._dense_prior = splines.prior.toarray()

        source = solution.approximate.values
        self._source_rhs = system.rhs - system.apply(source)
        self._psi_rhs = self._response.T @ dirty_residual(system, source)

    def _schur_complement(self, nthreads: int) -> np.ndarray:
        """Return the data's precision for psi, [node, node], with the source marginalised."""
        rows = self._cross.T.tocsr()
        source_factor = self._system.preconditioner

        def absorbed_by_source(first: int) -> np.ndarray:
            columns = self._cross[:, first : first + _NODES_PER_BLOCK].toarray(order="C")
            return rows @ source_factor.solve(columns)

        firsts = range(0, self._splines.size, _NODES_PER_BLOCK)
        blocks = in_threads(absorbed_by_source, firsts, nthreads)
        schur = self._system.term.diagonal * (self._response.T @ self._response).toarray()
        schur -= np.hstack(list(blocks))
        return schur

    def solve_at_best_strength(self, psi_strength: float) -> _LinearSolution:
        """Return the solution with the highest evidence, starting from `psi_strength`.

        The strength follows MacKay's updates: it is multiplied by the number of degrees of freedom
        that the data determine, over the roughness.
        """
        least_ratio, greatest_ratio = POTENTIAL.strength_ratio_limits
        settled_low, settled_high = POTENTIAL.settled_strength_ratios
        probe = POTENTIAL.strength_probe
        solutions = []
        for _ in range(POTENTIAL.most_strength_updates):
            linear = self._solve(psi_strength)
            solutions.append(linear)
            stronger = self.factor(probe * psi_strength)
            logdet_rise = cholesky_logdet(stronger) - cholesky_logdet(linear.factor)
            degrees_of_freedom = len(linear.psi) - logdet_rise / math.log(probe)
            roughness = psi_strength * float(linear.psi @ (self._splines.prior @ linear.psi))
            ratio = degrees_of_freedom / (roughness + 1e-300)
            ratio = min(max(ratio, least_ratio), greatest_ratio)
            psi_strength *= ratio
            if settled_low < ratio < settled_high:
                break
        return max(solutions, key=lambda solution: solution.logevidence)

    def factor(self, psi_strength: float) -> np.ndarray:
        """Return the upper Cholesky factor of the posterior precision of psi."""
        precision = self._schur + psi_strength * self._dense_prior
        try:
            return linalg.cholesky(precision, check_finite=False)
        except np.linalg.LinAlgError:
            raise EvaluationError("the correction's matrix is not positive definite") from None

    def _solve(self, psi_strength: float) -> _LinearSolution:
        """Solve the equations by preconditioned conjugate gradients."""
        system = self._system
        plane = system.plane
        nsource = system.size
        prior = psi_strength * self._splines.prior
        solve_source = system.preconditioner.solve
        factor = self.factor(psi_strength)

        def apply(changes: np.ndarray) -> np.ndarray:
            source, psi = np.split(changes, [nsource])
            dirty = system.term.apply(plane.to_pixels(source) + self._response @ psi)
            regularisation = system.strength * gram_product(plane.prior.root, source)
            source_rows = plane.to_vertices(dirty) + regularisation
            psi_rows = self._response.T @ dirty + prior @ psi
            return np.concatenate([source_rows, psi_rows])

        def precondition(rows: np.ndarray) -> np.ndarray:
            source_rows, psi_rows = np.split(rows, [nsource])
            source = solve_source(source_rows)
            psi_rows = psi_rows - self._cross.T @ source
            psi = linalg.cho_solve((factor.T, True), psi_rows, check_finite=False)
            return np.concatenate([source - solve_source(self._cross @ psi), psi])

        rhs = np.concatenate([self._source_rhs, self._psi_rhs - prior @ self._psi])
        shape = (len(rhs), len(rhs))
        matrix = LinearOperator(shape, apply, dtype=float)
        preconditioner = LinearOperator(shape, precondition, dtype=float)
        steps = POTENTIAL.steps_per_restart
        changes = self._last_changes
        gain = -math.inf
        converged = False
        for _ in range(POTENTIAL.most_restarts):
            changes, _ = cg(matrix, rhs, changes, rtol=1e-12, maxiter=steps, M=preconditioner)
            previous_gain = gain
            gain = float(changes @ (rhs - apply(changes) / 2))
            if not math.isfinite(gain):
                raise EvaluationError("conjugate gradients broke down on the correction")
            if gain - previous_gain < max(POTENTIAL.solved_gain, POTENTIAL.solved_share * gain):
                converged = True
                break
        self._last_changes = changes

        prior_logdet = len(factor) * math.log(psi_strength) + self._splines.prior_logdet
        occam = (prior_logdet - cholesky_logdet(factor)) / 2
        gain += occam - self._psi @ (prior @ self._psi) / 2
        psi = self._psi + changes[nsource:]
        return _LinearSolution(psi_strength, gain, occam, psi, factor, converged)


@dataclass(frozen=True)
class _Proposal:
    """The outcome of one round, which may yet be rejected."""

    psi: np.ndarray
    psi_strength: float
    source_strength: float
    gain: float  # the log evidence over that of the smooth lens
    solved: bool  # whether conjugate gradients converged

    def stored(self) -> list[float]:
        """Return it in the form that a checkpoint holds."""
        return [*self.psi.tolist(), self.psi_strength, self.source_strength, self.gain, self.solved]

    @classmethod
    def from_stored(cls, numbers: list[float]) -> _Proposal:
        """Return the proposal that `stored` turned into these numbers."""
        *psi, psi_strength, source_strength, gain, solved = numbers
        return cls(np.array(psi), psi_strength, source_strength, gain, bool(solved))


class _Rounds:
    """The iteration of `correct_potential`, and the correction that it has accepted so far."""

    def __init__(
        self,
        inverter: Inverter,
        lens: Lens,
        splines: Splines,
        strength: float | None,
        journal: Journal,
        strength_guess: float,
    ) -> None:
        self._inverter = inverter
        self._lens = lens
        self._splines = splines
        self._journal = journal
        self._strength_is_free = not strength

        def invert_smooth_lens() -> tuple[float, float]:
            solution = inverter.invert(lens, strength, strength_guess)
            return solution.strength, solution.logevidence

        source_strength, self._smooth_logevidence = journal.recall("smooth", [], invert_smooth_lens)
        self._solution = inverter.invert(lens, source_strength, 0.0, "preconditioner")
        self._psi = np.zeros(splines.size)
        self._psi_strength: float | None = None  # until a round is accepted
        self._gain = 0.0
        # The next round multiplies the strength of the source's prior by this.
        self._overregularisation = 1.0
        if self._strength_is_free:
            self._overregularisation = POTENTIAL.first_overregularisation

    @property
    def _is_overregularised(self) -> bool:
        return self._overregularisation != 1

    def run(self) -> Correction:
        """Make rounds until one gains little with the source at its own strength."""
        proposed_strength = POTENTIAL.first_strength
        settled = False
        solved = False
        failures = 0
        for number in range(POTENTIAL.most_rounds):
            try:
                stored = self._journal.recall(
                    "correction", [number], lambda: self._propose().stored()
                )
                proposal = _Proposal.from_stored(stored)
                proposed_strength = proposal.psi_strength
                rise = proposal.gain - self._gain
                if self._is_acceptable(rise):
                    self._accept(proposal)
            except EvaluationError as error:
                failures += 1
                if failures == POTENTIAL.most_rounds:
                    raise
                log.info("Round %d failed (%s), and is repeated more cautiously", number + 1, error)
                if self._strength_is_free and not self._is_overregularised:
                    self._overregularisation = POTENTIAL.later_overregularisation
                continue
            solved = proposal.solved
            log.info(
                "Round %d: the correction gains %.1f in log evidence", number + 1, proposal.gain
            )
            self._journal.advance((number + 1) / POTENTIAL.most_rounds)
            slight_rise = max(POTENTIAL.settled_gain, POTENTIAL.settled_share * self._gain)
            if rise < slight_rise and not self._is_overregularised:
                settled = True
                break
            if self._strength_is_free and rise > POTENTIAL.large_gain:
                self._overregularisation = POTENTIAL.later_overregularisation
            else:
                self._overregularisation = 1.0
        sigma = self._kappa_sigma(self._psi_strength or proposed_strength)
        return Correction(
            self._splines, self._psi, self._solution, self._gain, settled, sigma, solved
        )

    def _is_acceptable(self, rise: float) -> bool:
        """Return whether to keep a round that raises the log evidence by `rise`."""
        if self._is_overregularised:
            return rise > POTENTIAL.least_overregularised_gain
        # With nothing accepted yet, even a loss is kept, so that there is a correction to show.
        return rise > 0 or self._psi_strength is None

    def _accept(self, proposal: _Proposal) -> None:
        """Make the proposal the present correction, and solve for its source."""
        plane = self._solve_source(proposal.psi, self._solution).system.plane
        self._solution = self._inverter.solve(plane, proposal.source_strength, "preconditioner")
        self._psi = proposal.psi
        self._psi_strength = proposal.psi_strength
        self._gain = proposal.gain

    def _solve_source(self, psi: np.ndarray, near: Solution) -> Solution:
        """Cast the rays with the correction `psi`, and solve at the strength of `near`."""
        deflection = np.column_stack([matrix @ psi for matrix in self._splines.deflections])
        plane = self._inverter.plane(self._lens, deflection)
        return self._inverter.solve(plane, near.strength, "preconditioner", near.approximate.values)

    def _propose(self) -> _Proposal:
        """Make one round: solve the linearised equations, and step towards their solution."""
        inverter = self._inverter
        start = inverter.solve(
            self._solution.system.plane,
            self._overregularisation * self._solution.strength,
            "preconditioner",
            self._solution.approximate.values,
        )
        equations = _JointEquations(inverter, self._splines, start, self._psi)
        linear = equations.solve_at_best_strength(self._psi_strength or POTENTIAL.first_strength)
        psi, solution = self._line_search(start, linear)

        plane = solution.system.plane
        strength = start.strength
        if self._strength_is_free and not self._is_overregularised:
            strength = inverter.tuned(plane, strength, inverter.layout.quick_logdet).strength
        gain = inverter.solve(plane, strength).logevidence - self._smooth_logevidence + linear.occam
        gain -= self._penalty(psi, linear.psi_strength)
        return _Proposal(psi, linear.psi_strength, strength, gain, linear.converged)

    def _penalty(self, psi: np.ndarray, psi_strength: float) -> float:
        """Return what the prior of `psi` takes from the log evidence."""
        return psi_strength * float(psi @ (self._splines.prior @ psi)) / 2

    def _line_search(self, start: Solution, linear: _LinearSolution) -> tuple[np.ndarray, Solution]:
        """Return the best psi on the line towards the linear solution, and its source.

        Each trial casts the rays again. If none gains, the present psi and `start` are returned.
        """
        change = linear.psi - self._psi
        kappa_change = np.abs(self._splines.convergence @ change).max()
        longest = POTENTIAL.largest_kappa_change / max(kappa_change, 1e-30)
        lengths = np.unique(np.minimum(POTENTIAL.step_lengths, longest))
        best = self._psi, start
        best_logposterior = start.logevidence - self._penalty(self._psi, linear.psi_strength)
        failures = 0
        for length in lengths:
            psi = self._psi + length * change
            try:
                solution = self._solve_source(psi, start)
            except EvaluationError:
                failures += 1
                if failures == len(lengths):
                    raise
                continue
            logposterior = solution.logevidence - self._penalty(psi, linear.psi_strength)
            if logposterior > best_logposterior:
                best = psi, solution
                best_logposterior = logposterior
            elif logposterior < best_logposterior and length > POTENTIAL.short_step:
                break
        return best

    def _kappa_sigma(self, psi_strength: float) -> np.ndarray:
        """Return the 1-sigma error of the convergence at each masked pixel."""
        equations = _JointEquations(self._inverter, self._splines, self._solution, self._psi)
        covariance_root, _ = linalg.lapack.dtrtri(equations.factor(psi_strength))
        convergence = self._splines.convergence
        sigmas = []
        for first in range(0, convergence.shape[0], _PIXELS_PER_BLOCK):
            rows = convergence[first : first + _PIXELS_PER_BLOCK]
            sigmas.append(np.linalg.norm(rows @ covariance_root, axis=1))
        return np.concatenate(sigmas)
