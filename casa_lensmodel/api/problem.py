"""Inversions from Python, without the tasks."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from casa_lensmodel.base.builtin_values import to_builtin
from casa_lensmodel.base.errors import InputError, Notice, customary_spelling, unknown
from casa_lensmodel.base.resources import blas_threads
from casa_lensmodel.base.units import to_array, to_number
from casa_lensmodel.imaging.backends import choose_gridder
from casa_lensmodel.imaging.compress import BATCH_SIZE, Chunk, Sums, compress
from casa_lensmodel.imaging.grid import Grid
from casa_lensmodel.likelihood import adaptive
from casa_lensmodel.likelihood.diagnostics import data_notices
from casa_lensmodel.likelihood.evidence import Solution
from casa_lensmodel.likelihood.inverter import Inverter, MeshLayout
from casa_lensmodel.likelihood.options import Options, parse_strength
from casa_lensmodel.models.mass.io.file import LensLike, read_lens
from casa_lensmodel.models.mass.lens import Lens
from casa_lensmodel.models.source.parametric.unlensed import parse_components
from casa_lensmodel.numerics.parallel.executor import make_executor

_OPTION_KEYS = tuple(field.name for field in fields(Options))


class LensProblem:
    """One data set within one mask, compressed once, to be inverted for any number of lenses.

    Make one with `from_ms` or `from_arrays`.
    """

    def __init__(self, inverter: Inverter, place: Callable[[Lens], Lens]) -> None:
        self._inverter, self._place, self._told = inverter, place, len(inverter.gridder.notices)
        _warn([*inverter.gridder.notices, *data_notices(inverter.data, inverter.mask)])

    @classmethod
    def from_ms(
        cls,
        vis: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
        mask: str | os.PathLike[str] = "",
        **options: Any,
    ) -> LensProblem:
        """Read a Measurement Set, or several; nothing is written.

        `mask` is an image, and is made as by `lensmask` if empty. The options are the selections,
        `cell`, `imsize`, `phasecenter`, `cluster`, `unlensed`, `pbcor` and those of `from_arrays`.
        """
        from casa_lensmodel.casa.ms.directions import moved
        from casa_lensmodel.casa.ms.instrument import InstrumentModel
        from casa_lensmodel.casa.ms.selection import spell_selections
        from casa_lensmodel.casa.observation import SELECTION_KEYS, Observation
        from casa_lensmodel.imaging.grid_choice import GridRequest
        from casa_lensmodel.pipeline.dataset import GRID_KEYS, Scene

        options = spell_selections(to_builtin(options), vis := to_builtin(vis))
        if options.get("pbcor", False) not in (True, False):
            raise InputError(f"pbcor is {options['pbcor']!r}; give True or False.")
        solving, selection, grid, where = _sorted(
            options, _OPTION_KEYS, SELECTION_KEYS, GRID_KEYS, ["cluster", "unlensed", "pbcor"]
        )
        settings, request = Options(**solving), GridRequest.parse(**grid)
        observation = Observation(vis, selection)
        seen = InstrumentModel(pbcor=bool(where.get("pbcor")))
        observation = observation.with_instruments([seen] * len(observation.sets))
        cluster = customary_spelling(str(where.get("cluster", "")), ["local"])
        observation.executor = make_executor(cluster, settings.nthreads)
        with closing(observation.executor):
            scene = Scene.load(observation, os.fspath(mask or ""), request, settings)
            scene = scene.with_components(parse_components(where.get("unlensed", [])) or [])
        _warn([*observation.notices, *scene.mask.notices])
        return cls(scene.inverter, lambda lens: moved(lens, observation.origin))

    @classmethod
    def from_arrays(
        cls, uv: ArrayLike, vis: ArrayLike, sigma: ArrayLike, mask: ArrayLike, cell: float | str,
        center: Sequence[float] = (0.0, 0.0), **options: Any,
    ) -> LensProblem:  # fmt: skip
        """`uv` is [n, 2] in wavelengths; `vis` is in Jy, with `sigma` the noise of one real part.

        `mask[i, j]` is the pixel at dra = (i - nx//2) * cell, ddec = (j - ny//2) * cell from
        `center`, all in arcsec. The options are `regularization`, `adaptive`, `stride`, `logdet`,
        `solver`, `tolerance`, `maxiter`, `nufft` and `nthreads`, as in `lensinvert`.
        """
        settings = Options(**_sorted(options, _OPTION_KEYS)[0])
        marked, cell_arcsec = np.asarray(mask) > 0.5, to_number(cell, "cell", "arcsec")
        centre = to_array(center, "center", "arcsec")
        if marked.ndim != 2 or cell_arcsec <= 0 or centre.shape != (2,):
            raise InputError("give mask as a 2-D array, a positive cell, and center as a pair.")
        MeshLayout.choose(marked, settings)
        nx, ny = marked.shape
        east, north = (to_number(value, "center", "arcsec") / cell_arcsec for value in centre)
        grid = Grid((nx, ny), cell_arcsec, (nx // 2 - east, ny // 2 - north))
        gridder = choose_gridder(settings.nufft, settings.nthreads)
        data = compress(_chunks(uv, vis, sigma), grid, gridder)
        return cls(Inverter(data, marked, settings, gridder), lambda lens: lens)

    def invert(self, lens: LensLike, strength: float | str = "auto") -> Solution:
        """The most probable source behind `lens`; "auto" is the strength of highest evidence."""
        model, notices = read_lens(lens)
        _warn(notices)
        with blas_threads():
            found = adaptive.invert(self._inverter, self._place(model), parse_strength(strength))[1]
        trouble = self._inverter.gridder.notices
        _warn(trouble[self._told :])
        self._told = len(trouble)
        return found


def _warn(notices: Iterable[Notice]) -> None:
    for notice in notices:
        warnings.warn(notice.message, stacklevel=3)


def _sorted(options: dict[str, Any], *groups: Sequence[str]) -> list[dict[str, Any]]:
    """The options of each group."""
    known = [key for group in groups for key in group]
    for key in options.keys() - known:
        raise unknown("option", key, known)
    return [{key: options[key] for key in group if key in options} for group in groups]


def _chunks(uv: ArrayLike, vis: ArrayLike, sigma: ArrayLike) -> Iterator[Chunk]:
    uv, vis, sigma = (
        to_array(uv, "uv", ""),
        to_array(vis, "vis", "Jy"),
        to_array(sigma, "sigma", "Jy"),
    )
    if vis.ndim != 1 or uv.shape != (len(vis), 2) or sigma.shape not in ((), vis.shape):
        raise InputError(
            f"uv, vis and sigma have the shapes {uv.shape}, {vis.shape} and {sigma.shape}; "
            "give (n, 2), (n,), and (n,) or one number."
        )
    if np.iscomplexobj(sigma) or np.iscomplexobj(uv):
        raise InputError("uv or sigma is complex; give sigma as the noise of one real part.")
    hidden = (
        np.ma.getmaskarray(uv).any(axis=1) | np.ma.getmaskarray(vis) | np.ma.getmaskarray(sigma)
    )
    uv, vis, sigma = np.asarray(uv), np.asarray(vis), np.broadcast_to(sigma, vis.shape)
    for start in range(0, len(vis), BATCH_SIZE):
        part = start + np.flatnonzero(~hidden[start : start + BATCH_SIZE])
        places, values = np.ascontiguousarray(uv[part], float), vis[part].astype(complex)
        noise = sigma[part].astype(float)
        usable = np.isfinite(places).all(axis=1) & np.isfinite(values * noise) & (noise > 0)
        if not usable.all():
            raise InputError(
                f"visibility {part[usable.argmin()]} has a uv, a value or a sigma that is not "
                "finite, or a sigma that is not positive; leave such visibilities out."
            )
        weights = noise**-2
        power = float(weights @ (values.real**2 + values.imag**2))
        sums = Sums(len(values), power, float(np.log(weights).sum()))
        yield Chunk(places, weights * values, weights, sums)
