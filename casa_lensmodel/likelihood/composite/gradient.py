"""The gradient of a composite source's evidence in the keys of a held lens.

It comes from central differences. The source follows each small change of the lens by one Newton
step, and keeps its components, its field's nodes and its field's power spectrum.
"""

from __future__ import annotations

from collections.abc import Sequence

from casa_lensmodel.likelihood.composite.cost import CompositeLikelihood
from casa_lensmodel.likelihood.composite.linearised import Curvature, Linearised
from casa_lensmodel.models.mass.derivatives import derivative
from casa_lensmodel.models.mass.lens import Lens

_STEP = 1e-4  # in large changes of a key; a field's log det is rounded to about this


def composite_gradient(
    likelihood: CompositeLikelihood, peak: Curvature, keys: Sequence[str]
) -> dict[str, float]:
    """Return the derivative in each key of the log evidence of the model at `peak`."""
    best = peak.evaluation.model
    sampling = peak.evaluation.sampling
    nlens = len(best.lens_entries)
    root = peak.root[nlens:, nlens:]

    def logevidence(lens: Lens) -> float:
        held = likelihood.evaluate(best.behind(lens), sampling)
        step = -root @ (Linearised(likelihood, held).half_gradient(held) @ root)
        followed = likelihood.evaluate(held.model.moved(held.model.vector + step), sampling)
        # The step ignores the limits of the flat priors, so it may cross one that holds the source.
        linearised = Linearised(likelihood, followed if followed.cost < held.cost + 1 else held)
        return Curvature(linearised, linearised.data_matrix).logevidence

    return {key: derivative(logevidence, best.lens, key, _STEP) for key in keys}
