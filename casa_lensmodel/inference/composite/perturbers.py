"""A small mass on the arcs, which can hide the right lens from a fit.

It is kept as a *perturber*, a pseudo-Jaffe profile with no redshifts, until a scan measures it.
"""

from __future__ import annotations

import logging
import math
from dataclasses import replace

from casa_lensmodel.base.errors import EvaluationError, Notice
from casa_lensmodel.inference.composite.fit import Grown
from casa_lensmodel.inference.composite.fitting import Fitted, better
from casa_lensmodel.inference.composite.growth import Growth
from casa_lensmodel.inference.composite.hops import compact_within, hopped
from casa_lensmodel.inference.composite.lenses import behind_free
from casa_lensmodel.inference.composite.settings import PERTURBERS
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.likelihood.composite.perturbation import Perturbations
from casa_lensmodel.models.mass.lens import Lens, Subhalo
from casa_lensmodel.models.source.composite.source import LensedSource

log = logging.getLogger(__name__)


def perturber_at(dra: float, ddec: float, theta_e: float, rt: float) -> Subhalo:
    """Return the perturber with that place, Einstein radius and truncation radius, in arcsec."""
    return Subhalo.from_values("truncated", {"thetaE": theta_e, "rt": rt, "dra": dra, "ddec": ddec})


def best_on_arcs(grown: Grown) -> tuple[float, Subhalo]:
    """Return the highest gain of a perturber on the lensed light, and that perturber."""
    anchors = grown.best.model.anchors.points
    beam_width = grown.fitter.observed.beam.width
    size = PERTURBERS.trial_beams * beam_width
    places = anchors[:: math.ceil(len(anchors) / PERTURBERS.trials)].tolist()
    trials = [perturber_at(dra, ddec, size, beam_width) for dra, ddec in places]
    perturbations = Perturbations(grown.fitter.likelihood, grown.best.curvature)
    response, best = perturbations.best_addition(trials)
    log.info("To first order, a perturber would gain %.1f in log evidence", response.best_gain)
    return response.best_gain, best.changed({"thetaE": size * math.sqrt(response.best_amount)})


def suspected_notices(grown: Grown) -> list[Notice]:
    """Warn if a compact mass on the arcs would gain much, as its lack biases the lens."""
    gain, mass = best_on_arcs(grown)
    if gain < PERTURBERS.notable_gain:
        return []
    message = (
        f"A small mass on the arcs, as near dra={mass.dra:.4g}, ddec={mass.ddec:.4g} arcsec, would "
        f"gain {gain:.0f} in log evidence or more. The lens may be biased without it; run lensscan."
    )
    return [Notice("perturber_suspected", message)]


def found_notice(perturber: Subhalo, gain: float) -> Notice:
    """Return the remark on a perturber that a fit keeps."""
    message = (
        f"A small mass lies on the arcs near dra={perturber.dra:.4g}, ddec={perturber.ddec:.4g} "
        f"arcsec, and gains up to {gain:.0f} in total log evidence. It is the last of the lens's "
        "subhalos. Give this result to lensscan, which tests and weighs it."
    )
    return Notice("perturber_found", message)


def own_einstein_radius(perturber: Subhalo) -> float:
    """Return roughly the Einstein radius of a perturber alone, whether it is compact or broad."""
    as_point = perturber.get("thetaE")
    return as_point**2 / (as_point + perturber.rt)


def fit_components(
    grown: Grown, space: ParameterSpace, smooth: Lens, perturber: Subhalo
) -> Fitted | None:
    """Fit the source's components, and the `smooth` lens of a `space` with a perturber.

    The result is None if that fails. Any field is left out, as it has imitated the perturber.
    """
    fitter = grown.fitter
    ranges = {
        "thetaE": [fraction * smooth.thetaE for fraction in PERTURBERS.thetaE_range],
        "rt": [
            PERTURBERS.least_rt_cells * fitter.observed.emission.cell,
            PERTURBERS.most_rt * smooth.thetaE,
        ],
    }
    space = space.with_subhalo(perturber, ranges)

    def fit_from(model: LensedSource, lens: Lens) -> Fitted | None:
        try:
            return fitter.fit(behind_free(model, space.around(lens, []), lens))
        except EvaluationError:
            return None

    fitted = fit_from(replace(grown.best.model, field=None), smooth.with_member(perturber))
    if fitted is None:
        return None
    if not fitter.observed.is_costly:
        model = fitted.model
        *others, last = model.lens.subhalos
        for compact in compact_within(last, None, fitter.observed.beam.width):
            fitted = better(
                fitted, fit_from(model, replace(model.lens, subhalos=(*others, compact)))
            )
    return hopped(fitter, fitted)


def with_source_completed(grown: Grown, components_alone: Fitted) -> Grown:
    """Return the model with the source that suits its perturber."""
    growth = Growth(grown.fitter, grown.request)
    fitted = growth.with_field(components_alone)
    if fitted is not components_alone:
        fitted = hopped(grown.fitter, fitted)
    return replace(grown, fits=[fitted])
