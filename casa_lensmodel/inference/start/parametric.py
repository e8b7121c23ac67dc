"""Fit a lens and a few Gaussians to the smoothed CLEAN model.

Such a source cannot give each image a patch of its own, as a pixellated one does, so a wrong lens
fits badly. Where the lens is locally linear, with the Jacobian A, smoothing the sky by sigma only
adds sigma^2 A A^T to each Gaussian's covariance. So thin arcs need no fine grid.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize

from casa_lensmodel.inference.parameters.space import ParameterSpace
from casa_lensmodel.inference.start.settings import PARAMETRIC
from casa_lensmodel.inference.start.smoothed_clean_model import View
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.mass.rays import cast
from casa_lensmodel.numerics.compiling import compiled

_NPARAMETERS = 6  # of one Gaussian; see `Trial`
# The Jacobian of the lens comes from rays that start this many to a smoothing sigma apart. Such
# forward differences take three rays for a sample, where `Tracer` would take five.
_STEPS_PER_SIGMA = 10


@dataclass(frozen=True)
class Trial:
    """A lens and a source of Gaussians, with how badly they fit.

    A row of `gaussians` holds the log of the flux, the position east and north, and log a, c and
    log b, where [[a, 0], [c, b]] is the Cholesky factor of the covariance. Lengths are in Einstein
    radii, and positions count from the mean ray of the emission.
    """

    lens: Lens
    gaussians: np.ndarray = field(default_factory=lambda: np.zeros((0, _NPARAMETERS)))
    misfit: float = math.inf  # the sum of squared residuals, over that of an empty sky


@compiled
def _render(rays: np.ndarray, blur: np.ndarray, gaussians: np.ndarray) -> np.ndarray:
    """Return the brightness of each Gaussian at each ray, as [Gaussian, ray].

    `blur` holds the xx, xy and yy of the smoothing's covariance at each ray. The sizes and the
    fluxes are capped, so that no step of the optimiser can overflow.
    """
    images = np.empty((len(gaussians), len(rays)))
    for k in range(len(gaussians)):
        log_flux, east, north, log_a, c, log_b = gaussians[k]
        a = math.exp(min(log_a, 2.0))
        b = math.exp(min(log_b, 2.0))
        for i in range(len(rays)):
            xx = a * a + blur[i, 0]
            xy = a * c + blur[i, 1]
            yy = c * c + b * b + blur[i, 2]
            det = xx * yy - xy * xy
            x = rays[i, 0] - east
            y = rays[i, 1] - north
            exponent = min(log_flux, 20.0) - (yy * x * x - 2 * xy * x * y + xx * y * y) / (2 * det)
            images[k, i] = math.exp(exponent) / math.sqrt(det) if exponent > -30 else 0.0
    return images


@compiled
def _blur(rays: np.ndarray, least: float) -> np.ndarray:
    """Return the xx, xy and yy of the smoothing's covariance, from each sample's three rays."""
    blur = np.empty((rays.shape[1], 3))
    for i in range(len(blur)):
        # [[a, b], [c, d]] is sigma times the Jacobian A.
        a = _STEPS_PER_SIGMA * (rays[1, i, 0] - rays[0, i, 0])
        c = _STEPS_PER_SIGMA * (rays[1, i, 1] - rays[0, i, 1])
        b = _STEPS_PER_SIGMA * (rays[2, i, 0] - rays[0, i, 0])
        d = _STEPS_PER_SIGMA * (rays[2, i, 1] - rays[0, i, 1])
        blur[i, 0] = a * a + b * b + least
        blur[i, 1] = a * c + b * d
        blur[i, 2] = c * c + d * d + least
    return blur


class _Misfit:
    """The least-squares problem of fitting the samples `used` of a view.

    It compares the square roots of the images, so that a faint counter-image carries weight. A
    vector x holds the lens's parameters in `space`, and then the rows of the Gaussians.
    """

    def __init__(self, space: ParameterSpace, view: View, used: np.ndarray | slice) -> None:
        self._space = space
        self._view = view
        values = view.values[used]
        step = (1 / _STEPS_PER_SIGMA) * view.sigma
        # Each sample has three rays: through itself, a step to the east and a step to the north.
        self._points = view.points[used] + np.array([[0, 0], [step, 0], [0, step]])[:, None]
        self._weights = values / values.sum()
        self.target = self.root(values)
        self._empty_sky_norm = float(np.linalg.norm(self.target - math.sqrt(view.floor)))
        # The noise is that of a usual misfit, shared among the resolution elements.
        nsignificant = np.count_nonzero(view.values > view.floor)
        self._noise = math.sqrt(
            PARAMETRIC.usual_misfit * PARAMETRIC.samples_per_element / nsignificant
        )

    def _prior_residuals(self, lens: Lens) -> np.ndarray:
        """Return residuals that pull the lens towards a round, isothermal one with no shear."""
        slope = (lens.slope - 2) / PARAMETRIC.slope_width
        shape = lens.ellipticity / PARAMETRIC.ellipticity_width
        shear = lens.complex_shear / PARAMETRIC.shear_width
        return self._noise * np.array([slope, shape.real, shape.imag, shear.real, shear.imag])

    def trace(self, lens: Lens) -> tuple[np.ndarray, np.ndarray]:
        """Return the `rays` and the `blur` of the samples for `_render`, in Einstein radii."""
        rays = cast(lens, self._points.reshape(-1, 2)).reshape(self._points.shape) / lens.thetaE
        # On a critical curve the blur is of second order.
        least = 0.5 * (self._view.sigma / lens.thetaE) ** 4
        return rays[0] - self._weights @ rays[0], _blur(rays, least)

    def root(self, image: np.ndarray) -> np.ndarray:
        """Return the square root of an image, softened by the view's floor."""
        return np.sqrt(image + self._view.floor)

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the lens's parameters and the rows of the Gaussians."""
        nlens = len(self._space.keys)
        return x[:nlens], x[nlens:].reshape(-1, _NPARAMETERS)

    def residuals(self, x: np.ndarray) -> np.ndarray:
        """Return the residuals of the samples, and then the penalties on the lens."""
        space = self._space
        lens_vector, gaussians = self.split(x)
        lens = space.lens(lens_vector)
        image = _render(*self.trace(lens), gaussians).sum(axis=0)
        return np.concatenate(
            [
                (self.root(image) - self.target) / self._empty_sky_norm,
                self._prior_residuals(lens),
                PARAMETRIC.bound_weight * np.minimum(space.slack_of(lens), 0.0),
                PARAMETRIC.user_prior_weight * space.residuals_of(lens),
            ]
        )

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Return the derivatives of the residuals by forward differences: [residual, parameter]."""
        step = PARAMETRIC.difference_step
        lens_vector, gaussians = self.split(x)
        residuals = self.residuals(x)
        differences = np.zeros((len(x), len(residuals)))
        steps = step * np.eye(len(x))
        for k in range(len(lens_vector)):
            differences[k] = self.residuals(x + steps[k]) - residuals
        # A step in a Gaussian moves no ray, and changes the image of no other Gaussian.
        rays, blur = self.trace(self._space.lens(lens_vector))
        images = _render(rays, blur, gaussians)
        stepped = (gaussians[:, None] + step * np.eye(_NPARAMETERS)).reshape(-1, _NPARAMETERS)
        changes = _render(rays, blur, stepped) - np.repeat(images, _NPARAMETERS, axis=0)
        residual_per_change = 1 / (2 * self._empty_sky_norm * self.root(images.sum(axis=0)))
        differences[len(lens_vector) :, : len(rays)] = changes * residual_per_change
        return differences.T / step


def add_gaussian(space: ParameterSpace, view: View, trial: Trial) -> Trial:
    """Return the trial with one more Gaussian, where it removes most of what is not yet fitted."""
    misfit = _Misfit(space, view, slice(None))
    rays, blur = misfit.trace(trial.lens)
    image = _render(rays, blur, trial.gaussians).sum(axis=0)
    shortfall = misfit.target - misfit.root(image)

    # The candidates are round, of unit flux, and lie on the rays where the model falls shortest.
    worst = np.argsort(-shortfall)[: PARAMETRIC.worst_samples : PARAMETRIC.worst_sample_stride]
    log_sigma = math.log(view.sigma / trial.lens.thetaE)
    log_sizes = [log_sigma + offset for offset in PARAMETRIC.log_size_offsets]
    candidates = np.array(
        [[0, *ray, log_size, 0, log_size] for ray in rays[worst] for log_size in log_sizes]
    )
    candidate_images = _render(rays, blur, candidates)

    # Linear least squares gives each candidate's flux, and how much it would gain.
    responses = candidate_images / (misfit.target + misfit.root(image))
    overlaps = responses @ shortfall
    squared_norms = (responses**2).sum(axis=1) + 1e-300
    best = int((overlaps / np.sqrt(squared_norms)).argmax())
    least_flux = PARAMETRIC.min_new_peak / (candidate_images[best].max() + 1)
    candidates[best, 0] = math.log(max(overlaps[best] / squared_norms[best], least_flux))
    return Trial(trial.lens, np.vstack([trial.gaussians, candidates[best]]))


def refine(space: ParameterSpace, view: View, trial: Trial, max_evaluations: int) -> Trial:
    """Return the trial after a least-squares fit of its lens and its Gaussians.

    The fit uses the samples that are bright in the view or in the model, but the misfit of the
    result is that of all the samples.
    """
    all_samples = _Misfit(space, view, slice(None))
    image = _render(*all_samples.trace(trial.lens), trial.gaussians).sum(axis=0)
    is_bright = np.maximum(image, view.values) > PARAMETRIC.bright_fraction * view.floor
    bright_samples = _Misfit(space, view, is_bright)

    start = np.concatenate([space.vector(trial.lens), trial.gaussians.ravel()])
    gaussian_scales = np.tile(PARAMETRIC.gaussian_scales, len(trial.gaussians))
    scales = np.concatenate([np.ones(len(space.keys)), gaussian_scales]) / PARAMETRIC.scale_divisor
    solution = optimize.least_squares(
        lambda step: bright_samples.residuals(start + step),
        np.zeros(len(start)),
        lambda step: bright_samples.jacobian(start + step),
        x_scale=scales,
        max_nfev=max_evaluations,
        ftol=PARAMETRIC.tolerance,
    )
    x = start + solution.x
    lens_vector, gaussians = all_samples.split(x)
    residuals = all_samples.residuals(x)
    return Trial(space.lens(lens_vector), gaussians, float(residuals @ residuals))
