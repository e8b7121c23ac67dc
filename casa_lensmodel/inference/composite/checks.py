"""Warnings about the fit of a composite source."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.inference.checks.prior_dominance import EQUAL_WEIGHT, FLAT_SIGMA
from casa_lensmodel.inference.settings import CHECKS
from casa_lensmodel.models.source.composite.component import Component
from casa_lensmodel.models.source.composite.envelope import Envelope
from casa_lensmodel.models.source.composite.priors import LOGARITHMIC_KEYS
from casa_lensmodel.models.source.composite.settings import PRIORS
from casa_lensmodel.models.source.line.settings import DISC_PRIORS
from casa_lensmodel.models.source.parametric.keys import PROFILES

_AT_LIMIT = 1.02  # A size or an index within this factor of its limit has ended there.


def unsettled_notice() -> Notice:
    """Return the warning that the descent did not reach a minimum of the cost."""
    message = (
        "The search did not settle on a peak of the evidence, so the model and its errors are "
        "rough. Fix a key that the data do not constrain (often the slope), or give it a prior."
    )
    return Notice("not_converged", message)


def component_notices(
    components: Sequence[Component], reported: Sequence[Mapping[str, Any]], theta_e: float
) -> list[Notice]:
    """Warn of each key of a component that a limit or a prior decides, rather than the data.

    `reported` holds the components as a result lists them, with their errors. `theta_e` is
    the Einstein radius, in arcsec.
    """
    notices = []
    for number, (component, values) in enumerate(zip(components, reported, strict=True)):
        for key, error in values["errors"].items():
            if key in component.constraints.fixed or key not in PROFILES[component.profile]:
                continue
            path = f"source.{number}.{key}"
            if _is_at_limit(component, key, values):
                message = (
                    f"{path} ended at {values[key]:.3g}, the limit of its prior or of what the "
                    "grid resolves, so quote it as a limit. If it is unresolved, try 'point'."
                )
                notices.append(Notice("source_at_limit", message))
            elif _width_over_prior(component, key, values[key], error, theta_e) > EQUAL_WEIGHT:
                message = (
                    f"{path} is decided more by its prior than by the data: its error is still "
                    f"{error:.2g}. Quote it as an assumption, give it a prior, or fix it."
                )
                notices.append(Notice("prior_dominated", message))
    return notices


def _is_at_limit(component: Component, key: str, values: Mapping[str, Any]) -> bool:
    prior = component.constraints.priors.get(key)
    edge = 1 - CHECKS.prior_limit_margin
    if prior and not prior.gaussian and abs(prior.position(key, values[key])) > edge:
        return True
    if key in ("n", "inclination"):
        lowest, highest = PRIORS.index_range if key == "n" else DISC_PRIORS.inclination_range
        return not _AT_LIMIT * lowest < values[key] < highest / _AT_LIMIT
    if key == "dispersion":
        return values[key] < _AT_LIMIT * DISC_PRIORS.least_dispersion
    if key in ("radius", "fwhm") and isinstance(component, Envelope):
        q = values["q"] if "q" in values else math.cos(math.radians(values["inclination"]))
        minor_axis = component.half_light_radius(values) * q
        return minor_axis < _AT_LIMIT * component.emission.least_radius
    return False


def _width_over_prior(
    component: Component, key: str, value: float, error: float, theta_e: float
) -> float:
    """Return the width of a key's posterior over that of its prior; 0 for an angle with none."""
    if prior := component.constraints.priors.get(key):
        return error / ((prior.high - prior.low) * (0.5 if prior.gaussian else FLAT_SIGMA))
    if key == "pa":
        return 0.0
    width = math.log1p(error / value) if key in LOGARITHMIC_KEYS else error
    return width / component.default_prior(key, theta_e)[1]
