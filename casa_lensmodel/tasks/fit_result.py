"""The keys that a fit adds to those of an inversion."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np

from casa_lensmodel.inference.fit import Fit
from casa_lensmodel.inference.optimise.journal import Journal
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.tasks.delivery import Delivery

log = logging.getLogger(__name__)

# With one of these warnings, the peak that was found is not a model of the data.
_DOUBTS = (
    "residual_peak", "image_outside_mask", "single_image", "no_magnification", "cg_not_converged",
)  # fmt: skip


def measure_fit(
    bands: Sequence[Delivery], fit: Fit, space: ParameterSpace, journal: Journal
) -> None:
    """Fill each band's result."""
    job = bands[0].job
    known = (fit.inverter, fit.solution) if fit.inverter.term is job.scene.inverter.term else None
    known = known if len(fit.solution.parts) == 1 else None
    found = [each for band in bands for each in band.measure(fit.lens, fit.excursions, known)]
    job.notices += fit.notices + fit.remarks
    bands[0].drawing["history"] = journal.history
    # The search has a strength for each source, and leaves out empty channels.
    shift = sum(band.result["logevidence"] for band in bands) - fit.solution.logevidence
    doubted = fit.notices or any(notice.code in _DOUBTS for notice in found)
    more = {
        "converged": not doubted and all(band.job.calibrator.settled for band in bands),
        "evaluations": journal.evaluations + fit.inverter.evaluations.count,
        "alternatives": [
            {"lens": each.system.plane.lens.to_dict(), "logevidence": each.logevidence + shift}
            for each in fit.alternatives
        ],
        "free": space.keys, "priors": space.given_priors, "errors": {},
    }  # fmt: skip
    if fit.posterior:
        covariance, keys = fit.covariance, fit.keys
        # Gains can move the sky; they hold it where the uncalibrated data have it, on average.
        if gains := job.scene.observation.sets[0].instrument.gains:
            for key, error in zip(("dra", "ddec"), gains.position_error, strict=True):
                moves = np.array([each.endswith(key) and each in space.keys for each in keys])
                covariance = covariance + error**2 * np.outer(moves, moves)
        errors = dict(zip(keys, np.sqrt(np.diag(covariance)).tolist(), strict=True))
        if job.scales and job.scales.has_masses:
            mass = job.scales.einstein_mass(fit.lens)
            errors["einstein_mass"] = 2 * mass * errors["thetaE"] / fit.lens.thetaE
        log.info("Errors: %s", ", ".join(f"{key} {value:.2g}" for key, value in errors.items()))
        free = np.ix_(*[[keys.index(key) for key in space.keys]] * 2)
        more |= {"errors": errors, "covariance": {"keys": space.keys, "matrix": covariance[free]}}
        more["prior_shift"] = dict(zip(keys, fit.prior_shift, strict=True))
        more["total_logevidence"] = (
            fit.solution.logevidence + fit.posterior.log_occam_factor + shift
        )
    if fit.sampling:
        more["total_logevidence"] = fit.sampling.logevidence + shift
        more["effective_samples"] = fit.sampling.effective
    for band in bands:
        own = band is bands[0]
        band.result |= {key: x for key, x in more.items() if own or key in ("converged", "errors")}
        if fit.posterior:
            band.result["errors"] = band.result["errors"] | band.measured.flux_errors()
