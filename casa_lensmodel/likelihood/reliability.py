"""Reasons not to trust the magnification, the unlensed flux or the errors of a mesh."""

from __future__ import annotations

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.likelihood.measured_source import uncertain_magnification_notice
from casa_lensmodel.likelihood.measurements import Measurements
from casa_lensmodel.likelihood.settings import WARNINGS
from casa_lensmodel.models.source.settings import DETECTION


def reliability_notices(measured: Measurements) -> list[Notice]:
    """Return warnings about what is measured of the source."""
    notices = []
    if measured.magnification > 0:
        reason = _why_magnification_is_uncertain(measured)
        if reason:
            notices.append(uncertain_magnification_notice(reason))
    if not measured.draws.converged:
        message = (
            "The draws from the source's posterior ran out of steps, so the errors of the source "
            "and of its fluxes are too small. Use a larger strength, cell or stride."
        )
        notices.append(Notice("cg_not_converged", message))
    return notices


def _why_magnification_is_uncertain(measured: Measurements) -> str:
    """Return the first cause for doubt and its remedy, or "" if there is none."""
    if measured.detection_sigma < DETECTION.peak_sigma:
        return (
            f"the source reaches only {measured.detection_sigma:.1f} sigma, however it is "
            "smoothed. Check the lens and the strength, or add data."
        )
    count = _effective_vertices(measured)
    if count < WARNINGS.min_effective_vertices:
        return (
            f"the source's flux rests on {count:.1f} vertices, so the mesh does not resolve it. "
            "Use a smaller cell, or stride=1."
        )
    if measured.reference_fluxes is not None:
        reference = measured.reference_fluxes[0]
        if not abs(measured.magnification / reference - 1) <= WARNINGS.max_magnification_shift:
            return (
                f"it is {measured.magnification:.3g} with this prior, and {reference:.3g} with "
                "regularization='curvature'. Quote that one: a magnitude prior pulls the weakly "
                "magnified parts of the source towards zero."
            )
    error = measured.flux_errors()["magnification"] / measured.magnification
    if not error <= WARNINGS.max_magnification_error:
        return f"its error is {error:.0%}. Check the strength, or use adaptive=True."
    return ""


def _effective_vertices(measured: Measurements) -> float:
    """Return the number of equal vertices that would share the detected flux as evenly."""
    weights = measured.photometry(measured.plane).source_weights
    fluxes = np.abs(weights * measured.solution.brightness)[measured.region]
    return float(fluxes.sum() ** 2 / (fluxes @ fluxes))
