"""The cost of a composite source near one model, with the sky and the priors made linear.

With J the derivative of the sky in the model's vector, C the inverse noise covariance of the image
(eq. 14 of Powell et al. 2021) and R the derivative of the priors' residuals, the Gauss-Newton
matrix is

    A = J^T C J + R^T R.

That is the paper's eq. 8 with J in place of the lensing operator L. Likewise `Curvature` gives the
evidence by eq. 10, which is exact for a linear source and is Laplace's approximation for this one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.base.lazy import lazy
from casa_lensmodel.likelihood.composite.cost import WALL_SIGMAS, CompositeLikelihood, Evaluation
from casa_lensmodel.models.mass.ray_shifts import RayShifts
from casa_lensmodel.models.source.composite.component import Component
from casa_lensmodel.models.source.composite.envelope import NSHAPE, Envelope, add_brightness
from casa_lensmodel.models.source.composite.frame import Frame
from casa_lensmodel.models.source.composite.point import Point
from casa_lensmodel.models.source.composite.priors import LOG_ROOT_TWO_PI, PriorTerms
from casa_lensmodel.models.source.composite.source import field_factor
from casa_lensmodel.numerics.compiling import compiled
from casa_lensmodel.numerics.parallel.threads import in_threads

_STEP = 1e-6  # of the forward differences in an entry
# Single precision rounds A by less than a tenth of a prior's precision, if the model's chi2
# against an empty sky is below this.
_MAX_SINGLE_CHI2 = 3e5
# Light that gives a pixel less than this many sigma tells nothing of the field.
_NEGLIGIBLE_SIGMA = 3e-5
# Where neither the data nor a prior hold an entry, it is taken to be known to this many units.
_WIDEST_ENTRY = 1.0


@dataclass(frozen=True)
class _Derivatives:
    """Those of what a component's `describe` returns, in the entries before the field's."""

    numbers: np.ndarray  # [number, entry]
    residuals: np.ndarray  # [residual, entry]
    slack: np.ndarray  # [limit, entry]
    flat_positions: np.ndarray  # [prior, entry]


def _flattened(numbers: np.ndarray, prior: PriorTerms) -> np.ndarray:
    return np.concatenate([numbers, prior.residuals, prior.slack, prior.flat_positions])


def _split(derivatives: np.ndarray, nnumbers: int, prior: PriorTerms) -> _Derivatives:
    ends = np.cumsum([nnumbers, len(prior.residuals), len(prior.slack)])
    return _Derivatives(*np.split(derivatives, ends))


class Linearised:
    """The derivatives of the sky and of the priors in every entry, at one `Evaluation`.

    Attributes:
        residual_jacobian: the derivatives of `Evaluation.residuals`: [residual, entry].
        slack_jacobian: those of `Evaluation.slack`.
        flat_jacobian: those of the priors' `flat_positions`. None has columns for the field.
        light_gradient: that of the extended light as each ray moves in the frame: [ray, 2].
    """

    def __init__(self, likelihood: CompositeLikelihood, evaluation: Evaluation) -> None:
        self.likelihood = likelihood
        self.evaluation = evaluation
        model = evaluation.model
        self.nparametric = model.nparametric
        self.size = len(model.vector)
        lens_vectors = model.lens_entries + _STEP * np.eye(len(model.lens_entries))
        self._frames = [model.anchors.frame(model.lenses.lens(vector)) for vector in lens_vectors]
        of_components = [
            self._of_component(component, entries, description)
            for component, entries, description in zip(
                model.components, model.slices, model.descriptions, strict=True
            )
        ]
        of_priors = [self._of_lens_prior(lens_vectors), *of_components]
        self.residual_jacobian = np.vstack([part.residuals for part in of_priors])
        self.slack_jacobian = np.vstack([part.slack for part in of_priors])
        self.flat_jacobian = np.vstack([part.flat_positions for part in of_priors])

        # J has dense columns for the lens and the components. Those of the field stay as a product.
        self._of_components = of_components
        self._basis: sparse.csr_matrix | None = None  # the derivatives of the field: [ray, node]
        self._modulated = np.zeros(len(evaluation.rays))  # the light that the field multiplies
        self.light_gradient = np.zeros_like(evaluation.rays)
        self._ray_columns = self._at_rays(of_components) if model.envelopes else None

    @lazy
    def _columns(self) -> np.ndarray:
        """The dense columns of J: [pixel, entry]."""
        columns = self._point_columns()
        if self._ray_columns is not None:
            columns += self.likelihood.sky_derivatives(self.evaluation, self._ray_columns)
        self._ray_columns = None  # They are large, and have served.
        return columns

    def _of_lens_prior(self, lens_vectors: np.ndarray) -> _Derivatives:
        prior = self.evaluation.priors[0]
        here = _flattened(np.zeros(0), prior)
        derivatives = np.zeros((len(here), self.nparametric))
        for entry, vector in enumerate(lens_vectors):
            there = _flattened(np.zeros(0), self.evaluation.model.lenses.prior(vector))
            derivatives[:, entry] = (there - here) / _STEP
        return _split(derivatives, 0, prior)

    def _of_component(
        self, component: Component, entries: slice, description: tuple[np.ndarray, PriorTerms]
    ) -> _Derivatives:
        here = _flattened(*description)
        derivatives = np.zeros((len(here), self.nparametric))
        for entry, frame in enumerate(self._frames):
            derivatives[:, entry] = (_flattened(*component.describe(frame)) - here) / _STEP
        frame = self.evaluation.model.frame
        for entry, step in enumerate(_STEP * np.eye(len(component.entries)), entries.start):
            there = _flattened(*component.moved(component.entries + step).describe(frame))
            derivatives[:, entry] = (there - here) / _STEP
        return _split(derivatives, len(description[0]), description[1])

    def _at_rays(self, of_components: list[_Derivatives]) -> np.ndarray:
        """Return the derivatives of the extended light at the rays: [ray, entry]."""
        evaluation = self.evaluation
        model = evaluation.model
        rays = evaluation.rays
        nlens = len(model.lens_entries)
        columns = np.zeros((len(rays), self.nparametric))
        gradient = self.light_gradient
        factor = np.ones((len(rays), 1))
        if model.field:
            field_gradient, self._basis = model.field.linearised(rays)
            factor = field_factor(model.field.at(rays))[:, None]
        for component, entries, (shape, _), derivatives in zip(
            model.components, model.slices, model.descriptions, of_components, strict=True
        ):
            if not isinstance(component, Envelope):
                continue
            per_number = np.zeros((len(rays), NSHAPE))
            add_brightness(shape, rays, np.zeros(len(rays)), per_number)
            if model.field and component.is_modulated:
                per_number *= factor
                # The derivative in the log of the peak is the brightness itself.
                self._modulated += per_number[:, 2]
            gradient -= per_number[:, :2]
            columns[:, entries] = per_number @ derivatives.numbers[:, entries]
            if component.constraints.fixed:  # Otherwise its shape in the frame ignores the lens.
                columns[:, :nlens] += per_number @ derivatives.numbers[:, :nlens]
        if model.field:
            gradient += self._modulated[:, None] * field_gradient

        # Casting rays is most of the work, and only those that carry light need it.
        steepness = np.abs(gradient).sum(axis=1) * evaluation.sampling.areas
        lit = np.flatnonzero(steepness > 1e-7 * steepness.max())
        shifts = RayShifts(model.lens, evaluation.sampling.points[lit])
        lit_gradient = gradient[lit]
        along_rays = np.einsum("ij,ij->i", lit_gradient, rays[lit])

        def change_of_light(frame: Frame) -> np.ndarray:
            """Return the derivative as the rays shift, and the frame moves and grows."""
            change = np.einsum("ij,ij->i", lit_gradient, shifts.to(frame.lens))
            change -= lit_gradient @ (frame.centre - model.frame.centre)
            change -= along_rays * (frame.size - model.frame.size)
            return change / (frame.size * _STEP)

        nthreads = self.likelihood.inverter.nthreads
        for entry, change in enumerate(in_threads(change_of_light, self._frames, nthreads)):
            columns[lit, entry] += change
        return columns

    def _point_columns(self) -> np.ndarray:
        """Return the part of the dense columns that the images of points give."""
        model = self.evaluation.model
        columns = np.zeros((len(self.evaluation.sky), self.nparametric))
        for point, derivatives in zip(model.components, self._of_components, strict=True):
            if not isinstance(point, Point):
                continue
            by_image = derivatives.numbers.reshape(point.nimages, 3, -1)
            for image, per_entry in zip(point.images, by_image, strict=True):
                numbers, patches = self.likelihood.pixels.point_images(image[:2])
                flux = image[2]
                columns[numbers] += patches * [flux, flux, 1.0] @ per_entry
        return columns

    def sky_change(self, step: np.ndarray) -> np.ndarray:
        """Return J times a step: the change of the sky, in Jy/arcsec^2."""
        change = self._columns @ step[: self.nparametric]
        if self._basis is not None:
            at_rays = self._modulated * (self._basis @ step[self.nparametric :])
            change += self.evaluation.sampling.spreading @ at_rays
        return change

    def pulled_back(
        self, image: np.ndarray, residuals: np.ndarray, field: np.ndarray
    ) -> np.ndarray:
        """Return J^T `image`, plus R^T `residuals`, plus the prior's precision times `field`."""
        parametric = residuals @ self.residual_jacobian
        if self._basis is None:
            return parametric + image @ self._columns
        at_rays = self.evaluation.sampling.spreading.T @ image
        if self._ray_columns is None:
            parametric += image @ self._columns
        else:  # One gradient is not worth laying all the columns on the grid.
            parametric += at_rays @ self._ray_columns + image @ self._point_columns()
        of_field = self._basis.T @ (self._modulated * at_rays) + self._field_precision * field
        return np.concatenate([parametric, of_field])

    @lazy
    def _field_precision(self) -> np.ndarray:
        field = self.evaluation.model.field
        return field.node_sigmas**-2 if field else np.zeros(0)

    def half_gradient(self, at: Evaluation) -> np.ndarray:
        """Return half the gradient of the cost, but for its walls, at this or a nearby model."""
        field = at.model.vector[self.nparametric :]
        return self.pulled_back(-at.dirty_residual, at.residuals, field)

    @property
    def half_gradient_with_walls(self) -> np.ndarray:
        """Half the gradient of the whole cost at this model, which is zero at a minimum."""
        half_gradient = self.half_gradient(self.evaluation)
        beyond_walls = np.minimum(self.evaluation.slack, 0.0)
        half_gradient[: self.nparametric] += WALL_SIGMAS**2 * beyond_walls @ self.slack_jacobian
        return half_gradient

    def apply(self, step: np.ndarray) -> np.ndarray:
        """Return A times a step."""
        dirty = self.likelihood.convolved(self.sky_change(step))
        residuals = self.residual_jacobian @ step[: self.nparametric]
        return self.pulled_back(dirty, residuals, step[self.nparametric :])

    @lazy
    def data_matrix(self) -> np.ndarray:
        """J^T C J. It takes a convolution for each entry before those of the field."""
        nthreads = self.likelihood.inverter.nthreads
        groups = np.array_split(self._columns, min(nthreads, self.nparametric) or 1, axis=1)
        dirty = np.hstack(list(in_threads(self.likelihood.convolved, groups, nthreads)))
        parametric = dirty.T @ self._columns
        parametric = (parametric + parametric.T) / 2
        if self._basis is None:
            return parametric
        nodes = self._node_columns(self._basis)
        between = nodes.T @ dirty.astype(nodes.dtype)
        return np.block([[parametric, between.T], [between, self.likelihood.term.gram(nodes)]])

    def _node_columns(self, basis: sparse.csr_matrix) -> np.ndarray:
        """Return the columns of J for the field's nodes, without any light that is negligible."""
        likelihood = self.likelihood
        is_faint = likelihood.term.sums.power - self.evaluation.chi2 < _MAX_SINGLE_CHI2
        shape = (len(self.evaluation.sky), basis.shape[1])
        columns = np.zeros(shape, np.float32 if is_faint else np.float64)
        least = _NEGLIGIBLE_SIGMA * likelihood.noise / likelihood.pixels.area
        spreading = self.evaluation.sampling.spreading
        _add_product(
            (spreading.data, spreading.indices, spreading.indptr),
            np.where(self._modulated > least, self._modulated, 0.0),
            (basis.data, basis.indices, basis.indptr),
            columns,
        )
        return columns

    def with_priors(self, data_matrix: np.ndarray) -> np.ndarray:
        """Return A, from a J^T C J that may be that of a nearby model."""
        matrix = data_matrix.copy()
        count = self.nparametric
        matrix[:count, :count] += self.residual_jacobian.T @ self.residual_jacobian
        nodes = np.arange(count, self.size)
        matrix[nodes, nodes] += self._field_precision
        return matrix


class Curvature:
    """The Gaussian that matches the posterior at a minimum of the cost, and its evidence."""

    def __init__(self, linearised: Linearised, data_matrix: np.ndarray) -> None:
        self.evaluation = linearised.evaluation
        self._log_noise = linearised.likelihood.term.sums.log_normalisation
        self._nlens = len(self.evaluation.model.lens_entries)
        self._nparametric = linearised.nparametric
        matrix = linearised.with_priors(data_matrix)
        # A flat prior limits the posterior as would the Gaussian that has its peak density.
        limits = math.sqrt(math.pi / 2) * linearised.flat_jacobian
        matrix[: self._nparametric, : self._nparametric] += limits.T @ limits
        flat = np.flatnonzero(~linearised.residual_jacobian.any(axis=0))
        flat = np.union1d(flat, np.arange(self._nlens))
        matrix[flat, flat] += _WIDEST_ENTRY**-2
        # With the lens last, the factor's first rows are those of the source behind a held lens.
        try:
            self._factor = linalg.cholesky(matrix[::-1, ::-1], lower=True, check_finite=False)
        except linalg.LinAlgError:
            raise EvaluationError("the source's matrix is not positive definite") from None

    @lazy
    def root(self) -> np.ndarray:
        """A lower triangle whose columns are independent errors of the vector, of one sigma each.

        The first columns move the lens, with the source following. The others hold the lens.
        """
        inverse, _ = linalg.lapack.dtrtri(self._factor, lower=True)
        return inverse.T[::-1, ::-1]

    @property
    def field_variances(self) -> np.ndarray:
        """The posterior variances of the field's coefficients."""
        return np.sum(self.root[self._nparametric :] ** 2, axis=1)

    def of_field(self, half_gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return A and half the cost's gradient for the field, with all else marginalised."""
        count = self._nparametric
        matrix = (self._factor @ self._factor.T)[::-1, ::-1]
        between = matrix[:count, count:]
        response = np.linalg.solve(matrix[:count, :count], between).T
        marginal_gradient = half_gradient[count:] - response @ half_gradient[:count]
        return matrix[count:, count:] - response @ between, marginal_gradient

    @lazy
    def logevidence(self) -> float:
        """The log of P(data | lens), with the source marginalised (eq. 10)."""
        evaluation = self.evaluation
        lens_prior, *source_priors = evaluation.priors
        cost = evaluation.cost - float(np.sum(np.square(lens_prior.residuals)))
        nsource = len(self._factor) - self._nlens
        log_volume = -float(np.log(np.diag(self._factor)[:nsource]).sum())
        log_volume += (self._nparametric - self._nlens) * LOG_ROOT_TWO_PI
        log_density = sum(prior.log_peak_density for prior in source_priors)
        if field := evaluation.model.field:
            log_density += field.log_occam_factor(self.field_variances)
            log_density -= float(np.log(field.node_sigmas).sum())
        return log_volume + log_density - (cost + self._log_noise) / 2

    @property
    def total_logevidence(self) -> float:
        """The log of P(data), with the lens marginalised too."""
        prior = self.evaluation.priors[0]
        diagonal = np.diag(self._factor)[len(self._factor) - self._nlens :]
        log_volume = self._nlens * LOG_ROOT_TWO_PI - float(np.log(diagonal).sum())
        log_density = prior.log_peak_density - float(np.sum(np.square(prior.residuals))) / 2
        return self.logevidence + log_volume + log_density


@compiled
def _add_product(
    spreading: tuple[np.ndarray, np.ndarray, np.ndarray],
    brightness: np.ndarray,
    basis: tuple[np.ndarray, np.ndarray, np.ndarray],
    jacobian: np.ndarray,
) -> None:
    """Add spreading @ diag(brightness) @ basis to `jacobian`. They are a CSC and a CSR matrix."""
    shares, pixels, pixel_starts = spreading
    weights, nodes, node_starts = basis
    for ray in np.flatnonzero(brightness):
        ray_weights = weights[node_starts[ray] : node_starts[ray + 1]]
        ray_nodes = nodes[node_starts[ray] : node_starts[ray + 1]]
        for tap in range(pixel_starts[ray], pixel_starts[ray + 1]):
            row = jacobian[pixels[tap]]
            light = shares[tap] * brightness[ray]
            for k in range(len(ray_nodes)):
                row[np.uint32(ray_nodes[k])] += light * ray_weights[k]
