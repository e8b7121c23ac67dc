"""The field's power spectrum of highest evidence, with the sky taken as linear in the field.

A fit and its matrix J^T C J are costly. But while the sky is linear, that one matrix gives the most
probable field and the evidence (eq. 10 of Powell et al. 2021) for any spectrum.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.likelihood.composite.linearised import Curvature
from casa_lensmodel.models.source.composite.field import Field
from casa_lensmodel.models.source.composite.settings import FIELD


@dataclass(frozen=True)
class Forecast:
    """What a fit with another power spectrum should give."""

    sigmas: np.ndarray  # [level]
    gain: float  # in log evidence
    is_fading: bool  # whether the spectrum is the weaker, so that the sky stays linear


def best_spectrum(curvature: Curvature, half_gradient: np.ndarray | None = None) -> Forecast:
    """Return the best spectrum for the field of a model, with all its other entries marginalised.

    Unless the model is at a minimum of its cost, give half the gradient of that.
    """
    start = curvature.evaluation.model.field
    assert start is not None
    if half_gradient is None:
        half_gradient = np.zeros(len(curvature.evaluation.model.vector))
    precision, half_gradient = curvature.of_field(half_gradient)
    of_data = precision - np.diag(start.node_sigmas**-2)
    pull = precision @ start.entries - half_gradient

    def most_probable(field: Field) -> tuple[Field, np.ndarray, float]:
        """Return the field at its peak, its variances, and its log evidence but for a constant."""
        lower, failed = linalg.lapack.dpotrf(of_data + np.diag(field.node_sigmas**-2), lower=True)
        if failed:
            raise EvaluationError("the field's matrix is not positive definite")
        inverse, _ = linalg.lapack.dtrtri(lower, lower=True)
        entries = inverse @ pull @ inverse
        variances = np.einsum("ij,ij->j", inverse, inverse)
        log_volume = -np.log(np.diag(lower) * field.node_sigmas).sum()
        logevidence = pull @ entries / 2 + log_volume + field.log_occam_factor(variances)
        return field.moved(entries), variances, float(logevidence)

    field, variances, logevidence = most_probable(start)
    offset = field.entries - start.entries
    at_start = logevidence - offset @ precision @ offset / 2
    # A stronger field is less linear, so no level rises further than one update takes it.
    ceiling = np.maximum(start.sigmas, field.with_best_sigmas(variances).sigmas)
    for _ in range(FIELD.max_spectrum_updates):
        sigmas = np.minimum(field.with_best_sigmas(variances).sigmas, ceiling)
        previous = logevidence
        field, variances, logevidence = most_probable(replace(field, sigmas=sigmas))
        if logevidence - previous < FIELD.settled_spectrum_gain:
            break
    is_fading = np.sum(field.node_sigmas**2) < np.sum(start.node_sigmas**2)
    return Forecast(field.sigmas, logevidence - at_start, bool(is_fading))
