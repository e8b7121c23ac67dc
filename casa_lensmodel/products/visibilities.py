"""Write the model's visibilities, or the residuals, into Measurement Sets."""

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
    """The outputs of `savemodel` and `residualvis`.

    Making one refuses whatever could not be written. `residual_sets` has a new path for each set,
    or is empty.
    """

    def __init__(
        self,
        observation: Observation,
        store: ProductStore,
        writes_model: bool,
        residual_sets: Sequence[Path],
    ) -> None:
        self._store = store
        self._writes_model = writes_model
        self._residual_sets = residual_sets
        sets = observation.sets
        if writes_model:
            for ms in sets:
                require_room(ms)
        for ms, path in zip(sets, self._residual_sets, strict=False):
            store.reserve("residualvis", path)
            way_out = "free some, or leave residualvis empty"
            disk.require_room(copy_bytes(ms), path.parent, path.name, way_out)

    def write(
        self, observation: Observation, predictor: Predictor, chi2: float | None, sums: Sums
    ) -> list[Notice]:
        """Write the residual sets and the model, and return any warnings.

        Each pass over the visibilities finds chi2 afresh, which checks the `chi2` of the compressed
        data, if that is given.
        """
        notices: list[Notice] = []
        totals = []
        if self._residual_sets:
            total = 0.0
            for ms, path in zip(observation.sets, self._residual_sets, strict=True):
                with self._store.staged("residualvis", path) as staging_path:
                    total += write_residual_set(ms, predictor, staging_path, self._store.task)
            totals.append(total)
        if self._writes_model:
            total = 0.0
            for ms in observation.sets:
                set_chi2, set_notices = write_model(ms, predictor)
                total += set_chi2
                notices += set_notices
            totals.append(total)
        if chi2 is not None:
            for total in totals:
                notices += _mismatch_notices(total, chi2, sums)
        return notices


def _mismatch_notices(direct: float, compressed: float, sums: Sums) -> list[Notice]:
    """Return a warning if the two values of chi2 differ by more than rounding can explain."""
    if abs(direct - compressed) < 0.01 + 1e-7 * sums.power:
        return []
    message = (
        f"The visibilities give chi2={direct:.2f}, and the compressed data {compressed:.2f}. "
        "The data, flags or weights may have changed while the task ran, or the "
        "source be so rough that rounding matters. Run it again, or raise strength."
    )
    return [Notice("chi2_mismatch", message)]
