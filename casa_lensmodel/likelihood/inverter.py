"""Inversions of one data set, within one mask, for any lens."""

from __future__ import annotations

import copy
import logging
import math
import threading
import uuid
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from casa_lensmodel.base.errors import EvaluationError, InputError
from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.base.resources import keep_freed_memory, require_memory
from casa_lensmodel.imaging.backends import choose_gridder
from casa_lensmodel.imaging.clean import Cleaned, clean
from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.gridder import Gridder
from casa_lensmodel.likelihood.data_term import DataTerm
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.lens_inversion import LensInversion
from casa_lensmodel.likelihood.normal_equations import System
from casa_lensmodel.likelihood.options import Options
from casa_lensmodel.likelihood.solvers import Goal, choose_solver
from casa_lensmodel.likelihood.unlensed_light import UnlensedLight
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.pixellated.plane import SourcePlane, casting_pixels
from casa_lensmodel.numerics.parallel.executor import WorkerState
from casa_lensmodel.numerics.parallel.threads import together

log = logging.getLogger(__name__)

_RAY_SCATTER = 1e-5  # in pixels
_EXACT_UP_TO = 3000  # vertices; about where a dense factor costs as much as the correction
_AUTO_VERTICES = 100_000
_FEWEST_VERTICES = 10
_THREADS_FROM = 2000  # pixels
BYTES_PER_VERTEX = 8000
_counting = threading.Lock()


@dataclass(frozen=True)
class MeshLayout:
    """The choices that "auto" leaves to the size of the mask."""

    stride: int
    casting: np.ndarray
    logdet: str

    @classmethod
    def choose(cls, mask: np.ndarray, options: Options) -> MeshLayout:
        """Also refuses what cannot work, and needs no data to do so."""
        npixels = int(mask.sum())
        if not npixels:
            raise InputError("the mask is empty; mark the lensed images in it, or use lensmask.")
        if options.stride == "auto":
            # A magnitude prior ties the images together only through interpolation.
            least = 2 if options.regularization == "magnitude" else 1
            stride = max(least, math.ceil(math.sqrt(npixels / _AUTO_VERTICES)))
        else:
            stride = int(options.stride)
        casting = casting_pixels(mask, stride)
        n = len(casting)
        if n < _FEWEST_VERTICES:
            raise InputError(
                f"the mask's {npixels} pixels cast only {n} vertices at stride {stride}, and at "
                f"least {_FEWEST_VERTICES} are needed; use a larger mask, a smaller cell or stride."
            )
        logdet = options.logdet
        if logdet == "auto":
            small = n <= _EXACT_UP_TO and npixels <= 2 * _EXACT_UP_TO
            logdet = "exact" if small or options.solver == "dense" else "corrected"
        require_memory(BYTES_PER_VERTEX * n, f"a source of {n} vertices", "use a larger stride")
        if logdet == "exact" or options.solver == "dense":
            way_out = "use logdet='corrected' and solver='auto', or a larger stride"
            require_memory(32.0 * n * n, f"a dense matrix for {n} vertices", way_out)
        return cls(stride, casting, logdet)

    @property
    def quick_logdet(self) -> str:
        """The method that is enough to find the strength."""
        return "rough" if self.logdet == "corrected" else self.logdet


@dataclass
class EvaluationCounter:
    """Counts the evaluations of a problem, and of its copies with other priors."""

    count: int = 0

    def add(self, count: int) -> None:
        with _counting:
            self.count += count


class Inverter(LensInversion):
    """Everything about the linear problem that does not depend on the lens."""

    def __init__(
        self, data: Compressed, mask: np.ndarray, options: Options, gridder: Gridder | None = None,
        light: UnlensedLight | None = None,
    ) -> None:  # fmt: skip
        """With `light`, the data are its own."""
        keep_freed_memory()
        self.data, self.mask, self.options, self.light = data, mask, options, light
        self.layout = MeshLayout.choose(mask, options)
        self.solver = choose_solver(options.solver)
        self.pixels = data.grid.positions(np.argwhere(mask))
        # The bright pixels set the size of the source, so that a generous mask does not.
        power = np.maximum(data.dirty[mask] / data.total_weight, 0.0) ** 2
        power += 1e-9 * power.max() or 1.0
        self.brightness_weights = power / power.sum()
        self.gridder = gridder or choose_gridder(options.nufft, options.nthreads)
        self.term = DataTerm(data, mask, self.gridder, light)
        self.regularisation_weights = np.ones(len(self.layout.casting))
        self.evaluations = EvaluationCounter()
        self._name = f"lensmodel-{uuid.uuid4().hex}"

    @property
    def nthreads(self) -> int:
        """Those that an evaluation can keep busy; a small one is mostly Python."""
        return self.gridder.nthreads if len(self.pixels) >= _THREADS_FROM else 1

    @lazy
    def cleaned(self) -> Cleaned:
        return clean(self.data, self.gridder.nthreads)

    @property
    def worker_state(self) -> WorkerState:
        """For other processes, which get it with a uniform prior."""
        # Unless the device was asked for, they leave it alone; each would take some of its memory.
        nufft = self.gridder.name if self.options.nufft == "gpu" else "ducc0"
        options = replace(self.options, nthreads=1, nufft=nufft)
        make = partial(_rebuilt, self.data, self.mask, options, self.light, self.brightness_weights)
        nbytes = BYTES_PER_VERTEX * len(self.regularisation_weights) + 4 * self.data.beam.nbytes
        dense = self.layout.logdet == "exact" or self.options.solver == "dense"
        return WorkerState(
            self._name, self, make, nbytes + dense * 32.0 * len(self.regularisation_weights) ** 2
        )

    @property
    def parts(self) -> list[Inverter]:
        """One for each source."""
        return [self]

    @property
    def main(self) -> Inverter:
        return self

    @property
    def default_logdet(self) -> str:
        return self.layout.logdet

    def showing(self, other: Inverter) -> Inverter:
        """The data of `other`, which has the same mask, with this one's mesh and prior."""
        both = copy.copy(other)
        both.pixels, both.brightness_weights, both.regularisation_weights = (
            self.pixels,
            self.brightness_weights,
            self.regularisation_weights,
        )
        return both

    def systems(self, plane: SourcePlane, strength: float) -> list[System]:
        return [System(self.term, plane, strength)]

    def with_regularisation_weights(self, weights: np.ndarray) -> Inverter:
        """The same problem, with the prior weighted by `weights` at each vertex."""
        other = copy.copy(self)
        other.regularisation_weights = weights
        return other

    def with_own_counter(self) -> Inverter:
        """Return the same problem, with its evaluations counted from zero."""
        other = copy.copy(self)
        other.evaluations = EvaluationCounter()
        return other

    def with_prior(self, regularization: str) -> Inverter:
        """Return the same problem on the same mesh, with another kind of uniform source prior."""
        other = self.with_regularisation_weights(np.ones(len(self.regularisation_weights)))
        other.options = replace(self.options, regularization=regularization, adaptive=False)
        other.evaluations, other._name = EvaluationCounter(), f"lensmodel-{uuid.uuid4().hex}"
        return other

    def plane(self, lens: Lens, deflection: np.ndarray | float = 0.0) -> SourcePlane:
        casting, regularization = self.layout.casting, self.options.regularization
        return SourcePlane.build(
            lens,
            self.pixels,
            self.brightness_weights,
            casting,
            regularization,
            self.regularisation_weights,
            deflection,
        )

    def solve(
        self, plane: SourcePlane, strength: float, logdet: str = "", start: np.ndarray | None = None
    ) -> Solution:
        """One evaluation. `logdet` overrides the problem's method; `start` is a similar source."""
        self.evaluations.add(1)
        system = System(self.term, plane, strength)
        return Solution(system, self.solver, logdet or self.layout.logdet, self.options, start)

    def ray_scatter(self) -> np.ndarray:
        scatter = _RAY_SCATTER * self.data.grid.cell_arcsec
        return np.random.default_rng(0).normal(0.0, scatter, self.pixels.shape)

    def first_strength(self, plane: SourcePlane) -> float:
        """A rough optimum, from a few of MacKay's updates with the trace taken from P."""
        strength = self.term.diagonal / float(np.median(plane.prior.upper.diagonal()))
        for _ in range(6):
            system, stronger = (System(self.term, plane, k * strength) for k in (1.0, 1.1))
            goal = Goal(100, 1e-3 * float(np.linalg.norm(system.rhs)), single=True)
            together([each.factorise for each in (system, stronger)], self.nthreads)
            source = self.solver.solve(system, system.rhs, goal).values
            fixed_by_prior = (stronger.papers_logdet - system.papers_logdet) / math.log(1.1)
            if not (penalty := system.penalty(source)) > 0:
                raise EvaluationError("the data are zero throughout the mask")
            change = min(max((system.size - fixed_by_prior) / penalty, 0.01), 100.0)
            strength *= change
            if 0.7 < change < 1.4:
                break
        return strength

    def sky(self, solution: Solution) -> np.ndarray:
        """The lensed source on the grid, in Jy/pixel."""
        image = np.zeros(self.mask.shape)
        image[self.mask] = solution.system.plane.lensing @ solution.brightness
        return image * self.data.grid.cell_arcsec**2


def _rebuilt(
    data: Compressed,
    mask: np.ndarray,
    options: Options,
    light: UnlensedLight | None,
    brightness_weights: np.ndarray,
) -> Inverter:
    inverter = Inverter(data, mask, options, None, light)
    inverter.brightness_weights = brightness_weights
    return inverter
