"""The number of subhaloes that a mass function predicts above a map of the sensitivity.

The subhaloes follow the projected mass of the lens, and

    dn/dm = A m^-slope (1 + halfmode / m)^-1.3.

The second factor is the suppression by warm dark matter (Lovell et al. 2014). Without it, A puts
the `fraction` of the mass into subhaloes between the two `masses`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np
from scipy import integrate

from casa_lensmodel.base.errors import InputError, unknown
from casa_lensmodel.base.units import to_number
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.tracer import Tracer

_SUPPRESSION = -1.3
_NMASSES = 400


@dataclass(frozen=True)
class MassFunction:
    """A mass function of subhaloes. Masses are in solar masses, as the scan's profile has them."""

    fraction: float = 0.01
    slope: float = 1.9
    masses: tuple[float, float] = (1e6, 1e10)
    halfmode: float = 0.0  # 0 for cold dark matter

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> MassFunction:
        """Return the user's `massfunction`, with the defaults for what it leaves out."""
        names = [entry.name for entry in fields(cls)]
        for key in given:
            if key not in names:
                raise unknown("key of massfunction:", key, names)
        values = asdict(cls()) | dict(given)
        masses = values["masses"]
        if not (isinstance(masses, list | tuple) and len(masses) == 2):
            raise InputError(f"the masses of massfunction are {masses!r}; give [least, most].")
        least, most = (to_number(mass, "the masses of massfunction", "Msun") for mass in masses)
        fraction = to_number(values["fraction"], "the fraction of massfunction")
        slope = to_number(values["slope"], "the slope of massfunction")
        halfmode = to_number(values["halfmode"], "the halfmode of massfunction", "Msun")
        if not (
            0 < fraction <= 1 and 0 <= slope <= 4 and 1 <= least < most <= 1e16 and halfmode >= 0
        ):
            raise InputError(
                f"massfunction is {dict(given)!r}; give a fraction above 0 and up to 1, a slope "
                "from 0 to 4, rising masses from 1 to 1e16, and a halfmode of 0 or more."
            )
        return cls(fraction, slope, (least, most), halfmode)

    def expected_count(
        self, lens: Lens, pixels: np.ndarray, cell: float, sensitivity: np.ndarray
    ) -> float:
        """Return the mean number of subhaloes above the `sensitivity` at the `pixels` [n, 2].

        Those are `cell` arcsec wide. Where the sensitivity is NaN, none is seen.
        """
        assert lens.scales is not None
        masses = np.geomspace(*self.masses, _NMASSES)
        cold = masses**-self.slope
        per_mass = self.fraction / integrate.trapezoid(masses * cold, masses)
        density = per_mass * cold * (1 + self.halfmode / masses) ** _SUPPRESSION
        lighter = integrate.cumulative_trapezoid(density, masses, initial=0.0)
        least = np.nan_to_num(sensitivity, nan=masses[-1])
        heavier = lighter[-1] - np.interp(least, masses, lighter)
        # Differences across a whole pixel keep a cusp's convergence finite.
        jacobians = Tracer(lens).jacobian(pixels, cell / 2)
        convergence = np.maximum(1 - np.trace(jacobians, axis1=1, axis2=2) / 2, 0.0)
        return float(heavier @ convergence) * cell**2 * lens.scales.critical_density
