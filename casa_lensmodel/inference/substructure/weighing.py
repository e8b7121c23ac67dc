"""The posterior of a fitted subhalo, and how well the other profiles would serve in its place.

The mass and the truncation radius lie along a curved valley, which is flat if the halo is not
resolved. So the radius is stepped along it, and all else is fitted again at each step.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import interpolate

from casa_lensmodel.base.errors import EvaluationError
from casa_lensmodel.inference.composite.descent import Descent
from casa_lensmodel.inference.composite.fitting import Fitted, Fitter
from casa_lensmodel.inference.composite.lenses import LensSlice, space_of
from casa_lensmodel.inference.parameters.settings import PARAMETERS
from casa_lensmodel.inference.substructure.candidate import (
    Weighed,
    enclosed_masses,
    last_subhalo_keys,
)
from casa_lensmodel.inference.substructure.settings import APERTURE
from casa_lensmodel.likelihood.composite.perturbation import Perturbations
from casa_lensmodel.likelihood.composite.tracks import stratified
from casa_lensmodel.models.mass.lens import Lens, Subhalo
from casa_lensmodel.models.mass.physical import Scales
from casa_lensmodel.models.mass.profiles import nfw

# The keys that are free when the profiles are compared.
PROFILE_KEYS = {
    "pjaffe": ("mass", "dra", "ddec", "rt"),
    "nfw": ("mass", "dra", "ddec", "concentration"),
    "point": ("mass", "dra", "ddec"),
}


def weigh(fitter: Fitter, fitted: Fitted, *, follows_valley: bool) -> Weighed:
    """Return the errors and the aperture mass of the last subhalo of a fit.

    Unless it `follows_valley`, they come from Laplace's Gaussian alone.
    """
    model = fitted.model
    space = space_of(model)
    nlens = len(model.lens_entries)
    root = fitted.curvature.root[:nlens, :nlens]
    random = np.random.default_rng(0)
    errors = random.standard_normal((APERTURE.nsamples, nlens)) @ root.T
    vectors = model.lens_entries + errors
    (key,) = last_subhalo_keys(model.lens, ["rt"])
    if key in space.keys:
        entry = space.keys.index(key)
        if follows_valley:
            covariance = root @ root[entry]
            across = errors - np.outer(errors[:, entry], covariance / covariance[entry])
            vectors = _along_valley(fitter, fitted, entry, random) + across
        # The flat prior ends the valley.
        (prior,) = [prior for prior in space.priors if prior.key == key]
        limits = np.log([prior.low, prior.high]) / PARAMETERS.e_folds
        vectors = vectors[(vectors[:, entry] >= limits[0]) & (vectors[:, entry] <= limits[1])]
    samples = [space.lens(vector).subhalos[-1] for vector in [model.lens_entries, *vectors]]
    return Weighed.of(model.lens, samples, fitter.observed.beam.width)


def _along_valley(
    fitter: Fitter, fitted: Fitted, entry: int, random: np.random.Generator
) -> np.ndarray:
    """Return draws of the lens's vector on the floor of the valley along one `entry`."""
    peak = (0.0, fitted.model.lens_entries)
    stations = [
        *reversed(_march(fitter, fitted, entry, -1)),
        peak,
        *_march(fitter, fitted, entry, 1),
    ]
    if len(stations) == 1:
        raise EvaluationError("the evidence cannot be computed beside its peak")
    rises = np.array([rise for rise, _ in stations])
    floor = np.array([vector for _, vector in stations])
    along = floor[:, entry]
    grid = np.linspace(along[0], along[-1], APERTURE.nsamples)
    # Counted in sigma, a parabola is a straight line, which is interpolated exactly.
    lowest = rises.argmin()
    sigmas = np.sqrt(rises - rises[lowest]) * np.sign(np.arange(len(rises)) - lowest)
    cumulative = np.cumsum(np.exp(-(np.interp(grid, along, sigmas) ** 2) / 2))
    draws = np.interp(stratified(APERTURE.nsamples, random) * cumulative[-1], cumulative, grid)
    return interpolate.PchipInterpolator(along, floor)(draws)


def _march(fitter: Fitter, fitted: Fitted, entry: int, side: int) -> list[tuple[float, np.ndarray]]:
    """Return the rise of the cost and the lens's vector, at steps to one side of the peak."""
    model = fitted.model
    nlens = len(model.lens_entries)
    covariance = fitted.curvature.root @ fitted.curvature.root[entry]
    longest = APERTURE.longest_step / PARAMETERS.e_folds
    step = side * min(APERTURE.step_sigmas * math.sqrt(covariance[entry]), longest)
    others = np.delete(np.arange(len(model.vector)), entry)
    axes = np.delete(np.eye(nlens), entry, axis=1)
    last = model.vector
    change = step * covariance / covariance[entry]
    stations = []
    for _ in range(APERTURE.most_steps):
        guess = last + change
        if (space_of(model).slack(guess[:nlens]) < 0).any():
            break
        lenses = LensSlice(model.lenses, guess[entry] * np.eye(nlens)[entry], axes)
        held = replace(model, lenses=lenses, lens_entries=guess[others][: nlens - 1])
        try:
            start = fitter.likelihood.evaluate(
                held.moved(guess[others]), fitted.evaluation.sampling
            )
            descent = Descent(fitter.likelihood, start, fitted.data_matrix[np.ix_(others, others)])
            end = descent.run(lambda _: APERTURE.least_gain, APERTURE.descent_steps).evaluation
        except EvaluationError:
            break
        vector = np.insert(end.model.vector, entry, guess[entry])
        change = vector - last
        last = vector
        stations.append((end.cost - fitted.evaluation.cost, vector[:nlens]))
        if stations[-1][0] > APERTURE.last_rise:
            break
    return stations


def best_imitation(fitter: Fitter, fitted: Fitted, profile: str, radius: float) -> Lens:
    """Return the lens of a fit, with the most promising imitation of its last subhalo."""
    lens = fitted.model.lens
    *others, halo = lens.subhalos
    assert lens.scales is not None
    size = halo.rt if halo.profile == "pjaffe" else radius / 2
    factors = APERTURE.imitation_sizes if profile != "point" else (1.0,)
    changes = [
        partial(
            replace,
            subhalos=(*others, imitation(halo, profile, radius, lens.scales, factor * size)),
        )
        for factor in factors
    ]
    responses = Perturbations(fitter.likelihood, fitted.curvature).responses(changes)
    return changes[int(np.argmax([response.whole_gain for response in responses]))](lens)


def imitation(halo: Subhalo, profile: str, radius: float, scales: Scales, size: float) -> Subhalo:
    """Return a subhalo of another profile and `size`, with the same mass within `radius` arcsec."""
    radii = np.array([radius])
    (wanted,) = enclosed_masses(halo, scales, radii)
    other = Subhalo(profile, wanted, halo.dra, halo.ddec, size, APERTURE.first_concentration)
    for _ in range(APERTURE.matching_rounds):
        if profile == "nfw":  # Its scale radius is made that size.
            concentration = other.concentration * nfw.scale_radius(other, scales) / size
            other = replace(other, concentration=min(max(concentration, 1.0), 3e3))
        (enclosed,) = enclosed_masses(other, scales, radii)
        other = replace(other, mass=float(other.mass * wanted / enclosed))
    return other
