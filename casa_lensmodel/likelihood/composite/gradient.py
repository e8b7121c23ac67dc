"""The gradient of a composite source's evidence in the keys of a held lens.

It comes from central differences. The source follows each small change of the lens by one Newton
step, and keeps its components, its field's nodes and its field's power spectrum. If it rests on the
limit of a flat prior, it stays there.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from casa_lensmodel.likelihood.composite.cost import CompositeLikelihood
from casa_lensmodel.likelihood.composite.linearised import Curvature, Linearised
from casa_lensmodel.likelihood.composite.settings import MEASURING
from casa_lensmodel.models.mass.derivatives import derivatives
from casa_lensmodel.models.mass.lens import Lens


def composite_gradient(
    likelihood: CompositeLikelihood, peak: Curvature, keys: Sequence[str]
) -> dict[str, float]:
    """Return the derivative in each key of the log evidence of the model at `peak`."""
    best = peak.evaluation.model
    sampling = peak.evaluation.sampling
    nlens = len(best.lens_entries)
    root = peak.root[nlens:, nlens:]
    centre = likelihood.evaluate(best.behind(best.lens), sampling)
    # This is not zero at a limit, which pushes back as much.
    push = Linearised(likelihood, centre).half_gradient(centre)
    is_touched = centre.slack < MEASURING.touching_slack

    def logevidence(lens: Lens) -> float:
        held = likelihood.evaluate(best.behind(lens), sampling)
        linearised = Linearised(likelihood, held)
        # The step counts the source's sigmas, in which the cost is a round bowl.
        step = (push - linearised.half_gradient(held)) @ root
        walls = linearised.slack_jacobian[is_touched] @ root[: linearised.nparametric]
        missed = (centre.slack - held.slack)[is_touched] - walls @ step
        step += np.linalg.pinv(walls) @ missed
        followed = likelihood.evaluate(held.model.moved(held.model.vector + root @ step), sampling)
        linearised = Linearised(likelihood, followed)
        return Curvature(linearised, linearised.data_matrix).logevidence

    return derivatives(logevidence, best.lens, keys, MEASURING.gradient_step)
