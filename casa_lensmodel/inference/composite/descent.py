"""Levenberg-Marquardt steps on a lens and a composite source together.

Each step solves (A + damping) step = -gradient / 2. A is costly if it has many entries. A small
one is computed for every step. Otherwise, as with a field, the A of an earlier step only
preconditions conjugate gradients, for as long as it serves.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.inference.composite.settings import DESCENT
from casa_lensmodel.likelihood.composite.cost import WALL_SIGMAS, CompositeLikelihood, Evaluation
from casa_lensmodel.likelihood.composite.linearised import Linearised

_MAX_WALL_ROUNDS = 4


@dataclass(frozen=True)
class Descended:
    """The end of a descent."""

    evaluation: Evaluation
    settled: bool  # False if it ran out of steps
    data_matrix: np.ndarray | None  # the last J^T C J, which can precondition a similar descent


class _StepEquations:
    """The damped equations for a step, with the walls that the step would otherwise cross."""

    def __init__(
        self, linearised: Linearised, data_matrix: np.ndarray, is_exact: bool, damping: float
    ) -> None:
        self._linearised = linearised
        self._is_exact = is_exact
        self._damping = damping
        self.iterations = 0
        matrix = linearised.with_priors(data_matrix)
        matrix[np.diag_indices_from(matrix)] += damping
        count = linearised.nparametric
        slack = linearised.evaluation.slack
        half_gradient = linearised.half_gradient(linearised.evaluation)
        is_crossed = slack < 0
        for _ in range(_MAX_WALL_ROUNDS):
            self._is_touched = is_crossed
            self._walls = WALL_SIGMAS * linearised.slack_jacobian[self._is_touched]
            walled = matrix.copy()
            walled[:count, :count] += self._walls.T @ self._walls
            self._lower, _ = linalg.cho_factor(
                walled.T, lower=True, overwrite_a=True, check_finite=False
            )
            self._rhs = self._with_walls(half_gradient, slack)
            rough_step = self._preconditioned(self._rhs)
            is_crossed = slack + linearised.slack_jacobian @ rough_step[:count] < 0
            if np.array_equal(is_crossed, self._is_touched):
                break

    def _with_walls(self, half_gradient: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """Return the right-hand side, for a model with that gradient and that slack."""
        rhs = -half_gradient
        rhs[: self._linearised.nparametric] -= WALL_SIGMAS * slack[self._is_touched] @ self._walls
        return rhs

    def _preconditioned(self, vector: np.ndarray) -> np.ndarray:
        # For one vector, this is several times faster than `cho_solve`.
        forward = linalg.blas.dtrsv(self._lower, vector, lower=True)
        return linalg.blas.dtrsv(self._lower, forward, lower=True, trans=True)

    def _apply(self, step: np.ndarray) -> np.ndarray:
        count = self._linearised.nparametric
        product = self._linearised.apply(step) + self._damping * step
        product[:count] += self._walls @ step[:count] @ self._walls
        return product

    def _solve(self, rhs: np.ndarray) -> np.ndarray:
        direction = self._preconditioned(rhs)
        if self._is_exact:
            return direction
        step = np.zeros_like(rhs)
        residual = rhs.copy()
        size = residual @ direction
        gain = 0.0
        for iteration in range(1, DESCENT.max_iterations + 1):
            if not size > 0:
                break
            self.iterations = max(self.iterations, iteration)
            product = self._apply(direction)
            length = size / (direction @ product)
            step += length * direction
            residual -= length * product
            gain += length * size
            if length * size < DESCENT.gain_tolerance * gain:
                break
            preconditioned = self._preconditioned(residual)
            previous_size, size = size, residual @ preconditioned
            direction = preconditioned + size / previous_size * direction
        return step

    def step(self) -> tuple[np.ndarray, float]:
        """Return the step, and the fall in cost that the linear model predicts for it."""
        step = self._solve(self._rhs)
        slack = self._linearised.evaluation.slack
        # A wall that is not yet touched adds to the linear model's cost, but not to the true one.
        untouched = WALL_SIGMAS * np.maximum(slack[self._is_touched], 0.0)
        return step, float(step @ self._rhs + self._damping * step @ step - untouched @ untouched)

    def correction(self, trial: Evaluation, step: np.ndarray) -> np.ndarray:
        """Return what brings a `step` that led to `trial` back to the floor of a curved valley."""
        half_gradient = self._linearised.half_gradient(trial) + self._damping * step
        return self._solve(self._with_walls(half_gradient, trial.slack))


class Descent:
    """One descent, with the rays of its start. `report` is called after each step."""

    def __init__(
        self,
        likelihood: CompositeLikelihood,
        start: Evaluation,
        data_matrix: np.ndarray | None = None,
        report: Callable[[], None] = lambda: None,
    ) -> None:
        self._likelihood = likelihood
        self._current = start
        self._data_matrix = data_matrix
        self._report = report
        self._damping = DESCENT.first_damping

    def run(self, least_gain: Callable[[Evaluation], float], max_steps: int) -> Descended:
        """Take steps until one lowers the cost by less than `least_gain` of its new model."""
        if not len(self._current.model.vector):
            return Descended(self._current, True, None)
        for _ in range(max_steps):
            previous = self._current
            was_damped = self._take_step(least_gain(previous))
            self._report()
            gain = previous.cost - self._current.cost
            if gain < least_gain(self._current) and not was_damped:
                return Descended(self._current, True, self._data_matrix)
        return Descended(self._current, False, self._data_matrix)

    def _take_step(self, least_gain: float) -> bool:
        """Move to a lower cost if one is found. Return whether only the damping kept it short."""
        current = self._current
        linearised = Linearised(self._likelihood, current)
        work = linearised.size * self._likelihood.pixels.mask.size
        is_cheap = current.model.field is None and work < DESCENT.max_exact_work
        is_exact = self._data_matrix is None or is_cheap
        most_iterations = min(
            DESCENT.max_iterations, DESCENT.iterations_per_entry * linearised.size
        )
        if is_exact:
            self._data_matrix = linearised.data_matrix
        for rejections in range(DESCENT.max_rejections):
            assert self._data_matrix is not None
            try:
                equations = _StepEquations(linearised, self._data_matrix, is_exact, self._damping)
            except linalg.LinAlgError:
                self._damping *= DESCENT.damping_factor
                continue
            step, predicted = equations.step()
            if equations.iterations >= most_iterations:
                self._data_matrix = linearised.data_matrix
                is_exact = True
            best = None
            if self._is_short(step):
                # A step that has little to gain is not worth correcting.
                goal = DESCENT.good_gain * predicted - least_gain / 2
                best = self._corrected_trial(equations, step, goal)
            if best and best.cost < current.cost:
                self._current = best
                is_good = current.cost - best.cost > DESCENT.good_gain * predicted
                was_damped = self._damping * (step @ step) > predicted / 4
                if is_good:
                    self._damping = max(self._damping / DESCENT.damping_factor, 0.1)
                return was_damped and is_good and not rejections and predicted > least_gain / 4
            if 0 <= predicted < least_gain / 2:
                break
            self._damping *= DESCENT.damping_factor
        return False

    def _is_short(self, step: np.ndarray) -> bool:
        nlens = len(self._current.model.lens_entries)
        lens_step, source_step = (np.abs(part).max(initial=0.0) for part in np.split(step, [nlens]))
        return bool(lens_step <= DESCENT.max_lens_step and source_step <= DESCENT.max_source_step)

    def _corrected_trial(
        self, equations: _StepEquations, step: np.ndarray, goal: float
    ) -> Evaluation | None:
        """Return the model after a step, corrected until it gains `goal`, or None if it fails."""
        best = self._trial(step)
        for _ in range(DESCENT.max_corrections):
            if best is None or self._current.cost - best.cost > goal:
                break
            correction = equations.correction(best, step)
            if np.linalg.norm(correction) > np.linalg.norm(step):
                break
            step = step + correction
            corrected = self._trial(step)
            if corrected is None or corrected.cost >= best.cost:
                break
            best = corrected
        return best

    def _trial(self, step: np.ndarray) -> Evaluation | None:
        model = self._current.model
        try:
            return self._likelihood.evaluate(
                model.moved(model.vector + step), self._current.sampling
            )
        except EvaluationError:
            return None
