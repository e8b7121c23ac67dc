"""The data's side of the linear problem, which is the same for every lens."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
from scipy import linalg

from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.gridder import Gridder
from casa_lensmodel.imaging.image_precision import ImagePrecision
from casa_lensmodel.likelihood.unlensed_light import UnlensedLight
from casa_lensmodel.models.source.pixellated.plane import SourcePlane

# With more masked pixels than this, C is never held as a dense matrix.
_DENSE_PIXELS = 6000
_KEPT_PROBE_BYTES = 64e6
MOST_PROBES = 4**5


class DataTerm:
    """chi2 as a function of the surface brightness (Jy/arcsec^2) of the masked pixels.

    chi2(x) = power - 2 x . rhs + x . C x
    """

    def __init__(
        self,
        data: Compressed,
        mask: np.ndarray,
        gridder: Gridder,
        light: UnlensedLight | None = None,
    ) -> None:
        self._area, self._light = data.grid.cell_arcsec**2, light
        self._convolution, response = (
            ImagePrecision(data, mask, gridder.convolution),
            data.response[mask],
        )
        self.rhs = self._area * response * data.dirty[mask]
        self.diagonal = self._area**2 * data.total_weight * float(np.mean(response**2))
        self.sums, self.indices, self.nthreads = data.sums, np.argwhere(mask), gridder.nthreads
        self._probes: dict[tuple[range, np.dtype], tuple[np.ndarray, np.ndarray]] = {}
        self._probe_seed = 0
        if light:
            self._taken = self._area * light.seen
            self.rhs -= light.rhs @ self._taken
            self.sums = replace(
                self.sums, power=self.sums.power - float(light.rhs @ light.rhs),
                log_weights=self.sums.log_weights - light.logdet / 2,
            )  # fmt: skip

    def apply(self, brightness: np.ndarray, single: bool = False, less: float = 0.0) -> np.ndarray:
        """(C - less) x, for a vector or for each column of a matrix."""
        result = self._convolution(brightness, single, self._area**2, less)
        if self._light:
            result -= self._taken.T @ (self._taken @ brightness)
        return result

    def off_diagonal(self, brightness: np.ndarray) -> np.ndarray:
        """(C - `diagonal`) x, in the precision of x."""
        return self.apply(brightness, brightness.dtype == np.float32, self.diagonal)

    def light_penalty(self, brightness: np.ndarray) -> float:
        """The part of chi2(x) that is the prior of the unlensed components."""
        return self._light.penalty(self._area * brightness) if self._light else 0.0

    def projected(self, plane: SourcePlane) -> np.ndarray:
        """L^T C L, dense."""
        lensing = plane.lensing
        if lensing.shape[0] > _DENSE_PIXELS:
            columns = lensing.T.tocsr()
            return np.array([columns @ self.apply(column.toarray()[0]) for column in columns])
        matrix = self._convolution.matrix
        if self._light:
            matrix = matrix - self._light.seen.T @ self._light.seen
        if lensing.shape[0] != lensing.shape[1]:
            matrix = lensing.T @ (lensing.T @ matrix).T
        return self._area**2 * matrix

    def with_probes(self, seed: int) -> DataTerm:
        """Return the same term with independent probes, by which their noise can be measured."""
        other = copy.copy(self)
        other._probes, other._probe_seed = {}, seed
        return other

    def probes(self, numbers: range, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        """Columns of random signs times Walsh functions, and their `off_diagonal`.

        The first N = 2^k cancel all products of two pixels less than sqrt(N) apart, which is where
        most of the noise of a trace lies.
        """
        if (numbers, dtype) in self._probes:
            return self._probes[numbers, dtype]
        i, j = self.indices.T
        # Each bit halves the lattice of alike pixels: to a chequerboard, then to a square again.
        digits = [each >> bit & 1 for bit in range(5) for each in (i ^ j, i)]
        cells = sum(digit << place for place, digit in enumerate(digits))
        columns = linalg.hadamard(MOST_PROBES, np.int8)[:, numbers].astype(dtype, "C")[cells]
        columns *= signs(np.arange(len(columns)), self._probe_seed).astype(dtype)[:, None]
        found = columns, self.off_diagonal(columns)
        if 2 * columns.nbytes * (len(self._probes) + 1) < _KEPT_PROBE_BYTES:
            self._probes[numbers, dtype] = found
        return found


def signs(labels: np.ndarray, seed: int) -> np.ndarray:
    """+1 or -1 for each label, from the SplitMix64 hash."""
    start = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    state = labels.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + start
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(multiplier)
    return 1.0 - 2.0 * (state >> np.uint64(63))
