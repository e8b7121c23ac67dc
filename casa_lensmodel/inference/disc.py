"""Fit a rotating disc to the channels of a line, from the moments of its free cube."""

from __future__ import annotations

import logging
import math
from dataclasses import replace

import numpy as np

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.inference.composite.fit import Grown
from casa_lensmodel.inference.composite.fitting import Fitter
from casa_lensmodel.inference.composite.observed import Observed
from casa_lensmodel.inference.settings import DISC_START
from casa_lensmodel.likelihood.composite.cost import Evaluation
from casa_lensmodel.likelihood.line.disc_cost import DiscLikelihood
from casa_lensmodel.likelihood.line.free_source import FreeSource, LineMoments
from casa_lensmodel.models.source.line.disc import Disc

log = logging.getLogger(__name__)


class _ObservedLine(Observed):
    """The channels of a line. No CLEAN model says how well they could be fitted."""

    def __init__(self, likelihood: DiscLikelihood) -> None:
        super().__init__(likelihood.inverter)
        self.likelihood = likelihood
        self._noise = np.sqrt(likelihood.stack.diagonal)

    def excess(self, evaluation: Evaluation) -> float:
        return self.in_peaks(evaluation)

    def significance(self, evaluation: Evaluation) -> np.ndarray:
        return evaluation.dirty_residual / self._noise


def fit_disc(
    mean: Grown, free: FreeSource, likelihood: DiscLikelihood, channel_width: float
) -> Grown:
    """Return the best disc, behind a lens that is as free as that of the `mean` of the channels."""
    request = mean.request.disc
    assert request
    moments = free.moments()
    if not (free.window.has_line and moments.summed_flux > 0):
        raise InputError(
            "no emission line is detected in the cube, so no disc can be fitted; check start, "
            "nchan and restfreq, or give the line's velocities as linerange."
        )
    model = free.measured.best
    velocities = free.channels.velocities
    disc = Disc.starting_at(
        _start(moments, channel_width) | dict(request.start),
        model.frame,
        mean.fitter.observed.emission,
        request.constraints,
        (velocities.min() - channel_width / 2, velocities.max() + channel_width / 2),
    )
    log.debug("The disc starts as %s", disc.reported(model.frame))
    fitter = Fitter(_ObservedLine(likelihood))
    # The lens is held at first, as a disc that is still far off would drag it away.
    fitted = fitter.fit(replace(model.behind(model.lens), components=(disc,), field=None))
    if len(model.lens_entries):
        fitted = fitter.fit(fitted.model.behind_lens_of(model))
    log.info("The disc is %s", fitted.model.components[0].reported(fitted.model.frame))
    return Grown(fitter, mean.request, [fitted])


def _start(moments: LineMoments, channel_width: float) -> dict[str, float]:
    """Return the keys of a disc that has about those moments."""
    q = float(np.clip(moments.q, *DISC_START.axis_ratios))
    radius = moments.radius / math.sqrt(q)
    velocity_rms = max(moments.velocity_rms, channel_width / 2)
    return {
        "dra": moments.centre[0],
        "ddec": moments.centre[1],
        "flux": moments.summed_flux * channel_width,
        "radius": radius,
        "n": 1.0,
        "pa": moments.pa,
        "inclination": math.degrees(math.acos(q)),
        "vmax": DISC_START.speed_over_rms * velocity_rms / math.sqrt(1 - q**2),
        "turnover": DISC_START.turnover_over_radius * radius,
        "dispersion": DISC_START.dispersion_over_rms * velocity_rms,
        "systemic": moments.systemic,
    }
