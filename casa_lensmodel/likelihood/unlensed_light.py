"""Unlensed components in the linear problem.

A first estimate is taken out of the data. What is left of each component is linear in a few terms,
which are integrated out under wide Gaussian priors. That changes the noise covariance C by a matrix
of low rank, so every solve for the source is a joint one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from casa_lensmodel.base.errors import Notice
from casa_lensmodel.imaging.beam import Beam
from casa_lensmodel.imaging.clean import Cleaned
from casa_lensmodel.imaging.compress import Compressed
from casa_lensmodel.imaging.image_precision import ImagePrecision
from casa_lensmodel.models.source.parametric.unlensed import Component

_MOST_STEPS = 20
_FARTHEST = 0.2  # beams; a larger move is not linear


class _Terms:
    """The images of all terms, and their products through the beam."""

    def __init__(
        self,
        data: Compressed,
        covariance: ImagePrecision,
        components: Sequence[Component],
        beam: Beam,
    ) -> None:
        self.shape, noise = data.grid.shape, data.total_weight**-0.5
        self.patches, widths = list[tuple[tuple[slice, ...], np.ndarray]](), []
        for each in components:
            box, images = each.images(data.grid)
            self.patches += [(box, image) for image in images]
            size, flux = max(beam.width, each.fwhm) / 2, abs(each.flux) + 5 * noise
            widths += [3 * flux, *[flux * size] * 2, *[flux * size**2] * 3][: each.nterms]
        self.widths, self._covariance = np.array(widths), covariance
        self.starts = np.cumsum([0, *(each.nterms for each in components)])

    def dots(self, image: np.ndarray) -> np.ndarray:
        return np.array([np.vdot(patch, image[box]) for box, patch in self.patches])

    def image(self, amounts: np.ndarray) -> np.ndarray:
        total = np.zeros(self.shape)
        for amount, (box, patch) in zip(amounts, self.patches, strict=True):
            total[box] += amount * patch
        return total

    def factor(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The root of the terms' precision in units of their priors; and each as `mask` sees it."""
        gram, seen = [], []
        for amounts in np.diag(self.widths):
            dirty = self._covariance.of_image(self.image(amounts))
            gram.append(self.widths * self.dots(dirty))
            seen.append(dirty[mask])
        del self._covariance
        return np.linalg.cholesky(np.array(gram) + np.eye(len(gram))), np.array(seen)

    def first(self, components: Sequence[Component]) -> np.ndarray:
        """The amounts that are the components themselves."""
        amounts = np.zeros(len(self.widths))
        amounts[self.starts[:-1]] = [each.flux for each in components]
        return amounts


def settled(data: Compressed, components: Sequence[Component], cleaned: Cleaned) -> list[Component]:
    """A first estimate by least squares, with the rest of the sky as CLEAN has it."""
    beam, positions = cleaned.beam, data.grid.all_positions().reshape(*data.grid.shape, 2)
    covariance = ImagePrecision(data)
    others, found = cleaned.model / data.response, []
    for each in components:
        own = np.linalg.norm(positions - each.place, axis=-1) < 1.3 * (beam.major + each.fwhm)
        found.append(replace(each, flux=float(others[own].sum())))
        others[own] = 0.0
    for _ in range(_MOST_STEPS):
        terms = _Terms(data, covariance, found, beam)
        left = data.dirty * data.response
        left = left - covariance.of_image(others + terms.image(terms.first(found)))
        root = terms.factor(np.zeros(others.shape, bool))[0]
        steps = terms.widths * linalg.cho_solve((root, True), terms.widths * terms.dots(left))
        gain = float(steps @ terms.dots(left))
        for k, step in enumerate(np.split(steps, terms.starts[1:-1])):
            allowed = terms.widths[terms.starts[k] : terms.starts[k + 1]]
            flux = abs(found[k].flux + step[0]) / (allowed[0] / 3)
            step[1:] *= min(1.0, 0.5 * flux / (np.abs(step / allowed)[1:].max(initial=0) + 1e-30))
            faint = found[k].flux + step[0] < 3 * data.total_weight**-0.5
            found[k] = found[k].adjusted(step[:1] if faint else step)
        if gain < 1e-3:
            break
    return found


class UnlensedLight:
    """`data` have the first estimate taken out. For a sky x in the mask, in Jy/pixel, the terms'
    most probable amounts follow from `rhs - seen @ x`.
    """

    def __init__(
        self, data: Compressed, mask: np.ndarray, components: Sequence[Component], beam: Beam
    ) -> None:
        covariance, self._beam, self.components = ImagePrecision(data), beam, list(components)
        terms = self._terms = _Terms(data, covariance, components, beam)
        self.first = terms.image(terms.first(self.components))
        whole, explained = data.dirty * data.response, covariance.of_image(self.first)
        power = data.sums.power - float(np.vdot(self.first, 2 * whole - explained))
        self.data = replace(
            data, dirty=(whole - explained) / data.response, sums=replace(data.sums, power=power)
        )
        root, seen = terms.factor(mask)
        self._inverse = np.linalg.inv(root)
        self.seen = self._inverse @ seen
        self.rhs = self._inverse @ (terms.widths * terms.dots(whole - explained))
        self.logdet = 2 * float(np.log(np.diag(root)).sum())

    def _units(self, sky: np.ndarray) -> np.ndarray:
        return (self.rhs - self.seen @ sky) @ self._inverse

    def penalty(self, sky: np.ndarray) -> float:
        """What the terms' priors add to chi2."""
        return float(np.sum(self._units(sky) ** 2))

    def correction(self, sky: np.ndarray) -> np.ndarray:
        """What the solve adds to `first`, in Jy/pixel."""
        return self._terms.image(self._terms.widths * self._units(sky))

    def solved(self, sky: np.ndarray) -> list[Component]:
        amounts = np.split(self._terms.widths * self._units(sky), self._terms.starts[1:-1])
        return [each.adjusted(terms) for each, terms in zip(self.components, amounts, strict=True)]

    def report(self, sky: np.ndarray, draws: np.ndarray) -> list[dict[str, Any]]:
        """The result's `unlensed`. The rows of `draws` are errors of the sky."""
        spread = np.mean((draws @ self.seen.T @ self._inverse) ** 2, axis=0)
        sigmas = self._terms.widths * np.sqrt(spread + (self._inverse**2).sum(axis=0))
        rows = []
        for each, start in zip(self.solved(sky), self._terms.starts, strict=False):
            own = np.pad(sigmas[start : start + each.nterms], (0, 2))[:3]
            own[1:] /= abs(each.flux)
            rows.append(
                vars(each) | {"errors": dict(zip(("flux", "dra", "ddec"), own, strict=True))}
            )
        return rows

    def notices(self, sky: np.ndarray) -> list[Notice]:
        notices = []
        for first, last in zip(self.components, self.solved(sky), strict=True):
            moved = np.linalg.norm(last.place - first.place) + abs(last.fwhm - first.fwhm) / 3
            if moved > _FARTHEST * max(self._beam.width, first.fwhm):
                message = (
                    f"The unlensed component at dra={first.dra:.4g}, ddec={first.ddec:.4g} arcsec "
                    "is too faint, or too blended with the arcs, for its place and shape to be "
                    "measured. Give them, with 'fixed': True."
                )
                notices.append(Notice("unlensed_unsettled", message))
        return notices
