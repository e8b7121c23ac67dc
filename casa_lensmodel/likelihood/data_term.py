"""The data's side of the inversion: chi2 (eq. 4 of Powell et al. 2021) for any lensed sky.

For the surface brightness x = L s of the masked pixels, in Jy/arcsec^2,

    chi2(x) = power - 2 x . rhs + x . C x.

In this package C stands for the paper's C_x^-1, the inverse noise covariance of the image (eq. 13),
times the square of a pixel's area. `DataTerm.apply` is where it is applied, as the convolution of
eq. 14 that `imaging.image_precision` provides. The noise covariance of the visibilities, which the
paper calls C, is written C_d. Nothing here depends on the lens or on the model of the source.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
from scipy import linalg

from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.gridder import Gridder
from casa_lensmodel.imaging.image_precision import ImagePrecision
from casa_lensmodel.likelihood.settings import INVERSION, LOGDET
from casa_lensmodel.likelihood.unlensed_light import UnlensedLight
from casa_lensmodel.models.source.pixellated.plane import SourcePlane

# The probes repeat every 2^5 pixels along each axis, so there are at most 1024 different ones.
_PROBE_BITS = 5
MOST_PROBES = 4**_PROBE_BITS


class DataTerm:
    """chi2 as a quadratic function of the surface brightness of the masked pixels.

    Attributes:
        area: that of a pixel, in arcsec^2.
        precision: the paper's C_x^-1.
        light_coupling: None, or the rows U by which unlensed light lowers C to C - U^T U.
        rhs: the dirty image at those pixels, D^T C_d^-1 d in eq. 15, times a pixel's area.
        diagonal: the mean diagonal element of C. It is the sum of weights in eq. 17, times the
            square of a pixel's area and the mean square of the primary beam.
        sums: the sums over the visibilities, such as the `power`.

    With unlensed `light`, its components are marginalised. That lowers C by a matrix of low rank,
    and changes `rhs` and `sums` to match.
    """

    def __init__(
        self,
        data: Compressed,
        mask: np.ndarray,
        gridder: Gridder,
        light: UnlensedLight | None = None,
    ) -> None:
        self.area = data.grid.cell_arcsec**2
        self._light = light
        self.precision = ImagePrecision(data, mask, gridder.convolution)
        response = data.response[mask]
        self.rhs = self.area * response * data.dirty[mask]
        self.diagonal = self.area**2 * data.total_weight * float(np.mean(response**2))
        self.sums = data.sums
        self.indices = np.argwhere(mask)
        self.gridder = gridder
        self.nthreads = gridder.nthreads
        self._probes: dict[tuple[range, np.dtype], tuple[np.ndarray, np.ndarray]] = {}
        self._probe_seed = 0
        self.light_coupling: np.ndarray | None = None
        if light:
            self.light_coupling = self.area * light.coupling
            self.rhs -= light.rhs @ self.light_coupling
            self.sums = replace(
                self.sums,
                power=self.sums.power - float(light.rhs @ light.rhs),
                log_weights=self.sums.log_weights - light.logdet / 2,
            )

    @property
    def fft_name(self) -> str:
        """Whose FFT applies C."""
        return self.precision.name

    def apply(self, brightness: np.ndarray, single: bool = False, less: float = 0.0) -> np.ndarray:
        """Return (C - less) x by eq. 14, where x is `brightness`: [pixel] or [pixel, column].

        `single` asks for the convolution in single precision.
        """
        result = self.precision(brightness, single, self.area**2, less)
        if self.light_coupling is not None:
            result -= self.light_coupling.T @ (self.light_coupling @ brightness)
        return result

    def gram(self, columns: np.ndarray) -> np.ndarray:
        """Return J^T C J, in the precision of the `columns` J: [pixel, column].

        It is fastest if most of the columns are zero at each pixel.
        """
        gram = self.area**2 * self.precision.gram(columns)
        if self.light_coupling is not None:
            coupled = self.light_coupling.astype(columns.dtype) @ columns
            gram -= coupled.T @ coupled
        return gram

    def chi2(self, brightness: np.ndarray) -> float:
        """Return chi2 (eq. 4) for a surface brightness of the masked pixels, in Jy/arcsec^2."""
        return self.sums.power + float(brightness @ (self.apply(brightness) - 2 * self.rhs))

    def data_chi2(self, brightness: np.ndarray) -> float:
        """Return the misfit of all the data, with each correlation counted as in a result."""
        return (self.chi2(brightness) - self.light_penalty(brightness)) * self.sums.redundancy

    def off_diagonal(self, brightness: np.ndarray) -> np.ndarray:
        """Return (C - `diagonal`) x, in the precision of x."""
        return self.apply(brightness, brightness.dtype == np.float32, self.diagonal)

    def light_penalty(self, brightness: np.ndarray) -> float:
        """Return the part of chi2(x) that is the prior of the unlensed components."""
        return self._light.penalty(self.area * brightness) if self._light else 0.0

    def projected(self, plane: SourcePlane) -> np.ndarray:
        """Return L^T C L as a dense matrix [vertex, vertex]."""
        lensing = plane.lensing
        npixels, nvertices = lensing.shape
        if npixels > INVERSION.max_dense_pixels:
            columns = lensing.T.tocsr()
            return np.array([columns @ self.apply(column.toarray()[0]) for column in columns])
        matrix = self.precision.matrix
        if self._light:
            matrix = matrix - self._light.coupling.T @ self._light.coupling
        if npixels != nvertices:  # Otherwise L is the identity.
            matrix = lensing.T @ (lensing.T @ matrix).T
        return self.area**2 * matrix

    def with_probes(self, seed: int) -> DataTerm:
        """Return the same term with independent probes, by which their noise can be measured."""
        other = copy.copy(self)
        other._probes = {}
        other._probe_seed = seed
        return other

    def probe_signs(self, numbers: range, dtype: np.dtype) -> np.ndarray:
        """Return the probes of those `numbers` for a trace: [pixel, probe].

        A probe is a fixed random sign at each pixel times a Walsh function. The first N = 2^k
        cancel all products of two pixels less than sqrt(N) apart, which is where most of the noise
        of a trace lies.
        """
        walsh = linalg.hadamard(MOST_PROBES, np.int8)[:, numbers].astype(dtype, "C")
        probes = walsh[self._walsh_rows()]
        probes *= random_signs(np.arange(len(probes)), self._probe_seed).astype(dtype)[:, None]
        return probes

    def probes(self, numbers: range, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        """Return the `probe_signs` and their `off_diagonal` products, which serve every lens."""
        key = (numbers, dtype)
        if key in self._probes:
            return self._probes[key]
        probes = self.probe_signs(numbers, dtype)
        products = self.off_diagonal(probes)
        if 2 * probes.nbytes * (len(self._probes) + 1) < LOGDET.cached_probe_bytes:
            self._probes[key] = (probes, products)
        return probes, products

    def _walsh_rows(self) -> np.ndarray:
        """Return the row of the Hadamard matrix that each masked pixel takes.

        Each bit of the row halves the lattice of the pixels that are alike so far: first to a
        chequerboard, and then to a square lattice again.
        """
        i, j = self.indices.T
        rows = np.zeros_like(i)
        for bit in range(_PROBE_BITS):
            chequerboard = ((i ^ j) >> bit) & 1
            stripes = (i >> bit) & 1
            rows += (chequerboard << (2 * bit)) + (stripes << (2 * bit + 1))
        return rows


def random_signs(labels: np.ndarray, seed: int) -> np.ndarray:
    """Return +1 or -1 for each integer label, from the SplitMix64 hash of it and the seed."""
    start = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    state = labels.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + start
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(multiplier)
    return 1.0 - 2.0 * (state >> np.uint64(63))
