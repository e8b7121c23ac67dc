"""The point mass."""

from __future__ import annotations

import numpy as np

from .model import Subhalo
from .physical import Scales


def enclosed(halo: Subhalo, radii: np.ndarray, scales: Scales) -> np.ndarray:
    """The projected mass within `radii` arcsec, over the total mass."""
    return np.ones_like(radii)
