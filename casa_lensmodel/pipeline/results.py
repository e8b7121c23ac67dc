"""The numbers that an inversion and a fit report. `to_dict` gives the keys of a task's result."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.inference.outcome import Outcome
from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.likelihood.measured_source import MeasuredSource
from casa_lensmodel.likelihood.measurements import rms
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.pipeline.lens_uncertainty import LensUncertainty
from casa_lensmodel.pipeline.source_summary import SourceSummary
from casa_lensmodel.pipeline.uncertainties import Uncertainties

log = logging.getLogger(__name__)

# With one of these warnings, the peak that was found is not a model of the data.
_DISQUALIFYING_CODES = (
    "residual_peak",
    "image_outside_mask",
    "single_image",
    "no_magnification",
    "cg_not_converged",
    "poor_disc",
)


@dataclass(frozen=True)
class SourceResult:
    """The source behind one lens. Fluxes are in Jy, and residuals in sigma."""

    lens: Lens
    strength: float
    logevidence: float
    logevidence_error: float
    chi2: float
    ndata: int  # real numbers
    nvis: int  # complex correlations
    noise_inflation: float
    nsource: int  # the source's parameters, such as a mesh's vertices
    lensed_flux: float
    source_flux: float
    magnification: float
    unlensed: list[dict[str, Any]]
    residual_rms_in: float
    residual_rms_out: float
    residual_peak: float
    backends: dict[str, str]
    summary: SourceSummary

    @classmethod
    def of(cls, measured: MeasuredSource, beam: Beam, frequency_hz: float | None) -> SourceResult:
        """Read the numbers off an inversion, and log the main ones.

        `frequency_hz` is that at which the fluxes hold, or None if the data have no frequency.
        """
        quantities = measured.quantities
        inverter = measured.inverter
        significance = measured.significance
        result = cls(
            lens=measured.lens,
            strength=measured.strength,
            logevidence=measured.logevidence,
            logevidence_error=measured.logevidence_error,
            chi2=measured.chi2,
            ndata=2 * inverter.data.sums.nvis,
            nvis=inverter.data.sums.nvis,
            noise_inflation=inverter.data.noise_inflation,
            nsource=measured.nsource,
            lensed_flux=quantities.lensed_flux,
            source_flux=quantities.source_flux,
            magnification=quantities.magnification,
            unlensed=measured.unlensed(),
            residual_rms_in=rms(significance[inverter.mask]),
            residual_rms_out=rms(significance[~inverter.mask]),
            residual_peak=np.abs(significance).max(),
            backends={
                "solver": inverter.solver_name,
                "factor": inverter.source.factoriser.name,
                "fft": inverter.term.fft_name,
                "nufft": inverter.gridder.name,
                "logdet": inverter.layout.logdet,
            },
            summary=SourceSummary.of(measured, beam, frequency_hz),
        )
        log.info("Lens: %s", result.lens.summary())
        log.info(
            "Strength %(strength).4g, log evidence %(logevidence).2f, chi2 %(chi2).1f for "
            "%(ndata)d data, lensed flux %(lensed_flux).4g Jy, magnification %(magnification).4g, "
            "largest residual %(residual_peak).1f sigma",
            vars(result),
        )
        return result

    def to_dict(self, scales: Scales | None) -> dict[str, Any]:
        """Return the result's keys; with `scales`, those in solar masses and parsecs too.

        `errors` and `intervals` are only the source's; a `LensUncertainty` adds the lens's.
        """
        keys = vars(self) | {"lens": self.lens.to_dict()}
        del keys["summary"]
        keys |= self.summary.to_dict(scales) | self.summary.uncertainties(scales).to_dict()
        if scales:
            keys |= scales.of(self.lens)
        return keys


@dataclass(frozen=True)
class LensResult:
    """What a fit adds to the inversion of its best lens. A field that is None is not reported."""

    converged: bool
    evaluations: int
    alternatives: list[dict[str, Any]] = field(default_factory=list)  # lenses, with their evidence
    free: list[str] | None = None
    ngalaxies: int | None = None
    found_members: list[str] | None = None  # those that a search has added, as "galaxies.0"
    priors: dict[str, Any] | None = None
    uncertainty: LensUncertainty | None = None  # None if the fit measured no posterior
    covariance: dict[str, Any] | None = None  # the "keys" that are free, and their "matrix"
    prior_shift: dict[str, float] | None = None
    total_logevidence: float | None = None  # marginalised over the lens
    effective_samples: float | None = None
    lens_logodds: float | None = None  # the log Bayes factor of the lens over no lens
    position_error: tuple[float, float] = (0.0, 0.0)  # of the whole sky, in arcsec

    def to_dict(self, source: SourceResult, scales: Scales | None) -> dict[str, Any]:
        """Return the keys that the fit adds to those of `source`, or replaces."""
        keys = {name: value for name, value in vars(self).items() if value is not None}
        keys.pop("uncertainty", None)
        del keys["position_error"]
        if any(self.position_error):
            keys |= source.summary.with_position_error(self.position_error).to_dict(scales)
        return keys | self.uncertainty_keys(source, scales)

    def uncertainty_keys(self, source: SourceResult, scales: Scales | None) -> dict[str, Any]:
        """Return the errors of the lens and of a source behind it; none without a posterior."""
        if not self.uncertainty:
            return Uncertainties().to_dict()
        of_source = source.summary.uncertainties(scales)
        for axis, error in zip(("dra", "ddec"), self.position_error, strict=True):
            for key in of_source.errors:
                if key.endswith(axis):
                    of_source = of_source.widened(key, error)
        return self.uncertainty.to_dict(of_source, scales)


def is_converged(outcome: Outcome, source_notices: Sequence[Notice]) -> bool:
    """Whether neither the search nor the final inversion gives a reason to doubt the lens."""
    disqualified = any(notice.code in _DISQUALIFYING_CODES for notice in source_notices)
    return not outcome.notices and not disqualified


def lens_result(
    outcome: Outcome,
    space: ParameterSpace,
    *,
    converged: bool,
    evaluations: int,
    logevidence: float,
    position_error: tuple[float, float] = (0.0, 0.0),
) -> LensResult:
    """Return what a fit reports of the lens.

    `logevidence` is that of the final inversion, and sets the zero of the other evidences. It can
    differ from the search's, which has a strength for each source and leaves out empty channels.
    `position_error` is that of the whole sky, east and north in arcsec, as self-calibration leaves.
    """
    shift = logevidence - outcome.logevidence
    result = LensResult(
        converged=converged,
        evaluations=evaluations,
        alternatives=[
            {"lens": lens.to_dict(), "logevidence": value + shift}
            for lens, value in outcome.alternatives
        ],
        free=space.keys,
        ngalaxies=1 + len(outcome.lens.galaxies),
        priors=space.given_priors,
        lens_logodds=outcome.lens_logodds,
    )
    posterior = outcome.posterior
    if not posterior:
        return result

    keys = posterior.space.reported
    covariance = posterior.covariance
    for axis, error in zip(("dra", "ddec"), position_error, strict=True):
        moves = np.array([key.endswith(axis) and key in space.keys for key in keys])
        covariance = covariance + error**2 * np.outer(moves, moves)
    errors = dict(zip(keys, np.sqrt(np.diag(covariance)).tolist(), strict=True))
    log.info("Errors: %s", ", ".join(f"{key} {value:.2g}" for key, value in errors.items()))
    free = [keys.index(key) for key in space.keys]
    return replace(
        result,
        uncertainty=LensUncertainty.of_samples(
            outcome.lens, errors, posterior.lenses, posterior.weights, posterior.excursions
        ),
        covariance={"keys": space.keys, "matrix": covariance[np.ix_(free, free)]},
        prior_shift=dict(zip(keys, posterior.prior_shift, strict=True)),
        total_logevidence=posterior.total_logevidence + shift,
        effective_samples=posterior.effective_samples,
        position_error=position_error,
    )
