"""lensfit: the lens and the source, from the data alone or from a starting lens."""

from __future__ import annotations

import logging
from contextlib import closing
from dataclasses import asdict
from typing import Any

import numpy as np

from ..errors import InputError, Notice
from ..inversion import adaptive
from ..inversion.measurements import Measurements
from ..lens.model import Lens
from ..products.checkpoint import Checkpoint
from ..products.lens_file import is_finished
from ..search.fit import Fit, Plan
from ..search.journal import Journal
from ..search.space import ParameterSpace
from .delivery import Delivery
from .job import Job
from .progress import Progress, plain_interrupts
from .searching import Search

log = logging.getLogger(__name__)

# With one of these warnings, the peak that was found is not a model of the data.
_DOUBTS = (
    "residual_peak", "image_outside_mask", "single_image", "no_magnification", "cg_not_converged",
)  # fmt: skip
_SETTINGS = (
    "free", "fixed", "priors", "method", "seed", "regularization", "adaptive", "stride", "logdet",
)  # fmt: skip


def run(given: dict[str, Any]) -> dict[str, Any]:
    with closing(Job("lensfit", given)) as job:
        return _fit(job, given)


def _fit(job: Job, given: dict[str, Any]) -> dict[str, Any]:
    plan = Plan(job.lens, given["method"], given["posterior"], given["seed"])
    # No core unless one is asked for: the paper's adds 0.1 mas to thetaE, many sigma with VLBI.
    start = job.lens or Lens(1.0, rcore=0.0, origin=str(job.observation.origin))
    space = ParameterSpace(start, given["fixed"], given["priors"], job.given_lens, given["free"])
    delivery = Delivery(job)
    if job.options.regularization == "magnitude" and job.options.stride == 1:
        raise InputError(
            "a magnitude prior with a vertex for every pixel does not tie the images together, so "
            "it cannot measure a lens; use stride=2, or another regularization."
        )
    settings = {key: given[key] for key in _SETTINGS} | {"strength": job.strength}
    settings |= {"lens": job.lens and asdict(job.lens), "dense": given["solver"] == "dense"}
    checkpoint = Checkpoint(job.shelf, settings, resume=given["restart"])
    job.products["checkpoint"] = checkpoint.path
    if plan.posterior == "nested":
        job.shelf.claim("samples.fits")
    job.crew.prepare()
    job.load()
    with closing(Progress(plan.stages, checkpoint.save)) as progress:
        journal = progress.journal
        try:
            with plain_interrupts():
                with job.step("search"):
                    fit = Search(job, space, plan, journal, checkpoint).run()
                journal.begin("products")
                measured, more = _measure(delivery, fit, journal)
        except KeyboardInterrupt:
            progress.close()
            checkpoint.save(journal)
            _keep_best(delivery, journal, checkpoint)
            raise
    return delivery.finish(
        measured,
        more | {"free": space.keys, "priors": space.given_priors},
        fit.spread if fit.sampling else None,
    )


def _measure(delivery: Delivery, fit: Fit, journal: Journal) -> tuple[Measurements, dict[str, Any]]:
    """The measurements, and the keys that a fit adds to those of an inversion."""
    job = delivery.job
    with job.step("measure"):
        measured = Measurements(fit.inverter, fit.solution, fit.excursions)
        found = delivery.judge(measured)
    job.notices += fit.notices + fit.remarks
    delivery.drawing["history"] = journal.history
    more: dict[str, Any] = {
        "converged": not (fit.notices or any(notice.code in _DOUBTS for notice in found)),
        "evaluations": journal.evaluations + fit.inverter.tally.count,
        "alternatives": [
            {"lens": each.system.plane.lens.to_dict(), "logevidence": each.logevidence}
            for each in fit.alternatives
        ],
        "errors": {},
    }
    if fit.spread:
        errors = more["errors"] = fit.errors | measured.flux_errors()
        if job.scales:
            mass = job.scales.einstein_mass(fit.lens)
            errors["einstein_mass"] = 2 * mass * errors["thetaE"] / fit.lens.thetaE
        log.info("Errors: %s", ", ".join(f"{key} {value:.2g}" for key, value in errors.items()))
        keys = fit.spread.space.keys
        free = np.ix_(*[[fit.keys.index(key) for key in keys]] * 2)
        more["covariance"] = {"keys": keys, "matrix": fit.covariance[free]}
        more["prior_shift"] = dict(zip(fit.keys, fit.prior_shift, strict=True))
        more["total_logevidence"] = fit.solution.logevidence + fit.spread.log_occam_factor
    if fit.sampling:
        more["total_logevidence"] = fit.sampling.logevidence
        more["effective_samples"] = fit.sampling.effective
    return measured, more


def _keep_best(delivery: Delivery, journal: Journal, checkpoint: Checkpoint) -> None:
    """After Ctrl-C. The sets, and any earlier results, are left as they are."""
    job = delivery.job
    if not (best := journal.best):
        log.warning("The search was interrupted before it had any lens.")
        return
    message = (
        f"The search was interrupted at the stage '{journal.stage}'. The best lens so far is in "
        f"{checkpoint.path}; repeat the call to go on from there."
    )
    log.warning("%s", message)
    if is_finished(job.shelf.path("lens.json")):
        return
    log.warning("Writing the products of that lens. Press Ctrl-C again to skip them.")
    with job.step("measure"):
        inverter, solution = adaptive.invert(job.scene.inverter, best.lens, job.strength)
    fit = Fit(inverter, solution, [Notice("interrupted", message)])
    delivery.write_products(*_measure(delivery, fit, journal))
