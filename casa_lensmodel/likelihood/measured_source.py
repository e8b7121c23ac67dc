"""What the results, the products and the warnings need of a source, whatever its model.

`FittedSky` supplies the images of these protocols. `MeasuredMesh` and `MeasuredComposite` are the
two kinds of `MeasuredSource`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.pixellated.plane import SourcePlane


@dataclass(frozen=True)
class SourceQuantities:
    """The numbers that describe one source. Fluxes are in Jy, and lengths in arcsec."""

    magnification: float
    lensed_flux: float
    source_flux: float
    extended_flux: float  # the part of `source_flux` that is not in points
    dra: float  # of the centroid
    ddec: float
    half_light_radius: float  # of the extended light; 0 if there is none
    # The model's own parameters, by their keys in a result's `errors`, such as "source.0.n". In a
    # sample, an angle must be on the branch that is nearest to its best value.
    further: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class SourceOnMesh:
    """A source at the vertices of the mesh that its inverter casts through its lens."""

    plane: SourcePlane
    brightness: np.ndarray  # [vertex], in Jy/arcsec^2
    sigma: np.ndarray  # [vertex]: the error of the brightness
    detected: np.ndarray  # [vertex]: whether the source is detected there


class FittedPlane(Protocol):
    """A model of one plane of data, as far as its residuals go. Images are on the data's grid."""

    @property
    def inverter(self) -> Inverter:
        """The data, the mask and the unlensed light."""

    @property
    def lens(self) -> Lens:
        """The lens behind which the source lies."""

    @property
    def sky(self) -> np.ndarray:
        """The lensed source, in Jy/pixel."""

    @property
    def model(self) -> np.ndarray:
        """The lensed source with any unlensed components, in Jy/pixel."""

    @property
    def residual(self) -> np.ndarray:
        """The dirty image of the data less the model, in Jy/beam."""

    @property
    def significance(self) -> np.ndarray:
        """The residual, over the noise that the weights imply."""

    @property
    def chi2(self) -> float:
        """The misfit of all the data, with each correlation counted as in `Solution.chi2`."""

    @property
    def degrees_of_freedom(self) -> float:
        """The effective number of fitted parameters, each of which takes 1 from chi2."""


class MeasuredSource(FittedPlane, Protocol):
    """The source of one plane of data behind one lens, with all that is reported of it."""

    @property
    def source_model(self) -> str:
        """The name of the model, such as "mesh"."""

    @property
    def strength(self) -> float:
        """The regularisation strength of the mesh."""

    @property
    def logevidence(self) -> float:
        """The log of the evidence, for the lens as it is."""

    @property
    def logevidence_error(self) -> float:
        """The numerical error of `logevidence`."""

    @property
    def nsource(self) -> int:
        """The number of the source's parameters."""

    @property
    def quantities(self) -> SourceQuantities:
        """The numbers of the most probable source."""

    @property
    def samples(self) -> Sequence[SourceQuantities]:
        """Equally weighted samples from the posterior, which include the lens's uncertainty."""

    @property
    def components(self) -> list[dict[str, Any]]:
        """The parametric components, as the result's `source` lists them."""

    @property
    def images(self) -> list[dict[str, Any]]:
        """The result's `images`, which are those of a point component."""

    def gradient(self, keys: Sequence[str]) -> dict[str, float]:
        """Return the derivative of `logevidence` in each of those lens keys."""

    def unlensed(self) -> list[dict[str, Any]]:
        """Return the result's `unlensed`: a dict for each component, with its errors."""

    def source_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the brightness and its error, in Jy/arcsec^2, at source-plane points [n, 2]."""

    def window(self) -> tuple[np.ndarray, int, float]:
        """Return the centre, the side in pixels and the cell of the source's image, in arcsec."""

    def on_mesh(self) -> SourceOnMesh:
        """Return the source for the mesh file."""

    def notices(self, beam: Beam) -> list[Notice]:
        """Return the warnings that are particular to this model of the source."""


def outside_image_notice(sigma: float, position: np.ndarray) -> Notice:
    """Return the warning that the lens predicts an image at (dra, ddec), outside the mask."""
    dra, ddec = position
    message = (
        f"This lens predicts an image of {sigma:.0f} sigma at dra={dra:.4g}, ddec={ddec:.4g} "
        "arcsec, outside the mask, where the fit does not test it. Add that place with lensmask's "
        "region; if the data show nothing there, the lens is wrong."
    )
    return Notice("image_outside_mask", message)


def uncertain_magnification_notice(reason: str) -> Notice:
    """Return the warning about the magnification. `reason` gives the cause and its remedy."""
    message = f"The magnification and source_flux are not reliable: {reason}"
    return Notice("magnification_uncertain", message)
