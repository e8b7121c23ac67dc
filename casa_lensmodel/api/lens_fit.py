"""The result of `LensProblem.fit`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from casa_lensmodel.base.builtin_values import to_builtin
from casa_lensmodel.base.errors import Notice
from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.inference.fit import Fit
from casa_lensmodel.likelihood.diagnostics import fit_notices, noise_notices, source_notices
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.measurements import Measurements
from casa_lensmodel.pipeline.results import SourceResult, is_converged, lens_result
from casa_lensmodel.pipeline.search import LensSearch


class LensFit:
    """The best lens, with its errors and the source behind it.

    Public: `lens`, `errors`, `converged`, `warnings`, `solution` and `to_dict`.
    """

    def __init__(
        self, fit: Fit, search: LensSearch, beam: Beam, problem_notices: Sequence[Notice]
    ) -> None:
        measured = Measurements(fit.likelihood.main, fit.solution, fit.excursions)
        source = SourceResult.of(measured)
        model_notices = [
            *fit.solution.notices,
            *source_notices(measured, beam),
            *fit_notices(measured, beam),
            *noise_notices(measured),
        ]
        lens = lens_result(
            fit,
            search.setup.space,
            converged=is_converged(fit, model_notices),
            evaluations=search.evaluations,
            logevidence=source.logevidence,
            scales=fit.lens.scales,
        )
        notices = dict.fromkeys([*problem_notices, *fit.notices, *fit.remarks, *model_notices])
        self._keys = source.to_dict(fit.lens.scales) | lens.to_dict()
        self._keys["warnings"] = [asdict(notice) for notice in notices]
        if fit.posterior:
            self._keys["errors"] = lens.errors | measured.flux_errors()
        self.solution: Solution = fit.solution

    @property
    def lens(self) -> dict[str, Any]:
        """The best lens, as `invert`, `raytrace` and the tasks take it."""
        return to_builtin(self._keys["lens"])

    @property
    def errors(self) -> dict[str, float]:
        """One sigma, for each lens key, the magnification and the fluxes."""
        return to_builtin(self._keys["errors"])

    @property
    def converged(self) -> bool:
        """Whether the search settled on a peak that models the data; if not, `warnings` say why."""
        return self._keys["converged"]

    @property
    def warnings(self) -> list[dict[str, str]]:
        """Each has a code and a message."""
        return to_builtin(self._keys["warnings"])

    def to_dict(self) -> dict[str, Any]:
        """Return the keys of `lensfit`'s result that concern neither sets nor files."""
        return to_builtin(self._keys)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<LensFit, {state}: {self.solution.system.plane.lens.summary()}>"
