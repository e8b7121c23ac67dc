"""lensfit: the lens and the source, from the data alone or from a starting lens."""

from __future__ import annotations

import logging
from dataclasses import asdict
from typing import Any

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.inference.fit import SearchPlan
from casa_lensmodel.inference.optimise.journal import Journal
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.models.mass.io.file import coreless_unless_given
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.products.checkpoint import Checkpoint
from casa_lensmodel.products.lens_file import is_finished
from casa_lensmodel.tasks.bands import deliveries
from casa_lensmodel.tasks.delivery import Delivery, finish_all
from casa_lensmodel.tasks.fit_result import measure_fit
from casa_lensmodel.tasks.framework.progress import watched
from casa_lensmodel.tasks.searching import Search

log = logging.getLogger(__name__)

_SETTINGS = (
    "free", "fixed", "priors", "method", "seed", "regularization", "adaptive", "stride", "logdet",
)  # fmt: skip


def run(given: dict[str, Any]) -> dict[str, Any]:
    # No core unless one is asked for: the paper's adds 0.1 mas to thetaE, many sigma with VLBI.
    if given["lens"]:
        given = given | {"lens": coreless_unless_given(given["lens"])}
    with deliveries("lensfit", given) as bands:
        job = bands[0].job
        plan = SearchPlan(job.lens, given["method"], given["posterior"], given["seed"])
        start = job.lens or Lens(1.0, rcore=0.0, origin=str(job.observation.origin))
        space = ParameterSpace(
            start, given["fixed"], given["priors"], job.given_lens, given["free"]
        )
        if start.rcore and "rcore" not in (*space.keys, *space.fixed_keys):
            log.warning(
                "The fit keeps the start's core of %g arcsec; fixed={'rcore': 0} removes it.",
                start.rcore,
            )
        if job.options.regularization == "magnitude" and job.options.stride == 1:
            raise InputError(
                "a magnitude prior with a vertex for every pixel does not tie the images together, "
                "so it cannot measure a lens; use stride=2, or another regularization."
            )
        settings = {key: given[key] for key in _SETTINGS} | {"strength": job.strength}
        settings |= {"lens": job.lens and asdict(job.lens), "dense": given["solver"] == "dense"}
        checkpoint = Checkpoint(job.store, settings, resume=given["restart"])
        job.products["checkpoint"] = checkpoint.path
        if plan.posterior == "nested":
            job.store.reserve("samples.fits")
        job.executor.prepare()
        for band in bands:
            band.job.load()
        with watched(
            plan.stages, checkpoint, lambda so_far: _keep_best(bands[0], so_far)
        ) as journal:
            with job.step("search"):
                fit = Search([band.job for band in bands], space, plan, journal, checkpoint).run()
            journal.begin("products")
            measure_fit(bands, fit, space, journal)
        return finish_all(bands, fit.posterior if fit.sampling else None)


def _keep_best(delivery: Delivery, journal: Journal) -> None:
    """After Ctrl-C. The sets, and any earlier results, are left as they are."""
    job = delivery.job
    if not (best := journal.best):
        log.warning("The search was interrupted before it had any lens.")
        return
    message = (
        f"The search was interrupted at the stage '{journal.stage}'. The best lens so far is in "
        f"{job.products['checkpoint']}; repeat the call to go on from there."
    )
    log.warning("%s", message)
    if is_finished(job.store.path("lens.json")):
        return
    log.warning("Writing the products of that lens. Press Ctrl-C again to skip them.")
    delivery.measure(best.lens)
    job.notices.append(Notice("interrupted", message))
    count = journal.evaluations + job.scene.inverter.evaluations.count
    delivery.result |= {"converged": False, "evaluations": count, "alternatives": [], "errors": {}}
    delivery.write_products()
