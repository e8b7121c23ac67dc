"""The Gaussian beam."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from ..fourier.compress import Compressed

_FWHM = math.sqrt(8 * math.log(2))
_MAIN_LOBE = 0.35  # the level down to which `tclean` fits


@dataclass(frozen=True)
class Beam:
    """Full widths at half maximum in arcsec, and the position angle in degrees."""

    major: float
    minor: float
    pa: float

    @property
    def width(self) -> float:
        return math.sqrt(self.major * self.minor)

    def restore(self, model: np.ndarray, cell_arcsec: float) -> np.ndarray:
        """An image in Jy/pixel, in Jy/beam."""
        reach = min(math.ceil(2.5 * self.major / cell_arcsec), max(model.shape))
        east, north = cell_arcsec * (np.indices((2 * reach + 1,) * 2) - reach)
        sin, cos = math.sin(math.radians(self.pa)), math.cos(math.radians(self.pa))
        along, across = (
            (east * sin + north * cos) / self.major,
            (east * cos - north * sin) / self.minor,
        )
        return signal.fftconvolve(model, np.exp(-(_FWHM**2) * (along**2 + across**2) / 2), "same")


def fit_beam(data: Compressed) -> Beam:
    """The Gaussian that best matches the main lobe of the dirty beam."""
    zero = np.array(data.grid.shape)
    labels, _ = ndimage.label(data.beam > _MAIN_LOBE * data.total_weight)
    reach = min(np.abs(np.argwhere(labels == labels[tuple(zero)]) - zero).max() + 1, zero.min() - 1)
    margin = min(reach + 8, zero.min() - 1)
    patch = data.beam[tuple(slice(n - margin, n + margin + 1) for n in zero)] / data.total_weight
    offsets = (np.indices((81, 81)) - 40) * reach / 40
    values = ndimage.map_coordinates(patch, offsets + margin, order=5, mode="nearest")
    labels, _ = ndimage.label(values > _MAIN_LOBE)
    lobe = labels == labels[40, 40]
    (east, north), values = offsets[:, lobe], values[lobe]
    design = np.column_stack([east**2, 2 * east * north, north**2])
    weights, terms = values, np.zeros(3)
    for _ in range(2):
        terms = np.linalg.lstsq(
            design * weights[:, None], -2 * np.log(values) * weights, rcond=None
        )[0]
        weights = np.sqrt(values * np.exp(-design @ terms / 2))
    sharpness, axes = np.linalg.eigh([terms[:2], terms[1:]])
    # One baseline resolves nothing along its fringes.
    major, minor = (
        _FWHM * data.grid.cell_arcsec / np.sqrt(np.maximum(sharpness, zero.max() ** -2.0))
    )
    return Beam(float(major), float(minor), math.degrees(math.atan2(*axes[:, 0])) % 180)
