"""lensfit: the lens and the source, from a rough starting lens."""

from __future__ import annotations

import logging
from typing import Any

from ..errors import InputError
from ..inversion.measurements import Measurements
from ..search.fit import fit_lens
from ..search.objective import Objective
from ..search.space import ParameterSpace
from .job import Job

log = logging.getLogger(__name__)

# With one of these warnings, the peak that was found is not a model of the data.
_DOUBTS = ("residual_peak", "single_image", "no_magnification", "cg_not_converged")


def run(given: dict[str, Any]) -> dict[str, Any]:
    job = Job("lensfit", given)
    space = ParameterSpace(job.lens, given["fixed"], given["priors"], job.given_lens)
    if job.options.regularization == "magnitude" and job.options.stride == 1:
        raise InputError(
            "a magnitude prior with a vertex for every pixel does not tie the images together, so "
            "it cannot measure a lens; use stride=2, or another regularization."
        )
    inverter = job.load()
    with job.step("search"):
        fit = fit_lens(Objective(inverter, space, job.strength))
    job.notices += fit.notices
    with job.step("measure"):
        measured = Measurements(inverter, fit.solution)
        doubted = any(notice.code in _DOUBTS for notice in job.judge(measured))
        errors = fit.errors | {"magnification": measured.magnification_error(fit.excursions)}
    log.info("Errors: %s", ", ".join(f"{key} {value:.2g}" for key, value in errors.items()))
    alternatives = [
        {"lens": each.system.plane.lens.to_dict(), "logevidence": each.logevidence}
        for each in fit.alternatives
    ]
    more = {"errors": errors, "converged": not (fit.notices or doubted)}
    return job.finish(
        measured, more | {"evaluations": fit.evaluations, "alternatives": alternatives}
    )
