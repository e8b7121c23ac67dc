"""Fit a lens and a few Gaussians to a sketch.

Such a source cannot give each image a patch of its own, as a pixellated one does, so a wrong lens
fits badly. Where the lens is locally linear, with the Jacobian A, smoothing the sky by sigma only
adds sigma^2 A A^T to each Gaussian's covariance. So thin arcs need no fine grid.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize

from ..compiling import compiled
from ..lens.model import Lens
from ..lens.rays import cast
from ..search.space import ParameterSpace
from .sketch import View

_DIFFERENCE = 1e-5
_WALL = 3.0
# With few beams across it, a wild lens can squeeze any sky into one blob. So the fit is pulled
# towards a round, isothermal lens, as by a prior of these widths, with the noise
# of a usual misfit shared among the resolution elements.
_SLOPE_WIDTH, _ELLIPTICITY_WIDTH, _SHEAR_WIDTH = 0.2, 0.25, 0.08
_USUAL_MISFIT, _SAMPLES_PER_ELEMENT = 0.01, 7.5


@dataclass(frozen=True)
class Trial:
    """A row of `blobs` holds log flux, position, and the Cholesky factor of the covariance with the
    logs of its diagonal. Lengths are in Einstein radii, from the mean ray of the emission.
    """

    lens: Lens
    blobs: np.ndarray = field(default_factory=lambda: np.zeros((0, 6)))
    misfit: float = math.inf  # as a share of that of an empty sky


@compiled
def _render(rays: np.ndarray, blur: np.ndarray, blobs: np.ndarray) -> np.ndarray:
    """[blob, point]; `blur` holds the xx, xy and yy of the smoothing at each ray."""
    images = np.empty((len(blobs), len(rays)))
    for k in range(len(blobs)):
        flux, east, north, log_a, c, log_b = blobs[k]
        a, b = math.exp(min(log_a, 2.0)), math.exp(min(log_b, 2.0))
        for i in range(len(rays)):
            xx, xy, yy = a * a + blur[i, 0], a * c + blur[i, 1], c * c + b * b + blur[i, 2]
            x, y, det = rays[i, 0] - east, rays[i, 1] - north, xx * yy - xy * xy
            power = min(flux, 20.0) - (yy * x * x - 2 * xy * x * y + xx * y * y) / (2 * det)
            images[k, i] = math.exp(power) / math.sqrt(det) if power > -30 else 0.0
    return images


class _Misfit:
    """Residuals of the square roots, which gives a faint counter-image its say."""

    def __init__(self, space: ParameterSpace, view: View, used: np.ndarray | slice) -> None:
        self._space, self._view, self.values = space, view, view.values[used]
        step = 0.1 * view.sigma
        self._points = view.points[used] + np.array([[0, 0], [step, 0], [0, step]])[:, None]
        self._weights = self.values / self.values.sum()
        self.target = np.sqrt(self.values + view.floor)
        self._scale = float(np.linalg.norm(self.target - math.sqrt(view.floor)))
        self._size, lit = len(space.keys), np.count_nonzero(view.values > view.floor)
        self._noise = math.sqrt(_USUAL_MISFIT * _SAMPLES_PER_ELEMENT / lit)

    def _pulls(self, lens: Lens) -> np.ndarray:
        shape = lens.ellipticity / _ELLIPTICITY_WIDTH
        shear, slope = lens.complex_shear / _SHEAR_WIDTH, (lens.slope - 2) / _SLOPE_WIDTH
        return self._noise * np.array([slope, shape.real, shape.imag, shear.real, shear.imag])

    def traced(self, lens: Lens) -> tuple[np.ndarray, np.ndarray]:
        rays = cast(lens, self._points.reshape(-1, 2)).reshape(self._points.shape) / lens.thetaE
        (a, c), (b, d) = (10 * (rays[k] - rays[0]).T for k in (1, 2))
        # On a critical curve the blur is of second order.
        least = 0.5 * (self._view.sigma / lens.thetaE) ** 4
        blur = np.column_stack([a * a + b * b + least, a * c + b * d, c * c + d * d + least])
        return rays[0] - self._weights @ rays[0], blur

    def root(self, image: np.ndarray) -> np.ndarray:
        return np.sqrt(image + self._view.floor)

    def _split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return x[: self._size], x[self._size :].reshape(-1, 6)

    def residuals(self, x: np.ndarray) -> np.ndarray:
        (vector, blobs), space = self._split(x), self._space
        image = _render(*self.traced(lens := space.lens(vector)), blobs).sum(axis=0)
        return np.concatenate([
            (self.root(image) - self.target) / self._scale, self._pulls(lens),
            _WALL * np.minimum(space.slack(vector), 0.0), 0.01 * space.residuals(vector),
        ])  # fmt: skip

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        (vector, blobs), here = self._split(x), self.residuals(x)
        columns, steps = np.zeros((len(x), len(here))), _DIFFERENCE * np.eye(len(x))
        for k in range(len(vector)):
            columns[k] = self.residuals(x + steps[k]) - here
        traced = self.traced(self._space.lens(vector))
        images = _render(*traced, blobs)
        nudged = (blobs[:, None] + _DIFFERENCE * np.eye(6)).reshape(-1, 6)
        changes = _render(*traced, nudged) - np.repeat(images, 6, axis=0)
        slope = 1 / (2 * self._scale * self.root(images.sum(axis=0)))
        columns[len(vector) :, : len(slope)] = changes * slope
        return columns.T / _DIFFERENCE


def with_blob(space: ParameterSpace, view: View, trial: Trial) -> Trial:
    """The trial with one more Gaussian, where it removes most of what is not yet fitted."""
    misfit = _Misfit(space, view, slice(None))
    rays, blur = misfit.traced(trial.lens)
    image = _render(rays, blur, trial.blobs).sum(axis=0)
    short = misfit.target - misfit.root(image)
    log_size = math.log(view.sigma / trial.lens.thetaE)
    places = rays[np.argsort(-short)[:40:2]]
    blobs = np.array([[0, *at, log_size + k, 0, log_size + k] for at in places for k in (-1.5, 0)])
    shapes = _render(rays, blur, blobs)
    seen = shapes / (misfit.target + misfit.root(image))
    gains, norms = seen @ short, (seen**2).sum(axis=1) + 1e-300
    best = int((gains / np.sqrt(norms)).argmax())
    blobs[best, 0] = math.log(max(gains[best] / norms[best], 1e-3 / (shapes[best].max() + 1)))
    return Trial(trial.lens, np.vstack([trial.blobs, blobs[best]]))


def refined(space: ParameterSpace, view: View, trial: Trial, most_steps: int) -> Trial:
    """Least squares on the samples that are bright in the sketch or in the model."""
    whole, n = _Misfit(space, view, slice(None)), len(space.keys)
    image = _render(*whole.traced(trial.lens), trial.blobs).sum(axis=0)
    used = np.maximum(image, view.values) > 0.03 * view.floor
    misfit = _Misfit(space, view, used)
    x = np.concatenate([space.vector(trial.lens), trial.blobs.ravel()])
    scales = np.concatenate([np.ones(n), np.tile([10, 1, 1, 10, 1, 10], len(trial.blobs))]) / 20
    x += optimize.least_squares(
        lambda step: misfit.residuals(x + step), np.zeros(len(x)),
        lambda step: misfit.jacobian(x + step), x_scale=scales, max_nfev=most_steps, ftol=3e-3,
    ).x  # fmt: skip
    left = whole.residuals(x)
    return Trial(space.lens(x[:n]), x[n:].reshape(-1, 6), float(left @ left))
