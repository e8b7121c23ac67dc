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
from casa_lensmodel.imaging.grid import Grid

FWHM = math.sqrt(8 * math.log(2))
EDGE_PIXELS = 14  # that a component needs between itself and the edge of the grid
_ENVELOPE = 10.0  # pixels; the sigma of the Gaussian that cuts off a point's sinc
_MOST_COMPONENTS = 20
_UNITS = {"dra": "arcsec", "ddec": "arcsec", "fwhm": "arcsec", "q": "", "pa": "deg"}
_KEYS = (*_UNITS, "fixed", "flux", "errors")  # the last two are those of a result, and are ignored


@dataclass(frozen=True)
class Component:
    """Arcsec, degrees and Jy. A `fixed` one keeps its place and its shape; a point stays one."""

    dra: float
    ddec: float
    fwhm: float = 0.0
    q: float = 1.0
    pa: float = 0.0
    fixed: bool = False
    flux: float = 0.0

    @property
    def place(self) -> np.ndarray:
        return np.array([self.dra, self.ddec])

    @property
    def covariance(self) -> np.ndarray:
        sin, cos = math.sin(math.radians(self.pa)), math.cos(math.radians(self.pa))
        axes = self.fwhm / FWHM * np.array([[sin, cos], [self.q * cos, -self.q * sin]])
        return axes.T @ axes

    @property
    def nterms(self) -> int:
        """The flux; then the flux times a change of place, and of the covariance."""
        return 1 if self.fixed else 6 if self.fwhm else 3

    def shaped(self, covariance: np.ndarray) -> Component:
        values, axes = np.linalg.eigh(covariance)
        minor, major = FWHM * np.sqrt(np.maximum(values, 1e-14))
        pa = math.degrees(math.atan2(*axes[:, 1])) % 180
        return replace(self, fwhm=float(major), q=float(minor / major), pa=pa)

    def adjusted(self, terms: np.ndarray) -> Component:
        """With those amounts of its `images` added."""
        flux = self.flux + float(terms[0])
        changes = np.pad(terms[1:], (0, 6 - len(terms))) / (flux or math.inf)
        dra, ddec = (self.place + changes[:2]).tolist()
        moved = replace(self, flux=flux, dra=dra, ddec=ddec)
        return (
            moved.shaped(self.covariance + changes[[[2, 3], [3, 4]]]) if terms[3:].size else moved
        )

    def room(self, grid: Grid) -> float:
        """The pixels between its outskirts and the edge of the grid."""
        index = grid.indices(self.place)
        nearest = min(index.min(), (np.array(grid.shape) - 1 - index).min())
        return float(nearest - 1.5 * self.fwhm / grid.cell_arcsec)

    def images(self, grid: Grid) -> tuple[tuple[slice, ...], np.ndarray]:
        """A box of the grid, and in it [term, i, j] in Jy/pixel.

        They have the visibilities of the true component up to nearly the Nyquist limit, wherever it
        lies between pixels: it is convolved with a sinc that a Gaussian cuts off.
        """
        envelope = min(_ENVELOPE, max(self.room(grid), EDGE_PIXELS) / 3.5)
        half = math.ceil(4.5 * envelope + 2.2 * self.fwhm / grid.cell_arcsec)
        corner = np.rint(grid.indices(self.place)).astype(int) - half
        turns = np.fft.fftfreq(4 * half, 0.5)
        window = special.erfc((np.abs(turns) - 0.5) * math.sqrt(2) * math.pi * envelope) / 2
        axes = grid.positions(np.eye(2)) - grid.positions(np.zeros(2))
        k = np.stack(np.meshgrid(turns, turns, indexing="ij"), -1) @ axes / grid.cell_arcsec**2
        u, v = -2j * math.pi * np.moveaxis(k, -1, 0)
        (east, north), ((xx, xy), (_, yy)) = self.place - grid.positions(corner), self.covariance
        shape = np.exp(u * east + v * north + (xx * u * u + yy * v * v) / 2 + xy * u * v)
        shape *= 4 * np.outer(window, window)
        factors = (1.0, u, v, u * u / 2, u * v, v * v / 2)[: self.nterms]
        images = np.array([np.fft.ifft2(shape * each).real[::2, ::2] for each in factors])
        low, high = np.clip(corner, 0, grid.shape), np.clip(corner + 2 * half, 0, grid.shape)
        (a, b), (c, d) = low - corner, high - corner
        return tuple(map(slice, low, high)), images[:, a:c, b:d]


def parse_components(given: Any) -> list[Component] | None:
    """A task's `unlensed`; None for "auto"."""
    if isinstance(given, str) and given.strip().lower() in ("auto", "none", ""):
        return None if given.strip().lower() == "auto" else []
    items = [given] if isinstance(given, Mapping) else given
    if not isinstance(items, list | tuple) or not all(isinstance(each, Mapping) for each in items):
        raise InputError(
            f"unlensed is {given!r}; give 'auto', 'none', or a list such as "
            "[{'dra': 3.1, 'ddec': -2.5}]."
        )
    if len(items) > _MOST_COMPONENTS:
        raise InputError(f"unlensed has over {_MOST_COMPONENTS} components; give fewer.")
    return [_parse(each, f"unlensed component {k}") for k, each in enumerate(items)]


def _parse(given: Mapping[str, Any], name: str) -> Component:
    for key in given.keys() - _KEYS:
        raise unknown(f"key of {name}:", key, _KEYS)
    values = {"dra": None, "ddec": None, "fwhm": 0, "q": 1, "pa": 0, "fixed": False, **given}
    dra, ddec, fwhm, q, pa = (
        to_number(values[key], f"{key!r} of {name}", unit) for key, unit in _UNITS.items()
    )
    if fwhm < 0 or not 0 < q <= 1 or values["fixed"] not in (True, False):
        raise InputError(f"give {name} a fwhm of 0 or more, q in (0, 1], and fixed True or False.")
    return Component(dra, ddec, fwhm, q, pa, bool(values["fixed"]))
