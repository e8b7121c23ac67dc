"""Unlensed components in the linear problem.

A first estimate is taken out of the data. What is left of each component is linear in a few terms
(its flux, and small changes of its position and shape), whose amplitudes are marginalised under
wide Gaussian priors. That changes the image's inverse noise covariance by a matrix of low rank, so
every solve for the source is a joint one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from scipy import linalg

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.imaging.clean import Cleaned
from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.image_precision import ImagePrecision
from casa_lensmodel.likelihood.settings import UNLENSED_FIT
from casa_lensmodel.models.source.parametric.unlensed import UnlensedComponent


def _prior_widths(component: UnlensedComponent, beam: Beam, noise: float) -> list[float]:
    """Return the width of the prior on each of a component's terms. `noise` is in Jy/beam."""
    size = max(beam.width, component.fwhm) / 2
    flux = abs(component.flux) + UNLENSED_FIT.flux_scale_sigma * noise
    of_flux = UNLENSED_FIT.flux_prior_scales * flux
    of_position = flux * size
    of_shape = flux * size**2
    return [of_flux, of_position, of_position, of_shape, of_shape, of_shape][: component.nterms]


class _Terms:
    """The images of the terms of all the components, one component after another.

    `widths` holds the width of each term's prior. `first_amplitudes` are the amplitudes that make
    the components themselves: their fluxes, with no change of position or shape.
    """

    def __init__(
        self, data: Compressed, components: Sequence[UnlensedComponent], beam: Beam
    ) -> None:
        self._shape = data.grid.shape
        noise = data.total_weight**-0.5
        self._patches: list[tuple[tuple[slice, ...], np.ndarray]] = []  # a box, and its pixels
        widths = []
        for component in components:
            box, images = component.images(data.grid)
            self._patches += [(box, image) for image in images]
            widths += _prior_widths(component, beam, noise)
        self.widths = np.array(widths)
        self._starts = np.cumsum([0, *(component.nterms for component in components)])
        self.first_amplitudes = np.zeros(len(widths))
        self.first_amplitudes[self._starts[:-1]] = [component.flux for component in components]

    def by_component(self, values: np.ndarray) -> list[np.ndarray]:
        """Split an array with a value for each term into one for each component."""
        return np.split(values, self._starts[1:-1])

    def dots(self, image: np.ndarray) -> np.ndarray:
        """Return the dot product of each term's image with `image`."""
        return np.array([np.vdot(patch, image[box]) for box, patch in self._patches])

    def image(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return the sum of the terms with those amplitudes, in Jy/pixel."""
        total = np.zeros(self._shape)
        for amplitude, (box, patch) in zip(amplitudes, self._patches, strict=True):
            total[box] += amplitude * patch
        return total

    def factor(self, precision: ImagePrecision, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the Cholesky factor of the terms' posterior precision, and their dirty images.

        Amplitudes are in units of their priors' widths. The images are [term, pixel of `mask`].
        """
        gram = []
        dirty_images = []
        for amplitudes in np.diag(self.widths):
            dirty = precision.of_image(self.image(amplitudes))
            gram.append(self.widths * self.dots(dirty))
            dirty_images.append(dirty[mask])
        return np.linalg.cholesky(np.array(gram) + np.eye(len(gram))), np.array(dirty_images)


def estimate_components(
    data: Compressed, components: Sequence[UnlensedComponent], cleaned: Cleaned
) -> list[UnlensedComponent]:
    """Return a first estimate of the components, by Gauss-Newton steps on chi2.

    The rest of the sky is held as CLEAN has it.
    """
    estimates, other_sky = _fluxes_from_clean(data, components, cleaned)
    precision = ImagePrecision(data)
    noise = data.total_weight**-0.5
    no_pixels = np.zeros(data.grid.shape, bool)
    for _ in range(UNLENSED_FIT.max_steps):
        terms = _Terms(data, estimates, cleaned.beam)
        model = other_sky + terms.image(terms.first_amplitudes)
        gradient = terms.dots(data.dirty * data.response - precision.of_image(model))
        factor, _ = terms.factor(precision, no_pixels)
        steps = terms.widths * linalg.cho_solve((factor, True), terms.widths * gradient)
        estimates = [
            _after_step(component, step, widths, noise)
            for component, step, widths in zip(
                estimates, terms.by_component(steps), terms.by_component(terms.widths), strict=True
            )
        ]
        if float(steps @ gradient) < UNLENSED_FIT.min_gain:
            break
    return estimates


def _fluxes_from_clean(
    data: Compressed, components: Sequence[UnlensedComponent], cleaned: Cleaned
) -> tuple[list[UnlensedComponent], np.ndarray]:
    """Return the components with the CLEAN flux around them, and the other CLEAN sky (Jy/pixel)."""
    positions = data.grid.all_positions().reshape(*data.grid.shape, 2)
    other_sky = cleaned.model / data.response
    estimates = []
    for component in components:
        radius = UNLENSED_FIT.aperture_fwhms * (cleaned.beam.major + component.fwhm)
        aperture = np.linalg.norm(positions - component.place, axis=-1) < radius
        estimates.append(replace(component, flux=float(other_sky[aperture].sum())))
        other_sky[aperture] = 0.0
    return estimates, other_sky


def _after_step(
    component: UnlensedComponent, step: np.ndarray, widths: np.ndarray, noise: float
) -> UnlensedComponent:
    """Return the component after a step in the amplitudes of its terms, whose priors have `widths`.

    The change of position and shape is shortened to where it is still nearly linear. A faint
    component changes only its flux.
    """
    new_flux = component.flux + step[0]
    if new_flux < UNLENSED_FIT.min_sigma_to_move * noise:
        return component.adjusted(step[:1])
    relative_flux = abs(new_flux) / (widths[0] / UNLENSED_FIT.flux_prior_scales)
    largest_change = np.abs(step / widths)[1:].max(initial=0) + 1e-30
    shortened = step.copy()
    shortened[1:] *= min(1.0, UNLENSED_FIT.max_step * relative_flux / largest_change)
    return component.adjusted(shortened)


def _shape_errors(
    first: UnlensedComponent, amplitudes: np.ndarray, covariance: np.ndarray
) -> dict[str, float]:
    """Return the errors of a Gaussian's fwhm, q and pa, given its terms' amplitudes and covariance.

    They are the rms over draws of the amplitudes. Unlike derivatives, those stay finite for a
    component that is round, or unresolved along one axis.
    """
    best = first.adjusted(amplitudes)
    sigmas = np.sqrt(np.diag(covariance))  # the terms' units differ by many orders of magnitude
    unit_draws = np.random.default_rng(0).multivariate_normal(
        np.zeros(len(sigmas)), covariance / np.outer(sigmas, sigmas), UNLENSED_FIT.shape_draws
    )
    drawn = [first.adjusted(amplitudes + sigmas * draw) for draw in unit_draws]
    deviations = {
        "fwhm": [sample.fwhm - best.fwhm for sample in drawn],
        "q": [sample.q - best.q for sample in drawn],
        "pa": [(sample.pa - best.pa + 90) % 180 - 90 for sample in drawn],
    }
    return {key: float(np.sqrt(np.mean(np.square(values)))) for key, values in deviations.items()}


class UnlensedLight:
    """Unlensed components, whose amplitudes are marginalised together with the lensed source.

    Throughout, `sky` is the lensed sky at the masked pixels, in Jy/pixel. Marginalising lowers its
    chi2 by |rhs - coupling @ sky|^2, and the most probable amplitudes follow from the same vector.

    Attributes:
        components: the first estimate.
        first_image: its image, in Jy/pixel.
        data: the data with that taken out.
        logdet: the log determinant of the terms' posterior precision, over that of their prior.
    """

    def __init__(
        self,
        data: Compressed,
        mask: np.ndarray,
        components: Sequence[UnlensedComponent],
        beam: Beam,
    ) -> None:
        self.components = list(components)
        self._beam = beam
        self._terms = _Terms(data, components, beam)
        precision = ImagePrecision(data)

        self.first_image = self._terms.image(self._terms.first_amplitudes)
        dirty = data.dirty * data.response
        explained = precision.of_image(self.first_image)
        residual = dirty - explained
        power = data.sums.power - float(np.vdot(self.first_image, 2 * dirty - explained))
        sums = replace(data.sums, power=power)
        self.data = replace(data, dirty=residual / data.response, sums=sums)

        factor, dirty_terms = self._terms.factor(precision, mask)
        self._inverse_factor = np.linalg.inv(factor)
        self.coupling = self._inverse_factor @ dirty_terms  # [term, pixel]
        self.rhs = self._inverse_factor @ (self._terms.widths * self._terms.dots(residual))
        self.logdet = 2 * float(np.log(np.diag(factor)).sum())

    def _scaled_amplitudes(self, sky: np.ndarray) -> np.ndarray:
        """Return the most probable amplitudes of the terms, in units of their priors' widths."""
        return (self.rhs - self.coupling @ sky) @ self._inverse_factor

    def penalty(self, sky: np.ndarray) -> float:
        """Return what the terms' priors add to chi2."""
        return float(np.sum(self._scaled_amplitudes(sky) ** 2))

    def correction(self, sky: np.ndarray) -> np.ndarray:
        """Return the image that the joint solve adds to `first_image`, in Jy/pixel."""
        return self._terms.image(self._terms.widths * self._scaled_amplitudes(sky))

    def solved(self, sky: np.ndarray) -> list[UnlensedComponent]:
        """Return the most probable components."""
        amplitudes = self._terms.by_component(self._terms.widths * self._scaled_amplitudes(sky))
        return [
            component.adjusted(of_component)
            for component, of_component in zip(self.components, amplitudes, strict=True)
        ]

    def report(self, sky: np.ndarray, draws: np.ndarray) -> list[dict[str, Any]]:
        """Return the result's `unlensed`. The rows of `draws` are errors of the `sky`."""
        covariance = self._amplitude_covariance(draws)
        amplitudes = self._terms.widths * self._scaled_amplitudes(sky)
        rows = []
        for first, terms in zip(
            self.components, self._terms.by_component(np.arange(len(amplitudes))), strict=True
        ):
            component = first.adjusted(amplitudes[terms])
            own_covariance = covariance[np.ix_(terms, terms)]
            sigmas = np.sqrt(np.diag(own_covariance))
            errors = {"flux": sigmas[0], "dra": 0.0, "ddec": 0.0, "fwhm": 0.0, "q": 0.0, "pa": 0.0}
            if not first.fixed:
                # These two terms are the flux times a change of position.
                errors["dra"], errors["ddec"] = sigmas[1:3] / abs(component.flux)
            if not first.fixed and first.fwhm > 0:
                errors |= _shape_errors(first, amplitudes[terms], own_covariance)
            rows.append(asdict(component) | {"errors": errors})
        return rows

    def _amplitude_covariance(self, draws: np.ndarray) -> np.ndarray:
        """Return the covariance [term, term] of the amplitudes, from the noise and the source."""
        changes = draws @ self.coupling.T @ self._inverse_factor
        from_sky = changes.T @ changes / len(changes)
        from_noise = self._inverse_factor.T @ self._inverse_factor
        return (from_sky + from_noise) * np.outer(self._terms.widths, self._terms.widths)

    def notices(self, sky: np.ndarray) -> list[Notice]:
        """Return a warning for each component that the joint solve changes too much."""
        notices = []
        for first, last in zip(self.components, self.solved(sky), strict=True):
            shift = np.linalg.norm(last.place - first.place)
            move = shift + abs(last.fwhm - first.fwhm) / UNLENSED_FIT.fwhm_per_move
            if move > UNLENSED_FIT.max_linear_move * max(self._beam.width, first.fwhm):
                message = (
                    f"The unlensed component at dra={first.dra:.4g}, ddec={first.ddec:.4g} arcsec "
                    "is too faint, or too blended with the arcs, for its place and shape to be "
                    "measured. Give them, with 'fixed': True."
                )
                notices.append(Notice("unlensed_unsettled", message))
        return notices
