"""The result of `LensProblem.fit`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from casa_lensmodel.api.solution import MeasuredSolution
from casa_lensmodel.base.builtin_values import to_builtin
from casa_lensmodel.base.errors import Notice
from casa_lensmodel.inference.outcome import Outcome
from casa_lensmodel.pipeline.results import is_converged, lens_result
from casa_lensmodel.pipeline.search import LensSearch


class LensFit:
    """The best lens, with its errors and the source behind it.

    Public: `lens`, `errors`, `intervals`, `source`, `images`, `converged`, `warnings`, `solution`
    and `to_dict`.
    """

    def __init__(
        self,
        outcome: Outcome,
        solution: MeasuredSolution,
        search: LensSearch,
        problem_notices: Sequence[Notice],
    ) -> None:
        source = solution.result
        lens = lens_result(
            outcome,
            search.setup.space,
            converged=is_converged(outcome, solution.notices),
            evaluations=search.evaluations,
            logevidence=source.logevidence,
        )
        lens = replace(lens, found_members=search.found_members)
        notices = dict.fromkeys(
            [*problem_notices, *outcome.notices, *outcome.remarks, *solution.notices]
        )
        scales = outcome.lens.scales
        self._keys = source.to_dict(scales) | lens.to_dict(source, scales)
        self._keys["warnings"] = [asdict(notice) for notice in notices]
        self._lens = source.lens
        self.solution = solution

    @property
    def lens(self) -> dict[str, Any]:
        """The best lens, as `invert`, `raytrace` and the tasks take it."""
        return to_builtin(self._keys["lens"])

    @property
    def errors(self) -> dict[str, float]:
        """The 1-sigma errors of the lens, the magnification, the fluxes and the source's keys."""
        return to_builtin(self._keys["errors"])

    @property
    def intervals(self) -> dict[str, list[float]]:
        """The 16th, 50th and 84th percentiles, for each key of `errors`."""
        return to_builtin(self._keys["intervals"])

    @property
    def source(self) -> dict[str, Any]:
        """The source's centroid, its size and the resolution there, as in a task's result."""
        return to_builtin(self._keys["source"])

    @property
    def images(self) -> list[dict[str, Any]]:
        """The images of each point of the source, in order of arrival, as in a task's result."""
        return to_builtin(self._keys["images"])

    @property
    def converged(self) -> bool:
        """Whether the search settled on a peak that models the data; if not, `warnings` say why."""
        return self._keys["converged"]

    @property
    def warnings(self) -> list[dict[str, str]]:
        """The warnings, each with a `code` and a `message`."""
        return to_builtin(self._keys["warnings"])

    def to_dict(self) -> dict[str, Any]:
        """Return the keys of `lensfit`'s result that concern neither sets nor files."""
        return to_builtin(self._keys)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<LensFit, {state}: {self._lens.summary()}>"
