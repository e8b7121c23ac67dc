"""lensinvert: the source behind a given lens."""

from __future__ import annotations

from contextlib import closing
from typing import Any

from ..errors import InputError
from ..inversion import adaptive
from ..inversion.measurements import Measurements
from .delivery import Delivery
from .job import Job


def run(given: dict[str, Any]) -> dict[str, Any]:
    with closing(Job("lensinvert", given)) as job:
        return _invert(job)


def _invert(job: Job) -> dict[str, Any]:
    if job.lens is None:
        raise InputError(
            "lens is empty; give at least its Einstein radius and centre, as in "
            "lens={'thetaE': 1.0, 'dra': 0.1, 'ddec': -0.2}, or an earlier result. "
            "lensfit finds a lens by itself."
        )
    delivery = Delivery(job)
    job.load(needs_emission=job.strength is None)
    job.find_light(job.lens)
    with job.step("invert"):
        inverter, solution = adaptive.invert(job.scene.inverter, job.lens, job.strength)
    with job.step("measure"):
        measured = Measurements(inverter, solution)
        delivery.judge(measured)
    return delivery.finish(measured, {})
