"""lensinvert: the source behind a given lens."""

from __future__ import annotations

from typing import Any

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.tasks.bands import deliveries
from casa_lensmodel.tasks.delivery import finish_all


def run(given: dict[str, Any]) -> dict[str, Any]:
    with deliveries("lensinvert", given) as bands:
        if (lens := bands[0].job.lens) is None:
            raise InputError(
                "lens is empty; give at least its Einstein radius and centre, as in "
                "lens={'thetaE': 1.0, 'dra': 0.1, 'ddec': -0.2}, or an earlier result. "
                "lensfit finds a lens by itself."
            )
        for band in bands:
            band.job.load(needs_emission=band.job.strength is None)
            band.job.suit(lens)
            band.measure(lens)
        return finish_all(bands)
