"""The chance of a false alarm, from the highest gains in simulated scans with no subhalo.

The highest of many gains has Gumbel's distribution, so that is fitted to the simulations:

    false_alarm(gain) = 1 - exp(-exp(-(gain - location) / scale)).

Beyond the simulations this is an extrapolation. The tail of one template falls as exp(-gain) under
Gaussian noise, so the scale is not allowed below 1.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from casa_lensmodel.inference.substructure.settings import THRESHOLD


@dataclass(frozen=True)
class FalseAlarms:
    """The distribution of the highest gain in a scan of data that hold no subhalo."""

    location: float
    scale: float
    nsimulations: int
    highest_simulated: float

    @classmethod
    def of(cls, null_gains: Sequence[float]) -> FalseAlarms:
        """Fit the highest gains of the simulated scans."""
        gains = np.array(null_gains)
        scale = 1.0
        if np.ptp(gains) > 0:
            scale = max(float(scipy.stats.gumbel_r.fit(gains)[1]), scale)
        # This is the most likely location at that scale.
        location = scale * (math.log(len(gains)) - scipy.special.logsumexp(-gains / scale))
        return cls(float(location), scale, len(gains), float(gains.max()))

    def chance(self, gain: float) -> float:
        """Return the chance that such a scan gains at least as much."""
        log_rate = (self.location - gain) / self.scale
        return -math.expm1(-math.exp(min(log_rate, 10.0)))

    @property
    def threshold(self) -> float:
        """The gain in log evidence from which a candidate is significant."""
        rate = -math.log1p(-THRESHOLD.false_alarm_probability)
        return self.location - self.scale * math.log(rate)

    def to_dict(self) -> dict[str, Any]:
        """Return the result's `simulations`."""
        return {
            "count": self.nsimulations,
            "highest_gain": self.highest_simulated,
            "location": self.location,
            "scale": self.scale,
        }
