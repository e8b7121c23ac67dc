"""The uncertainty of a fitted lens, as a result stores it and as a later inversion reads it back.

A result's `excursions` are the lenses one sigma to either side of the best, along each principal
axis of its posterior. They follow the curved valley of the evidence, which a covariance cannot.
The results of release 0.1.0 have only a `covariance`, from which they are rebuilt.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from casa_lensmodel.inference.parameters.space import with_kappa0
from casa_lensmodel.inference.posterior.samples import offsets
from casa_lensmodel.models.mass.keys import range_of, split, wrapped
from casa_lensmodel.models.mass.lens import Lens, partner
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.pipeline.uncertainties import Uncertainties, percentiles

# An axis of a correlation matrix with a smaller eigenvalue than this is only rounding.
_LEAST_EIGENVALUE = 1e-12


@dataclass(frozen=True)
class LensUncertainty:
    """The errors and intervals of the keys of `lens`, and its excursions."""

    lens: Lens
    of_keys: Uncertainties
    excursions: Sequence[Sequence[Lens]]  # as `Fit.excursions`

    @classmethod
    def of_samples(
        cls,
        lens: Lens,
        errors: Mapping[str, float],
        samples: list[Lens],
        weights: np.ndarray,
        excursions: Sequence[Sequence[Lens]],
    ) -> LensUncertainty:
        """Return the uncertainty from weighted samples of the posterior, and the final `errors`.

        Those may hold more than the samples' scatter, such as the shift by the source's prior. So
        the samples are stretched about `lens` until their rms is the error.
        """
        weights = weights / weights.sum()
        intervals = {}
        for key, changes in zip(errors, offsets(samples, lens, list(errors)).T, strict=True):
            scatter = math.sqrt(weights @ changes**2)
            stretch = errors[key] / scatter if scatter else 0.0
            intervals[key] = _interval(lens, key, stretch * percentiles(changes, weights))
        return cls(lens, Uncertainties(dict(errors), intervals), excursions)

    @classmethod
    def of_result(cls, result: Mapping[str, Any], lens: Lens) -> LensUncertainty | None:
        """Return what a result holds, or None if that is nothing, or is not of its present `lens`.

        A result that is not as a task wrote it may raise a KeyError, a TypeError or a ValueError.
        """
        if "excursions" not in result and "covariance" not in result:
            return None
        errors = {key: float(error) for key, error in result["errors"].items() if key in lens.keys}
        if "excursions" not in result:
            one_sigma = np.array([-1.0, 0.0, 1.0])
            intervals = {key: _interval(lens, key, errors[key] * one_sigma) for key in errors}
            excursions = _straight_excursions(lens, result, errors)
            return cls(lens, Uncertainties(errors, intervals), excursions)
        stored = result["excursions"]
        if not _is_same_lens(lens, stored["about"]):
            return None
        intervals = {key: list(map(float, result["intervals"][key])) for key in errors}
        excursions = [
            [lens.changed({key: float(end[key]) for key in end}) for end in ends]
            for ends in stored["axes"]
        ]
        return cls(lens, Uncertainties(errors, intervals), excursions)

    def seen_as(self, lens: Lens, excursions: Sequence[Sequence[Lens]]) -> LensUncertainty:
        """Return the uncertainty of the same lens and excursions, counted from another origin."""
        intervals = {
            key: _interval(lens, key, np.subtract(interval, _reported(self.lens, key)))
            for key, interval in self.of_keys.intervals.items()
        }
        return LensUncertainty(lens, Uncertainties(self.of_keys.errors, intervals), excursions)

    def with_mass(self, scales: Scales | None) -> Uncertainties:
        """Return the uncertainties of the keys, and of the Einstein mass if `scales` give one."""
        if not (scales and scales.has_masses):
            return self.of_keys
        mass = scales.einstein_mass(self.lens)
        radius = self.lens.thetaE
        error = 2 * mass * self.of_keys.errors["thetaE"] / radius
        interval = [mass * (value / radius) ** 2 for value in self.of_keys.intervals["thetaE"]]
        return self.of_keys | Uncertainties({"einstein_mass": error}, {"einstein_mass": interval})

    def to_dict(self, of_source: Uncertainties, scales: Scales | None) -> dict[str, Any]:
        """Return a result's `errors`, `intervals` and `excursions`, with those of its source."""
        axes = [[_changed_keys(end, self.lens) for end in ends] for ends in self.excursions]
        excursions = {"about": self.lens.flat(), "axes": axes}
        return (self.with_mass(scales) | of_source).to_dict() | {"excursions": excursions}


def _reported(lens: Lens, key: str) -> float:
    """Return a key's value as a result has it, with an angle in its first period."""
    return lens.flat().get(key, lens.get(key))


def _interval(lens: Lens, key: str, changes: np.ndarray) -> list[float]:
    """Return the key's value plus each of `changes`, within its range. Angles do not wrap."""
    parameter = range_of(key)
    return np.clip(_reported(lens, key) + changes, parameter.low, parameter.high).tolist()


def _changed_keys(lens: Lens, best: Lens) -> dict[str, float]:
    """Return the values that differ from those of `best`, but for kappa0, which follows."""
    return {
        key: float(lens.get(key))
        for key in best.keys
        if lens.get(key) != best.get(key) and split(key)[1] != "kappa0"
    }


def _is_same_lens(lens: Lens, values: Mapping[str, float]) -> bool:
    """Return whether `values` are those of `lens`, but for rounding."""
    own = lens.flat()
    return own.keys() == values.keys() and all(
        abs(wrapped(key, values[key] - value)) <= 1e-9 * max(abs(value), 1e-3)
        for key, value in own.items()
    )


def _straight_excursions(
    lens: Lens, result: Mapping[str, Any], errors: Mapping[str, float]
) -> list[list[Lens]]:
    """Return the lenses one sigma to either side along each axis of the correlation matrix.

    Both ends of a straight step leave a curved valley on the same side, so the effect of that
    cancels to first order in the difference between them. The result's `prior_shift` is no part
    of that valley, so it is taken out of the covariance, and gives one more lens as in the fit.
    """
    covariance = result["covariance"]
    keys = list(covariance["keys"])
    matrix = np.array(covariance["matrix"], float).reshape(len(keys), len(keys))
    shift = np.array([result.get("prior_shift", {}).get(key, 0.0) for key in keys], float)
    matrix -= np.outer(shift, shift)
    if not np.isfinite(matrix).all():
        raise ValueError("the covariance is not finite")
    sigmas = np.sqrt(np.abs(np.diag(matrix)))
    units = np.where(sigmas > 0, sigmas, 1.0)
    variances, axes = np.linalg.eigh(matrix / np.outer(units, units))
    excursions = []
    for variance, axis in zip(variances, axes.T, strict=True):
        if variance < _LEAST_EIGENVALUE:
            continue
        arm = math.sqrt(variance) * axis * sigmas
        excursions.append(
            [_stepped(lens, dict(zip(keys, step, strict=True))) for step in (arm, -arm)]
        )
    if shift.any():
        shifted = {key: lens.get(key) + step for key, step in zip(keys, shift, strict=True)}
        excursions.append([lens.changed(shifted)])
    # A fit that held kappa0 changed thetaE with the slope and q.
    for key, error in errors.items():
        prefix, name = split(key)
        if name == "kappa0" and error == 0:
            held = lens.get(key)
            excursions = [[with_kappa0(end, prefix, held) for end in ends] for ends in excursions]
    return excursions


def _stepped(lens: Lens, steps: Mapping[str, float]) -> Lens:
    """Return the lens after a step, which is straight in the Cartesian form of a size and angle."""
    values = {}
    for key, step in steps.items():
        value = lens.get(key)
        if range_of(key).logarithmic:
            values[key] = value * math.exp(step / value)
        else:
            values[key] = value + step
    for key in steps:
        angle = partner(key)
        if angle in steps:
            values[key], values[angle] = _stepped_pair(lens, key, steps[key], steps[angle])
    for key, value in values.items():
        values[key] = min(max(value, range_of(key).low), range_of(key).high)
    return lens.changed(values)


def _stepped_pair(lens: Lens, key: str, step: float, turn: float) -> tuple[float, float]:
    """Return a size such as the shear, and its angle, after a `step` and a `turn` in degrees."""
    size = lens.get(key)
    is_axis_ratio = split(key)[1] == "q"
    if is_axis_ratio:
        step *= -2 / (1 + size) ** 2
        size = (1 - size) / (1 + size)
    radians_per_degree = 2 * math.pi / range_of(partner(key)).period
    size, phase = cmath.polar(complex(size + step, size * turn * radians_per_degree))
    if is_axis_ratio:
        size = (1 - size) / (1 + size)
    return size, lens.get(partner(key)) + phase / radians_per_degree
