"""Points and Gaussians that are not lensed, and their images on a grid."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from casa_lensmodel.base.errors import InputError, unknown
from casa_lensmodel.base.units import to_number
from casa_lensmodel.imaging.gaussian import EllipticalGaussian
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.models.source.settings import UNLENSED_IMAGE

EDGE_PIXELS = UNLENSED_IMAGE.edge_pixels
_UNITS = {"dra": "arcsec", "ddec": "arcsec", "fwhm": "arcsec", "q": "", "pa": "deg"}
_KEYS = (*_UNITS, "fixed", "flux", "errors")  # the last two are those of a result, and are ignored
_DEFAULTS = {"dra": None, "ddec": None, "fwhm": 0, "q": 1, "pa": 0, "fixed": False}
_GAUSSIAN_TERMS = 6


@dataclass(frozen=True)
class UnlensedComponent:
    """An unlensed Gaussian, or with a `fwhm` of 0 a point. The units are arcsec, degrees and Jy.

    In a fit, a `fixed` component keeps its position and its shape, and a point stays a point.
    """

    dra: float
    ddec: float
    fwhm: float = 0.0
    q: float = 1.0
    pa: float = 0.0
    fixed: bool = False
    flux: float = 0.0

    @property
    def place(self) -> np.ndarray:
        """The position (dra, ddec), in arcsec."""
        return np.array([self.dra, self.ddec])

    @property
    def shape(self) -> EllipticalGaussian:
        return EllipticalGaussian(self.fwhm, self.q, self.pa)

    @property
    def nterms(self) -> int:
        """The number of terms in which a small change of the component is linear.

        The amplitude of the first is a change of flux. Those of the next two are the flux times a
        change of dra and of ddec, and those of the last three are the flux times a change of the
        covariance's elements xx, xy and yy.
        """
        if self.fixed:
            return 1
        if self.fwhm == 0:
            return 3
        return _GAUSSIAN_TERMS

    def with_covariance(self, covariance: np.ndarray) -> UnlensedComponent:
        """Return the component with the shape of that covariance ([2, 2], arcsec^2)."""
        shape = EllipticalGaussian.from_covariance(covariance)
        return replace(self, fwhm=shape.fwhm, q=shape.q, pa=shape.pa)

    def adjusted(self, amplitudes: np.ndarray) -> UnlensedComponent:
        """Return the component after its first few terms are added, with those `amplitudes`."""
        flux = self.flux + float(amplitudes[0])
        changes = np.zeros(_GAUSSIAN_TERMS - 1)
        if flux != 0:
            changes[: len(amplitudes) - 1] = amplitudes[1:] / flux
        east, north, xx, xy, yy = changes.tolist()
        moved = replace(self, flux=flux, dra=self.dra + east, ddec=self.ddec + north)
        if len(amplitudes) < _GAUSSIAN_TERMS:
            return moved
        return moved.with_covariance(self.shape.covariance + np.array([[xx, xy], [xy, yy]]))

    def room(self, grid: Grid) -> float:
        """Return the number of pixels between its outskirts and the edge of the grid."""
        index = grid.indices(self.place)
        to_edge = min(index.min(), (np.array(grid.shape) - 1 - index).min())
        return float(to_edge - UNLENSED_IMAGE.outskirts_fwhms * self.fwhm / grid.cell_arcsec)

    def images(self, grid: Grid) -> tuple[tuple[slice, ...], np.ndarray]:
        """Return a box of the grid, and in it each term at unit amplitude: [term, i, j], Jy/pixel.

        They have the visibilities of the true component up to nearly the Nyquist limit, wherever it
        lies between pixels: it is convolved with a sinc that a Gaussian envelope cuts off.
        """
        settings = UNLENSED_IMAGE
        room = max(self.room(grid), settings.edge_pixels)
        envelope = min(settings.envelope_pixels, room / settings.envelopes_to_edge)
        half_side = math.ceil(
            settings.box_envelopes * envelope + settings.box_fwhms * self.fwhm / grid.cell_arcsec
        )
        corner = np.rint(grid.indices(self.place)).astype(int) - half_side

        # The envelope spreads the sinc's transform past the Nyquist limit. So the images are made
        # on pixels of half the size, each with a quarter of the flux, and every second one is kept.
        frequencies = np.fft.fftfreq(4 * half_side, 0.5)  # in turns for each pixel of the grid
        window = special.erfc((np.abs(frequencies) - 0.5) * math.sqrt(2) * math.pi * envelope) / 2
        per_pixel = np.stack(np.meshgrid(frequencies, frequencies, indexing="ij"), -1)
        # These are `grid.pixel_axes` but for rounding, to which a faint component is sensitive.
        pixel_axes = grid.positions(np.eye(2)) - grid.positions(np.zeros(2))
        per_arcsec = per_pixel @ pixel_axes / grid.cell_arcsec**2
        u, v = -2j * math.pi * np.moveaxis(per_arcsec, -1, 0)
        east, north = self.place - grid.positions(corner)
        (xx, xy), (_, yy) = self.shape.covariance
        transform = np.exp(u * east + v * north + (xx * u * u + yy * v * v) / 2 + xy * u * v)
        transform *= 4 * np.outer(window, window)
        # The terms are the component itself, and its derivatives in east, north, xx, xy and yy.
        factors = (1.0, u, v, u * u / 2, u * v, v * v / 2)[: self.nterms]
        images = np.array([np.fft.ifft2(transform * factor).real[::2, ::2] for factor in factors])

        low = np.clip(corner, 0, grid.shape)
        high = np.clip(corner + 2 * half_side, 0, grid.shape)
        box = (slice(low[0], high[0]), slice(low[1], high[1]))
        first_i, first_j = low - corner
        end_i, end_j = high - corner
        return box, images[:, first_i:end_i, first_j:end_j]


def parse_components(unlensed: Any) -> list[UnlensedComponent] | None:
    """Return the components in a task's parameter `unlensed`, or None for "auto"."""
    if isinstance(unlensed, str):
        word = unlensed.strip().lower()
        if word == "auto":
            return None
        if word in ("none", ""):
            return []
    items = [unlensed] if isinstance(unlensed, Mapping) else unlensed
    if not isinstance(items, list | tuple) or not all(isinstance(item, Mapping) for item in items):
        raise InputError(
            f"unlensed is {unlensed!r}; give 'auto', 'none', or a list such as "
            "[{'dra': 3.1, 'ddec': -2.5}]."
        )
    most = UNLENSED_IMAGE.max_components
    if len(items) > most:
        raise InputError(f"unlensed has over {most} components; give fewer.")
    return [_parse(item, f"unlensed component {number}") for number, item in enumerate(items)]


def _parse(item: Mapping[str, Any], name: str) -> UnlensedComponent:
    """Return the component that a user's dict describes. Messages call it `name`."""
    for key in item:
        if key not in _KEYS:
            raise unknown(f"key of {name}:", key, _KEYS)
    values = {**_DEFAULTS, **item}
    numbers = {
        key: to_number(values[key], f"{key!r} of {name}", unit) for key, unit in _UNITS.items()
    }
    if numbers["fwhm"] < 0 or not 0 < numbers["q"] <= 1 or values["fixed"] not in (True, False):
        raise InputError(f"give {name} a fwhm of 0 or more, q in (0, 1], and fixed True or False.")
    return UnlensedComponent(fixed=bool(values["fixed"]), **numbers)
