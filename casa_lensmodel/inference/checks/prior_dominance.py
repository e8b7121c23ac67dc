"""Warn of the keys that their priors decide more than the data do.

For Gaussians the precisions add: 1 / posterior^2 = 1 / prior^2 + 1 / data^2, in standard
deviations. So the prior weighs more than the data where the posterior keeps over half of the
prior's variance. A flat prior is judged by the same rule.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.inference.parameters.priors import KeyPrior
from casa_lensmodel.models.mass.keys import range_of
from casa_lensmodel.models.mass.lens import Lens

FLAT_SIGMA = 1 / math.sqrt(12)  # the standard deviation of a flat distribution of unit width
EQUAL_WEIGHT = 1 / math.sqrt(2)  # the posterior's width over the prior's, where both weigh alike


def prior_dominance(
    priors: Sequence[KeyPrior], errors: Mapping[str, float], lens: Lens | None = None
) -> list[Notice]:
    """Return a warning for each key whose posterior is nearly as wide as its narrowest prior.

    `errors` are the posterior's standard deviations, in the keys' own units. A key whose prior is
    flat in its logarithm is judged by its relative error, at its value in `lens`; with no `lens`,
    at the top of its range, where that error is least.
    """
    notices = []
    for key, error in errors.items():
        ratios = {
            prior: _width_ratio(prior, error, lens)
            for prior in priors
            if prior.key == key and not _allows_every_angle(prior)
        }
        if not ratios:
            continue
        narrowest = max(ratios, key=ratios.__getitem__)
        if ratios[narrowest] > EQUAL_WEIGHT:
            notices.append(Notice("prior_dominated", _message(narrowest, error)))
    return notices


def _sigma(prior: KeyPrior) -> float:
    """Return the standard deviation of a prior that is Gaussian, or flat in the key itself."""
    span = prior.high - prior.low
    return span / 2 if prior.gaussian else span * FLAT_SIGMA


def _allows_every_angle(prior: KeyPrior) -> bool:
    """Say whether this is a prior on an angle that prefers none.

    Such a prior decides nothing. The angle of a round lens, or of no shear, simply has no value.
    """
    period = range_of(prior.key).period
    return period > 0 and _sigma(prior) >= period * FLAT_SIGMA


def _width_ratio(prior: KeyPrior, error: float, lens: Lens | None) -> float:
    """Return the posterior's standard deviation, `error`, over that of the prior."""
    if prior.gaussian or not range_of(prior.key).logarithmic:
        return error / _sigma(prior)
    value = lens.get(prior.key) if lens else prior.high
    return math.log1p(error / value) / (math.log(prior.high / prior.low) * FLAT_SIGMA)


def _message(prior: KeyPrior, error: float) -> str:
    """Return the warning about one key, with the way out."""
    if prior.gaussian:
        extent = f"{prior.value(0):.4g} +- {_sigma(prior):.3g}"
    else:
        extent = f"flat from {prior.low:.4g} to {prior.high:.4g}"
    if prior.default:
        whose = "its default prior"
        way_out = "Quote it as an assumption, give what you know of it in priors, or fix it."
    else:
        whose = "your prior"
        way_out = "Quote that prior with it, or widen the prior to see what the data say alone."
    return (
        f"{prior.key} is decided more by {whose} ({extent}) than by the data: its error is still "
        f"{error:.2g}. {way_out}"
    )
