"""The model's way back into Measurement Sets."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.casa.edits.derived_set import copy_bytes, write_residual_set
from casa_lensmodel.casa.edits.model_columns import require_room, write_model
from casa_lensmodel.casa.ms import disk
from casa_lensmodel.casa.observation import Observation
from casa_lensmodel.casa.passes.prediction import Predictor
from casa_lensmodel.imaging.compress import Sums
from casa_lensmodel.products.store import ProductStore


class VisibilityOutputs:
    """`savemodel` and `residualvis`. Making one refuses what could not be written."""

    def __init__(
        self,
        observation: Observation,
        store: ProductStore,
        writes_model: bool,
        residual_sets: Sequence[Path],
    ) -> None:
        """`residual_sets` has a new path for each set, or is empty."""
        self._store = store
        self._task = store.task
        self._in_place = writes_model
        self._paths = residual_sets
        sets = observation.sets
        if writes_model:
            for ms in sets:
                require_room(ms)
        for ms, path in zip(sets, self._paths, strict=False):
            store.reserve("residualvis", path)
            way_out = "free some, or leave residualvis empty"
            disk.require_room(copy_bytes(ms), path.parent, path.name, way_out)

    def write(
        self, observation: Observation, predictor: Predictor, chi2: float | None, sums: Sums
    ) -> list[Notice]:
        """Each pass finds chi2 afresh, which checks the `chi2` of the compressed data."""
        notices: list[Notice] = []
        totals = []
        if self._paths:
            totals.append(0.0)
            for ms, path in zip(observation.sets, self._paths, strict=True):
                with self._store.staged("residualvis", path) as stage:
                    totals[-1] += write_residual_set(ms, predictor, stage, self._task)
        if self._in_place:
            totals.append(0.0)
            for ms in observation.sets:
                share, more = write_model(ms, predictor)
                totals[-1], notices = totals[-1] + share, notices + more
        for total in totals:
            if chi2 is not None and not abs(total - chi2) < 0.01 + 1e-7 * sums.power:
                message = (
                    f"The visibilities give chi2={total:.2f}, and the compressed data {chi2:.2f}. "
                    "The data, flags or weights may have changed while the task ran, or the "
                    "source be so rough that rounding matters. Run it again, or raise strength."
                )
                notices.append(Notice("chi2_mismatch", message))
        return notices
