"""lensinvert: the source behind a given lens."""

from __future__ import annotations

from typing import Any

from ..inversion.measurements import Measurements
from .job import Job


def run(given: dict[str, Any]) -> dict[str, Any]:
    job = Job("lensinvert", given)
    inverter = job.load(needs_emission=job.strength is None)
    with job.step("invert"):
        solution = inverter.invert(job.lens, job.strength)
    with job.step("measure"):
        measured = Measurements(inverter, solution)
        job.judge(measured)
    return job.finish(measured, {})
