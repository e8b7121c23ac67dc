"""Check a user's arrays of visibilities, and compress them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from casa_lensmodel.base.errors import InputError, require_known
from casa_lensmodel.base.units import to_array, to_number
from casa_lensmodel.imaging.backends import choose_gridder
from casa_lensmodel.imaging.compress import Chunk, Sums
from casa_lensmodel.imaging.compressor import compress
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.imaging.settings import TRANSFORMS
from casa_lensmodel.likelihood.inverter import Inverter, MeshLayout
from casa_lensmodel.likelihood.options import Options

OPTION_KEYS = tuple(entry.name for entry in fields(Options))


def options_among(arguments: Mapping[str, Any]) -> Options:
    """Return the options of the inversion that are among a constructor's keyword arguments."""
    return Options(**{key: arguments[key] for key in OPTION_KEYS if key in arguments})


def inverter_from_arrays(
    uv: ArrayLike,
    vis: ArrayLike,
    sigma: ArrayLike,
    mask: ArrayLike,
    cell: float | str,
    center: Sequence[float] = (0.0, 0.0),
    **options: Any,
) -> Inverter:
    """Return the inverter of these visibilities, for the arguments of `LensProblem.from_arrays`."""
    require_known("option", options, OPTION_KEYS)
    settings = Options(**options)
    marked = np.asarray(mask) > 0.5
    grid = _grid_of(marked, cell, center)
    MeshLayout.choose(marked, settings)  # refuses a mask that cannot work, before the long pass
    gridder = choose_gridder(settings.nufft, settings.nthreads)
    data = compress(_chunks_of(uv, vis, sigma), grid, gridder)
    return Inverter(data, marked, settings, gridder)


def _grid_of(mask: np.ndarray, cell: float | str, center: Sequence[float]) -> Grid:
    """Return the grid of a mask whose middle pixel lies at `center`. Sizes are in arcsec."""
    cell_arcsec = to_number(cell, "cell", "arcsec")
    centre = to_array(center, "center", "arcsec")
    if mask.ndim != 2 or cell_arcsec <= 0 or centre.shape != (2,):
        raise InputError("give mask as a 2-D array, a positive cell, and center as a pair.")
    nx, ny = mask.shape
    east, north = (to_number(value, "center", "arcsec") / cell_arcsec for value in centre)
    return Grid((nx, ny), cell_arcsec, (nx // 2 - east, ny // 2 - north))


def _chunks_of(uv: ArrayLike, vis: ArrayLike, sigma: ArrayLike) -> Iterator[Chunk]:
    """Yield the visibilities in batches, without the masked entries of masked arrays.

    `uv` is [n, 2] in wavelengths, and `vis` is [n] in Jy. `sigma` is the noise of a real or an
    imaginary part in Jy, as [n] or as one number.
    """
    uv = to_array(uv, "uv", "")
    vis = to_array(vis, "vis", "Jy")
    sigma = to_array(sigma, "sigma", "Jy")
    if vis.ndim != 1 or uv.shape != (len(vis), 2) or sigma.shape not in ((), vis.shape):
        raise InputError(
            f"uv, vis and sigma have the shapes {uv.shape}, {vis.shape} and {sigma.shape}; "
            "give (n, 2), (n,), and (n,) or one number."
        )
    if np.iscomplexobj(sigma) or np.iscomplexobj(uv):
        raise InputError("uv or sigma is complex; give sigma as the noise of one real part.")
    is_masked = (
        np.ma.getmaskarray(uv).any(axis=1) | np.ma.getmaskarray(vis) | np.ma.getmaskarray(sigma)
    )
    uv = np.asarray(uv)
    vis = np.asarray(vis)
    sigma = np.broadcast_to(sigma, vis.shape)
    for start in range(0, len(vis), TRANSFORMS.batch_size):
        rows = start + np.flatnonzero(~is_masked[start : start + TRANSFORMS.batch_size])
        baselines = np.ascontiguousarray(uv[rows], float)
        values = vis[rows].astype(complex)
        noise = sigma[rows].astype(float)
        usable = np.isfinite(baselines).all(axis=1) & np.isfinite(values * noise) & (noise > 0)
        if not usable.all():
            raise InputError(
                f"visibility {rows[usable.argmin()]} has a uv, a value or a sigma that is not "
                "finite, or a sigma that is not positive; leave such visibilities out."
            )
        weights = noise**-2
        power = float(weights @ (values.real**2 + values.imag**2))
        sums = Sums(len(values), power, float(np.log(weights).sum()))
        yield Chunk(baselines, weights * values, weights, sums)
