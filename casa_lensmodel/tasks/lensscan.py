"""lensscan: subhaloes along the arcs, or corrections to the potential."""

from __future__ import annotations

from contextlib import closing
from dataclasses import asdict
from typing import Any

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.base.units import positive
from casa_lensmodel.inference.optimise.journal import Best
from casa_lensmodel.inference.optimise.objective import Objective
from casa_lensmodel.inference.substructure.clumps import scan_potential
from casa_lensmodel.inference.substructure.family import SubhaloFamily
from casa_lensmodel.inference.substructure.freedom import ScanFreedom
from casa_lensmodel.inference.substructure.subhalos import SubhaloScan, threshold_for
from casa_lensmodel.models.mass.physical import require_masses
from casa_lensmodel.products.checkpoint import Checkpoint
from casa_lensmodel.tasks.framework.progress import watched
from casa_lensmodel.tasks.job import Job
from casa_lensmodel.tasks.scan_delivery import ScanDelivery

_STAGES = {"subhalo": ["smooth", "map", "candidates"], "potential": ["potential"]}
_SETTINGS = ("profile", "concentration", "regularization", "adaptive", "stride", "logdet")


def run(given: dict[str, Any]) -> dict[str, Any]:
    with closing(Job("lensscan", given)) as job:
        return _scan(job, given["mode"])


def _scan(job: Job, mode: str) -> dict[str, Any]:
    given = job.given
    if job.lens is None:
        raise InputError("lens is empty; give the result of lensfit, or its .lens.json file.")
    scales = require_masses(job.scales, "masses need redshifts")
    rt, spacing = (given[key] and positive(given[key], key, "arcsec") for key in ("rt", "spacing"))
    if mode == "potential" and any(given[key] for key in ("free", "fixed", "priors")):
        raise InputError("mode='potential' holds the lens; give free, fixed and priors to lensfit.")
    freedom = ScanFreedom.choose(job.lens, job.given_lens, given, job.earlier)
    job.call |= scales.to_dict() | (freedom.as_call() if mode == "subhalo" else {})
    delivery = ScanDelivery(job, mode)
    settings = {key: given[key] for key in _SETTINGS} | asdict(freedom)
    settings |= {"strength": job.strength, "rt": rt, "spacing": spacing}
    checkpoint = Checkpoint(job.store, settings, f"{mode}.checkpoint.json", resume=given["restart"])
    job.products["checkpoint"] = checkpoint.path
    job.load()
    job.suit(job.lens)
    inverter, beam, space = job.scene.inverter, job.scene.beam, freedom.space(job.lens, [])
    threshold = threshold_for(inverter, beam)
    with watched(_STAGES[mode], checkpoint) as journal, job.step("scan"):
        journal.open(checkpoint.memory(inverter))
        journal.offer(Best(space.start))
        objective = Objective(inverter, space, job.strength, journal, job.executor)
        if mode == "potential":
            guess = freedom.peak[0] if freedom.peak else 0.0
            found = scan_potential(objective, spacing or beam.width, threshold, guess)
        else:
            shape = given["profile"], rt or 0.0, given["concentration"]
            family = SubhaloFamily(*shape, job.lens.thetaE, scales)
            found = SubhaloScan(objective, freedom, family, beam, threshold).run()
    job.notices += found.notices + freedom.notices(found.result["candidates"])
    return delivery.finish(found, scales.to_dict() | {"threshold": threshold})
