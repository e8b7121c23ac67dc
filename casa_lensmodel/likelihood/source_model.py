"""What the likelihood needs of a linear model of the source.

A source model is given the data term, a lens and a regularisation strength, and returns the most
probable source with its log evidence and its lensed sky. It does so in two steps, because the
search for the strength, and the planes of a cube, use the rays of one lens many times:

    plane = source.plane(lens)
    solution = source.solve(term, plane, strength)

The paper's pixellated source, `MeshSource`, is the one implementation. A composite source is not
linear, and has its own likelihood in `composite`. A model sees the data only through the
`DataTerm`, so mosaics, unlensed light and the GPU need no code of its own.
"""

from __future__ import annotations

from typing import Protocol, TypeVar

import numpy as np

from casa_lensmodel.likelihood.data_term import DataTerm
from casa_lensmodel.models.mass.lens import Lens

# Whatever a model keeps of one lens. For the mesh it is a `SourcePlane`.
Plane = TypeVar("Plane")


class SourceFit(Protocol):
    """The most probable source behind one lens."""

    # The log of P(data | lens, strength), with the source marginalised and every constant kept,
    # so that models can be compared.
    logevidence: float
    strength: float

    def lensed_brightness(self, *, refined: bool = True) -> np.ndarray:
        """Return the lensed source at the masked pixels, in Jy/arcsec^2.

        Unless it is `refined`, it need only be as accurate as the evidence required.
        """


class SourceModel(Protocol[Plane]):
    """A family of sources with a prior, seen through the pixels of one mask."""

    def plane(self, lens: Lens, deflection: np.ndarray | float = 0.0) -> Plane:
        """Cast the rays of the masked pixels through a lens, and prepare the source on them.

        `deflection` ([pixel, 2], arcsec) adds to that of the lens.
        """

    def solve(
        self,
        term: DataTerm,
        plane: Plane,
        strength: float,
        logdet: str = "",
        start: np.ndarray | None = None,
    ) -> SourceFit:
        """Return the most probable source, or raise `EvaluationError` if it cannot be computed.

        `logdet` overrides the method for the log determinant, and so sets the accuracy. `start`
        holds the values of a similar source, from which the solve may begin.
        """

    def first_strength(self, term: DataTerm, plane: Plane, nthreads: int) -> float:
        """Return a rough estimate of the regularisation strength of highest evidence."""
