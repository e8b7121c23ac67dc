"""lensfit: the lens and the source, from the data alone or from a starting lens."""

from __future__ import annotations

import logging
from contextlib import closing
from dataclasses import asdict
from typing import Any

import numpy as np

from ..errors import InputError, Notice
from ..inversion import adaptive
from ..inversion.counterimages import images_outside
from ..inversion.measurements import Measurements
from ..lens.model import RANGES, Lens
from ..products.checkpoint import Checkpoint
from ..products.lens_file import is_finished
from ..search.fit import Fit, Plan, complete, locate
from ..search.journal import Journal
from ..search.objective import Objective
from ..search.space import ParameterSpace
from .job import Job
from .progress import Progress, plain_interrupts

log = logging.getLogger(__name__)

# With one of these warnings, the peak that was found is not a model of the data.
_DOUBTS = (
    "residual_peak", "image_outside_mask", "single_image", "no_magnification", "cg_not_converged",
)  # fmt: skip
_MOST_WIDENINGS = 2
_SETTINGS = ("fixed", "priors", "method", "seed", "regularization", "adaptive", "stride", "logdet")


def run(given: dict[str, Any]) -> dict[str, Any]:
    with closing(Job("lensfit", given)) as job:
        return _fit(job, given)


def _fit(job: Job, given: dict[str, Any]) -> dict[str, Any]:
    plan = Plan(job.lens, given["method"], given["posterior"], given["seed"])
    # No core unless one is asked for: the paper's adds 0.1 mas to thetaE, many sigma with VLBI.
    start = job.lens or Lens(1.0, rcore=0.0, origin=job.origin)
    space = ParameterSpace(start, given["fixed"], given["priors"], job.given_lens)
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
                    fit = _search(job, space, plan, journal, checkpoint)
                journal.begin("products")
                measured, more = _measure(job, fit, journal)
        except KeyboardInterrupt:
            progress.close()
            checkpoint.save(journal)
            _keep_best(job, journal, checkpoint)
            raise
    return job.finish(measured, more, fit.spread if fit.sampling else None)


def _search(
    job: Job, space: ParameterSpace, plan: Plan, journal: Journal, checkpoint: Checkpoint
) -> Fit:
    """Search again whenever the best lens has images that an automatic mask leaves out."""
    for widenings in range(_MOST_WIDENINGS + 1):
        journal.open(checkpoint.memory(job.inverter))
        objective = Objective(job.inverter, space, job.strength, journal, job.crew)
        located, modes = locate(objective, plan)
        if widenings == _MOST_WIDENINGS or not job.mask_is_automatic:
            break
        inverter, solution = job.inverter, located.at(modes[0].vector, modes[0].strength)
        if not job.widen_mask(images_outside(inverter, solution, job.beam).points):
            break
        journal.evaluations += inverter.tally.count
    return complete(located, modes, plan)


def _measure(job: Job, fit: Fit, journal: Journal) -> tuple[Measurements, dict[str, Any]]:
    """The measurements, and the keys that a fit adds to those of an inversion."""
    with job.step("measure"):
        measured = Measurements(fit.inverter, fit.solution, fit.excursions)
        found = job.judge(measured)
    job.notices += fit.notices + fit.remarks
    job.drawing["history"] = journal.history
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
        free = np.ix_(*[[list(RANGES).index(key) for key in keys]] * 2)
        more["covariance"] = {"keys": keys, "matrix": fit.covariance[free]}
        more["prior_shift"] = dict(zip(RANGES, fit.prior_shift, strict=True))
    if fit.sampling:
        more["total_logevidence"] = fit.sampling.logevidence
        more["effective_samples"] = fit.sampling.effective
    return measured, more


def _keep_best(job: Job, journal: Journal, checkpoint: Checkpoint) -> None:
    """After Ctrl-C. The sets, and any earlier results, are left as they are."""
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
        inverter, solution = adaptive.invert(job.inverter, best.lens, job.strength)
    fit = Fit(inverter, solution, [Notice("interrupted", message)])
    job.write_products(*_measure(job, fit, journal))
