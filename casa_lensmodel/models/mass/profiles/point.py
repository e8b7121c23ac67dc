"""The point mass."""

from __future__ import annotations

import numpy as np

from casa_lensmodel.models.mass.lens import Subhalo
from casa_lensmodel.models.mass.physical import Scales


def enclosed(halo: Subhalo, radii: np.ndarray, scales: Scales) -> np.ndarray:
    """The projected mass within `radii` arcsec, over the total mass."""
    return np.ones_like(radii)
