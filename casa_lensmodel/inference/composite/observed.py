"""What the CLEAN image says of the lensed emission, before any source is fitted."""

from __future__ import annotations

import copy
import math
from weakref import WeakKeyDictionary

import numpy as np
from scipy import ndimage

from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.imaging.gaussian import FWHM_PER_SIGMA
from casa_lensmodel.inference.composite.settings import FITTING, GROWTH, SUGGESTIONS
from casa_lensmodel.inference.start.smoothed_clean_model import SmoothedCleanModel
from casa_lensmodel.likelihood.composite.cost import CompositeLikelihood, Evaluation
from casa_lensmodel.likelihood.composite.outside import OutsideLight
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.models.source.composite.frame import Anchors
from casa_lensmodel.models.source.composite.priors import Emission
from casa_lensmodel.models.source.composite.source import LensedSource


class Observed:
    """The likelihood of one data set, with the scales that its CLEAN image gives a fit."""

    def __init__(self, inverter: Inverter) -> None:
        self.inverter = inverter
        self.likelihood = CompositeLikelihood(inverter)
        self.beam = inverter.cleaned.beam
        self._restored = inverter.cleaned.restored / inverter.data.response
        self._known_chi2 = math.inf
        self._in_peaks: WeakKeyDictionary[Evaluation, float] = WeakKeyDictionary()
        self._clean_sky = (inverter.cleaned.model / inverter.data.response)[inverter.mask]

    @property
    def is_costly(self) -> bool:
        """Whether the grid is so large that each step of a fit takes seconds."""
        return self.inverter.mask.size > FITTING.costly_grid_pixels

    @lazy
    def emission(self) -> Emission:
        inverter = self.inverter
        extent = SmoothedCleanModel(inverter.data, inverter.mask, inverter.cleaned)
        flux = max(self._clean_sky.sum(), self._peak)
        return Emission(extent.middle, extent.radius, flux, inverter.data.grid.cell_arcsec)

    @property
    def _peak(self) -> float:
        """The peak of the CLEAN image in the mask, in Jy/beam, but not below its noise."""
        return max(self._restored[self.inverter.mask].max(), self.likelihood.noise)

    @lazy
    def anchors(self) -> Anchors:
        """Pixels drawn from the emission that is above the noise, each weighted by its height."""
        restored = self._restored[self.inverter.mask]
        floor = min(2 * self.likelihood.noise, restored.max() - np.ptp(restored) / 2)
        # With the square root of the brightness, a bright point does not take every anchor.
        cumulative = np.cumsum(np.sqrt(np.maximum(restored - floor, 0.0)))
        shares = (np.arange(SUGGESTIONS.nanchors) + 0.5) / SUGGESTIONS.nanchors
        pixels = np.unique(np.searchsorted(cumulative, shares * cumulative[-1]))
        weights = restored[pixels] - floor
        return Anchors(self.likelihood.pixels.pixels[pixels], weights / weights.sum())

    @lazy
    def peaks(self) -> np.ndarray:
        """The significant peaks of the CLEAN image, brightest first: [peak, (dra, ddec, flux)]."""
        restored = self._restored
        is_peak = (restored == ndimage.maximum_filter(restored, 3)) & self.inverter.mask
        is_peak &= restored > SUGGESTIONS.peak_sigma * self.likelihood.noise
        positions = self.inverter.data.grid.positions(np.argwhere(is_peak))
        peaks = np.column_stack([positions, restored[is_peak]])
        return peaks[np.argsort(-peaks[:, 2])]

    @lazy
    def last_tie(self) -> float:
        """How closely a point's images obey the lens equation in the end, in arcsec."""
        position_error = self.beam.minor / FWHM_PER_SIGMA * self.likelihood.noise / self._peak
        return FITTING.last_tie * position_error

    @lazy
    def _clean_chi2(self) -> float:
        return self.likelihood.term.chi2(self._clean_sky / self.likelihood.pixels.area)

    @property
    def signal(self) -> float:
        """The chi2 that the CLEAN model explains."""
        return self.likelihood.term.sums.power - self._clean_chi2

    def excess(self, evaluation: Evaluation) -> float:
        """Return roughly how much chi2 a better model could still remove.

        That is what lies above CLEAN's. But at a high dynamic range CLEAN fits poorly, and the
        residual's own peaks then show more.
        """
        above_clean = evaluation.chi2 - min(self._clean_chi2, self._known_chi2)
        return max(above_clean, self.in_peaks(evaluation))

    def in_peaks(self, evaluation: Evaluation) -> float:
        """Return the chi2 that light in the shape of the residual's peaks would remove."""
        if evaluation not in self._in_peaks:
            is_high = np.abs(self.significance(evaluation)) > FITTING.excess_sigma
            peaks = np.where(is_high, evaluation.dirty_residual, 0.0)
            removed = 0.0
            if is_high.any():
                removed = float((peaks @ peaks) ** 2 / (peaks @ self.likelihood.convolved(peaks)))
            self._in_peaks[evaluation] = removed
        return self._in_peaks[evaluation]

    def knowing(self, chi2: float) -> Observed:
        """Return the same, with the `excess` counted from a chi2 that some model has reached.

        At a high dynamic range that is far below CLEAN's.
        """
        other = copy.copy(self)
        other._known_chi2 = chi2
        return other

    def significance(self, evaluation: Evaluation) -> np.ndarray:
        """Return a model's residual at the masked pixels, over the noise of the dirty image."""
        return evaluation.dirty_residual / math.sqrt(self.likelihood.term.diagonal)

    def misfits(self, evaluation: Evaluation) -> bool:
        """Say whether a model plainly does not fit the data."""
        return bool(np.abs(self.significance(evaluation)).max() > GROWTH.misfit_sigma)

    def is_implausible(self, model: LensedSource) -> bool:
        """Say whether a model puts bright images, and much of its light, beyond the mask."""
        return OutsideLight(self.inverter, model, self.beam).is_implausible
