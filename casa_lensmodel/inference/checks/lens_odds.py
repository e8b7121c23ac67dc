"""Is it a lens? Its total evidence must beat that of the same sky with no lens."""

from __future__ import annotations

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.inference.settings import CHECKS
from casa_lensmodel.likelihood.protocol import Likelihood
from casa_lensmodel.models.mass.lens import Lens

NO_LENS = Lens(0.0, rcore=0.0)


def mesh_without_lens(likelihood: Likelihood) -> float:
    """Return the log evidence of the same meshes with no lens, each at its best strength."""
    return sum(
        part.with_own_counter().invert(NO_LENS, None, 0.0, part.layout.quick_logdet).logevidence
        for part in likelihood.parts
    )


def no_lens_notices(logodds: float) -> list[Notice]:
    """Warn if the data do not ask for a lens."""
    if logodds >= CHECKS.least_lens_logodds:
        return []
    message = (
        "The sky is fitted about as well, or better, with no lens: the log of the odds for a lens "
        f"is {logodds:.1f}, and {CHECKS.least_lens_logodds:g} is needed. If you know that it is a "
        "lens, give what else you know in priors, such as the galaxy's position."
    )
    return [Notice("no_lens", message)]
