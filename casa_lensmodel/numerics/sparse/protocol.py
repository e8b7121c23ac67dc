"""What the inversion needs of a sparse Cholesky factor, whichever code computes it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from scipy import sparse


class Factor(Protocol):
    """The factor of one positive definite matrix."""

    logdet: float
    dtype: np.dtype  # the precision in which it is stored
    batch_width: int  # the number of columns that are best solved together

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Return the solution for the right-hand side `rhs`, which is [n] or [n, column].

        A vector is solved in double precision, and columns in the precision of the factor.
        """


@dataclass(frozen=True)
class Levels:
    """A factor V^T D V, with the members of its fronts sorted by the front's height in the tree.

    `fronts.py` explains the terms. The element of V in the row of a slot, at the place k in that
    slot's front, is values[row_starts[slot] + k // ROW * TILE + k % ROW]. Only those right of the
    diagonal count. A job is the work of one of the GPU's threads: one member of one front.
    """

    values: np.ndarray
    layout: dict[str, float]  # the numbers ROW and TILE
    row_starts: np.ndarray  # by slot
    inverse_pivots: np.ndarray  # by slot
    slots: np.ndarray  # the slot of each unknown
    members: np.ndarray  # the slots of each front
    fronts: np.ndarray  # [front, (first slot, number of pivots, first member, number of members)]
    jobs: np.ndarray  # [job, (front, the member's place in it)]
    level_starts: np.ndarray  # where each height starts in `jobs`, and where the last ends


@runtime_checkable
class FactorByLevels(Factor, Protocol):
    """A factor that can also solve on a GPU."""

    def levels(self) -> Levels:
        """Return the same factor, with the order in which a GPU takes its fronts."""


class SumOfTerms(Protocol):
    """Some symmetric matrices, whose sums with any `weights` can be factorised.

    Each method raises `EvaluationError` if that sum is not positive definite.
    """

    def factor(self, weights: list[float], dtype: type = np.float64) -> Factor:
        """Return the factor of the sum. It may be stored more precisely than `dtype` asks."""

    def logdet(self, weights: list[float]) -> float:
        """Return the log determinant of the sum."""

    def inverse_entries(self, weights: list[float]) -> list[np.ndarray]:
        """Return, for each term, the sum's inverse at the places of that term's `data`."""


@dataclass(frozen=True)
class Factoriser:
    """A back end for factors. `analyse` takes the terms and the places [n, 2] of their unknowns.

    Each term is the upper triangle of its matrix.
    """

    name: str
    analyse: Callable[[list[sparse.csr_matrix], np.ndarray], SumOfTerms]


def rows_of(matrix: sparse.csr_matrix) -> np.ndarray:
    """Return the row of each entry of `matrix.data`."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def whole_of(upper: sparse.csr_matrix) -> sparse.csr_matrix:
    """Return the symmetric matrix that has this upper triangle."""
    return (upper + sparse.triu(upper, 1).T).tocsr()
