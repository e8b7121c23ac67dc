"""The source model of Powell et al. (2021): a Delaunay mesh of rays, with a Gaussian prior.

The mesh and its priors are built in `models.source.pixellated`. Here they are fitted to the data.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from casa_lensmodel.base.errors import EvaluationError, InputError
from casa_lensmodel.base.resources import require_memory
from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.likelihood.data_term import DataTerm
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.logdet import quick_method
from casa_lensmodel.likelihood.normal_equations import NormalEquations
from casa_lensmodel.likelihood.options import Options
from casa_lensmodel.likelihood.settings import INVERSION, SOLVER, STRENGTH
from casa_lensmodel.likelihood.solvers import Solver, StoppingRule, choose_factoriser, choose_solver
from casa_lensmodel.likelihood.source_model import SourceModel
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.pixellated.plane import PlaneRecipe, SourcePlane, casting_pixels
from casa_lensmodel.numerics.parallel.threads import run_together
from casa_lensmodel.numerics.sparse.protocol import Factoriser

BYTES_PER_VERTEX = INVERSION.bytes_per_vertex


@dataclass(frozen=True)
class MeshLayout:
    """The choices that "auto" leaves to the size of the mask."""

    stride: int  # every `stride`th pixel on each axis casts a vertex
    casting: np.ndarray  # the numbers of those pixels, among the masked ones
    logdet: str  # the method for the log determinant

    @classmethod
    def choose(cls, mask: np.ndarray, options: Options) -> MeshLayout:
        """Return the layout for a mask. It needs no data, so it can refuse a mask early."""
        npixels = int(mask.sum())
        if not npixels:
            raise InputError("the mask is empty; mark the lensed images in it, or use lensmask.")
        stride = _choose_stride(npixels, options)
        casting = casting_pixels(mask, stride)
        nvertices = len(casting)
        if nvertices < INVERSION.min_vertices:
            raise InputError(
                f"the mask's {npixels} pixels cast only {nvertices} vertices at stride {stride}, "
                f"and at least {INVERSION.min_vertices} are needed; use a larger mask, a smaller "
                "cell or stride."
            )
        logdet = _choose_logdet(npixels, nvertices, options)
        require_memory(
            BYTES_PER_VERTEX * nvertices, f"a source of {nvertices} vertices", "use a larger stride"
        )
        if _is_dense(logdet, options):
            require_memory(
                INVERSION.bytes_per_dense_element * nvertices**2,
                f"a dense matrix for {nvertices} vertices",
                "use logdet='corrected' and solver='auto', or a larger stride",
            )
        return cls(stride, casting, logdet)

    @property
    def quick_logdet(self) -> str:
        """The method for the log determinant that is enough to find the strength."""
        return quick_method(self.logdet)


def _choose_stride(npixels: int, options: Options) -> int:
    if options.stride != "auto":
        return int(options.stride)
    # A magnitude prior ties the lensed images together only through interpolation.
    least = 2 if options.regularization == "magnitude" else 1
    return max(least, math.ceil(math.sqrt(npixels / INVERSION.auto_vertices)))


def _choose_logdet(npixels: int, nvertices: int, options: Options) -> str:
    if options.logdet != "auto":
        return options.logdet
    limit = INVERSION.max_exact_vertices
    is_small = nvertices <= limit and npixels <= 2 * limit
    return "exact" if is_small or options.solver == "dense" else "corrected"


def _is_dense(logdet: str, options: Options) -> bool:
    """Return whether A is held as a dense matrix."""
    return logdet == "exact" or options.solver == "dense"


@dataclass(frozen=True, eq=False)
class MeshSource(SourceModel[SourcePlane]):
    """A source whose free values are its surface brightnesses at the vertices of a mesh.

    It holds nothing of a lens, and of the data only the `brightness_weights`. So several data
    terms with one mask, such as the planes of a cube, can share it.
    """

    pixels: np.ndarray  # the sky positions of the masked pixels, in arcsec: [pixel, (dra, ddec)]
    cell_arcsec: float  # the side of a pixel
    layout: MeshLayout  # which of them cast vertices
    brightness_weights: np.ndarray  # [pixel], of sum 1; they weigh the rays in the source's size
    regularisation_weights: np.ndarray  # [vertex]; they are 1 unless the prior is adaptive
    options: Options  # the kind of prior, and the accuracy of the solve
    solver: Solver
    factoriser: Factoriser

    @classmethod
    def for_mask(cls, data: Compressed, mask: np.ndarray, options: Options) -> MeshSource:
        """Return the source behind a mask on the grid of `data`, with a uniform prior."""
        layout = MeshLayout.choose(mask, options)
        return cls(
            pixels=data.grid.positions(np.argwhere(mask)),
            cell_arcsec=data.grid.cell_arcsec,
            layout=layout,
            brightness_weights=_brightness_weights(data, mask),
            regularisation_weights=np.ones(len(layout.casting)),
            options=options,
            solver=choose_solver(options.solver),
            factoriser=choose_factoriser(options.solver),
        )

    @property
    def nvertices(self) -> int:
        return len(self.layout.casting)

    @property
    def nbytes(self) -> float:
        """An estimate of the memory that one inversion takes."""
        nbytes: float = BYTES_PER_VERTEX * self.nvertices
        if _is_dense(self.layout.logdet, self.options):
            nbytes += INVERSION.bytes_per_dense_element * self.nvertices**2
        return nbytes

    def with_uniform_prior(self, options: Options) -> MeshSource:
        """Return the same mesh, with the kind of prior that `options` names and no weights."""
        return replace(self, options=options, regularisation_weights=np.ones(self.nvertices))

    def plane(self, lens: Lens, deflection: np.ndarray | float = 0.0) -> SourcePlane:
        """Return the mesh, the lensing operator L and the prior R for one lens."""
        recipe = PlaneRecipe(
            self.pixels,
            self.cell_arcsec,
            self.layout.casting,
            self.brightness_weights,
            self.options.regularization,
            self.regularisation_weights,
            self.factoriser,
        )
        return recipe.plane(lens, deflection)

    def solve(
        self,
        term: DataTerm,
        plane: SourcePlane,
        strength: float,
        logdet: str = "",
        start: np.ndarray | None = None,
    ) -> Solution:
        """Solve the normal equations (eq. 15), and return the source with its evidence (eq. 10)."""
        system = NormalEquations(term, plane, strength)
        return Solution(system, self.solver, logdet or self.layout.logdet, self.options, start)

    def first_strength(self, term: DataTerm, plane: SourcePlane, nthreads: int) -> float:
        """Return a rough estimate of the best strength, from a few of MacKay's updates.

        At the best strength, the prior's penalty equals the number of values that the data
        determine. The prior determines the others, whose number is d log det A / d log strength.
        That derivative is taken from the preconditioner.
        """
        ratio = STRENGTH.difference_ratio
        least_change, most_change = STRENGTH.update_limits
        low, high = STRENGTH.converged_update
        strength = term.diagonal / float(np.median(plane.prior.upper.diagonal()))
        for _ in range(STRENGTH.max_updates):
            system = NormalEquations(term, plane, strength)
            stronger = NormalEquations(term, plane, ratio * strength)
            run_together([system.factorise, stronger.factorise], nthreads)
            residual = SOLVER.loose_tolerance * float(np.linalg.norm(system.rhs))
            goal = StoppingRule(SOLVER.first_strength_maxiter, residual, single=True)
            source = self.solver.solve(system, system.rhs, goal).values
            penalty = system.penalty(source)
            if not penalty > 0:
                raise EvaluationError("the data are zero throughout the mask")
            fixed_by_prior = (
                stronger.preconditioner_logdet - system.preconditioner_logdet
            ) / math.log(ratio)
            change = min(max((system.size - fixed_by_prior) / penalty, least_change), most_change)
            strength *= change
            if low < change < high:
                break
        return strength


def _brightness_weights(data: Compressed, mask: np.ndarray) -> np.ndarray:
    """Return the square of the positive dirty image at the masked pixels, scaled to a sum of 1.

    With these weights the bright pixels set the size of the source, and a generous mask does not.
    """
    power = np.maximum(data.dirty[mask] / data.total_weight, 0.0) ** 2
    floor = INVERSION.brightness_weight_floor * power.max()
    if floor == 0:
        floor = 1.0  # No pixel is positive, so all count alike.
    power += floor
    return power / power.sum()
