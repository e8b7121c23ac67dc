"""The maps of a scan, which hold to first order in a subhalo's deflection.

Whatever the source, the log evidence changes by the sum over the rays of a *pull* times the ray's
deflection. So for subhaloes of one shape at all pixels, the change t.r is a convolution.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, sparse

from casa_lensmodel.inference.substructure.family import MASSES, SubhaloFamily
from casa_lensmodel.inference.substructure.settings import CANDIDATES
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.models.mass.lens import Subhalo
from casa_lensmodel.models.mass.rays import halo_deflection


class Templates:
    """The deflections of a subhalo of each of `MASSES`, at one place for each masked pixel.

    The `places` are where the pixels' rays cross the main galaxy's plane, in arcsec.
    """

    def __init__(self, inverter: Inverter, family: SubhaloFamily, places: np.ndarray) -> None:
        self.places = places
        self._grid = inverter.data.grid
        # A ray that passes the centre of a galaxy in front is thrown far off.
        side = np.array(inverter.mask.shape)
        cells = np.clip(np.rint(self._grid.indices(places)), -side // 2, 3 * side // 2).astype(int)
        self._corner = cells.min(axis=0)
        self._cells = tuple((cells - self._corner).T)
        self._box = tuple(np.ptp(cells, axis=0) + 1)
        self.at_places = self.binning(places)
        # The transforms are padded to twice the size, so that the convolution does not wrap.
        self._shape = [fft.next_fast_len(2 * n, True) for n in self._box]
        lags = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in self._shape), indexing="ij")
        offsets = np.stack(lags, -1).reshape(-1, 2) @ inverter.data.grid.pixel_axes
        self._spectra = []
        for mass in MASSES:
            deflection = halo_deflection(family.halo(mass), family.scales, offsets)
            kernels = deflection.T.reshape(2, *self._shape).astype(np.float32)
            self._spectra.append(fft.rfft2(kernels))

    def binning(self, points: np.ndarray) -> sparse.csr_matrix:
        """Return the shares [cell, point] of `points` [n, 2] in the cells of the places' box."""
        shape = np.array(self._box)
        indices = np.clip(self._grid.indices(points) - self._corner, 0, shape - 1)
        corners = np.floor(indices)[:, None] + [(0, 0), (0, 1), (1, 0), (1, 1)]
        shares = np.prod(1 - np.abs(corners - indices[:, None]), axis=2).ravel()
        cells = np.ravel_multi_index(
            tuple(corners.astype(int).reshape(-1, 2).T), self._box, mode="clip"
        )
        columns = np.repeat(np.arange(len(points)), 4)
        return sparse.csr_matrix((shares, (cells, columns)), (math.prod(self._box), len(points)))

    def products(self, pulls: np.ndarray) -> np.ndarray:
        """Return t.r as [mass, masked pixel], for the `pulls` [cell, 2] that `binning` gives.

        A pull is the rise in log evidence for each arcsec by which a ray lands further on.
        """
        binned = pulls.T.reshape(2, *self._box)
        east, north = fft.rfft2(binned.astype(np.float32), self._shape)
        products = []
        for kernel_east, kernel_north in self._spectra:
            # Only the rows within the box are taken through the second transform.
            rows = fft.ifft(east * kernel_east + north * kernel_north, axis=0)[: self._box[0]]
            products.append(fft.irfft(rows, self._shape[1])[self._cells])
        return np.array(products, float)


@dataclass(frozen=True)
class ScanMaps:
    """The signal-to-noise ratios of the templates, as [mass, masked pixel]."""

    measured: np.ndarray  # in the data: t.r / sqrt(t.Wt)
    expected: np.ndarray  # on average, if the subhalo were there: sqrt(t.Wt)

    @property
    def gain(self) -> np.ndarray:
        """The gain in log evidence at each masked pixel, for the best template and amount."""
        return np.maximum(self.measured.max(axis=0), 0.0) ** 2 / 2

    def sensitivity(self, threshold: float) -> np.ndarray:
        """Return the least mass at each masked pixel that would on average gain `threshold`.

        It is in solar masses, and is NaN where none of `MASSES` would. The signal is taken to be a
        power of the mass between two of `MASSES`, and proportional to it below the lightest.
        """
        log_excess = np.log(np.maximum.accumulate(self.expected) / math.sqrt(2 * threshold))
        lightest = (log_excess > 0).argmax(axis=0)  # the first mass that passes the threshold
        pixels = np.arange(log_excess.shape[1])
        above = log_excess[lightest, pixels]
        below = log_excess[np.maximum(lightest - 1, 0), pixels]
        slopes = np.where(lightest > 0, (above - below) / math.log(MASSES[1] / MASSES[0]), 1.0)
        masses = np.take(MASSES, lightest) * np.exp(-np.abs(above) / slopes)
        return np.where(above > 0, masses, np.nan)

    def halo_at(self, pixel: int, place: np.ndarray, family: SubhaloFamily) -> Subhalo:
        """Return the subhalo that gains most at a masked pixel, which lies at `place`."""
        template = self.measured[:, pixel].argmax()
        halo = family.halo(MASSES[template], *place.tolist())
        mass = halo.mass * self.measured[template, pixel] / self.expected[template, pixel]
        return replace(halo, mass=min(max(float(mass), CANDIDATES.lightest), CANDIDATES.heaviest))

    def peaks(self, pixels: np.ndarray, separation: float) -> list[int]:
        """Return the numbers of the masked `pixels` at the highest separate peaks, best first."""
        gain = self.gain  # this is set to -1 around each peak that is taken
        peaks: list[int] = []
        while len(peaks) < CANDIDATES.most_listed and gain.max() >= 0:
            peaks.append(int(gain.argmax()))
            gain[np.linalg.norm(pixels - pixels[peaks[-1]], axis=1) < separation] = -1
        return peaks


def highest_gain(signal_to_noise: np.ndarray) -> float:
    """Return the most that any template gains anywhere, from their signal-to-noise ratios."""
    return max(float(signal_to_noise.max()), 0.0) ** 2 / 2
