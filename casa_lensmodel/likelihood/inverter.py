"""The likelihood of one source: the data term of one data set and mask, and a source model."""

from __future__ import annotations

import copy
import threading
import uuid
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.base.resources import keep_freed_memory
from casa_lensmodel.imaging.backends import choose_gridder
from casa_lensmodel.imaging.clean import Cleaned, clean
from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.gpu.guard import GuardedGridder
from casa_lensmodel.imaging.gridder import Gridder
from casa_lensmodel.likelihood.data_term import DataTerm
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.lens_inversion import LensInversion
from casa_lensmodel.likelihood.mesh_source import BYTES_PER_VERTEX, MeshLayout, MeshSource
from casa_lensmodel.likelihood.normal_equations import NormalEquations
from casa_lensmodel.likelihood.options import Options
from casa_lensmodel.likelihood.settings import INVERSION
from casa_lensmodel.likelihood.solvers import Solver
from casa_lensmodel.likelihood.source_model import SourceFit
from casa_lensmodel.likelihood.unlensed_light import UnlensedLight
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.pixellated.plane import SourcePlane
from casa_lensmodel.numerics.parallel.executor import WorkerState

__all__ = ["BYTES_PER_VERTEX", "EvaluationCounter", "Inverter", "MeshLayout", "unique_name"]

_counter_lock = threading.Lock()


@dataclass
class EvaluationCounter:
    """The number of evaluations of a likelihood, and of its copies with other weights."""

    count: int = 0

    def add(self, count: int) -> None:
        with _counter_lock:
            self.count += count


def unique_name() -> str:
    """Return a new name, under which other processes can keep their copy of a likelihood."""
    return f"lensmodel-{uuid.uuid4().hex}"


class Inverter(LensInversion):
    """Everything about the inversion of one data set that does not depend on the lens.

    `term` is the data's side, and `source` is the model that is fitted to it. `mask` is a boolean
    image on the grid of `data`. `light` holds unlensed components that are marginalised with the
    source; if it is given, `data` must be `light.data`, from which their first estimate is gone.

    `invert`, which goes from a lens to its solution by `plane` and `solve`, is in `LensInversion`.
    """

    def __init__(
        self,
        data: Compressed,
        mask: np.ndarray,
        options: Options,
        gridder: Gridder | None = None,
        light: UnlensedLight | None = None,
    ) -> None:
        keep_freed_memory()
        self.data = data
        self.mask = mask
        self.options = options
        self.light = light
        self.source = MeshSource.for_mask(data, mask, options)
        self.gridder = gridder or choose_gridder(options.nufft, options.nthreads)
        self.term = DataTerm(data, mask, self.gridder, light)
        self.evaluations = EvaluationCounter()
        self._name = unique_name()

    # From a lens to its evidence and its sky. These need only what every `SourceModel` has.

    def plane(self, lens: Lens, deflection: np.ndarray | float = 0.0) -> SourcePlane:
        """Cast the rays through a lens, with `deflection` added, and lay the mesh on them."""
        return self.source.plane(lens, deflection)

    def solve(
        self, plane: SourcePlane, strength: float, logdet: str = "", start: np.ndarray | None = None
    ) -> Solution:
        """Return the most probable source on `plane` (eq. 15), with its evidence (eq. 10)."""
        self.evaluations.add(1)
        return self.source.solve(self.term, plane, strength, logdet, start)

    def first_strength(self, plane: SourcePlane) -> float:
        return self.source.first_strength(self.term, plane, self.nthreads)

    def usable_plane(self, lens: Lens) -> SourcePlane:
        """Return the `plane` of a lens, with its rays scattered if rounding spoils the mesh."""
        try:
            return self.plane(lens)
        except EvaluationError:
            return self.plane(lens, self.ray_scatter())

    def ray_scatter(self) -> np.ndarray:
        scatter = INVERSION.ray_scatter * self.data.grid.cell_arcsec
        return np.random.default_rng(0).normal(0.0, scatter, self.pixels.shape)

    def sky(self, solution: SourceFit, *, refined: bool = True) -> np.ndarray:
        """Return the lensed source on the whole grid, in Jy/pixel.

        With `refined=False` it is only as accurate as the evidence required, and costs no solve.
        """
        image = np.zeros(self.mask.shape)
        image[self.mask] = solution.lensed_brightness(refined=refined)
        return image * self.data.grid.cell_arcsec**2

    # The data's side.

    @property
    def nthreads(self) -> int:
        """The number of threads that one evaluation can keep busy."""
        return self.gridder.nthreads if len(self.pixels) >= INVERSION.min_threaded_pixels else 1

    @lazy
    def cleaned(self) -> Cleaned:
        """The CLEAN image of the data."""
        return clean(self.data, self.gridder.nthreads)

    def with_data_of(self, other: Inverter) -> Inverter:
        """Return this source model with the data of `other`, which must have the same mask."""
        combined = copy.copy(other)
        combined.source = self.source
        return combined

    # What is particular to the mesh. `MeshSource` describes the attributes.

    @property
    def pixels(self) -> np.ndarray:
        return self.source.pixels

    @property
    def layout(self) -> MeshLayout:
        return self.source.layout

    @property
    def brightness_weights(self) -> np.ndarray:
        return self.source.brightness_weights

    @property
    def regularisation_weights(self) -> np.ndarray:
        return self.source.regularisation_weights

    @property
    def solver(self) -> Solver:
        return self.source.solver

    @property
    def solver_name(self) -> str:
        """The name of what has solved for the source."""
        gridder = self.gridder
        if isinstance(gridder, GuardedGridder) and gridder.has_solved and not gridder.notices:
            return "gpu"
        return self.solver.name

    @property
    def default_logdet(self) -> str:
        return self.layout.logdet

    def systems(self, plane: SourcePlane, strength: float) -> list[NormalEquations]:
        """Return the normal equations (eq. 7), as a list of one."""
        return [NormalEquations(self.term, plane, strength)]

    def with_regularisation_weights(self, weights: np.ndarray) -> Inverter:
        """Return the same likelihood, with the prior weighted by `weights` at each vertex."""
        other = copy.copy(self)
        other.source = replace(self.source, regularisation_weights=weights)
        return other

    def with_prior(self, regularization: str) -> Inverter:
        """Return a new likelihood on the same mesh, with another kind of uniform source prior."""
        other = self.with_own_counter()
        other.options = replace(self.options, regularization=regularization, adaptive=False)
        other.source = self.source.with_uniform_prior(other.options)
        other._name = unique_name()
        return other

    # The rest of the `Likelihood` protocol, and the count of evaluations.

    @property
    def parts(self) -> list[Inverter]:
        """The likelihood of each source, which is this one alone."""
        return [self]

    @property
    def main(self) -> Inverter:
        return self

    @property
    def worker_state(self) -> WorkerState:
        """What another process needs to build the same likelihood, with a uniform prior."""
        # Each worker would take some of the GPU's memory, so they use it only on request.
        nufft = self.gridder.name if self.options.nufft == "gpu" else "ducc0"
        options = replace(self.options, nthreads=1, nufft=nufft)
        make = partial(_rebuild, self.data, self.mask, options, self.light, self.brightness_weights)
        nbytes = self.source.nbytes + 4 * self.data.beam.nbytes
        return WorkerState(self._name, self, make, nbytes)

    def with_own_counter(self) -> Inverter:
        """Return the same likelihood, with its evaluations counted from zero."""
        other = copy.copy(self)
        other.evaluations = EvaluationCounter()
        return other


def _rebuild(
    data: Compressed,
    mask: np.ndarray,
    options: Options,
    light: UnlensedLight | None,
    brightness_weights: np.ndarray,
) -> Inverter:
    """Build an inverter again, in a worker. Its brightness weights may be those of other data."""
    inverter = Inverter(data, mask, options, None, light)
    inverter.source = replace(inverter.source, brightness_weights=brightness_weights)
    return inverter
