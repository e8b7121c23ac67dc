"""The tuned constants of the parameter space. Default priors are with each mass profile.

A value was chosen by trial or by judgement, unless its comment names another origin.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ParameterSettings:
    """The settings of the vector of free parameters, and of its priors."""

    # No fit may have more free keys than this.
    max_free_keys: int = 40
    # A change of 1 in the vector is this many e-folds of a key that is fitted in its logarithm,
    e_folds: float = 8.0
    # and this many of the main galaxy's Einstein radii in a length of a subhalo.
    subhalo_length: float = 0.1
    # A vector may pass a little beyond the keys' ranges, as far as deflections can be computed.
    max_flattening: float = 0.95  # (1 - q) / (1 + q), of either sign
    min_slope: float = 1.01
    max_slope: float = 2.99
    min_thetaE: float = 1e-4  # over that of the start
    # A start is outside a Gaussian prior beyond this many sigma.
    outside_sigmas: float = 3.0
    # A start outside a prior is moved to this many half-widths, or sigma, from its middle.
    moved_position: float = 0.9
    # A Gaussian prior is taken to reach this many of its 2-sigma widths beyond each 1-sigma point.
    gaussian_reach: float = 2.0
    # The default Gaussian prior of a galaxy's slope. It is a round figure for the lenses of SLACS,
    # whose slopes average just under 2.1, with a scatter of up to 0.2 (Koopmans et al. 2009; Auger
    # et al. 2010).
    population_slope: float = 2.05
    population_slope_scatter: float = 0.2
    # A galaxy that is sought has an Einstein radius in this range, and lies within this distance
    # along each axis. Both are in the main galaxy's Einstein radii.
    sought_thetaE: tuple[float, float] = (0.002, 1.5)
    sought_reach: float = 4.0
    # The prior's volume is integrated in this many steps along each key.
    volume_steps: int = 400


PARAMETERS = ParameterSettings()
