"""What the planes of a cube need of a model of the source."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.casa.ms.cube_axes import CubePlane
from casa_lensmodel.likelihood.inverter import Inverter
from casa_lensmodel.likelihood.line.spectrum import Line
from casa_lensmodel.likelihood.line.window import LineWindow
from casa_lensmodel.likelihood.measured_source import FittedPlane, MeasuredSource
from casa_lensmodel.pipeline.dataset import Dataset
from casa_lensmodel.products.pictures import source_grid


@dataclass(frozen=True)
class PlaneSource:
    """The source of one plane. Its images are flat, on the source's grid, and in Jy/arcsec^2."""

    fitted: FittedPlane
    brightness: np.ndarray
    sigma: np.ndarray
    at_vertices: np.ndarray  # the brightness at the vertices of the mesh file
    fluxes: np.ndarray  # the lensed and the unlensed one, in Jy
    covariance: np.ndarray  # of those two, less any errors that the planes have in common
    logevidence: float = 0.0
    logevidence_error: float = 0.0
    continuum: np.ndarray | float = 0.0  # the part of `brightness` that is not the line's


@dataclass(frozen=True)
class CubeFindings:
    """What a model says of a cube as a whole."""

    strength: float  # of the mesh
    notices: Sequence[Notice] = ()
    common_errors: np.ndarray | None = None  # as in `Spectrum`
    window: LineWindow | None = None  # None if the line is to be found in the planes' fluxes
    line: Line | None = None  # None if it is to be measured from those fluxes
    # The fractional error of the magnification, if the `common_errors` do not hold it.
    magnification_error: float = 0.0
    further_logevidence: float = 0.0  # which is added to the sum over the planes
    keys: Mapping[str, Any] = field(default_factory=dict)  # for the result
    drawing: Mapping[str, Any] = field(default_factory=dict)  # for the figures


class CubeSource(Protocol):
    """A model of the source in every plane."""

    def solve(self, plane: CubePlane, inverter: Inverter) -> PlaneSource:
        """Return the source of one plane, whose data are the inverter's."""

    def findings(self) -> CubeFindings:
        """Return what holds for the cube as a whole. Every plane must have been solved."""


def source_points(dataset: Dataset, mean: MeasuredSource) -> np.ndarray:
    """Return the positions [pixel, (dra, ddec)] of the source's grid, in arcsec."""
    return source_grid(mean.window(), dataset.observation.origin).grid.all_positions()
