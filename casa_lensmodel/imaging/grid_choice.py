"""Choose the cell, the centre and the size of the grid."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from ducc0.fft import good_size

from casa_lensmodel.base.errors import InputError, Notice
from casa_lensmodel.base.units import to_number
from casa_lensmodel.imaging.compressor import require_grid_fits

# Cells, as shares of the longest baseline's fringe spacing. The coarsest is the paper's, just
# inside the Nyquist limit. A lens only a few beams across needs finer ones, and can afford them.
COARSEST_CELL = 0.45
_FINEST_CELL = 0.2
_CELLS_ACROSS = 80
_LARGEST_SPAN = 2500  # cells that an automatic grid will stretch over to take in all emission
_SMALLEST_SIDE = 8


@dataclass(frozen=True)
class GridRequest:
    """What the user fixed of the grid; None or "" is left to be chosen."""

    cell_arcsec: float | None = None
    shape: tuple[int, int] | None = None
    phasecenter: str = ""

    @classmethod
    def parse(cls, cell: Any = "", imsize: Any = (), phasecenter: Any = "") -> GridRequest:
        """Read the parameters of these names, as `tclean` takes them."""
        sizes = {to_number(size, "cell", "arcsec") for size in _items(cell)}
        if len(sizes) > 1 or min(sizes, default=1) <= 0:
            raise InputError(f"cell is {cell!r}; give one positive size, as pixels are square.")
        sides = [to_number(side, "imsize") for side in _items(imsize)]
        if len(sides) > 2 or any(side < _SMALLEST_SIDE or side % 1 for side in sides):
            raise InputError(
                f"imsize is {imsize!r}; give one or two whole numbers of at least {_SMALLEST_SIDE}."
            )
        shape = (int(sides[0]), int(sides[-1])) if sides else None
        if shape:
            require_grid_fits(shape)
        return cls(min(sizes, default=None), shape, str(phasecenter).strip())


def _items(value: Any) -> list[Any]:
    """Return one value or several as a list, less any empty strings."""
    items = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
    return [item for item in items if not (isinstance(item, str) and not item.strip())]


def choose_cell(resolution_arcsec: float, emission: np.ndarray | None) -> float:
    """Return the cell in arcsec, to two digits, for emission at these [n, 2] offsets."""
    span = math.inf if emission is None else float(np.ptp(emission, axis=0).max())
    finest, coarsest = _FINEST_CELL * resolution_arcsec, COARSEST_CELL * resolution_arcsec
    return float(f"{min(max(span / _CELLS_ACROSS, finest), coarsest):.2g}")


def near_brightest(emission: np.ndarray, cell_arcsec: float) -> tuple[np.ndarray, list[Notice]]:
    """Drop emission that is too far from the first, brightest point to share its grid."""
    if np.ptp(emission, axis=0).max() <= _LARGEST_SPAN * cell_arcsec:
        return emission, []
    reach = _LARGEST_SPAN * cell_arcsec / 2
    near = np.abs(emission - emission[0]).max(axis=1) <= reach
    dra, ddec = emission[~near][0]
    message = (
        f"There is emission at dra={dra:.3f}, ddec={ddec:.3f} arcsec, more than {reach:.2g} arcsec "
        "from the brightest point, which the grid leaves out. If it belongs to the lens, give "
        "phasecenter and imsize."
    )
    return emission[near], [Notice("emission_off_grid", message)]


def midpoint(emission: np.ndarray) -> np.ndarray:
    """Return the centre of the box that holds these [n, 2] offsets."""
    return (emission.min(axis=0) + emission.max(axis=0)) / 2


def choose_shape(emission: np.ndarray, cell_arcsec: float, margin_arcsec: float) -> tuple[int, int]:
    """Return an even, square size that suits FFTs and holds these offsets from the centre."""
    half = (1.25 * np.abs(emission).max() + margin_arcsec) / cell_arcsec
    require_grid_fits((2 * math.ceil(half),) * 2)
    side = 2 * good_size(max(math.ceil(half), 32), True)
    return side, side
