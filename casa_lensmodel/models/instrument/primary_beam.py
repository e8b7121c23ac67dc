"""The primary beam: an Airy pattern, whose width follows from the dish and the wavelength."""

from __future__ import annotations

import numpy as np
from scipy import special

_HALF_POWER = 1.61634  # where (2 J1(x) / x)^2 is 1/2
# FWHM over wavelength / diameter, as measured on `tclean`'s .pb. For ALMA's 12 m dishes that gives
# 1.16, and the usual figure is 1.13. Any telescope that is not listed has the usual width.
_WIDTHS = {"VLA": 1.02, "EVLA": 1.02, "JVLA": 1.02, "VLBA": 1.04}
_USUAL_WIDTH = 1.15


def voltage(radians: np.ndarray, dish_wavelengths: np.ndarray, telescope: str) -> np.ndarray:
    """Return a dish's voltage response at an angle of `radians` from its pointing.

    `dish_wavelengths` is its diameter in wavelengths. A baseline's response is the product of two.
    """
    width = _WIDTHS.get(telescope.strip().upper(), _USUAL_WIDTH)
    # The least x only avoids 0 / 0 on the axis.
    x = np.maximum(2 * _HALF_POWER / width * radians * dish_wavelengths, 1e-9)
    return 2 * special.j1(x) / x
