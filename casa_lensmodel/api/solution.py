"""The source of a `LensFit`, and of `LensProblem.invert` unless `sourcemodel` is "mesh"."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from casa_lensmodel.base.builtin_values import to_builtin
from casa_lensmodel.base.errors import Notice
from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.base.resources import blas_threads
from casa_lensmodel.imaging.beam import Beam, fit_beam
from casa_lensmodel.likelihood.diagnostics import fit_notices, noise_notices, source_notices
from casa_lensmodel.likelihood.measured_source import MeasuredSource, SourceOnMesh
from casa_lensmodel.models.mass.derivatives import checked_keys
from casa_lensmodel.pipeline.results import SourceResult


class MeasuredSolution:
    """The most probable source behind one lens, of any model, with its evidence and its size.

    The public attributes are `logevidence`, `strength`, `chi2`, `nsource`, `vertices`, `triangles`,
    `brightness`, `warnings`, `source` and `images`. The last six are computed when first read.
    The public method is `gradient`.
    """

    def __init__(
        self,
        measured: MeasuredSource,
        frequency_hz: float | None,
        component_notices: Sequence[Notice] = (),
    ) -> None:
        """`frequency_hz` is that at which the fluxes hold, or None if the data have none."""
        self._measured = measured
        self._frequency_hz = frequency_hz
        self._component_notices = component_notices
        self.logevidence = float(measured.logevidence)
        self.strength = float(measured.strength)
        self.chi2 = float(measured.chi2)
        self.nsource = measured.nsource

    def gradient(self, keys: str | Sequence[str] | None = None) -> dict[str, float]:
        """Return the derivative of `logevidence` in each of those lens keys."""
        with blas_threads():
            return self._measured.gradient(checked_keys(keys, self._measured.lens))

    @lazy
    def _beam(self) -> Beam:
        return fit_beam(self._measured.inverter.data)

    @lazy
    def _on_mesh(self) -> SourceOnMesh:
        with blas_threads():
            return self._measured.on_mesh()

    @lazy
    def result(self) -> SourceResult:
        """All the numbers that a task reports of the source."""
        with blas_threads():
            return SourceResult.of(self._measured, self._beam, self._frequency_hz)

    @lazy
    def notices(self) -> list[Notice]:
        """The reasons to doubt the source."""
        with blas_threads():
            return [
                *source_notices(self._measured, self._beam),
                *fit_notices(self._measured, self._beam),
                *noise_notices(self._measured),
                *self._component_notices,
            ]

    @property
    def vertices(self) -> np.ndarray:
        """Where the mask's rays land in the source plane, in arcsec: [vertex, (dra, ddec)]."""
        mesh = self._on_mesh.plane.mesh
        return mesh.points[: mesh.nvertices]

    @property
    def triangles(self) -> np.ndarray:
        """The numbers of the vertices of each triangle: [ntriangles, 3]."""
        mesh = self._on_mesh.plane.mesh
        return mesh.triangles[mesh.is_real]

    @property
    def brightness(self) -> np.ndarray:
        """The surface brightness at the vertices, in Jy/arcsec^2, without that of any point."""
        return self._on_mesh.brightness

    @property
    def warnings(self) -> list[dict[str, str]]:
        """The warnings, each with a `code` and a `message`."""
        return [asdict(notice) for notice in self.notices]

    @property
    def source(self) -> dict[str, Any]:
        """The source's model, centroid, size and components, as in a task's result."""
        return to_builtin(self.result.summary.to_dict(self.result.lens.scales)["source"])

    @property
    def images(self) -> list[dict[str, Any]]:
        """The images of each point, in order of arrival, as in a task's result."""
        return to_builtin(self.result.summary.images)
