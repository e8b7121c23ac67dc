"""The images that follow from the lensed sky of any source model: the model and the residual."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.imaging.image_precision import convolve
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.models.mass.lens import Lens


def residual_image(inverter: Inverter, sky: np.ndarray) -> np.ndarray:
    """Return the dirty image, in Jy/beam, of the data less a lensed `sky` in Jy/pixel.

    Any unlensed components are solved for beside that sky, and are subtracted too.
    """
    data = inverter.data
    if inverter.light:
        # The first estimate of the unlensed components is already gone from the data.
        sky = sky + inverter.light.correction(sky[inverter.mask])
    return (data.dirty - convolve(data, sky)) / data.total_weight


class FittedSky(ABC):
    """A model of one plane of data. `sky` is the lensed source on the data's grid, in Jy/pixel.

    Of the `inverter`, only the data, the mask and the unlensed light are used.
    """

    def __init__(self, inverter: Inverter, sky: np.ndarray) -> None:
        self.inverter = inverter
        self.sky = sky

    @abstractmethod
    def sky_errors(self) -> np.ndarray:
        """Return errors of `sky`, drawn from its posterior: [draw, masked pixel], in Jy/pixel."""

    @lazy
    def model(self) -> np.ndarray:
        """The lensed `sky` with any unlensed components, in Jy/pixel."""
        light = self.inverter.light
        if light is None:
            return self.sky
        return self.sky + light.first_image + light.correction(self.sky[self.inverter.mask])

    @lazy
    def residual(self) -> np.ndarray:
        """The dirty image of the data less the model, in Jy/beam."""
        return residual_image(self.inverter, self.sky)

    @property
    def significance(self) -> np.ndarray:
        """The residual, over the noise that the weights imply."""
        return self.residual * math.sqrt(self.inverter.data.total_weight)

    def unlensed(self) -> list[dict[str, Any]]:
        """Return the result's `unlensed`: a dict for each component, with its errors."""
        light = self.inverter.light
        if light is None:
            return []
        return light.report(self.sky[self.inverter.mask], self.sky_errors())


class PlainSky(FittedSky):
    """The `FittedPlane` of a lensed `brightness` at the masked pixels, in Jy/arcsec^2."""

    degrees_of_freedom = 0.0  # They are few, or are shared among many planes.

    def __init__(self, inverter: Inverter, lens: Lens, brightness: np.ndarray) -> None:
        sky = np.zeros(inverter.mask.shape)
        sky[inverter.mask] = brightness * inverter.term.area
        super().__init__(inverter, sky)
        self.lens = lens
        self.chi2 = inverter.term.data_chi2(brightness)

    def sky_errors(self) -> np.ndarray:
        return np.zeros((1, len(self.inverter.pixels)))
