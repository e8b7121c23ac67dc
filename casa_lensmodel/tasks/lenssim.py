"""lenssim: a mock observation of a lens."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np

from casa_lensmodel.base.directions import Direction
from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.base.resources import scratch_folder
from casa_lensmodel.base.text import user_path
from casa_lensmodel.casa.edits.derived_set import stamp_set
from casa_lensmodel.casa.edits.simulation import PLAN_KEYS, ObservingPlan, fill, observe, overhead
from casa_lensmodel.casa.images.source_image import read_source
from casa_lensmodel.casa.ms.arrays import Array
from casa_lensmodel.casa.ms.directions import SkyGrid, converted, moved
from casa_lensmodel.casa.ms.selection import select_sets
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.casa.passes.prediction import Predictor
from casa_lensmodel.imaging.backends import choose_gridder
from casa_lensmodel.models.mass.io.file import read_lens_at
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.parametric.components import Gaussians, Source
from casa_lensmodel.models.source.parametric.rendering import lensed_box, render, rendering_shape
from casa_lensmodel.pipeline.template import copy_template
from casa_lensmodel.products.store import ProductStore
from casa_lensmodel.tasks.config.data import read_sets
from casa_lensmodel.tasks.records import record_call, reported

log = logging.getLogger(__name__)

_CELL = 0.25  # of the longest baseline's fringe spacing, at most


def run(given: dict[str, Any]) -> dict[str, Any]:
    _check(given)
    lens, notices = read_lens_at(given["lens"], given["redshifts"], given["cosmology"])
    if given["template"]:
        template = Observation(read_sets(given, "template"))
        origin, inputs = template.origin, [template.sets[0].path, template.sets[0].given]
        notices += template.sets[0].selection.notices(template.sets[0].path)
    else:
        array = Array.read(given["array"])
        plan, inputs, where = (
            ObservingPlan.parse(given, array),
            [],
            given["direction"] or lens.origin,
        )
        origin = Direction.parse(where, "direction") if where else overhead(array)
        # The simulator writes every field in J2000, and a lens's angles count from its set's north.
        origin = converted(origin, "J2000")
        if array.sefds is None and not given["snr"]:
            raise InputError(
                f"the array {given['array']!r} has no SEFDs to set its noise; give snr."
            )
    unmoved, lens = lens, moved(lens, origin)
    source = _source(given["source"], origin, unmoved, lens, notices)
    output = user_path(given["outputvis"])
    store = ProductStore("lenssim", str(output), given["overwrite"], inputs)
    rendering_shape(lensed_box(lens, source)[1], source.detail)

    with store.staged("outputvis", output) as path, scratch_folder(path.parent) as scratch:
        if given["template"]:
            notices += copy_template(template.sets[0], path, scratch)
        else:
            observe(path, array, origin, plan)
        mock = Observation(select_sets(path))
        image, snr, nvis = _observe(mock, origin, lens, source, given)
        record_call(mock.sets, "lenssim", given | {"lens": lens.to_dict()})
        stamp_set(path, "lenssim")
    log.info("%d correlations; lensed flux %.4g Jy; signal-to-noise %.4g", nvis, image.sum(), snr)
    return {
        "outputvis": output,
        "lens": lens.to_dict(),
        "lensed_flux": image.sum(),
        "source_flux": source.flux,
        "magnification": image.sum() / source.flux,
        "snr": snr,
        "nvis": nvis,
        "warnings": reported(notices),
    }


def _check(given: dict[str, Any]) -> None:
    if not (given["outputvis"] and given["lens"] and given["source"]):
        raise InputError("give outputvis, lens and source; help(lenssim) has an example.")
    if bool(given["template"]) == bool(given["array"]):
        raise InputError("give either template, a Measurement Set, or array, such as 'alma'.")
    if given["template"] and any(given[key] for key in (*PLAN_KEYS, "direction")):
        raise InputError(f"a template sets direction, {', '.join(PLAN_KEYS)}; leave them empty.")


def _observe(
    mock: Observation, origin: Direction, lens: Lens, source: Source, given: dict[str, Any]
) -> tuple[np.ndarray, float, int]:
    """Fill the set. Returns the sky, the signal-to-noise ratio and nvis."""
    middle, side = lensed_box(lens, source)
    cell = min(source.detail, _CELL * mock.resolution_arcsec())
    sky = SkyGrid.at(origin.shifted(*middle), rendering_shape(side, cell), cell, origin)
    image = render(lens, source, sky.grid)
    predictor = Predictor(sky, image, choose_gridder("ducc0", given["nthreads"]))
    return image, *fill(mock.sets[0], predictor, given["snr"], given["seed"])


def _source(
    given: Any, origin: Direction, unmoved: Lens, lens: Lens, notices: list[Notice]
) -> Source:
    if not isinstance(given, str):
        # Components count from the lens's origin, so they move with it.
        rows = Gaussians.parse([given] if isinstance(given, dict) else given).rows
        rows[:, :2] += (lens.dra - unmoved.dra, lens.ddec - unmoved.ddec)
        return Gaussians(rows)
    source, more = read_source(user_path(given), origin, lens)
    notices += more
    return source
